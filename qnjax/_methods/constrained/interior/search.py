"""The filter line search (Wächter and Biegler, 2006), one trial at a time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qnjax import _roundoff as roundoff
from qnjax import _vectors as vec
from qnjax._domains.box import Box
from qnjax._methods.constrained.interior import barrier
from qnjax._methods.constrained.interior.newton import barrier_change
from qnjax._methods.constrained.interior.state import (
    CORRECT,
    PLAN,
    SEARCHING,
    SIGNS,
    Iterate,
    Progress,
    Sample,
)
from qnjax._packing import together
from qnjax._parts import join, maximum, where
from qnjax._scales import AT_ZERO
from qnjax._vectors import Scalar, Vector, dot
from qnjax._verdict.evidence import negligible_gain

ARMIJO = 1e-4  # The share of a predicted gain that a step must win.
NEARLY_FEASIBLE = 1e-4  # Below this violation, a step that promises a lower value must give one.
SHORT = 0.01  # A step that takes less than this share of the way makes no progress.
LEAST_SHARE = 0.1  # Of the last trial, for the next.
SHORTEST = 1e-7  # The search gives up at this share of its first trial, and of a scale.
LEAST_DUAL = 1e-3  # A bound's multiplier keeps this share of its value on the central path.
# A shift beyond this is the work of multipliers that the earlier shifts have swollen.
MOST_SHIFT = 1e4
PATIENCE = 8  # Steps without progress, before the method is stuck.


class Outcome(NamedTuple):
    """What a trial has changed. In restoration the violation is part of the value."""

    before: Scalar  # The violation.
    after: Scalar
    change: Scalar  # Of the barrier function.
    promised: Scalar  # By its slope.
    noise: Scalar  # The most that round-off may add to that change.
    by_value: Array  # The step is to lower the value, and leaves the filter as it is.


def _moved(state: Iterate, box: Box) -> tuple[Vector, tuple[Vector, Vector]]:
    step = state.step
    return barrier.placed(state, box, step.alpha * (step.dz + step.alpha * step.bend))


def aimed(state: Iterate, box: Box) -> Iterate:
    """The state with the trial of its search."""
    trial = vec.select(state.task == SEARCHING, _moved(state, box)[0], state.trial)
    return state._replace(trial=trial)


def defect(state: Iterate, new: Sample) -> Vector:
    """How far the constraints at the trial have left their tangents."""
    return vec.add(vec.subtract(new.c, state.at.c), -state.step.alpha, state.step.dc)


def arrived(state: Iterate, new: Sample) -> Iterate:
    """The state at the new point. A slack takes the value of a constraint that is not far below."""
    c = join(vec.zeros_like(state.x), new.c)
    lower = where(2 * c > state.gaps[0], c, state.gaps[0])
    return state.given(PLAN, at=new, gaps=(lower, state.gaps[1]))


def _side(state: Iterate, side: int, gap: Vector, eps: float) -> tuple[Vector, Vector]:
    """The gaps to the lower or the upper bounds after the step, and their multipliers.

    At the end the steps are cut off at the bounds, which are then taken up or let go at once.
    """
    step, u = state.step, state.scales.z
    dual = state.duals[side] + step.dual * state.dual_steps(step.dz)[side]
    beyond = maximum(-state.gaps[side] - SIGNS[side] * step.alpha * step.dz, 0)
    gap = where((dual < 0) & state.final, maximum(gap, AT_ZERO * eps / 2 * u), gap)
    least = maximum(
        beyond / u * state.scales.f / u, LEAST_DUAL * state.mu / maximum(gap, state.final * u)
    )
    return gap, maximum(dual, least)


def _taken(state: Iterate, box: Box, new: Sample, eps: float) -> Iterate:
    step = state.step
    after = arrived(state._replace(gaps=_moved(state, box)[1]), new)
    lower, upper = (_side(state, side, gap, eps) for side, gap in enumerate(after.gaps))
    y = vec.masked_by(step.shift <= MOST_SHIFT, state.next_y(step))
    return after._replace(gaps=(lower[0], upper[0]), duals=(lower[1], upper[1]), y=y)


def _outcome(state: Iterate, after: Iterate, eps: float) -> Outcome:
    step, old, new = state.step, state.residual, after.residual
    theta, new_theta = (state.weight * own.violation for own in (state, after))
    dr = vec.subtract(new, old)
    penalty = dot(vec.times(state.penalty, dr), vec.add(new, 1, old)) / 2
    # A step may trade the constraints' round-off for f. The Lagrangian does not feel that.
    traded = jnp.where(theta + new_theta == 0, dot(state.multipliers, dr), 0)
    change = jnp.where(state.restoring, penalty, after.f - state.f - traded)
    return Outcome(
        before=theta,
        after=new_theta,
        change=change + barrier_change(state, after.gaps),
        promised=step.alpha * jnp.minimum(step.slope, 0),
        noise=state.rounding(eps) + roundoff.noise(state.whole, eps),
        by_value=(theta * vec.size(old) <= NEARLY_FEASIBLE) & (-step.slope >= state.whole * theta),
    )


def _is_acceptable(state: Iterate, after: Iterate, seen: Outcome, eps: float) -> Array:
    step, past = state.step, state.progress
    wanted = ARMIJO * (seen.promised - step.alpha * seen.before * state.scales.f)
    nearer = (seen.after < (1 - ARMIJO * step.alpha) * seen.before) & ~seen.by_value
    allowed = ((seen.after < past.violations) | (seen.change <= past.values + seen.noise)).all()
    allowed &= state.restoring | (vec.largest(after.excess(after.residual)) <= past.ceiling)
    # A step that is cut off at the bounds breaks the constraints a little, and the next mends that.
    negligible = negligible_gain(jnp.minimum(state.whole, jnp.abs(state.f)), eps)
    slight = (jnp.maximum(step.decrement, seen.change) <= negligible) & (seen.after <= eps**0.5)
    return allowed & ((seen.change <= wanted + seen.noise) | nearer) | state.final & slight


def _progress(state: Iterate, seen: Outcome, eps: float) -> Progress:
    """After a step that has been taken."""
    step, past, rounding = state.step, state.progress, state.rounding(eps)

    def entered(entries: Array, entry: Scalar | int) -> Array:
        return jnp.where(seen.by_value, entries, jnp.roll(entries, 1).at[0].set(entry))

    # A short step counts only at a feasible point, and only for a gain that is of some account.
    least = jnp.where(seen.after == 0, negligible_gain(jnp.abs(state.f), eps), jnp.inf)
    gain = jnp.minimum(-seen.change, step.decrement)
    gains = gain > rounding + jnp.where(step.alpha >= SHORT, 0, least)
    gains |= (step.decrement < past.least / 2) | (seen.after < (1 - SHORT) * seen.before)
    # Newton's method has no more to learn once its steps are round-off.
    spent = (step.decrement <= rounding) & (seen.after == 0) & ~step.releases
    spent &= state.pairs is None
    return past._replace(
        violations=entered(past.violations, seen.before),
        values=entered(past.values, 0) - seen.change,
        least=jnp.minimum(past.least, step.decrement),
        idle=jnp.where(gains, 0, past.idle + vec.either(spent, 1, 1 / PATIENCE, past.idle)),
        blocked=past.blocked & (step.alpha < step.longest),
    )


def _refused(state: Iterate, seen: Outcome, finite: Array, eps: float) -> Iterate:
    """The state with a correction to come, with a shorter step, or with none."""
    step, past = state.step, state.progress
    corrects = finite & ~step.corrected & (step.alpha == step.longest) & (seen.after > seen.before)
    # The least of the parabola through the slope and the change, or of the violation's.
    share = vec.divide(seen.promised, 2 * (seen.promised - seen.change))
    share = jnp.where(share > 0, share, 1)
    share = jnp.minimum(share, lax.rsqrt(1 + vec.divide(seen.after, seen.before)))
    alpha = step.alpha * jnp.where(finite, jnp.clip(share, LEAST_SHARE, 0.5), 0.5)
    failed = ~(alpha * jnp.maximum(step.size, (step.size > 0) / step.longest) > SHORTEST)
    failed |= (-step.slope * alpha <= state.rounding(eps)) & (seen.before == 0)
    return state.given(
        vec.first_true(SEARCHING, (corrects, CORRECT), (failed, PLAN)),
        step=step._replace(alpha=jnp.where(corrects, step.alpha, alpha)),
        progress=past._replace(
            idle=past.idle + (failed & ~corrects), blocked=past.blocked | ~finite
        ),
    )


def judged(state: Iterate, box: Box, new: Sample, eps: float) -> tuple[Iterate, Array]:
    """The state after a trial, and whether it has moved there."""
    after = _taken(state, box, new, eps)
    seen = together(_outcome(state, after, eps))
    accepted = new.is_finite & _is_acceptable(state, after, seen, eps)
    after = after._replace(progress=_progress(state, seen, eps))
    return vec.select(accepted, after, _refused(state, seen, new.is_finite, eps)), accepted


def corrected(state: Iterate, correction: Vector) -> Iterate:
    """The state whose path bends through the correction. One that is too long is of no use."""
    step = state.step
    usable = vec.largest(correction / state.scales.z) <= step.alpha * step.size
    bend = vec.masked_by(usable, correction / step.alpha / step.alpha)
    alpha = jnp.where(usable, step.alpha, step.alpha / 2)
    return state.given(
        SEARCHING, step=step._replace(bend=bend, alpha=alpha, corrected=jnp.bool(True))
    )
