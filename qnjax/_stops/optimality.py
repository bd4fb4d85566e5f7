"""The verdict on a constrained solve: feasible and stationary, or the reason why not.

No test here trusts the model, and none has a unit. An entry of the Lagrangian's gradient counts as
zero if it is nothing beside the terms that cancel in it, or beside what the rule's probe did to it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax import _roundoff as roundoff
from qnjax import _vectors as vec
from qnjax._domains.base import Site
from qnjax._domains.box import Box
from qnjax._point import Point
from qnjax._status import RUNNING, Status
from qnjax._steps.base import Move, Verdict
from qnjax._steps.sqp import programs
from qnjax._steps.sqp.search import Search
from qnjax._stops.base import Decision, Standing, Stop, first_true
from qnjax._stops.units import PROBE
from qnjax._vectors import Scalar, divide, dot, matmul

# A point is feasible if moving x by ε to this power would mend each constraint.
FEASIBLE = 2 / 3
# At a solution of 0 that is never so, and the first units times ε to this power stand in for x.
VANISHED = 1.5
# It is stationary if each entry of the Lagrangian's gradient is under this part of its scale, give
# or take so many ε. In float32, √ε would pass regressions on raw columns at 8 times their minimum.
STATIONARY, ROUNDING = 1e-7, 32
# Once a restart has gained nothing, ε to this power is enough, for the entry that matters most.
LEVEL = 1 / 3
# A round that removes less than this part of the violation has gained nothing.
LEAST_GAIN = 0.01
# A restart shrinks no unit by more than this, and a variable at 0 has this much of the largest.
SHRINK, AT_ZERO = 0.1, 1e-3
WIDEST = 1e3  # Nor does it widen one by more than this.
MOST_ROUNDS = 20


class Watch(NamedTuple):
    """Where the round began."""

    x: Array
    violations: Array
    feasible: Array
    units: Array  # Of the first round.


def guess_units(point: Point, box: Any, earlier: Array) -> Array:
    """How far each variable might be expected to move. `earlier` is the last guess, or zeros.

    As without constraints, a variable gets the distance over which it changes a function as much as
    that function's average variable does, kept between its own size and the largest. Here there are
    many functions, so it is the geometric mean over those that the variable enters.
    """
    size, info = jnp.abs(point.x), jnp.finfo(point.x.dtype)
    size = jnp.where(size < info.eps**0.5 * earlier, earlier, size)
    longest = jnp.where(size.max() > info.tiny ** (1 / 3), size.max(), 1)
    slopes = jnp.abs(jnp.concatenate([point.jac[None], point.extra.A]))
    effects = divide(matmul(slopes, size), (slopes > 0).sum(1, dtype=size.dtype))[:, None]
    enters = (slopes > 0) & (effects > 0)
    logs = jnp.log(jnp.where(enters, effects, 1)) - jnp.log(jnp.where(enters, slopes, 1))
    mean = divide(logs.sum(0), enters.sum(0, dtype=size.dtype), jnp.inf)
    reach = jnp.minimum(jnp.exp(mean), longest)
    units = jnp.maximum(reach, jnp.where(size == 0, AT_ZERO * longest, size))
    units = jnp.where(box.lower < box.upper, jnp.minimum(units, box.upper - box.lower), units)
    return jnp.maximum(units, SHRINK * earlier)


def _widened(units: Array, point: Point, stiffness: Array) -> Array:
    """Units that also let each variable bend f as much as the average one does.

    An intercept beside a column of years must move thousands of times farther than any slope. The
    gradient near a stall cannot show that, but the probe does.
    """
    effect = dot(stiffness, jnp.abs(point.x)) / units.size
    return jnp.clip(divide(effect, stiffness), units, WIDEST * units)


def _residual(point: Point, search: Search) -> Array:
    multipliers, forces = search.plan.estimates
    return jnp.abs(point.jac - matmul(multipliers, point.extra.A) - forces)


def _is_feasible(now: Standing, floor: Array | float = 0) -> Array:
    point, eps = now.site.point, now.eps
    floor += eps**roundoff.SHORTEST_USEFUL_STEP * now.search.scales.local
    sizes = eps**FEASIBLE * jnp.abs(point.x) + floor
    return (point.extra.violations() <= point.extra.reach(sizes)).all()


def _slackness(site: Site, search: Search) -> Scalar:
    """What f would gain from the room that the constraints with a multiplier still leave."""
    (multipliers, forces), box = search.plan.estimates, site.domain
    assert isinstance(box, Box)
    gaps = jnp.where(forces > 0, site.x - box.lower, jnp.where(forces < 0, site.x - box.upper, 0))
    return dot(jnp.abs(multipliers), jnp.abs(site.point.extra.c)) + dot(forces, gaps)


def _ran_away(now: Standing) -> Array:
    """Whether x or f is near overflow, or x has gone outward until the gradient underflows."""
    point, info = now.site.point, jnp.finfo(now.site.x.dtype)
    extent, slope = now.search.progress.extent, vec.largest(point.jac * point.x)
    far = (vec.largest(point.x) > float(info.max) ** 0.4) & (extent > 1e3)
    underflows = (slope > 0) & (
        slope < jnp.minimum(info.tiny**0.8, now.eps**4 * now.search.scales.f)
    )
    underflows &= vec.largest(point.x / now.round.units) > 3
    return (far | underflows) & (point.fun < now.round.fun) | (
        point.fun < -(float(info.max) ** 0.8)
    )


def _gained(watch: Watch, now: Standing, feasible: Array, level: Array) -> Array:
    """Whether a round has done more than stir round-off."""
    point, scales = now.site.point, now.search.scales
    moved = vec.largest((point.x - watch.x) / scales.local)
    lower = point.fun < now.round.fun - 4 * roundoff.noise(point.fun, now.eps)
    lessened = dot(point.extra.violations() - (1 - LEAST_GAIN) * watch.violations, 1 / scales.c) < 0
    nearer = feasible | lessened | ~level & (moved > PROBE)
    return jnp.where(feasible & watch.feasible, lower & (moved > now.eps**0.5), nearer)


def _verdict(watch: Watch, now: Standing, feasible: Array) -> tuple[Array, Array]:
    """The status at the end of a round, and whether it was a restart that gained nothing."""
    point, search, eps, units = now.site.point, now.search, now.eps, now.search.scales.local
    multipliers, _ = search.plan.estimates
    residual = _residual(point, search) * units
    scale = (programs.terms(point, multipliers) + search.stiffness) * units
    tolerance = STATIONARY + ROUNDING * eps
    stationary = (residual <= tolerance * (scale + eps**0.5 * scale.max())).all()
    penalty = dot(jnp.abs(multipliers), jnp.where(search.broken, point.extra.violations(), 0))
    unfelt = roundoff.noise(point.fun, eps) + PROBE * eps**0.5 * penalty
    level = (residual.max() <= eps**LEVEL * scale.max()) | (PROBE * residual.sum() <= unfelt)
    tight = _slackness(now.site, search) <= eps**LEVEL * scale.sum() + unfelt

    stalled = (now.round.number > 0) & ~_gained(watch, now, feasible, level)
    hopeless = stalled | (now.round.number >= MOST_ROUNDS)
    solved = feasible & tight & (stationary | stalled & level)
    infeasible = ~feasible & search.broken.any() & search.is_at_ceiling(eps) & (level | stalled)
    gtol, ftol, xtol, *_ = now.limits
    only_gtol = gtol is not None and ftol is None and xtol is None
    short = only_gtol and solved & (vec.largest(_residual(point, search)) > gtol)
    status = first_true(
        RUNNING,
        (_ran_away(now), Status.NO_MINIMUM),
        (short, Status.PRECISION_LIMIT),
        (solved, Status.CONVERGED),
        (hopeless & search.progress.blocked, Status.DOMAIN_EDGE),
        (infeasible, Status.INFEASIBLE),
        (hopeless, Status.STALLED),
    )
    return status, stalled


class Optimality(Stop):
    def blank(self, point: Point) -> Watch:
        return Watch(point.x, point.extra.violations(), jnp.bool(False), point.x)

    def observe(self, watch: Watch, now: Standing, move: Move, verdict: Verdict) -> tuple:
        return watch, _ran_away(now)  # The rule ends a round when it has probed.

    def gradient_norm(self, site: Site, search: Search) -> Scalar:
        return vec.largest(_residual(site.point, search))

    def meets_tolerance(self, now: Standing, move: Move, verdict: Verdict) -> Any:
        (gtol, ftol, xtol, *_), point, search = now.limits, now.site.point, now.search
        met: Any = False
        if gtol is not None:
            slack = _slackness(now.site, search) <= gtol * vec.largest(search.scales.x)
            met = (self.gradient_norm(now.site, search) <= gtol) & slack
        if ftol is not None:  # Under constraints f may stand still by chance, so both steps count.
            f, before = point.fun, move.old.point.fun
            change = jnp.maximum(jnp.abs(f - before), jnp.abs(dot(point.jac, search.plan.p)))
            met |= verdict.proper & (change <= ftol * jnp.maximum(jnp.abs(f), jnp.abs(before)))
        if xtol is not None:
            met |= verdict.proper & (move.trial.size <= xtol)
        return met if met is False else met & _is_feasible(now)

    def review(self, watch: Watch, now: Standing, first: Array) -> Decision:
        point, info = now.site.point, jnp.finfo(now.site.x.dtype)
        feasible = ~first & _is_feasible(now, now.eps**VANISHED * watch.units)
        verdict, stalled = _verdict(watch, now, feasible)
        status = first_true(
            verdict,
            (~vec.finite((point.extra.c, point.extra.A)), Status.NON_FINITE_START),
            (first, RUNNING),
        )
        units = guess_units(point, now.site.domain, jnp.where(first, 0, now.search.scales.local))
        units = _widened(units, point, now.search.stiffness)
        # BFGS soon mends an H that is too large, and may never find that one is too small. So a
        # restart is scaled by what is left of the gradient, and not by all of it.
        slope = programs.scales_at(point, units).f
        left = jnp.maximum(vec.largest(_residual(point, now.search) * units), now.eps * slope)
        length = vec.either(first, now.model.first_step, PROBE, units)
        H0 = units * (length / jnp.where(feasible, left, slope)) * units
        watch = Watch(
            point.x, point.extra.violations(), feasible, jnp.where(first, units, watch.units)
        )
        return Decision(status, units, jnp.clip(H0, info.tiny, info.max), watch, revert=stalled)
