"""The body of the loop: the algorithm."""

import jax.numpy as jnp

from qnjax import _vectors as vec
from qnjax._loop.carry import Carry, out_of_budget, standing
from qnjax._loop.move import attempt, lesson
from qnjax._loop.problem import Problem
from qnjax._status import JUMPED, JUMPING, ROUND_OVER, RUNNING, Status
from qnjax._stops.base import first_true


def trip(problem: Problem, carry: Carry) -> Carry:
    """One evaluation, and all that follows from it."""
    model, rule, stop = problem.model, problem.rule, problem.stop
    jumping, nfev = carry.status == JUMPING, carry.nfev + 1

    # Evaluate the trial, and let the rule judge it. A jump, as to the start, is taken as it is.
    move = attempt(problem, carry)
    search, verdict = rule._judge(carry.search, move, problem.limits.maxfun - nfev)
    verdict = verdict._replace(accept=verdict.accept & ~jumping, learn=verdict.learn & ~jumping)
    landed = jumping & (move.trial.finite | (nfev == 1))
    point = vec.select(vec.once(verdict.accept | landed), move.new, carry.point)
    counted = verdict._replace(accept=verdict.accept & ~carry.round.tentative)
    nit = carry.nit + jnp.int32(counted.accept)

    # Update the model, and choose the next trial.
    site, step = problem.site(point, carry.round.units), lesson(problem, move, verdict, point.x)
    curvature, p, search = rule._advance(model, carry.curvature, site, step, carry.p, search)
    if not rule._keeps_direction:
        p = vec.select(jumping, carry.p, p)  # The stop will want to know what it was.
    carry = carry._replace(point=point, p=p, search=search, curvature=curvature, nit=nit, nfev=nfev)

    # Decide whether to go on.
    now = standing(problem, carry)
    watch, over = stop.observe(carry.watch, now, move, verdict)
    over |= verdict.failed | ~(search.slope0 < 0) | (search.slope0 == -jnp.inf)
    report, halted = problem.plan.reporter.tell(
        carry.report, carry.status, now, move, counted, stop
    )
    status = first_true(
        RUNNING,
        (jumping, JUMPED),
        (~carry.round.tentative & stop.meets_tolerance(now, move, verdict), Status.CONVERGED),
        (halted, Status.STOPPED),
        (over, ROUND_OVER),
        *out_of_budget(now),
    )
    return carry._replace(watch=watch, report=report, status=status)
