"""How a model uses the arrays of xdata, as its jaxpr shows. A jaxpr of `None` shows nothing."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr

Shape = tuple[int, ...]

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "closed_call": "call_jaxpr"}
# These mix two points only by changing the length of the points' axis, or by having two such axes.
_LOCAL = frozenset(
    """
    abs acos acosh add and asin asinh atan atan2 atanh bessel_i0e bessel_i1e broadcast_in_dim cbrt
    ceil clamp complex concatenate conj convert_element_type copy cos cosh digamma div dot_general
    dynamic_slice eq erf erf_inv erfc exp exp2 expm1 floor ge gt igamma igammac imag integer_pow
    is_finite le lgamma log log1p logistic lt max min mul ne neg not or pow real reduce_max
    reduce_min reduce_prod reduce_sum rem round rsqrt select_n sign sin sinh slice split sqrt square
    squeeze stack stop_gradient sub tan tanh unstack
    """.split()  # noqa: SIM905
)
_EXACT = frozenset(("add", "sub", "eq", "ne", "lt", "le", "gt", "ge"))
_GROWING = frozenset(("mul", "integer_pow", "square", "dot_general", "reduce_sum", "cumsum"))


def reads(jaxpr: Any, leaves: list[int]) -> list[int]:
    """Those of the leaves, which are its first inputs, on which the model's values depend."""
    return list(itertools.compress(leaves, dce_jaxpr(jaxpr, [True])[1])) if jaxpr else leaves


def places(shape: Shape, curve: Shape) -> list[int]:
    """The axes of an array at which the shape of a curve begins."""
    return [k for k in range(len(shape)) if curve and shape[k : k + len(curve)] == curve]


def _is_local(equation: Any, varying: set[int], curve: Shape) -> bool:
    for atom in (*equation.invars, *equation.outvars):
        count = len(places(atom.aval.shape, curve))
        if count > 1 or id(atom) in varying and not count:
            return False
    if (name := equation.primitive.name) == "reshape":
        before, after = equation.invars[0].aval.shape, equation.outvars[0].aval.shape
        return [k for k in before if k != 1] == [k for k in after if k != 1]
    return name in _LOCAL or name == "transpose" and len(curve) == 1


def _follow(jaxpr: Any, inputs: Sequence[bool], curve: Shape) -> list[bool] | None:
    """The outputs that depend on these inputs, or `None` if some operation may mix the points."""
    varying = set(map(id, itertools.compress(jaxpr.invars, inputs)))
    for equation in jaxpr.eqns:
        if not any(flags := [id(a) in varying for a in equation.invars]):
            continue
        if inner := equation.params.get(_CALLS.get(equation.primitive.name)):
            if (outputs := _follow(getattr(inner, "jaxpr", inner), flags, curve)) is None:
                return None
            varying.update(map(id, itertools.compress(equation.outvars, outputs)))
        else:
            varying.update(map(id, equation.outvars))
            if not _is_local(equation, varying, curve):
                return None
    return [id(a) in varying for a in jaxpr.outvars]


def point_axes(jaxpr: Any, arrays: list[Any], curve: Shape) -> tuple[int | None, ...] | None:
    """For each array of xdata, where the axes of the points begin.

    It is `None` unless each value is sure to depend on its own point alone, unlike x − mean(x).
    """
    found = [places(np.shape(a), curve) for a in arrays]
    if jaxpr and any(found) and _follow(jaxpr, list(map(bool, found)), curve) is not None:
        return tuple(axes[0] if len(axes) == 1 else None for axes in found)
    return None


def _may_overflow(jaxpr: Any) -> bool:
    growing = (e.outvars[0].aval.dtype for e in jaxpr.eqns if e.primitive.name in _GROWING)
    return any(dtype.kind in "iu" for dtype in growing) or any(
        map(_may_overflow, core.subjaxprs(jaxpr))
    )


def is_exact_in_integers(jaxpr: Any, position: int) -> bool:
    """Whether this input is only shifted or compared, in a model whose integers cannot overflow."""
    users = {e.primitive.name for e in jaxpr.eqns if jaxpr.invars[position] in e.invars}
    return users <= _EXACT and not _may_overflow(jaxpr)
