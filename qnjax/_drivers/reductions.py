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

from qnjax._inputs.programs.rewriting import rewritten

SHORT = 32  # XLA unrolls a reduction of up to this many terms, and fuses it with what makes them.
WIDTH = 8  # A vector register of float32. A row is a multiple of it, and there are as many rows.


@functools.partial(jax.jit, static_argnums=0)
def _sum(kept: int, terms: Array) -> Array:
    """Over all but the first `kept` axes."""
    terms = terms.reshape(*terms.shape[:kept], -1)
    if (count := terms.shape[-1]) <= SHORT:
        return terms.sum(kept)
    width = WIDTH * math.ceil(count / WIDTH**2)
    rows, rest = jnp.split(terms, [count - count % width], axis=kept)
    # Without the barrier, XLA would merge the two sums again.
    row = lax.optimization_barrier(rows.reshape(*rows.shape[:kept], -1, width).sum(kept))
    return _sum(kept, row) + _sum(kept, rest) if rest.size else _sum(kept, row)


@jax.jit
def _product(*factors: Array) -> Array:
    # Without the barrier, XLA would compute the factors inside the sum, one entry at a time.
    terms = lax.mul(*jnp.broadcast_arrays(*lax.optimization_barrier(factors)))
    return _sum(terms.ndim - 1, terms)


def _stand_in(equation: Any, avals: list[Any]) -> Callable[..., Array] | None:
    """What does the work of a long sum or product of floats, or `None` for anything else."""
    name, params = equation.primitive.name, equation.params
    if name == "dot_general":
        a, b = avals
        trailing = params["dimension_numbers"] == (((a.ndim - 1,), (b.ndim - 1,)), ((), ()))
        real = a.dtype == b.dtype == equation.outvars[0].aval.dtype and a.dtype.kind == "f"
        if trailing and real and min(a.ndim, b.ndim) == 1 and min(a.size, b.size) > SHORT:
            return _product
    elif name == "reduce_sum":
        (terms,), axes = avals, sorted(params["axes"])
        kept = terms.ndim - len(axes)
        trailing = axes == list(range(kept, terms.ndim)) and terms.dtype.kind == "f"
        if trailing and terms.size and math.prod(terms.shape[kept:]) > SHORT:
            return functools.partial(_sum, kept)
    return None


def _equation(_: Any, equation: Any) -> Any:
    avals = [v.aval for v in equation.invars]
    if not (function := _stand_in(equation, avals)):
        return equation
    (call,) = jax.make_jaxpr(lambda *arrays: function(*arrays))(*avals).eqns
    return equation.replace(primitive=call.primitive, params=call.params)


def by_rows(jaxpr: Any) -> Any:
    """The same computation, with its long sums over trailing axes rearranged."""
    return rewritten(jaxpr, _equation)
