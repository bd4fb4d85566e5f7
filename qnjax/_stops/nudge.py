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
# At a minimizer the slope is less than this share of its change over a nudge. At a kink, at an edge
# or with a wrong gradient, the two are alike.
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


def direction(site: Site, reach: Vector, sign: Scalar, number: Array) -> Vector:
    """A step of about `reach` in each free variable. From a bound it goes inward."""
    v = vec.masked(site.free, vec.scale(sign, vec.times(reach, _pattern(reach, number))))
    if site.domain.straight:
        return site.domain.feasible(site, v)
    blocked = each(lambda a: a == 0, site.domain.feasible(site, v))
    return site.domain.feasible(site, each(lambda b, a: jnp.where(b, -a, a), blocked, v))


class Reading(NamedTuple):
    rise: Scalar  # Of f.
    bend: Scalar  # yᵀs.
    stationary: Array
    consistent: Array  # Whether the rise is one that the slopes at both ends allow.
    reach: Vector  # In better proportion.


def read(anchor: Site, nudged: Point, reach: Vector, margin: Scalar, eps: float) -> Reading:
    """What a nudge from the `anchor` shows. A change of f under `margin` means nothing."""
    domain = anchor.domain
    s = domain.displacement(anchor.x, nudged.x)
    y = vec.masked(anchor.free, domain.gradient_change(anchor.point, nudged))
    fun = anchor.point.fun
    rise, slope, bend = nudged.fun - fun, vec.dot(anchor.g, s), vec.dot(y, s)
    size, length = (lambda v: each(jnp.abs, v)), each(jnp.abs, s)
    steepness, change = vec.dot(size(anchor.g), length), vec.dot(size(y), length)
    return Reading(
        rise=rise,
        bend=bend,
        stationary=steepness <= jnp.maximum(STATIONARY * change, margin),
        consistent=jnp.abs(rise - slope - bend / 2)
        <= jnp.abs(bend) + margin + widest_noise(fun, fun, eps),
        reach=_equilibrated(reach, y, anchor.units, eps),
    )


def _equilibrated(reach: Vector, y: Vector, units: Vector, eps: float) -> Vector:
    """One step of Ruiz's scaling of the Hessian, with y in place of its row norms.

    It is exact for a diagonal Hessian, and for a full one it takes the root of each error: three
    steps bring a column of money (1e6) within a factor of 6. No reach grows beyond a first nudge's.
    """
    effect = each(lambda r, y: r * jnp.abs(y), reach, y)
    over = divide(1, vec.largest(effect))

    def scaled(r: Array, effect: Array) -> Array:
        return r * jnp.where(effect > 0, lax.rsqrt(jnp.maximum(effect * over, eps**2)), 1)

    reach = each(scaled, reach, effect)
    return vec.scale(divide(eps**LENGTH, vec.largest(each(jnp.divide, reach, units))), reach)
