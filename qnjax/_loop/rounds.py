"""What happens only a few times in a solve: the first matrix, a restart, the verdict."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from qnjax import _vectors as vec
from qnjax._inputs import first_matrix
from qnjax._loop.carry import Carry, out_of_budget, standing
from qnjax._loop.problem import Problem
from qnjax._reports.state import stamp
from qnjax._roundoff import noise
from qnjax._status import JUMPED, JUMPING, ROUND_OVER, RUNNING, Status
from qnjax._stops.base import Decision, Round, Standing, first_true
from qnjax._vectors import Scalar


def _status(problem: Problem, now: Standing, decided: Array) -> Array:
    """The stop's verdict, unless the input was bad or a budget has cut the solve short."""
    sensible = problem.limits.valid() & problem.model.valid() & problem.domain.sensible()
    if problem.H0 is not None:
        sensible &= first_matrix.valid(problem.H0)
    if problem.state is not None:
        sensible &= jnp.all(problem.state.format == stamp(problem.plan.method))
    point, valid = now.site.point, problem.domain.valid()
    # A search that runs out of evaluations fails, and that is no evidence against the problem.
    unfinished = (decided == RUNNING) | (decided == Status.STALLED.value)
    unfinished |= decided == Status.DOMAIN_EDGE.value
    return first_true(
        decided,
        (valid is not True and jnp.logical_not(valid), Status.INVALID_BOUNDS),
        (~sensible, Status.INVALID_OPTION),
        (~vec.finite((point.fun, point.x, now.site.g)), Status.NON_FINITE_START),
        *((unfinished & spent, status) for spent, status in out_of_budget(now)),
    )


def _best_curvature(problem: Problem, carry: Carry, decision: Decision, first: Array) -> Any:
    storage, best = problem.model.storage, carry.curvature
    if decision.revert is not None:
        best = vec.select(decision.revert, storage.revert(best, carry.round.snapshot), best)
    if problem.state is None:
        return best
    # The first trip taught a resumed model nothing, but may have cost it its oldest pair.
    return vec.select(first, storage.load(problem.state.curvature), best)


def _radius(problem: Problem, carry: Carry, first: Array, again: Array) -> Scalar:
    """The radius for `Rule._begin`."""
    state, fun = problem.state, carry.point.fun
    radius = jnp.where(first, -1, jnp.where(again, 0, problem.rule._radius(carry.search)))
    if state is None:
        return radius
    same_data = jnp.abs(fun - state.fun) <= noise(state.fun, problem.objective.eps)
    return jnp.where(first & same_data & (state.radius > 0), state.radius, radius)


def next_round(problem: Problem, carry: Carry) -> Carry:
    """Ends a round: gives a verdict, or readies the next."""
    model, rule, last, now = problem.model, problem.rule, carry.round, standing(problem, carry)
    over = (carry.status == JUMPED) | (carry.status == ROUND_OVER)
    first = over & (carry.nfev == 1)
    decision = problem.stop.review(carry.watch, now, first)
    status = vec.branch(over, lambda: _status(problem, now, decision.status), lambda: carry.status)
    again, detour = over & ~first & (status == RUNNING), decision.detour
    point = carry.point if detour is None else detour.point

    # A saved state, or the user's first matrix, serves until the first restart.
    resumed, restart = problem.state is not None, again & decision.fresh
    given = resumed or problem.H0 is not None or problem.plan.from_hessian
    units = vec.select(again if resumed else first | again, decision.units, last.units)
    best = _best_curvature(problem, carry, decision, first)
    fresh = model.start(decision.H0, jnp.asarray(decision.adaptive | (not rule._suits_kinks)), best)
    curvature = vec.select(restart if given else first | restart, fresh, best)

    site, radius = problem.site(point, units), _radius(problem, carry, first, again)
    curvature, p, search = rule._begin(model, curvature, site, radius)
    if not given:
        search = rule._distrust(search, first)
    if detour is not None:
        p = vec.select(detour.jump, detour.p, p)
        status = jnp.where(again & detour.jump, JUMPING, status)
    this_round = Round(
        number=last.number + jnp.int32(restart),
        nit=carry.nit,
        fun=point.fun,
        first=jnp.where(first, point.fun, last.first),
        descent=-search.slope0,
        tentative=last.tentative if detour is None else detour.tentative,
        units=units,
        snapshot=model.storage.snapshot(best),
    )
    return carry._replace(
        point=point,
        p=p,
        search=search,
        curvature=curvature,
        watch=decision.watch,
        status=status,
        round=this_round,
    )
