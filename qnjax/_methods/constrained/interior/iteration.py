"""From one evaluation to the next trial. It needs the derivatives at the point, so the objective
carries it out."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qnjax import _roundoff as roundoff
from qnjax import _vectors as vec
from qnjax._domains.box import Box
from qnjax._linear.kkt import Form, Linear
from qnjax._methods.constrained.interior import barrier, newton, pairs, scales, search
from qnjax._methods.constrained.interior.newton import Linearized, Solved
from qnjax._methods.constrained.interior.pairs import Secants
from qnjax._methods.constrained.interior.state import (
    CENTRE,
    CHECKING,
    CORRECT,
    DONE,
    PLACING,
    PLAN,
    SEARCHING,
    STARTING,
    VERIFY,
    VERIFYING,
    Iterate,
    Progress,
    Sample,
    Step,
)
from qnjax._parts import join
from qnjax._scales import ALIKE
from qnjax._vectors import Operator, Vector, each
from qnjax._verdict.evidence import negligible_gain

CEILING = 2  # No step may raise a violation above one scale, and this many times the first.
# Newton's decrement falls by a factor of 8 at each step towards an inflection, and by less if f is
# flatter still.
QUICK = 20
MATTERS = 1.25  # Round-off alone may shrink a decrement that is under ε to this power.
MOST_RESTARTS = 40  # f and the violation could go on falling by turns for ever.


class Course(NamedTuple):
    """The state. The ring is apart, so that no branch copies it."""

    now: Iterate
    ring: Any  # A `Ring`, or `None` with an exact Hessian.


class Request(NamedTuple):
    course: Course
    box: Box

    @property
    def x(self) -> Vector:
        return self.course.now.trial


class Response(NamedTuple):
    course: Course
    accepted: Array


def _read(state: Iterate, box: Box, new: Sample, eps: float) -> tuple[Iterate, Array]:
    """The state after an evaluation, and whether that was a step."""
    task, finite = state.task, new.is_finite
    searched, accepted = search.judged(state, box, new, eps)
    # f need not be finite on its bounds, so a start may be tried again inside them.
    first = state.scales.longest == 0
    started = state.given(CENTRE, at=vec.select(finite | first, new, state.at))
    inside = state._replace(touches=jnp.bool(False))
    inside = inside._replace(trial=barrier.placed(inside, box, 0 * state.step.dz)[0])
    failed = vec.select(state.final & state.touches, inside, state.given(DONE))
    for own, after in (
        (STARTING, started),
        (PLACING, vec.select(finite, search.arrived(state, new), failed)),
        (SEARCHING, searched),
        (VERIFYING, state.given(VERIFY)),
    ):
        state = vec.select(task == own, after, state)
    return state, accepted & (task == SEARCHING)


def _gradient(state: Iterate, J: Linear, eps: float) -> Vector:
    """Of the Lagrangian. Round-off in it would drive long steps in any direction that is flat."""

    def leaf(g: Array, pulled: Array, terms: Array) -> Array:
        return jnp.where(jnp.abs(g - pulled) <= 2 * eps * terms, 0, g - pulled)

    y, g = state.multipliers, vec.masked_by(~state.restoring, state.at.point.jac)
    return join(each(leaf, g, J.pull(y), J.columns(each(jnp.abs, y))), y)


def _before_pair(state: Iterate, old: Secants, at: Linearized, step: Step) -> Secants:
    """With what the next pair needs of this point."""
    y, g = None, vec.masked_by(~state.restoring, state.at.point.jac)
    if old.multipliers is not None:
        duals = state.duals[0] + step.dual * state.dual_steps(step.dz)[0]
        y = vec.add(state.next_y(step), 1, state.of_c(duals))
        g = vec.subtract(g, at.J.pull(y))
    return old._replace(multipliers=y, gradient=g)


def _stepped(state: Iterate, at: Linearized, found: Solved, eps: float) -> Iterate:
    """The state with its new step, or at its end if that step is round-off."""
    step, whole = newton.planned(state, at, found, eps), state.whole
    least = eps**1.5 * jnp.minimum(whole, jnp.abs(state.f)) + eps**2 * whole
    lost = (step.decrement <= state.rounding(eps)) & ~roundoff.is_informative(step.size, eps)
    ends = state.final & found.found & ((step.decrement <= least) | lost)
    ends &= (state.restoring | (state.violation == 0)) & ~step.releases
    past, matters = state.progress, state.step.decrement > eps**MATTERS * whole
    past = past._replace(
        quick=jnp.where(matters, QUICK * step.decrement < state.step.decrement, past.quick),
        idle=past.idle + ~found.found,
    )
    if state.pairs is not None:
        state = state._replace(pairs=_before_pair(state, state.pairs, at, step))
    shift = jnp.where((step.shift > 0) & found.found, step.shift, state.shift)
    task = jnp.where(ends, VERIFYING, SEARCHING)
    return state.given(
        task,
        trial=state.x,
        # The last step is too short to move x, but it still sharpens the multipliers.
        y=vec.select(ends & (step.shift == 0), state.next_y(step), state.y),
        step=step,
        progress=past,
        shift=shift,
        rigidity=newton.stiffened(state, step.dy, eps),
    )


def _verified(state: Iterate, found: Solved, eps: float) -> Iterate:
    """The state that is done, if Newton's method has shown a regular minimum, or not yet."""
    whole = state.whole
    evidence = state.evidence._replace(
        decrement=state.step.decrement / 2,
        negligible=negligible_gain(jnp.abs(state.f), eps),
        round_off=roundoff.NOISE**2 * eps**2 * whole,
        feasible=state.is_feasible,
    )
    shown = found.regular & state.progress.quick & ~state.restoring & evidence.is_minimum
    shown &= (state.step.shift == 0) & ~state.step.releases & (state.pairs is None)
    # The scale of f follows a curvature that vanishes, and then makes any look regular.
    shown &= whole > eps**0.5 * (state.start[0] - state.f)
    return state.given(jnp.where(shown, DONE, CHECKING), evidence=evidence)


def _rescaled(
    state: Iterate, box: Box, J: Linear, W: Linear, gradient: Vector, eps: float
) -> tuple[Iterate, Vector]:
    """The state with the scales that suit it, inside its bounds, and its gradient."""

    def sizes(state: Iterate) -> Operator:
        own = state.pairs
        return W.rows if own is None else lambda v: vec.add(W.rows(v), 1, own.sizes(v))

    state = scales.updated(state, box, J, sizes(state))
    state = vec.select(state.task == CENTRE, barrier.centred(state, box, gradient), state)
    fresh = Progress.fresh(jnp.maximum(CEILING * vec.largest(state.excess(state.residual)), 1))
    fresh = fresh._replace(quick=state.progress.quick, blocked=state.progress.blocked)
    begun = state._replace(progress=fresh, rescale=jnp.bool(False))
    state = vec.select(state.rescale & (state.task == PLAN), begun, state)
    u, f = state.of_x(state.scales.z), state.scales.f
    if state.pairs is not None:
        D = each(lambda d, u: jnp.where(d < jnp.inf, d, u / f * u / 2), state.pairs.D, u)
        state = state._replace(pairs=state.pairs._replace(D=D))
    lengths = each(lambda u, w: u * lax.rsqrt(u * w + f / ALIKE), u, sizes(state)(u))
    return state._replace(lengths=lengths), _gradient(state, J, eps)


def _worked_out(
    course: Course,
    box: Box,
    form: Form,
    J: Linear,
    W: Linear,
    before: Iterate,
    new: Sample,
    eps: float,
) -> Iterate:
    state, ring = course
    state = scales.with_rounding(state, before.at, J, eps)
    gradient = _gradient(state, J, eps)
    searched = (state.task == PLAN) & ~state.rescale
    state = vec.select(searched, barrier.following(state, box, gradient), state)
    # A short step leaves the scales of the exact Hessian as they are.
    changed = state.rescale | (state.step.size > 1 / ALIKE) | (state.pairs is not None)
    state, gradient = lax.cond(
        changed & (state.task <= PLAN),
        lambda: _rescaled(state, box, J, W, gradient, eps),
        lambda: (state, gradient),
    )
    state = state._replace(gradient=state.of_x(gradient))
    if state.pairs is not None:
        W = state.pairs.hessian(ring, W)
    at, task = Linearized(form, J, W, gradient), state.task
    found = newton.solve(state, at, search.defect(before, new), eps)
    for own, after in (
        (PLAN, _stepped(state, at, found, eps)),
        (CORRECT, search.corrected(state, found.dz)),
        (VERIFY, _verified(state, found, eps)),
    ):
        state = vec.select(task == own, after, state)
    return state


def respond(
    request: Request,
    new: Sample,
    gradient: Vector,
    form: Form,
    linearize: Callable[[Iterate], tuple[Linear, Linear]],
    eps: float,
) -> Response:
    (before, ring), box = request
    state, accepted = _read(before, box, new, eps)
    if state.pairs is not None:
        s, size = vec.subtract(state.x, before.x), before.step.alpha * before.step.size
        valid = accepted & roundoff.is_informative(size, eps)
        secants, ring = pairs.learnt(state.pairs, ring, s, gradient, valid)
        state = state._replace(pairs=secants)

    def work() -> Iterate:
        J, W = linearize(state)
        return _worked_out(Course(state, ring), box, form, J, W, before, new, eps)

    state = search.aimed(lax.cond(state.task < STARTING, work, lambda: state), box)
    known = (state.start[1] > 0) & jnp.isfinite(state.start[0])
    state = state._replace(
        start=vec.select(known, state.start, (state.f, state.scales.longest)),
        task=jnp.where(state.restarts > MOST_RESTARTS, DONE, state.task),
    )
    return Response(Course(state, ring), accepted)
