"""A proof, where one is easy, that a function would trace as it did before.

Tracing takes most of an eager call of a small solve. It can be skipped for a plain function whose
code names only numbers, arrays, other such functions, and JAX's own mathematics: all that it can
read is then in its fingerprint. Anything else, such as an object, a list or `print`, has none.
"""

import builtins
import dis
import functools
import math
import types
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import jax.scipy.linalg
import jax.scipy.special
import numpy as np
from jax import Array
from jax.core import Tracer

from qnjax._inputs.programs.closures import NUMBERS, assigned
from qnjax._inputs.programs.description import contents

# To read a NumPy array of more bytes than this takes about as long as to trace.
MOST_BYTES = 2**18
_MOST_FUNCTIONS = 32  # This also ends a recursion.

_BUILTINS = """
    abs all any bool complex dict enumerate float int isinstance len list map max min pow range
    reversed round slice sorted sum tuple zip
""".split()  # noqa: SIM905
_NUMPY = "arange array asarray diag eye float32 float64 linspace ones zeros".split()  # noqa: SIM905
# These touch files or settings, or keep a function to call later.
_IMPURE = ("load", "save", "from", "print", "custom", "composite", "token", "feed")
_EFFECTS = """
    STORE_GLOBAL DELETE_GLOBAL STORE_ATTR DELETE_ATTR IMPORT_NAME LOAD_BUILD_CLASS LOAD_NAME
""".split()  # noqa: SIM905


class Unknown(Exception):
    """A value may hold more than its fingerprint would."""


@functools.cache
def _pure() -> dict[int, Any]:
    found: list[Any] = [jax.grad, jax.value_and_grad, jax.jacfwd, jax.jacrev, jax.vmap]
    found += [jax.tree.map, jax.tree.leaves]
    found += [getattr(builtins, name) for name in _BUILTINS]
    found += [getattr(np, name) for name in _NUMPY]
    found += [value for value in vars(np).values() if isinstance(value, np.ufunc)]
    jnp, scipy = jax.numpy, jax.scipy
    for module in (math, jnp, jnp.linalg, jnp.fft, jax.lax, jax.nn, scipy.linalg, scipy.special):
        for name, value in vars(module).items():
            if callable(value) and name[0] != "_" and not any(word in name for word in _IMPURE):
                found.append(value)
    return {id(value): value for value in found}


def _paths(code: types.CodeType) -> Iterator[list[str]]:
    """Each global or cell that the code loads, as the operation, the name, and its attributes."""
    path: list[str] = []
    for step in dis.get_instructions(code):
        name = step.argval
        if step.opname in _EFFECTS:
            raise Unknown
        if step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            if name[0] == "_" or name == "base":  # They lead out of a value.
                raise Unknown
            path = path and [*path, name]
        elif step.opname != "EXTENDED_ARG":
            if path:
                yield path
            path = [step.opname, name] if step.opname in ("LOAD_GLOBAL", "LOAD_DEREF") else []
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _paths(inner)


@functools.lru_cache(256)
def _reads(code: types.CodeType) -> tuple[tuple[str, ...], ...] | None:
    if assigned(code) & set(code.co_freevars):
        return None
    try:
        paths = dict.fromkeys(map(tuple, _paths(code)))
    except Unknown:
        return None
    return tuple(p for p in paths if p[0] == "LOAD_GLOBAL" or p[1] in code.co_freevars)


class Fingerprints:
    """They name arrays by id, so they hold only while the `arrays` that they name live."""

    def __init__(self) -> None:
        self.arrays: list[Any] = []
        self._functions = 0

    def of(self, value: Any) -> Hashable:
        kind: Any = type(value)
        if id(value) in _pure():
            return id(value)
        if value is None or kind in (int, bool, str):
            return kind, value
        if kind in NUMBERS or isinstance(value, np.number):
            return contents(value), kind
        if kind is tuple:
            return tuple(map(self.of, value))
        if kind is types.FunctionType:
            return self._function(value)
        if kind is functools.partial and not vars(value):
            return kind, self.of((value.func, value.args, *value.keywords.items()))
        if kind is np.ndarray and value.nbytes <= MOST_BYTES and value.dtype.kind in "biufc":
            self.arrays.append(value)
            return id(value), contents(value)
        if isinstance(value, Array) and not isinstance(value, Tracer):
            self.arrays.append(value)
            return id(value), None
        raise Unknown

    def _function(self, function: types.FunctionType) -> Hashable:
        code, self._functions = function.__code__, self._functions + 1
        reads = _reads(code)
        if reads is None or vars(function) or self._functions > _MOST_FUNCTIONS:
            raise Unknown
        values = [function.__defaults__, tuple((function.__kwdefaults__ or {}).items())]
        for operation, name, *attributes in reads:
            try:
                if operation == "LOAD_DEREF":
                    value = (function.__closure__ or ())[code.co_freevars.index(name)].cell_contents
                elif name in function.__globals__:
                    value = function.__globals__[name]
                else:
                    value = getattr(builtins, name)
                while attributes and isinstance(value, types.ModuleType):
                    value = vars(value)[attributes.pop(0)]
            except (ValueError, AttributeError, KeyError):
                raise Unknown from None
            values.append(value)
        return code, self.of(tuple(values))

    def of_tree(self, tree: Any) -> Hashable:
        """A treedef, if it is of plain containers. A class would bring code of its own."""
        if (node := tree.node_data()) is not None:
            if node[0] not in (tuple, list, dict, type(None)):
                raise Unknown
            if node[0] is dict and any(type(key) is not str for key in node[1]):
                raise Unknown
            for child in tree.children():
                self.of_tree(child)
        return tree
