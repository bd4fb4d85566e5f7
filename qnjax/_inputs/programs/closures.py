"""Whether one Python function can be called in place of another.

An objective that defines its callback in its own body makes a new function at each trace. The old
one will do if it has the same code, and closes over the same things. Globals and mutable objects
need only be shared, since a callback reads them as it runs.
"""

import dataclasses
import dis
import functools
import types
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

NUMBERS = (bool, int, float, complex, np.number, np.bool_)
_VALUES = (str, bytes, np.dtype, jax.ShapeDtypeStruct, jax.tree_util.PyTreeDef)
# Their callbacks close over lists and dicts that are made for the purpose and never changed.
_LIBRARIES = ("jax", "equinox")
# Closures nested deeper than this are taken to differ, which also ends a cycle.
_DEPTH = 12


@functools.lru_cache
def assigned(code: types.CodeType) -> frozenset[str]:
    """The variables in cells that this code, or a function within it, assigns."""
    writes = ("STORE_DEREF", "DELETE_DEREF")
    own = frozenset(i.argval for i in dis.get_instructions(code) if i.opname in writes)
    return own.union(*(assigned(c) for c in code.co_consts if isinstance(c, types.CodeType)))


def _same_closure(a: types.FunctionType, b: types.FunctionType, depth: int) -> bool:
    code, package = a.__code__, a.__globals__.get("__name__", "").partition(".")[0]
    if code is not b.__code__ or a.__globals__ is not b.__globals__:
        return False
    if {*vars(a), *vars(b)} - {"__wrapped__"}:  # An attribute of a function is state of its own.
        return False
    cells = zip(code.co_freevars, a.__closure__ or (), b.__closure__ or (), strict=True)
    for name, u, v in cells:
        # Equinox's `error_if` holds the stack of its caller, to show with the error.
        if u is v or (package, name) == ("equinox", "stack"):
            continue
        try:
            held = u.cell_contents, v.cell_contents
        except ValueError:  # An empty cell.
            return False
        if name in assigned(code) or not alike(*held, depth, fixed=package in _LIBRARIES):
            return False
    defaults = ((f.__defaults__, tuple((f.__kwdefaults__ or {}).items())) for f in (a, b))
    return alike(next(defaults), next(defaults), depth)


def alike(a: Any, b: Any, depth: int = _DEPTH, fixed: bool = False) -> bool:
    """Whether nothing can tell these apart but `is`. If `fixed`, no list or dict will change."""

    def each(first: Iterable[Any], second: Iterable[Any], fixed: bool = False) -> bool:
        us, vs = list(first), list(second)
        pairs = zip(us, vs, strict=False)
        return len(us) == len(vs) and all(alike(u, v, depth - 1, fixed) for u, v in pairs)

    if a is b or type(a) is not type(b) or depth == 0:
        return a is b
    if isinstance(a, NUMBERS):
        return bool(a == b) and repr(a) == repr(b)  # 0.0 is not −0.0.
    if isinstance(a, _VALUES):
        return bool(a == b)
    if isinstance(a, tuple):
        return each(a, b)
    if fixed and isinstance(a, list | dict):
        return each(a.items(), b.items()) if isinstance(a, dict) else each(a, b)
    if isinstance(a, types.FunctionType):
        return _same_closure(a, b, depth - 1)
    if isinstance(a, types.MethodType):
        return each((a.__func__, a.__self__), (b.__func__, b.__self__))
    if isinstance(a, types.BuiltinMethodType):
        return bool(a == b)
    if isinstance(a, functools.partial):
        parts = ((f.func, f.args, *f.keywords.items()) for f in (a, b))
        return each(*parts)  # type: ignore[arg-type]
    if dataclasses.is_dataclass(a) and a.__dataclass_params__.frozen:  # type: ignore[union-attr]
        names = [field.name for field in dataclasses.fields(a)]
        return each((getattr(a, n, None) for n in names), (getattr(b, n, None) for n in names))
    return False
