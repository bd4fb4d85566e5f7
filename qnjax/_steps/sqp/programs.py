"""The quadratic programs that the search poses at a site, and the scales that they are posed in."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax import _vectors as vec
from qnjax._domains.base import Site
from qnjax._objectives.active import irregular
from qnjax._point import Point
from qnjax._steps.sqp.quadratic import PRODUCT_NOISE, Program, Solution
from qnjax._vectors import Matrix, Scalar, matmul

# Near zero, a variable is measured against its unit times ε to this power.
NEAR_ZERO = 0.25
# Below its unit times ε to this power, x as a whole is taken to be heading for zero.
SHRUNK = 0.75
# A constraint that its gradient would take longer to mend than this many units is measured by its
# value, since the gradient may be small by chance.
FARTHEST = 100
# The probe moves x by this many units: far above round-off in g, yet local.
PROBE_LENGTH = 1e-3
# The part of that length for the other variables, if some have never felt a force.
ASIDE = 0.03


class Scales(NamedTuple):
    """The units of a round. They are all that the method knows of the user's."""

    x: Array
    f: Scalar  # The most that a unit of x has been seen to change f.
    c: Array
    local: Array  # The units of x, following it where it has since grown or shrunk.

    def updated(self, point: Point) -> "Scales":
        f, longest = vec.largest(point.jac * self.x), vec.largest(point.x)
        local = jnp.clip(longest, point.extra.eps**SHRUNK * self.x, self.x)
        local = jnp.where(longest > 0, jnp.maximum(local, jnp.abs(point.x)), self.x)
        return self._replace(f=jnp.maximum(self.f, f), local=local)

    def length(self, x: Array, s: Array) -> Scalar:
        """The largest move of a variable, over its size and its unit together."""
        return vec.largest(s / (jnp.abs(x) + self.x))

    def sizes(self, point: Point) -> Array:
        return jnp.abs(point.x) + point.extra.eps**NEAR_ZERO * self.local


def scales_at(point: Point, units: Array) -> Scales:
    f, at = vec.largest(point.jac * units), point.extra
    c = jnp.maximum(jnp.max(jnp.abs(at.A) * units, axis=1), at.violations() / FARTHEST)
    # With no gradient to go by, the scale of f is put so low that the first trial corrects it.
    least = float(jnp.finfo(f.dtype).tiny) ** 0.25
    return Scales(units, jnp.where(f > 0, f, least), jnp.where(c > 0, c, 1), units)


def terms(point: Point, multipliers: Array) -> Array:
    """The size of what must cancel in each entry of the Lagrangian's gradient."""
    return jnp.abs(point.jac) + matmul(jnp.abs(multipliers), jnp.abs(point.extra.A))


def gradient_change(old: Point, new: Point, multipliers: Array) -> Array:
    """The change of the Lagrangian's gradient."""
    return new.jac - old.jac - matmul(multipliers, new.extra.A - old.extra.A)


def for_step(site: Site, J: Matrix, most: Array, shift: Array) -> Program:
    """The model of the problem, with the constraints shifted by what their curvature will add."""
    x, at, box = site.x, site.point.extra, site.domain
    c = at.c + shift
    noise = PRODUCT_NOISE * at.eps * (at.reach(jnp.abs(x)) + jnp.abs(c))
    lower, upper = _room(box, x)
    return Program(
        J, site.point.jac, at.A, c, jnp.where(at.equality, -most, 0), most, noise, lower, upper
    )


def _room(box: Any, x: Array) -> tuple[Array, Array]:
    return box.lower - x, box.upper - x


def for_probe(site: Site, scales: Scales, plan: Solution, broken: Array) -> Program:
    """A short step along the constraints that bind, in a direction that no symmetry shares."""
    x, at, units = site.x, site.point.extra, scales.local
    (multipliers, forces), (lower, upper) = plan.estimates, _room(site.domain, x)
    effects = terms(site.point, multipliers) * units
    faint = at.eps**0.5 * vec.largest(effects)
    binds = (at.equality | (jnp.abs(multipliers) * scales.c > faint)) & ~broken
    held = jnp.abs(forces) * units > faint

    pull = irregular(x)
    pull = jnp.where(lower == 0, jnp.abs(pull), jnp.where(upper == 0, -jnp.abs(pull), pull))
    # A variable that enters only by its square stays at 0 for ever, even on a ridge.
    unfelt = (effects <= faint) & ((x == 0) | (lower == 0) | (upper == 0)) & (lower < upper) & ~held
    pull = PROBE_LENGTH * jnp.where(unfelt | ~unfelt.any(), pull, ASIDE * pull)
    most = jnp.where(broken, 0, jnp.full_like(at.c, jnp.inf))
    return Program(
        J=jnp.eye(x.size, dtype=x.dtype) * units,
        g=-pull / units,
        A=at.A,
        c=jnp.where(binds, 0, jnp.maximum(at.c, 0)),
        least=jnp.where(binds, -most, 0),
        most=most,
        noise=PRODUCT_NOISE * at.eps * PROBE_LENGTH * at.reach(units),
        lower=jnp.where(held, 0, lower),
        upper=jnp.where(held, 0, upper),
    )
