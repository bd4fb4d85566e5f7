"""The ways in which f shows that it has no minimum."""

import jax.numpy as jnp
from jax import Array

from qnjax import _vectors as vec
from qnjax._domains.base import Site
from qnjax._point import Point
from qnjax._vectors import Scalar, each, extent

# Beyond these powers of the largest float, a few more steps or one square would overflow.
LOWEST_VALUE, FURTHEST_POINT = 0.8, 0.4
# x has travelled if its extent has changed by this share. A start beside the answer has not.
TRAVELLED = 0.01


def overflows(fun: Scalar) -> Array:
    return fun < -(float(jnp.finfo(fun.dtype).max) ** LOWEST_VALUE)


def ran_away(site: Site) -> Array:
    """Whether f or x is about to overflow, and x was not that large by nature."""
    far = vec.largest(site.x) > float(jnp.finfo(vec.dtype(site.x)).max) ** FURTHEST_POINT
    grown = TRAVELLED * vec.largest(each(jnp.divide, site.domain.sizes(site.x), site.units)) > 1
    return overflows(site.point.fun) | far & grown


def decays(earlier: Point, site: Site) -> Array:
    """Whether f, by now as good as 0, still halves as x moves outward: separable data do this."""
    halved = (site.point.fun >= 0) & (site.point.fun < earlier.fun / 2)
    return halved & (extent(site.x) > (1 + TRAVELLED) * extent(earlier.x))


def is_unresolved(site: Site, first: Scalar, origin: Scalar, eps: float) -> Array:
    """Whether f was still falling when x ran out of digits, as when a variance goes to zero.

    Then the last digit of x changes f by a real part of its value and of its fall from `first`.
    """
    fun, sizes = site.point.fun, site.domain.sizes(site.x)
    last_digit = eps * extent(vec.times(site.g, sizes))
    travelled = jnp.abs(extent(site.x) - origin) > TRAVELLED * origin
    return travelled & (last_digit > eps**0.5 * (jnp.abs(fun) + (first - fun)))
