"""One evaluation along the path, summed up for the rule and for the model."""

import jax.numpy as jnp
from jax import Array

from qnjax import _roundoff as roundoff
from qnjax import _vectors as vec
from qnjax._curvature.base import Step
from qnjax._loop.carry import Carry
from qnjax._loop.problem import Problem
from qnjax._steps.base import Move, Trial, Verdict
from qnjax._vectors import Vector


def attempt(problem: Problem, carry: Carry) -> Move:
    """Evaluates the trial that the rule has asked for, at x + αp."""
    domain, eps, p = problem.domain, problem.objective.eps, carry.p
    old = problem.site(carry.point, carry.round.units)
    alpha, slope0, f = carry.search.alpha, carry.search.slope0, old.point.fun

    new = problem.evaluate(domain.move(old.x, alpha, p), fallback=old.x)
    s, g = domain.displacement(old.x, new.x), domain.path_gradient(old.x, new)
    velocity = domain.velocity(old.x, alpha, p, new.x)
    slope = vec.dot(g, velocity)
    # XLA follows this order. With g first, it can reuse a vector that g shares with f.
    finite = vec.once(jnp.isfinite(slope) & jnp.isfinite(new.fun))
    if old.unrolled:  # Or a NaN would come back through the product.
        slope = vec.dot(vec.masked_by(finite, g), velocity)
    slope = jnp.where(finite, slope, 0)

    before, after = alpha * slope0, alpha * slope
    if (bent := domain.is_bent(velocity, p)) is not False:
        before = jnp.where(bent, vec.dot(old.g, s), before)
        after = jnp.where(bent, vec.dot(vec.masked_by(finite, g), s), after)
    size = alpha * roundoff.relative_size(p, domain.sizes(old.x), old.units, eps)
    f_new, f_round = jnp.where(finite, new.fun, f), carry.round.fun
    change = roundoff.trusted_change(
        f,
        f_new,
        f_round=f_round,
        ceiling=carry.round.first,
        slopes=(before, after),
        size=size,
        eps=eps,
    )
    trial = Trial(alpha, jnp.where(finite, change, 0), slope, before, size, finite, bent)
    trial = trial._replace(change=vec.once(trial.change))
    return Move(old, new, s, slope0, after, trial)


def lesson(problem: Problem, move: Move, verdict: Verdict, x: Vector) -> Step:
    """What the model is to learn from a move, after which the solver stands at x."""
    old, trial = move.old, move.trial
    valid: Array = verdict.learn & roundoff.is_informative(trial.size, problem.objective.eps)
    valid = vec.once(valid)
    return Step(
        s=vec.masked_by(valid, move.s),
        y=vec.masked_by(valid, problem.domain.gradient_change(old.point, move.new)),
        valid=valid,
        change=trial.change,
        slope0=trial.linear,
        slope=move.slope,
        Bs=vec.scale(-trial.alpha, old.g),
        sBs=-trial.alpha * trial.linear,
        free=old.free,
        hessian=lambda: problem.objective.hessian(x),
        moved=verdict.accept,
        ends=(old.point, move.new),
    )
