"""The body of the loop: the algorithm."""

import jax.numpy as jnp

from qnjax import _vectors as vec
from qnjax._loop.carry import Carry, out_of_budget, standing
from qnjax._loop.move import attempt, lesson
from qnjax._loop.problem import Problem
from qnjax._status import ROUND_OVER, RUNNING, STARTED, STARTING, Status
from qnjax._stops.base import first_true


def trip(problem: Problem, carry: Carry) -> Carry:
    """One evaluation, and all that follows from it."""
    model, rule, stop = problem.model, problem.rule, problem.stop
    starting, nfev = carry.status == STARTING, carry.nfev + 1

    # Evaluate the trial, and let the rule judge it. The start is taken as it is.
    move = attempt(problem, carry)
    search, verdict = rule._judge(carry.search, move, problem.limits.maxfun - nfev)
    verdict = verdict._replace(accept=verdict.accept & ~starting)
    point = vec.select(verdict.accept | starting, move.new, carry.point)
    nit = carry.nit + jnp.int32(verdict.accept)

    # Update the model, and choose the next trial.
    site, step = problem.site(point, carry.round.units), lesson(problem, move, verdict, point.x)
    curvature, p, search = rule._advance(model, carry.curvature, site, step, carry.p, search)
    carry = carry._replace(point=point, p=p, search=search, curvature=curvature, nit=nit, nfev=nfev)

    # Decide whether to go on.
    now = standing(problem, carry)
    watch, over = stop.observe(carry.watch, now, move, verdict)
    over |= verdict.failed | ~(search.slope0 < 0) | (search.slope0 == -jnp.inf)
    report, halted = problem.plan.reporter.tell(
        carry.report, carry.status, now, move, verdict, stop
    )
    status = first_true(
        RUNNING,
        (starting, STARTED),
        (stop.meets_tolerance(now, move, verdict), Status.CONVERGED),
        (halted, Status.STOPPED),
        (over, ROUND_OVER),
        *out_of_budget(now),
    )
    return carry._replace(watch=watch, report=report, status=status)
