"""From the user's function to a square system of real equations."""

import contextlib
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._host import as_array
from qnjax._inputs import tracing
from qnjax._inputs.tracing import RebuildAux, Traced
from qnjax._inputs.variables import Layout, Start, as_arrays, is_numeric
from qnjax._objectives.hosted import Hosted


def _arrays(output: Any, layout: Layout) -> Any:
    """The output as a tree of floating-point arrays. A list of numbers is one array."""
    if type(output) in (list, tuple) and output and all(map(is_numeric, output)):
        output = as_array(output) if all(np.ndim(a) == 0 for a in output) else output

    def array(leaf: Any) -> Array:
        if not is_numeric(leaf):
            raise TypeError(f"`fun` must return arrays of numbers, but one is {leaf!r:.100}.")
        leaf = as_array(leaf)
        return leaf if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf.astype(layout.dtype)

    return jax.tree.map(array, as_arrays(output, "fun(x)"))


def _check_square(output: Any, layout: Layout) -> None:
    leaves = jax.tree.leaves(output)
    if sum(a.size * (1 + jnp.iscomplexobj(a)) for a in leaves) == layout.size:
        return
    count, unknowns = sum(a.size for a in leaves), sum(map(math.prod, layout.shapes))
    if count == unknowns:
        raise TypeError(
            "The residuals and the unknowns must be complex together, since a complex number "
            "counts as two. For a complex root, start from a complex x0. To fit more equations "
            "than unknowns, use qnjax.least_squares."
        )
    aux = " If it also returns other values, pass has_aux=True." * isinstance(output, tuple)
    raise ValueError(
        f"root needs as many equations as unknowns, but `fun` returns {count:,} numbers for "
        f"{unknowns:,}. For a system that is not square, use qnjax.least_squares.{aux}"
    )


def _less_x(output: Any, x: Any, layout: Layout) -> Any:
    if jax.tree_util.treedef_is_leaf(layout.treedef) and type(output) in (list, tuple):
        output = _arrays(output, layout)
    pairs = zip(layout.leaves(output, "fun(x)"), layout.leaves(x, "x"), strict=True)
    return layout.tree([image - leaf for image, leaf in pairs])


def _real_jacobian(J: Any, output: Any, layout: Layout, is_map: bool) -> Array:
    """The user's matrix, for the real and imaginary parts. A complex one is holomorphic."""
    n = sum(map(math.prod, layout.shapes))
    J = jnp.asarray(J.todense() if hasattr(J, "todense") else J)
    if J.size != n * n or J.ndim == 2 and J.shape != (n, n):
        raise ValueError(
            "`jac` must return a row for each equation and a column for each unknown, shape "
            f"{(n, n)}, not {J.shape}."
        )
    J = J.reshape(n, n) - (jnp.eye(n, dtype=layout.dtype) if is_map else 0)
    if n == layout.size:
        return J.astype(layout.dtype)
    if len(layout.shapes) > 1 or len(jax.tree.leaves(output)) > 1:
        raise TypeError("With `jac`, complex unknowns and residuals must each be one array.")
    return jnp.block([[J.real, -J.imag], [J.imag, J.real]]).astype(layout.dtype)


def supplies(given: Mapping[str, Any]) -> bool:
    """Whether the user gives the Jacobian."""
    return callable(given.get("jac")) or given.get("jac") is True


def trace(
    fun: Callable, start: Start, args: Any, given: Mapping[str, Any], is_map: bool
) -> tuple[Traced, RebuildAux]:
    """The function whose outputs are the residuals and any given Jacobian."""
    if not callable(fun):
        raise TypeError(f"`fun` must be a function of x, not {type(fun).__name__}.")
    jac, layout = given.get("jac"), start.layout

    def outputs(x: Any, *args: Any) -> tuple[Any, Any]:
        output, J, aux = fun(x, *args), None, None
        if given.get("has_aux"):
            output, aux = tracing.pair(output, "has_aux=True it must return (residuals, aux)")
        if jac is True:
            output, J = tracing.pair(output, "jac=True it must return (residuals, Jacobian)")
        output = _less_x(output, x, layout) if is_map else _arrays(output, layout)
        _check_square(output, layout)
        J = jac(x, *args) if callable(jac) else J
        return (output, None if J is None else _real_jacobian(J, output, layout, is_map)), aux

    return tracing.trace(outputs, start, args, "The function", differentiated=not supplies(given))


def trace_large(
    fun: Callable, start: Start, args: Any, given: Mapping[str, Any], is_map: bool
) -> tuple[Traced, RebuildAux]:
    """`trace`, but a function that JAX cannot trace gets products by differences, not a matrix."""
    with contextlib.suppress(Exception):  # If the function has a bug, it is raised again below.
        return trace(fun, start._replace(traced_only=True), args, given, is_map)
    if hosted := Hosted.of(fun, start, args, given):
        fun, args = hosted.traceable(), ()
    return trace(fun, start, args, given, is_map)
