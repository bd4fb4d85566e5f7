"""What happens only a few times in a solve: the first matrix, a restart, the verdict."""

import jax.numpy as jnp
from jax import Array, lax

from qnjax import _vectors as vec
from qnjax._curvature.scale import first_diagonal, guess_units
from qnjax._solve import initial, stopping
from qnjax._solve.carry import (
    Carry,
    Round,
    first_true,
    gradient_norm,
    out_of_budget,
    site_of,
)
from qnjax._solve.problem import Problem
from qnjax._solve.state import stamp
from qnjax._solve.status import RUNNING, STARTED, STUCK, Status


def _verdict(problem: Problem, carry: Carry, gained: Array) -> Array:
    """The status that follows STARTED or STUCK: RUNNING if a new round is to begin."""
    point, watch, this_round, limits = carry.point, carry.watch, carry.round, problem.limits
    started, eps = carry.status == STARTED, problem.objective.eps
    sensible = limits.valid() & problem.model.valid()
    if problem.H0 is not None:
        sensible &= initial.valid(problem.H0)
    if problem.state is not None:
        sensible &= jnp.all(problem.state.format == stamp(problem.plan.method))
    finite = jnp.isfinite(point.fun) & vec.finite((point.x, point.jac))
    faded = stopping.faded(watch, point.fun, this_round.fun, eps)
    away = stopping.plunged(point.fun) | stopping.ran_away(
        point.x, carry.p, this_round.units, faded
    )

    # Once x can move no more, the next step would change neither x nor f.
    only_gtol = limits.gtol is not None and limits.ftol is None and limits.xtol is None
    barren = ~started & (this_round.number > 0) & ~gained
    hopeless = barren & (carry.nit == this_round.nit) | (this_round.number >= stopping.MOST_ROUNDS)
    level = gradient_norm(problem, point) <= (0 if limits.gtol is None else limits.gtol)
    settled = barren & watch.stationary
    return first_true(
        RUNNING,
        (problem.box is not None and ~problem.box.valid(), Status.INVALID_BOUNDS),
        (~sensible, Status.INVALID_OPTION),
        (~finite, Status.NON_FINITE_START),
        (away & ~started, Status.NO_MINIMUM),
        (carry.doubted is not None and carry.doubted & (level | settled), Status.STALLED),
        (level, Status.CONVERGED),
        (settled, Status.PRECISION_LIMIT if only_gtol else Status.CONVERGED),
        *out_of_budget(problem, carry.nit, carry.nfev),
        (hopeless & watch.walled, Status.DOMAIN_EDGE),
        (hopeless, Status.STALLED),
    )


def regroup(problem: Problem, carry: Carry) -> Carry:
    """Ends a round: gives a verdict, or readies the next."""
    model, state, point, last = problem.model, problem.state, carry.point, carry.round
    started, stuck = carry.status == STARTED, carry.status == STUCK
    gained = stopping.gained(carry.watch, point.fun, last.fun, problem.objective.eps)
    status = lax.select(started | stuck, _verdict(problem, carry, gained), carry.status)
    restart = stuck & (status == RUNNING)
    begin = started | restart

    site = site_of(problem, point, None)
    x, g = vec.masked_by(status != Status.NON_FINITE_START, (site.x, vec.masked(site.free, site.g)))
    units = guess_units(x, g, vec.masked_by(stuck, last.units))
    units = vec.select(begin if state is None else restart, units, last.units)
    H0 = first_diagonal(model, units, g, stuck)

    # A round that only confirmed the answer has learnt nothing, so the model before it comes back.
    reverted = model.revert(carry.curvature, last.snapshot)
    best = vec.select((last.number > 0) & ~gained, reverted, carry.curvature)
    if state is not None:  # The first trip taught it nothing, but may have cost it its oldest pair.
        best = vec.select(started, model.load(state.curvature), best)
    given = state is not None or problem.H0 is not None or problem.plan.from_hessian
    curvature = vec.select(restart if given else begin, model.start(H0, jnp.bool(True), best), best)

    radius = vec.either(started, -1, 0, point.fun)
    radius = jnp.where(begin, radius, problem.rule._radius(carry.search))
    if state is not None:  # An old radius says nothing of new data.
        same = jnp.abs(point.fun - state.fun) <= stopping.noise(state.fun, problem.objective.eps)
        radius = jnp.where(started & same & (state.radius > 0), state.radius, radius)
    curvature, p, search = problem.rule._begin(model, curvature, site._replace(units=units), radius)

    number = last.number + jnp.int32(restart)
    return carry._replace(
        p=p,
        search=search,
        curvature=curvature,
        status=status,
        watch=stopping.new_watch(point.fun),
        round=Round(number, carry.nit, point.fun, -search.slope0, units, model.snapshot(best)),
    )
