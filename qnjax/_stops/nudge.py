"""A nudge: one evaluation a little way from a candidate answer, and what it shows.

Every gradient keeps the symmetries of the start, and is blind to a variable whose unit is far too
small. So a nudge moves all variables at once, in a fixed pattern that owes nothing to the gradient.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qnjax import _vectors as vec
from qnjax._domains.base import Site
from qnjax._point import Point
from qnjax._roundoff import widest_noise
from qnjax._vectors import Scalar, Vector, divide, each

# A nudge moves each variable by about ε to this power of its unit. It then changes f by √ε of what
# a whole unit would: far above round-off, and yet f is as good as quadratic.
LENGTH = 0.25
# At a minimizer the slope is less than this share of its change over a nudge. On a smooth
# hillside it is the other way round, and at a kink the two are alike.
STATIONARY = 0.1

_GOLDEN, _MIXER = 2654435769, 2246822519  # 2³²/φ, and a prime that scrambles bits.


def _pattern(like: Vector, number: Array) -> Vector:
    """Sizes from ½ to 1 that differ between neighbours, with scrambled signs."""
    leaves, tree = vec.flatten(like)
    patterns, count = [], 1
    for leaf in leaves:
        index, stride = jnp.zeros_like(leaf, jnp.uint32) + jnp.uint32(count % 2**32), 1
        for axis in reversed(range(leaf.ndim)):
            index += lax.broadcasted_iota(jnp.uint32, leaf.shape, axis) * jnp.uint32(stride % 2**32)
            stride *= leaf.shape[axis]
        count += leaf.size
        spread = index * jnp.uint32(_GOLDEN)
        size = 0.5 + spread.astype(leaf.dtype) * 2.0**-33
        bits = (spread + number.astype(jnp.uint32) * jnp.uint32(_MIXER)) * jnp.uint32(_MIXER)
        bits = (bits ^ spread * spread) * jnp.uint32(_MIXER)
        patterns.append(jnp.where(bits < jnp.uint32(2**31), size, -size))
    return jax.tree.unflatten(tree, patterns)


def direction(site: Site, units: Vector, sign: Scalar, number: Array, eps: float) -> Vector:
    """A nudge of each free variable, in the pattern with this `number`, inward from a bound."""
    v = vec.masked(
        site.free, vec.scale(sign * eps**LENGTH, vec.times(units, _pattern(units, number)))
    )
    if site.domain.straight:
        return site.domain.feasible(site, v)
    blocked = each(lambda a: a == 0, site.domain.feasible(site, v))
    return site.domain.feasible(site, each(lambda b, a: jnp.where(b, -a, a), blocked, v))


def distances(anchor: Point, site: Site, eps: float) -> Vector:
    """How far each variable is from the anchor, in nudges."""
    away = site.domain.displacement(anchor.x, site.x)
    return each(lambda d, u: jnp.abs(d) / u * eps**-LENGTH, away, site.units)


def gradient_change(anchor: Site, here: Point) -> Vector:
    return vec.masked(anchor.free, anchor.domain.gradient_change(anchor.point, here))


class Reading(NamedTuple):
    rise: Scalar  # Of f.
    bend: Scalar  # yᵀs.
    stationary: Array
    kinked: Array
    consistent: Array  # Whether the rise is one that the slopes at both ends allow.


def read(anchor: Site, here: Point, margin: Scalar, eps: float) -> Reading:
    """What the move from the `anchor` shows. A change of f under `margin` means nothing."""
    fun, s = anchor.point.fun, anchor.domain.displacement(anchor.x, here.x)
    slopes, bends = vec.times(anchor.g, s), vec.times(gradient_change(anchor, here), s)
    rise, slope, bend = here.fun - fun, vec.total(slopes), vec.total(bends)
    allowed = jnp.abs(bend) + margin + widest_noise(fun, fun, eps)
    steepness, turn = vec.extent(slopes), vec.extent(bends)
    stationary = steepness <= jnp.maximum(STATIONARY * turn, margin)
    return Reading(
        rise=rise,
        bend=bend,
        stationary=stationary,
        kinked=~stationary & (turn > STATIONARY * steepness),
        consistent=jnp.abs(rise - slope - bend / 2) <= allowed,
    )


def equilibrated(anchor: Site, here: Point, p: Vector, eps: float) -> Vector:
    """Units in better proportion than those of the nudge p, and none beyond the anchor's own.

    It is one step of Ruiz's scaling of the Hessian, with y in place of its row norms. That is exact
    for a diagonal Hessian, and for a full one it takes the root of each error: three steps bring a
    column of money (1e6) within a factor of 6.
    """
    effect = each(lambda p, y: jnp.abs(p * y), p, gradient_change(anchor, here))
    over = divide(1, vec.largest(effect))

    def share(p: Array, effect: Array, unit: Array) -> Array:
        boost = jnp.where(effect > 0, lax.rsqrt(jnp.maximum(effect * over, eps**2)), 1)
        return jnp.abs(p) * boost / unit

    shares = each(share, p, effect, anchor.units)
    over = divide(1, vec.largest(shares))
    return each(lambda share, u: jnp.where(share > 0, share * over, 1) * u, shares, anchor.units)
