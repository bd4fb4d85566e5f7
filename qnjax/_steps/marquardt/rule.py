"""A trust region around the Gauss–Newton step, with a correction for curved valleys.

A straight step leaves a curved valley and is rejected, though the floor next to it may lie well
below x. The trial's own Jacobian shows the way back there, so a short step from the trial comes
before the radius shrinks. On NIST's fits that saves a third of the evaluations.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax import _vectors as vec
from qnjax._curvature.base import Model, Step
from qnjax._curvature.gauss_newton import GaussNewton, times
from qnjax._domains.base import Site
from qnjax._objectives.squares.objective import change, floor
from qnjax._objectives.squares.triangles import pivots, substitute
from qnjax._point import Point
from qnjax._steps.base import Move, Rule, Verdict
from qnjax._steps.marquardt import subproblem
from qnjax._vectors import Scalar, divide, dot, norm

# Of the gain that the model promised: a step is accepted above the first, shrinks the radius below
# the second, and widens it above the third (Moré, 1978). A corrected step must reach the second.
ACCEPTABLE, POOR, GOOD = 1e-4, 0.25, 0.75
SHRINK, GROW = 0.25, 2.0
CORRECTION = 0.15  # Of the step's length. From 0.1 to 0.25 does about as well.
REDUNDANT = 0.125  # Shortens the axis of a variable that only repeats the effect of others.
# The first radius, as a fraction of x. From 0.1 to 1 solves about as many problems; toward 1 the
# first step overshoots an oscillation, and toward 0.1 an easy fit takes a step more.
FIRST = 0.25
RESTART = 0.01  # The radius of a restart, and the length of a probe, as a fraction of x.
FAINTEST = 1e-12  # A smaller share of the largest effect on the residuals counts as this.


class Region(NamedTuple):
    alpha: Scalar  # Always 1 after the start: p is the whole step.
    slope0: Scalar
    radius: Scalar
    length: Scalar  # Of the step, before any correction.
    travel: Scalar  # After it.
    predicted: Scalar  # Its gain.
    correcting: Array
    probing: Array
    # For the stop: what the model says of its own minimizer.
    full: Array  # The step there.
    decrement: Scalar  # The gain.
    damped: Array
    augmented: Array


def sizes(site: Site) -> Array:
    return jnp.maximum(jnp.abs(site.x), site.units)


def _axes(site: Site) -> tuple[Array, Scalar]:
    """The axes of the region, and the largest effect that a variable has on the residuals.

    Moré makes each axis 1/‖Jᵢ‖. That lets a variable with little effect jump to where it has none:
    from a start of ones it lost 20 of 50 decays and peaks of random height, and axes that are the
    variables' sizes lost 2. Those are slow to move a variable that is small by chance, so an axis
    here lies an eighth of the way from the second to the first, in logarithms.
    """
    size, point = sizes(site), site.point
    squares = jnp.sum((point.extra.R * size) ** 2, axis=0)
    largest = jnp.max(squares)
    share = jnp.maximum(jnp.sqrt(divide(squares, largest, 1)), FAINTEST)
    # Equal axes would keep the symmetry of a product ab, and lead both factors to the saddle at 0.
    # Where the residuals can all vanish, dependent columns are the rule, and none is held back.
    redundant = (pivots(point.extra.R) == 0) & (squares > 0) & (floor(point) > point.extra.noise)
    size = jnp.where(redundant, REDUNDANT * size, size)
    return size / jnp.sqrt(jnp.sqrt(jnp.sqrt(share))), jnp.sqrt(jnp.where(largest > 0, largest, 1))


def unseen(site: Site) -> Array:
    """The free variables whose columns of J add nothing to the earlier ones."""
    dependent = pivots(site.point.extra.R) == 0
    return dependent if site.free is None else dependent & site.free


def _probe(site: Site) -> Array:
    """A short step along which J is blind. It breaks a symmetry of the start, if there is one."""
    size, golden = sizes(site), (5**0.5 - 1) / 2
    uneven = 0.5 + (golden * jnp.arange(1, len(size) + 1, dtype=size.dtype)) % 1
    z = substitute(site.point.extra.R * size, jnp.where(unseen(site), uneven, 0))
    return size * z * divide(RESTART, vec.largest(z))


class Marquardt(Rule):
    def _blank(self, point: Point) -> Region:
        zero, no = point.fun, jnp.bool(False)
        return Region(zero, zero, zero, zero, zero, zero, no, no, point.jac, zero, no, no)

    def _radius(self, state: Region) -> Scalar:
        return state.radius

    def _begin(self, model: Model, curvature: Any, site: Site, radius: Scalar) -> tuple:
        (axes, _), point = _axes(site), site.point
        whole = norm(site.x / axes)
        whole = jnp.where(whole > RESTART, whole, 1 / FIRST)
        first = jnp.where(radius > 0, radius, whole * vec.either(radius < 0, FIRST, RESTART, whole))
        state = self._blank(point)._replace(radius=first)
        p, state = self._propose(model, curvature, site, point, state)

        probing = (radius == 0) & jnp.any(unseen(site)) & (state.decrement <= point.extra.noise)
        probe = vec.branch(probing, lambda: _probe(site), lambda: p)
        length = jnp.where(probing, norm(probe / axes), state.length)
        state = state._replace(
            probing=probing,
            length=length,
            travel=length,
            predicted=jnp.where(probing, point.extra.noise / POOR**2, state.predicted),
        )
        return curvature._replace(R=point.extra.R), probe, state

    def _judge(self, state: Region, move: Move, left: Array) -> tuple[Region, Verdict]:
        old, new, finite = move.old.point, move.new, move.trial.finite
        gain = jnp.where(finite, -change(old, new), 0)
        ratio = jnp.where(state.predicted > 0, divide(gain, state.predicted), 0)
        accept = ratio > vec.either(state.correcting | state.probing, POOR, ACCEPTABLE, ratio)

        promising = floor(new) < old.fun - POOR * state.predicted
        promising &= state.predicted > old.extra.noise
        correcting = ~accept & ~state.correcting & finite & (promising | state.probing)
        probing = state.probing & correcting

        radius = jnp.where(
            ratio > GOOD, jnp.maximum(state.radius, GROW * state.length), state.radius
        )
        shrunk = SHRINK * jnp.minimum(state.radius, state.length)
        radius = jnp.where((ratio >= POOR) | correcting | state.probing, radius, shrunk)
        verdict = Verdict(
            accept=accept,
            proper=accept
            & ~state.damped
            & (ratio >= POOR),  # A short radius is no sign of the end.
            learn=finite & (accept | ~state.correcting) & ~state.probing,
            failed=jnp.bool(False),
        )
        return state._replace(radius=radius, correcting=correcting, probing=probing), verdict

    def _advance(
        self, model: Model, curvature: Any, site: Site, step: Step, p: Array, state: Region
    ) -> tuple:
        assert step.ends is not None and step.moved is not None
        curvature, (old, new) = model.update(curvature, step), step.ends
        # The axes have moved with x. The radius keeps its length along the last step.
        stretch = divide(norm((new.x - old.x) / _axes(site)[0]), state.travel, 1)
        state = state._replace(radius=state.radius * jnp.where(step.moved, stretch, 1))
        base = vec.select(state.correcting, new, site.point)
        return curvature, *self._propose(model, curvature, site, base, state)

    def _propose(
        self, model: Model, curvature: Any, site: Site, base: Point, state: Region
    ) -> tuple[Array, Region]:
        """The step from the site to the best point of the region around `base`."""
        assert isinstance(model, GaussNewton)
        (axes, effect), correcting = _axes(site), state.correcting
        factor, augmented = model.factor(curvature, base, site.free, ~correcting)
        factor *= jnp.append(axes, 1) / effect
        reach = state.length * vec.either(state.probing, 1, CORRECTION, effect)
        radius = jnp.where(correcting, reach, state.radius)
        if site.free is None:
            solution = subproblem.solve(factor, radius)
        else:
            far = jnp.full_like(axes, jnp.inf)
            lower, upper = ((site.domain.project(end) - base.x) / axes for end in (-far, far))
            size = sizes(site) / axes
            solution = subproblem.solve_in_box(factor, radius, site.free, (lower, upper), size)

        p = (base.x - site.x) + axes * solution.z
        s = site.domain.project(site.x + p) - site.x
        change = model.predict(site.point, s)
        change += jnp.where(augmented, dot(s, times(curvature.S, s)) / 2, 0)
        travel = norm(s / axes)
        fresh = state._replace(
            length=travel,
            predicted=-change,
            full=axes * solution.full,
            decrement=solution.decrement * effect * effect,
            damped=solution.damped,
            augmented=augmented,
        )
        # The stop ends a round. The loop would do so at a slope of zero, which a probe has.
        slope0 = jnp.minimum(dot(site.g, p), -jnp.finfo(p.dtype).tiny)
        state = vec.select(correcting, state, fresh)
        return p, state._replace(alpha=jnp.ones_like(radius), slope0=slope0, travel=travel)
