"""Long sums in a form that fills a CPU's vector units.

Inside one kernel XLA adds the terms of a sum one after another, and each addition waits for the
last. That is a quarter to a half of a small model's gradient, which has a sum for each parameter.
Here the terms are laid out in a few rows, and whole rows are added at once, as NumPy does it. The
same goes for the sums in a product with a vector.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

SHORT = 32  # XLA unrolls a reduction of up to this many terms, and fuses it with what makes them.
ROWS = 8
WIDTH = 8  # A row is a multiple of this, which is a vector register of float32.

_KINDS = {
    "reduce_sum": (lax.reduce_sum, lax.add),
    "reduce_max": (lax.reduce_max, lax.max),
    "reduce_or": (lax.reduce_or, lax.bitwise_or),
    "reduce_and": (lax.reduce_and, lax.bitwise_and),
}


def _by_rows(reduce: Callable[..., Array], join: Callable[..., Array], terms: Array) -> Array:
    """The reduction over the last axis."""
    *others, count = terms.shape
    axes = (len(others),)
    if count <= SHORT:
        return reduce(terms, axes)
    width = WIDTH * math.ceil(count / (WIDTH * ROWS))
    rows, rest = jnp.split(terms, [count - count % width], axis=-1)
    # Without the barrier, XLA would merge the two reductions again.
    row = lax.optimization_barrier(reduce(rows.reshape(*others, -1, width), axes))
    whole = _by_rows(reduce, join, row)
    return join(whole, _by_rows(reduce, join, rest)) if rest.size else whole


@functools.lru_cache(256)
def _reduction(name: str, shape: tuple[int, ...], dtype: Any, kept: int) -> Any:
    @jax.jit
    def by_rows(terms: Array) -> Array:
        return _by_rows(*_KINDS[name], terms.reshape(*shape[:kept], -1))

    return jax.make_jaxpr(by_rows)(jax.ShapeDtypeStruct(shape, dtype)).eqns[0]


@functools.lru_cache(256)
def _product(shapes: tuple[tuple[int, ...], ...], dtype: Any) -> Any:
    @jax.jit
    def by_rows(*factors: Array) -> Array:
        # Without the barrier, XLA would compute the factors inside the sum, one entry at a time.
        terms = lax.mul(*jnp.broadcast_arrays(*lax.optimization_barrier(factors)))
        return _by_rows(*_KINDS["reduce_sum"], terms)

    return jax.make_jaxpr(by_rows)(*(jax.ShapeDtypeStruct(s, dtype) for s in shapes)).eqns[0]


def _call(equation: Any) -> Any:
    """The call that does the work of a long reduction or product, or `None` for anything else."""
    name, params = equation.primitive.name, equation.params
    if name == "dot_general":
        a, b = (factor.aval for factor in equation.invars)
        trailing = params["dimension_numbers"] == (((a.ndim - 1,), (b.ndim - 1,)), ((), ()))
        real = a.dtype == b.dtype == equation.outvars[0].aval.dtype and a.dtype.kind == "f"
        if trailing and real and min(a.ndim, b.ndim) == 1 and min(a.size, b.size) > SHORT:
            return _product((a.shape, b.shape), a.dtype)
    elif name in _KINDS:
        terms, axes = equation.invars[0].aval, sorted(params["axes"])
        kept = terms.ndim - len(axes)
        trailing = axes == list(range(kept, terms.ndim))
        if trailing and terms.size and math.prod(terms.shape[kept:]) > SHORT:
            return _reduction(name, terms.shape, terms.dtype, kept)
    return None


def _equation(equation: Any) -> Any:
    if (call := _call(equation)) is not None:
        return equation.replace(primitive=call.primitive, params=call.params)
    new = {key: by_rows(value) for key, value in equation.params.items()}
    same = all(new[key] is value for key, value in equation.params.items())
    return equation if same else equation.replace(params=new)


def by_rows(program: Any) -> Any:
    """The same jaxpr, or tuple of them, with its long reductions over trailing axes rearranged.

    Anything else is returned as it is, and so is a jaxpr that has no such reduction.
    """
    if type(program) is tuple:
        parts = tuple(map(by_rows, program))
        return program if all(a is b for a, b in zip(parts, program, strict=True)) else parts
    if isinstance(program, core.Jaxpr):
        equations = list(map(_equation, program.eqns))
        same = all(a is b for a, b in zip(equations, program.eqns, strict=True))
        return program if same else program.replace(eqns=equations)
    if isinstance(program, core.ClosedJaxpr):
        jaxpr = by_rows(program.jaxpr)
        return program if jaxpr is program.jaxpr else program.replace(jaxpr=jaxpr)
    return program
