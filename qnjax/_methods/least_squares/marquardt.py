"""Levenberg–Marquardt as a trust region, with a correction for curved valleys.

A straight step leaves a curved valley and is rejected, though the floor next to it may lie well
below x. The trial's own Jacobian shows the way back there, so a short step from the trial comes
before the radius shrinks. On NIST's fits that saves a third of the evaluations.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from qnjax import _roundoff as roundoff
from qnjax import _vectors as vec
from qnjax._branches import only_if
from qnjax._linear import triangles
from qnjax._methods.family import Event, Family, Setting, Summary
from qnjax._methods.least_squares import (
    convergence,
    evidence,
    gauss_newton,
    kinks,
    region,
    subproblem,
)
from qnjax._methods.least_squares.convergence import Outcome
from qnjax._methods.least_squares.gauss_newton import Structured
from qnjax._methods.least_squares.linearization import Evaluation, Linearization, change
from qnjax._methods.least_squares.state import Progress, State, Trial
from qnjax._point import Point
from qnjax._vectors import Scalar, divide, norm
from qnjax._verdict.evidence import Evidence, negligible_gain

CORRECTION = 0.15  # The length of a correction, over the step's. From 0.1 to 0.25 does as well.
# A probe moves a variable by ε to this power of its size: 1% in float64 and 14% in float32. What it
# looks for is of second order, and must stand well above round-off.
PROBE = 0.125


class _Judged(NamedTuple):
    state: State
    outcome: Outcome
    travel: Scalar  # From x to the trial, in the norm of the region that it was chosen in.


def _judge(state: State, new: Linearization, starting: Array, eps: float) -> _Judged:
    """Accepts the trial, rejects it or asks for its correction. Updates the model and radius."""
    old, trial, finite = state.model, state.trial, jnp.isfinite(new.round_off)
    s = new.point.x - old.point.x
    travel, size = norm(s / state.axes), vec.largest(s / state.sizes)
    actual = change(old, new)
    plain, augmented = gauss_newton.predicted_changes(old, state.S, s)

    # A correction is held to the promise of its step. A probe promises only more than round-off.
    promised = -jnp.where(trial.augmented, augmented, plain) - state.cut.rise(s)
    promised = jnp.where(trial.probing, old.round_off / region.POOR**2, promised)
    promised = jnp.where(trial.correcting, state.promised, promised)
    length = jnp.where(trial.correcting, state.length, travel)
    ratio = jnp.where(finite & (promised > 0), divide(-actual, promised), 0)
    accepted = jnp.where(
        trial.correcting | trial.probing, ratio > region.POOR, ratio > region.ACCEPTABLE
    )
    promising = (new.least < old.point.fun - region.POOR * promised) & (promised > old.round_off)
    correcting = (
        (promising & ~state.cutting | trial.probing) & finite & ~(accepted | trial.correcting)
    )
    accepted, correcting = vec.once((accepted, correcting))
    cut = only_if(
        state.cutting,
        lambda: kinks.updated(state.cut, old, new, accepted, finite & ~trial.probing),
        state.cut,
    )
    # A step that knew nothing of the kink has not failed for its length.
    excused = ~accepted & jnp.any(cut.jump != 0) & (state.cut.rise(s) == 0) & ~state.excused
    whole = jnp.any(state.cut.jump != 0) & ~(trial.damped | trial.correcting | trial.probing)
    proved = whole & (jnp.abs(promised) <= negligible_gain(old.point.fun, eps) + old.round_off)
    resized = jnp.where(excused, state.radius, region.next_radius(state.radius, length, ratio))
    expanding = trial.damped & (resized > state.radius)

    # A rejected trial shows the curvature at x only if it is close by.
    informative = finite & ~trial.probing & roundoff.is_informative(size, eps)
    local = size <= convergence.local_step(eps)
    own, other = vec.select(state.prefers_secant, (augmented, plain), (plain, augmented))
    switch = informative & (accepted | ~trial.correcting)
    switch &= gauss_newton.should_switch(actual, own, other)
    state = state._replace(
        model=vec.select(accepted | starting, new, old),
        cut=cut,
        excused=excused,
        least_on_kink=jnp.where(proved, old.point.fun, state.least_on_kink),
        trial=trial._replace(correcting=correcting, probing=trial.probing & correcting),
        S=gauss_newton.secant_update(state.S, old, new, informative & (accepted | local), accepted),
        prefers_secant=(state.prefers_secant ^ switch) & ~state.cutting,
        radius=jnp.where(correcting | trial.probing | (state.radius == 0), state.radius, resized),
        length=length,
        promised=promised,
        blocked=~finite,
    )
    outcome = Outcome(
        size=size,
        failed=~(accepted | starting | trial.probing | excused),
        expanding=expanding,
        accepted=accepted,
        full=~trial.damped & (ratio >= region.POOR),
        change=actual,
    )
    return _Judged(state, outcome, travel)


def _reshape_region(
    setting: Setting, judged: _Judged, s: Array, starting: Array
) -> tuple[State, Scalar]:
    """The state with the region that suits its point, and the largest effect of a variable."""
    state, saved = judged.state, setting.saved
    model, fresh = state.model, (state.radius == 0) & ~state.trial.correcting
    rescale = fresh if saved is None else fresh & ~starting
    scales = lax.cond(
        rescale,
        lambda: region.guess_scales(model, state.first_scales, setting.eps),
        lambda: state.scales,
    )
    state = state._replace(scales=scales)
    axes, effect = region.axes(model, state.sizes)

    # The axes have moved with x. The radius keeps its length along the last step.
    stretch = jnp.where(judged.outcome.accepted, divide(norm(s / axes), judged.travel, 1), 1)
    first = region.first_radius(model.point.x, axes, starting)
    if saved is not None:
        same_data = jnp.abs(model.point.fun - saved.fun) <= model.round_off
        first = jnp.where(starting & same_data & (saved.radius > 0), saved.radius, first)
    return state._replace(
        axes=axes,
        radius=jnp.where(fresh, first, stretch * state.radius),
        first_scales=jnp.where(starting, scales, state.first_scales),
        longest_columns=jnp.maximum(state.longest_columns, model.columns),
    ), effect


def _propose(setting: Setting, state: State, new: Linearization, effect: Scalar) -> State:
    """The state whose trial is the best point of the region: around x or, to correct it, `new`."""
    domain, axes, trial = setting.domain, state.axes, state.trial
    own = state.model.factor
    own = only_if(state.cutting, lambda: kinks.combined(own, state.cut)[0], own)
    x, factor = vec.select(trial.correcting, (new.point.x, new.factor), (state.model.point.x, own))
    factor *= jnp.append(axes, 1) / effect
    S = state.S * (axes / effect)[:, None] * (axes / effect)[None, :]
    S = jnp.where(state.prefers_secant & ~trial.correcting, S, 0)
    radius = jnp.where(trial.probing, state.length, CORRECTION * state.length)
    radius = jnp.where(trial.correcting, radius, state.radius)
    # Damping would turn a step off the kink, so the step that follows one is only shortened.
    along = jnp.any(state.cut.jump != 0) & ~trial.correcting
    reach = jnp.where(along, jnp.inf, radius)
    if (free := domain.free(state.model.point)) is None:
        solution = subproblem.solve(factor, reach, S)
    else:
        far = jnp.full_like(x, jnp.inf)
        lower, upper = ((domain.project(end) - x) / axes for end in (-far, far))
        size = state.sizes / axes
        solution = subproblem.solve_in_box(factor, reach, S, free, (lower, upper), size)
    share = jnp.where(along, jnp.minimum(divide(radius, norm(solution.z), 1), 1), 1)
    solution = solution._replace(z=share * solution.z, damped=solution.damped | (share < 1))
    trial = trial._replace(
        x=domain.project(x + axes * solution.z),
        damped=jnp.where(trial.correcting, trial.damped, solution.damped),
        augmented=solution.augmented,
    )
    full_step = jnp.where(trial.correcting, state.full_step, axes * solution.full)
    return state._replace(trial=trial, full_step=full_step)


def _restart(setting: Setting, state: State, dependent: Array) -> State:
    """Forgets the region and the secant term, and probes the `dependent` variables.

    The probe is uneven, so that it breaks a symmetry of the start. Its correction then finds the
    way off a saddle, which J alone cannot show.
    """
    x, project, golden = state.model.point.x, setting.domain.project, (5**0.5 - 1) / 2
    uneven = (1 + 2 * (golden * jnp.arange(1, len(x) + 1, dtype=x.dtype) % 1)) / 3
    move = jnp.where(dependent, setting.eps**PROBE * uneven * state.sizes, 0)
    probe = project(jnp.where(project(x + move) == x, x - move, x + move))
    probing, no = jnp.any(dependent), jnp.bool(False)
    return state._replace(
        trial=state.trial._replace(
            x=jnp.where(probing, probe, state.trial.x), correcting=no, probing=probing
        ),
        S=jnp.zeros_like(state.S),
        forgotten=triangles.pivots(state.S),
        prefers_secant=no,
        radius=jnp.zeros_like(state.radius),
    )


class Marquardt(Family[Evaluation, State]):
    #: `gtol` tests the cosine between the residuals and each column of J, as in MINPACK.
    unitless_gtol: bool = eqx.field(static=True, default=False)

    def init(self, setting: Setting, blank: Evaluation) -> State:
        model, saved, no = blank.model, setting.saved, jnp.bool(False)
        x, zero = model.point.x, model.round_off
        curvature = self.blank_curvature(x) if saved is None else saved.curvature
        scales = jnp.ones_like(x) if saved is None else jnp.abs(saved.units)
        return State(
            model=model,
            trial=Trial(x, no, no, no, no),
            S=curvature.S,
            prefers_secant=curvature.augmented,
            scales=scales,
            axes=scales,
            radius=zero,
            length=zero,
            promised=zero,
            progress=Progress(zero + jnp.inf, zero + jnp.inf, jnp.int32(0), zero + jnp.inf, zero),
            cutting=no,
            cut=kinks.Cut(jnp.zeros_like(x), zero),
            excused=no,
            least_on_kink=zero + jnp.inf,
            full_step=jnp.zeros_like(x),
            first_scales=jnp.zeros_like(x),
            longest_columns=jnp.zeros_like(x),
            forgotten=jnp.zeros_like(x),
            blocked=no,
            underflows=no,
            done=no,
        )

    def trial(self, setting: Setting, state: State) -> Array:
        return state.trial.x

    def step(
        self, setting: Setting, state: State, new: Evaluation, nfev: Array
    ) -> tuple[State, Event]:
        before, starting, eps = state.model.point, nfev == 1, setting.eps
        s = new.model.point.x - before.x
        judged = _judge(state, new.model, starting, eps)
        state, effect = _reshape_region(setting, judged, s, starting)
        state = _propose(setting, state, new.model, effect)

        outcome = judged.outcome
        decision = convergence.decide(setting, state, outcome, nfev, new.size)
        state = vec.select(decision.restart, _restart(setting, state, decision.dependent), state)
        underflows = starting & new.underflows
        usable = self.is_finite(setting, state) & ~underflows
        done = decision.done | ~usable
        cutting = state.cutting | decision.restart & ~jnp.any(decision.dependent)
        state = state._replace(
            progress=decision.progress, cutting=cutting, underflows=underflows, done=done
        )

        size = roundoff.relative_size(s, before.x, state.scales, eps)
        met = setting.limits.met_by_gradient(self._tested_gradient(setting, state))
        met |= setting.limits.met_by_step(
            outcome.full & (size > eps), before.fun, outcome.change, size
        )
        met = met is not False and met & usable
        return state, Event(outcome.accepted, jnp.ones_like(size), met, done)

    def evidence(self, setting: Setting, state: State) -> Evidence:
        return evidence.gather(setting, state)

    def point(self, state: State) -> Point:
        return state.model.point

    def gradient_norm(self, setting: Setting, state: State) -> Scalar:
        point = state.model.point
        return vec.largest(vec.masked(setting.domain.free(point), point.jac))

    def _tested_gradient(self, setting: Setting, state: State) -> Scalar:
        if not self.unitless_gtol:
            return self.gradient_norm(setting, state)
        (_, f, g, _), columns = state.model.point, state.model.columns
        # Where no variable has any effect, the cosine is no evidence of a minimum.
        cosines = vec.masked(setting.domain.free(state.model.point), divide(g, columns))
        return jnp.where(jnp.any(columns > 0), divide(vec.largest(cosines), vec.root(2 * f)), 1)

    def is_finite(self, setting: Setting, state: State) -> Array:
        return jnp.isfinite(state.model.round_off)

    def summary(self, setting: Setting, state: State) -> Summary:
        curvature = Structured(state.model.R, state.S, state.prefers_secant, jnp.bool(True))
        return Summary(curvature, state.scales, state.radius)

    def stored_vectors(self, n: int) -> int:
        return 2 * n

    def blank_curvature(self, x: Array) -> Structured:
        zeros = jnp.zeros((len(x), len(x)), x.dtype)
        return Structured(zeros, zeros, jnp.bool(False), jnp.bool(True))

    def precondition(self, curvature: Structured, v: Array) -> Array:
        R = curvature.R
        return triangles.substitute(R, triangles.substitute(R, v, transposed=True))
