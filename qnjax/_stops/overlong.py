"""A nudge that goes so far in some variable that it says nothing of the others.

A variable near 0 has only a guess for its unit, and on a column of Unix times that is 1e9 too long.
Its nudge then dwarfs every slope, and its real steps pass for round-off.
"""

import jax.numpy as jnp
from jax import Array, lax

from qnjax import _vectors as vec
from qnjax._domains.base import Site
from qnjax._point import Point
from qnjax._stops.nudge import gradient_change
from qnjax._vectors import Scalar, Vector, each

# A variable with less than this share of the largest excess may owe it to the others.
CULPRIT = 1e-3


def _excesses(anchor: Site, here: Point) -> Vector:
    """The bend in each variable that is smaller than its nudge, over the size of f."""
    # Any nudge dwarfs an f that has fallen to 0, and only the unit of f tells that case apart.
    size = jnp.abs(anchor.point.fun)
    size = jnp.where(size > float(jnp.finfo(size.dtype).eps) ** 0.5, size + 1, jnp.inf)
    return each(
        lambda x, s, y: jnp.where(jnp.abs(x) < jnp.abs(s), jnp.abs(s * y) / size, 0),
        anchor.domain.sizes(anchor.x),
        anchor.domain.displacement(anchor.x, here.x),
        gradient_change(anchor, here),
    )


def excess(anchor: Site, here: Point) -> Scalar:
    """Above 1 if the nudge from the `anchor` was overlong."""
    most = vec.largest(_excesses(anchor, here))
    return jnp.where(jnp.isfinite(most), most, 0)


def shortened(anchor: Site, here: Point, most: Scalar) -> Vector:
    """The units after an `excess` of `most`: how far its culprits go for a bend the size of f."""
    least = jnp.maximum(CULPRIT * most, 1)

    def unit(excess: Array, s: Array, x: Array, old: Array) -> Array:
        reach = jnp.abs(s) * lax.rsqrt(jnp.maximum(excess, 1))
        return jnp.where(excess > least, jnp.maximum(jnp.abs(x), reach), old)

    s, sizes = anchor.domain.displacement(anchor.x, here.x), anchor.domain.sizes(anchor.x)
    return each(unit, _excesses(anchor, here), s, sizes, anchor.units)
