"""Which way a complex gradient points.

`jax.grad` returns the conjugate of the direction of ascent. optax wants that direction as `updates`
and JAX's gradient as `grad`, but most loops pass one tree as both, conjugated or not. Only the
loss itself can tell which it was.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from qnjax import _vectors as vec
from qnjax._vectors import Scalar, Vector
from qnjax.optax._parameters import Parameters

# Two gradients whose difference is below this fraction of their imaginary parts are the same one,
# but for round-off. bfloat16 matrix products inside a loss leave about a tenth of it.
SAME = 0.05


def _distance(a: Vector, b: Vector) -> Scalar:
    return vec.norm(vec.subtract(a, b))


def nearer(params: Parameters, grad: Any, reference: Vector) -> Vector:
    """The vector of `grad` or of its conjugate, whichever is more like `reference`."""
    g = params.read(grad, "grad", gradient=True)
    if not params.is_complex:
        return g
    other = params.read(grad, "grad")
    return vec.select(_distance(other, reference) < _distance(g, reference), other, g)


def oriented(
    params: Parameters, updates: Any, grad: Any, loss: Callable[[list[Array]], Scalar], stored: Any
) -> tuple[Vector, Vector]:
    """`updates` and `grad` as directions of ascent.

    `stored` is JAX's gradient where the last search ended, or `None`. It usually settles the
    matter, and otherwise that costs one evaluation.
    """
    ascent, g = params.read(updates, "updates"), params.read(grad, "grad", gradient=True)
    if not params.is_complex:
        return ascent, g
    as_given = params.read(grad, "grad")
    known = vec.zeros_like(g) if stored is None else params.read(stored, "state", gradient=True)
    settled = _distance(nearer(params, grad, known), known) <= SAME * _distance(g, as_given)
    reference = lax.cond(
        settled, lambda: known, lambda: params.pack(jax.grad(loss)(params.leaves), gradient=True)
    )
    g = nearer(params, grad, reference)
    differs = vec.anywhere(vec.each(jnp.not_equal, ascent, as_given))
    return vec.select(differs, ascent, g), g
