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

# Powers of ε. A point is feasible if moving x by the first would mend each constraint. It is
# stationary if the second holds for each variable or, once a restart has gained nothing, the third
# for the variable that matters most.
FEASIBLE, STATIONARY, NEARLY_STATIONARY = 2 / 3, 0.4, 1 / 3
# A round that removes less than this part of the violation has gained nothing.
LEAST_GAIN = 0.01
# A restart shrinks no unit by more than this, and a variable at 0 has this much of the largest.
SHRINK, AT_ZERO = 0.1, 1e-3
MOST_ROUNDS = 20


class Watch(NamedTuple):
    """Where the round began."""

    x: Array
    violations: Array
    feasible: Array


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


def _residual(point: Point, search: Search) -> Array:
    multipliers, forces = search.plan.estimates
    return jnp.abs(point.jac - matmul(multipliers, point.extra.A) - forces)


def _is_feasible(point: Point, search: Search, eps: float) -> Array:
    sizes = eps**FEASIBLE * jnp.abs(point.x) + eps**roundoff.SHORTEST_USEFUL_STEP * search.scales.x
    return (point.extra.violations() <= point.extra.reach(sizes)).all()


def _slackness(site: Site, search: Search) -> Scalar:
    """What f would gain from the room that the constraints with a multiplier still leave."""
    (multipliers, forces), box = search.plan.estimates, site.domain
    assert isinstance(box, Box)
    gaps = jnp.where(forces > 0, site.x - box.lower, jnp.where(forces < 0, site.x - box.upper, 0))
    return dot(jnp.abs(multipliers), jnp.abs(site.point.extra.c)) + dot(forces, gaps)


def _ran_away(now: Standing) -> Array:
    point, most = now.site.point, float(jnp.finfo(now.site.x.dtype).max)
    far = (vec.largest(point.x) > most**0.4) & (vec.largest(point.x / now.round.units) > 1e3)
    return far & (point.fun < now.round.fun) | (point.fun < -(most**0.8))


class Optimality(Stop):
    def blank(self, point: Point) -> Watch:
        return Watch(point.x, point.extra.violations(), jnp.bool(False))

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
        return met if met is False else met & _is_feasible(point, search, now.eps)

    def _verdict(self, watch: Watch, now: Standing, feasible: Array) -> Array:
        point, search, eps, units = now.site.point, now.search, now.eps, now.round.units
        residual = _residual(point, search) * units
        scale = (programs.terms(point, search.plan.estimates[0]) + search.stiffness) * units
        stationary = (residual <= eps**STATIONARY * (scale + eps**0.5 * scale.max())).all()
        nearly = residual.max() <= eps**NEARLY_STATIONARY * scale.max()
        nearly |= PROBE * residual.sum() <= roundoff.noise(point.fun, eps)
        tight = _slackness(now.site, search) <= eps**STATIONARY * dot(
            scale, 1 + jnp.abs(point.x) / units
        )

        before, after = (
            dot(v, 1 / search.scales.c) for v in (watch.violations, point.extra.violations())
        )
        moved = vec.largest((point.x - watch.x) / units)
        lower = (point.fun < now.round.fun - 4 * roundoff.noise(point.fun, eps)) & (
            moved > eps**0.5
        )
        nearer = feasible | (after < (1 - LEAST_GAIN) * before) | ~nearly & (moved > PROBE)
        gained = jnp.where(feasible & watch.feasible, lower, nearer)
        barren = (now.round.number > 0) & ~gained
        hopeless = barren | (now.round.number >= MOST_ROUNDS)
        broken = search.broken.any() & ~feasible
        gtol, ftol, xtol, *_ = now.limits
        short = gtol is not None and ftol is None and xtol is None
        short = short and self.gradient_norm(now.site, search) > gtol
        solved = feasible & tight & (stationary | barren & nearly)
        return first_true(
            RUNNING,
            (_ran_away(now), Status.NO_MINIMUM),
            (solved & short, Status.PRECISION_LIMIT),
            (solved, Status.CONVERGED),
            (broken & nearly & (barren | (search.price >= search.ceiling(eps))), Status.INFEASIBLE),
            (hopeless & search.progress.walled, Status.DOMAIN_EDGE),
            (hopeless, Status.STALLED),
        )

    def review(self, watch: Watch, now: Standing, first: Array) -> Decision:
        point, info = now.site.point, jnp.finfo(now.site.x.dtype)
        feasible = ~first & _is_feasible(point, now.search, now.eps)
        status = first_true(
            self._verdict(watch, now, feasible),
            (~vec.finite((point.extra.c, point.extra.A)), Status.NON_FINITE_START),
            (first, RUNNING),
        )
        units = guess_units(point, now.site.domain, jnp.where(first, 0, now.round.units))
        factor = (
            vec.either(first, now.model.first_step, PROBE, units)
            / programs.scales_at(point, units).f
        )
        H0 = jnp.clip(units * factor * units, info.tiny, info.max)
        return Decision(status, units, H0, Watch(point.x, point.extra.violations(), feasible))
