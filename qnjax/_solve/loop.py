"""The one loop: a curvature model joined to a step rule, with one evaluation a trip.

`trip` is the body of a flat `lax.while_loop`. What happens only a few times in a solve (choosing a
first matrix, restarting, giving the verdict) is in `regroup`, outside that loop, so that no trip
pays for it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qnjax import _vectors as vec
from qnjax._curvature.base import Step
from qnjax._curvature.scale import first_diagonal, guess_units
from qnjax._solve import initial, stopping
from qnjax._solve.objective import Point
from qnjax._solve.problem import Problem
from qnjax._solve.state import State, stamp
from qnjax._solve.status import RUNNING, STARTED, STARTING, STUCK, Status
from qnjax._solve.stopping import Watch
from qnjax._steps.base import Site, Trial
from qnjax._vectors import Scalar, Vector


class Round(NamedTuple):
    """What stays fixed from one restart to the next."""

    number: Array
    nit: Array
    fun: Scalar
    descent: Scalar  # −gᵀp at its start.
    units: Vector
    snapshot: Any  # Of the last model that led anywhere.


class Carry(NamedTuple):
    point: Point
    p: Vector
    search: Any
    curvature: Any
    status: Array
    nit: Array
    nfev: Array
    watch: Watch
    round: Round
    doubted: Any  # For a supplied gradient: whether f has contradicted it.
    history: Any
    wait: Any  # Trips until the progress bar is next drawn.


def first_true(default: Any, *cases: tuple[Any, Any]) -> Array:
    """The code of the first case that holds."""
    code = jnp.asarray(default, jnp.int32)
    for condition, value in reversed(cases):
        if condition is not False:
            code = lax.select(condition, jnp.asarray(value, jnp.int32), code)
    return code


def _site(problem: Problem, point: Point, units: Vector) -> Site:
    return Site(point.x, point.jac, units, problem.box, problem.plan.unrolled > 0)


def gradient_norm(problem: Problem, point: Point) -> Scalar:
    return vec.largest(vec.masked(_site(problem, point, None).free, point.jac))


def _out_of_budget(problem: Problem, nit: Array, nfev: Array) -> list[tuple[Array, Status]]:
    return [
        (nit >= problem.limits.maxiter, Status.MAX_ITERATIONS),
        (nfev >= problem.limits.maxfun, Status.MAX_EVALUATIONS),
    ]


def start(problem: Problem, x: Vector) -> Carry:
    """A carry whose first trial is x itself, so that the objective is traced only once."""
    model, state, plan = problem.model, problem.state, problem.plan
    x = x if state is None else state.x
    x = x if problem.box is None else problem.box.project(x)
    zero, none, zeros = jnp.zeros((), vec.dtype(x)), jnp.zeros((), jnp.int32), vec.zeros_like(x)
    ones = vec.each(jnp.ones_like, x)
    if state is not None:
        curvature = model.load(state.curvature)
    elif plan.from_hessian:
        curvature = model.start(initial.inverse_hessian(problem.objective, x), jnp.bool(False))
    elif problem.H0 is not None:
        curvature = model.start(initial.fitted(problem.H0, x, problem.layout), jnp.bool(False))
    else:
        curvature = model.start(ones, jnp.bool(True))
    point = Point(x, zero, zeros, [jnp.zeros(*kind) for kind in problem.objective.aux_types])
    units = ones if state is None else state.units
    return Carry(
        point,
        zeros,
        problem.rule._blank(zero),
        curvature,
        none + STARTING,
        none,
        none,
        stopping.new_watch(zero),
        Round(none, none, zero, zero, units, model.snapshot(curvature)),
        jnp.bool(False) if problem.objective.mode == "given" else None,
        plan.recorder and plan.recorder.blank(point),
        none if plan.progress else None,
    )


def _try(problem: Problem, carry: Carry) -> tuple[Point, Vector, Trial, Scalar]:
    """The point at x + αp, the step to it, its summary for the rule, and g₊ᵀs."""
    old, p, alpha, box = carry.point, carry.p, carry.search.alpha, problem.box
    x = vec.add(old.x, alpha, p)
    x = x if box is None else box.project(x)
    new = problem.objective.guarded(x, old.x) if problem.plan.unrolled else problem.objective(x)
    s = vec.subtract(x, old.x)
    along = p if box is None else box.tangent(x, p)
    slope = vec.dot(new.jac, along)
    finite = jnp.isfinite(new.fun) & jnp.isfinite(slope)
    if problem.plan.unrolled:
        slope = vec.dot(vec.masked_by(finite, new.jac), along)
    slope = jnp.where(finite, slope, 0)
    linear, after = alpha * carry.search.slope0, alpha * slope
    bent: Array | bool = False
    if box is not None:
        bent = vec.anywhere(vec.each(jnp.not_equal, along, p))
        linear = jnp.where(bent, vec.dot(old.jac, s), linear)
        after = jnp.where(bent, vec.dot(vec.masked_by(finite, new.jac), s), after)
    eps = problem.objective.eps
    size = alpha * stopping.relative_size(p, old.x, carry.round.units, eps)
    fun = jnp.where(finite, new.fun, old.fun)
    change = stopping.trusted_change(old.fun, fun, carry.round.fun, linear, after, size, eps)
    return (
        new,
        s,
        Trial(alpha, jnp.where(finite, change, 0), slope, linear, size, finite, bent),
        after,
    )


def trip(problem: Problem, carry: Carry) -> Carry:
    """One evaluation, and all that follows from it."""
    model, rule, limits, plan = problem.model, problem.rule, problem.limits, problem.plan
    old, this_round, eps = carry.point, carry.round, problem.objective.eps
    starting, nfev = carry.status == STARTING, carry.nfev + 1

    new, s, trial, after = _try(problem, carry)
    search, verdict = rule._judge(carry.search, trial, limits.maxfun - nfev)
    accept = verdict.accept & ~starting
    point, nit = vec.select(accept | starting, new, old), carry.nit + jnp.int32(accept)

    learn = verdict.learn & stopping.teaches(trial.size, eps)
    step = Step(
        s=vec.masked_by(learn, s),
        y=vec.masked_by(learn, vec.subtract(new.jac, old.jac)),
        valid=learn,
        change=trial.change,
        slope0=trial.linear,
        slope=after,
        Bs=vec.scale(-trial.alpha, old.jac),
        sBs=-trial.alpha * trial.linear,
        free=_site(problem, old, None).free,
        hessian=lambda: problem.objective.hessian(point.x),
        moved=accept,
    )
    site = _site(problem, point, this_round.units)
    curvature, p, search = rule._advance(model, carry.curvature, site, step, carry.p, search)

    steps = carry.nit - this_round.nit
    reach = trial.alpha * vec.divide(-carry.search.slope0, this_round.descent)  # In first trials.
    watch = stopping.watched(carry.watch, trial, after, accept, point.fun, steps == 0, reach, eps)
    still = trial.size <= eps
    stuck = verdict.failed | accept & still | ~(search.slope0 < 0) | (search.slope0 == -jnp.inf)
    stuck |= stopping.stuck(watch, point.fun, this_round.fun, steps, eps)
    stuck |= stopping.outgrown(point.fun, this_round.fun, this_round.descent, eps)

    doubted = carry.doubted
    if doubted is not None:
        counted = accept & (this_round.number == 0)
        doubted = stopping.doubted(doubted, trial, after, counted, point.fun, this_round.fun, eps)

    norm = gradient_norm(problem, point)
    met: Any = False if limits.gtol is None else norm <= limits.gtol
    counts = verdict.proper & ~still
    if limits.ftol is not None:
        scale = jnp.maximum(jnp.abs(old.fun), jnp.abs(point.fun))
        met |= counts & (-trial.change <= limits.ftol * scale)
    if limits.xtol is not None:
        met |= counts & (trial.size <= limits.xtol)

    history, wait, live = carry.history, carry.wait, carry.status <= RUNNING
    stop: Array | bool = False
    if plan.recorder:
        row = plan.recorder.row(point, norm, vec.norm(vec.masked_by(accept, s)), trial.alpha, nfev)
        history = plan.recorder.write(history, nit, row, accept | starting)
    if plan.callback:
        stop = plan.callback(problem.layout, accept & live, point, norm, nit, nfev)
    if plan.progress:
        wait = plan.progress.tick(wait, live, starting, nit, point.fun, norm)

    status = first_true(
        RUNNING,
        (starting, STARTED),
        (met, Status.CONVERGED),
        (stop, Status.STOPPED),
        (stuck, STUCK),
        *_out_of_budget(problem, nit, nfev),
    )
    return Carry(
        point, p, search, curvature, status, nit, nfev, watch, this_round, doubted, history, wait
    )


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
        *_out_of_budget(problem, carry.nit, carry.nfev),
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

    site = _site(problem, point, None)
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


def run(problem: Problem, x: Vector) -> Carry:
    model = problem.model

    def running(carry: Carry) -> Array:
        # The second test always holds. It stops XLA from taking the status for a loop counter, and
        # spending a tenth of the compile time on finding its range.
        return (carry.status <= RUNNING) & (carry.nfev >= carry.nit)

    def trips(carry: Carry) -> Carry:
        carry = lax.while_loop(
            lambda c: running(c) & model.has_room(c.curvature), lambda c: trip(problem, c), carry
        )
        return carry._replace(curvature=model.settle(carry.curvature))

    def one_round(carry: Carry) -> Carry:
        return regroup(
            problem, lax.while_loop(running, trips, carry) if model.defers else trips(carry)
        )

    return lax.while_loop(running, one_round, start(problem, x))


class Outcome(NamedTuple):
    state: State
    aux: list[Array]
    status: Array
    nit: Array
    nfev: Array
    grad_norm: Scalar
    history: Any


def finish(problem: Problem, carry: Carry) -> Outcome:
    point, before = carry.point, problem.state
    state = State(
        jnp.asarray(stamp(problem.plan.method)),
        point.x,
        point.fun,
        point.jac,
        problem.model.save(carry.curvature),
        carry.round.units,
        problem.rule._radius(carry.search),
        carry.nit + (0 if before is None else before.nit),
        carry.nfev + (0 if before is None else before.nfev),
        problem.plan.method,
    )
    norm = gradient_norm(problem, point)
    if problem.plan.progress:
        problem.plan.progress.close(carry.nit, point.fun, norm)
    return Outcome(state, point.aux, carry.status, carry.nit, carry.nfev, norm, carry.history)
