"""The body of the loop: one evaluation, shown to the step rule and then to the model."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from qnjax import _vectors as vec
from qnjax._curvature.base import Step
from qnjax._solve import stopping
from qnjax._solve.carry import Carry, first_true, gradient_norm, out_of_budget, site_of
from qnjax._solve.objective import Point
from qnjax._solve.problem import Problem
from qnjax._solve.status import RUNNING, STARTED, STARTING, STUCK, Status
from qnjax._steps.base import Trial
from qnjax._vectors import Scalar, Vector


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
        free=site_of(problem, old, None).free,
        hessian=lambda: problem.objective.hessian(point.x),
        moved=accept,
    )
    site = site_of(problem, point, this_round.units)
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
        *out_of_budget(problem, nit, nfev),
    )
    return Carry(
        point, p, search, curvature, status, nit, nfev, watch, this_round, doubted, history, wait
    )
