"""Steps from a dense Jacobian: a trust region, with a correction for curved valleys.

A straight step leaves a curved valley and is rejected, though the floor next to it may lie well
below x. The trial's own Jacobian shows the way back there, so a short step from the trial comes
before the radius shrinks. On NIST's fits that saves a third of the evaluations.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qnjax import _roundoff as roundoff
from qnjax import _vectors as vec
from qnjax._branches import only_if
from qnjax._linear import probes, triangles
from qnjax._methods.family import Setting, Summary
from qnjax._methods.least_squares import convergence, gauss_newton, kinks, region, subproblem
from qnjax._methods.least_squares.convergence import CLOSE
from qnjax._methods.least_squares.gauss_newton import Structured
from qnjax._methods.least_squares.linearization import (
    Evaluation,
    Linearization,
    change,
    decrement,
    dependent_columns,
)
from qnjax._methods.least_squares.marquardt import Marquardt
from qnjax._methods.least_squares.state import Findings, Outcome, Standing, State
from qnjax._point import Point
from qnjax._vectors import Matrix, Scalar, divide, norm
from qnjax._verdict.evidence import negligible_gain

CORRECTION = 0.15  # The length of a correction, over the step's. From 0.1 to 0.25 does as well.
CANCELLING = 10  # Terms this much larger than their sum have lost it a digit.


class Trial(NamedTuple):
    """The point to evaluate next, and how it was chosen."""

    x: Array
    damped: Array  # The radius or a bound has shortened the step.
    augmented: Array  # Its model has the secant term.
    correcting: Array  # It corrects the last trial, which was rejected.
    probing: Array  # It is a probe of the variables that J does not fix, or the correction of one.


class Region(NamedTuple):
    model: Linearization  # At the current point.
    trial: Trial
    # The secant term, and whether it has lately predicted better than JᵀJ alone.
    S: Matrix
    prefers_secant: Array
    # The trust region. A radius of 0 asks for a restart.
    scales: Array
    axes: Array
    radius: Scalar
    # The last step that was no correction: its length in the region's norm, and its promised gain.
    length: Scalar
    promised: Scalar
    rise: Scalar  # Of f, from x to the last trial.
    # Whether the steps have once failed where the model promised a gain, as they do at a kink.
    cutting: Array
    cut: kinks.Cut
    excused: Array  # The last trial failed only for want of a cut.
    # For the evidence.
    least_on_kink: Scalar  # f where the model with a cut last promised nothing, or infinity.
    full_step: Array  # To the minimizer of the model in use.
    forgotten: Array  # The diagonal of S before the last restart. With a cut, S may not return.

    @property
    def point(self) -> Point:
        return self.model.point

    @property
    def round_off(self) -> Scalar:
        return self.model.round_off

    @property
    def sizes(self) -> Array:
        """The size of each variable. Near zero, its scale stands in."""
        return jnp.maximum(jnp.abs(self.point.x), self.scales)


class _Judged(NamedTuple):
    state: Region
    outcome: Outcome
    travel: Scalar  # From x to the trial, in the norm of the region that it was chosen in.


def _crosses_pole(old: Linearization, new: Linearization) -> Array:
    """Whether a variable has changed its sign, and its column of J its length.

    A rate or a half-way point is often singular at zero, and beyond it lies a false valley. If
    many cross at once, the columns have changed with the length of the step.
    """

    def differ(a: Array, b: Array) -> Array:
        return jnp.minimum(a, b) < region.GOOD * jnp.maximum(a, b)

    # The column of a variable that enters by its square goes smoothly through zero.
    squared = ~differ(old.columns * jnp.abs(new.point.x), new.columns * jnp.abs(old.point.x))
    changed = differ(old.columns, new.columns) & ~squared
    crossed = jnp.sign(old.point.x) * jnp.sign(new.point.x) < 0
    return (jnp.count_nonzero(crossed) <= 3) & jnp.any(crossed & changed)


def _judge(state: Region, evaluation: Evaluation, starting: Array, eps: float) -> _Judged:
    """Accepts the trial, rejects it or asks for its correction. Updates the model and radius."""
    new = evaluation.model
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
    sound = finite & (trial.probing | ~_crosses_pole(old, new))
    ratio = jnp.where(sound & (promised > 0), divide(-actual, promised), 0)
    accepted = jnp.where(
        trial.correcting | trial.probing, ratio > region.POOR, ratio > region.ACCEPTABLE
    )
    promising = (new.least < old.point.fun - region.POOR * promised) & (promised > old.round_off)
    # Corrections of a probe are a power iteration, which leaves the directions that curve down.
    returning = (actual > promised) & (~trial.correcting | (actual < region.GOOD * state.rise))
    promising &= ~(state.cutting | trial.correcting)
    correcting = (
        jnp.where(trial.probing, returning | ~trial.correcting, promising) & sound & ~accepted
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
        rise=actual,
    )
    outcome = Outcome(
        size=size,
        failed=~(accepted | starting | trial.probing | excused),
        expanding=expanding,
        accepted=accepted,
        full=~trial.damped & (ratio >= region.POOR),
        change=actual,
        promised=promised,
        blocked=~finite,
        underflows=evaluation.underflows,
        accuracy=CLOSE * eps / jnp.maximum(evaluation.size, CLOSE).astype(size.dtype),
        unfinished=correcting,
    )
    return _Judged(state, outcome, travel)


def _reshape_region(
    setting: Setting, judged: _Judged, s: Array, first_scales: Array, starting: Array
) -> tuple[Region, Scalar]:
    """The state with the region that suits its point, and the largest effect of a variable."""
    state, saved = judged.state, setting.saved
    model, fresh = state.model, (state.radius == 0) & ~state.trial.correcting
    rescale = fresh if saved is None else fresh & ~starting
    scales = lax.cond(
        rescale,
        lambda: region.guess_scales(model, first_scales, setting.eps),
        lambda: state.scales,
    )
    state = state._replace(scales=scales)
    axes, effect = region.axes(model, state.sizes, fresh)

    # The axes have moved with x. The radius keeps its length along the last step.
    stretch = jnp.where(judged.outcome.accepted, divide(norm(s / axes), judged.travel, 1), 1)
    first = region.first_radius(model.point.x, axes, starting)
    if saved is not None:
        same_data = jnp.abs(model.point.fun - saved.fun) <= model.round_off
        first = jnp.where(starting & same_data & (saved.radius > 0), saved.radius, first)
    radius = jnp.where(fresh, first, stretch * state.radius)
    return state._replace(axes=axes, radius=radius), effect


def _propose(setting: Setting, state: Region, new: Linearization, effect: Scalar) -> Region:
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
        lower, upper = subproblem.room(domain, x)
        room = lower / axes, upper / axes
        solution = subproblem.solve_in_box(factor, reach, S, free, room, state.sizes / axes)
    share = jnp.where(along, jnp.minimum(divide(radius, norm(solution.z), 1), 1), 1)
    solution = solution._replace(z=share * solution.z, damped=solution.damped | (share < 1))
    trial = trial._replace(
        x=domain.project(x + axes * solution.z),
        damped=jnp.where(trial.correcting, trial.damped, solution.damped),
        augmented=solution.augmented,
    )
    full_step = jnp.where(trial.correcting, state.full_step, axes * solution.full)
    return state._replace(trial=trial, full_step=full_step)


class Dense(Marquardt[Evaluation, Region]):
    dense: ClassVar[bool] = True
    steps_read_start: ClassVar[bool] = True

    def stored_vectors(self, n: int) -> int:
        return 2 * n

    def begin(self, setting: Setting, blank: Evaluation) -> Region:
        model, saved, no = blank.model, setting.saved, jnp.bool(False)
        x, zero = model.point.x, model.round_off
        curvature = self.blank_curvature(x) if saved is None else saved.curvature
        scales = jnp.ones_like(x) if saved is None else jnp.abs(saved.units)
        return Region(
            model=model,
            trial=Trial(x, no, no, no, no),
            S=curvature.S,
            prefers_secant=curvature.augmented,
            scales=scales,
            axes=scales,
            radius=zero,
            length=zero,
            promised=zero,
            rise=zero,
            cutting=no,
            cut=kinks.Cut(jnp.zeros_like(x), zero),
            excused=no,
            least_on_kink=zero + jnp.inf,
            full_step=jnp.zeros_like(x),
            forgotten=jnp.zeros_like(x),
        )

    def trial(self, setting: Setting, state: State[Region]) -> Array:
        return state.own.trial.x

    def advance(
        self, setting: Setting, state: State[Region], new: Evaluation, starting: Array
    ) -> tuple[Region, Outcome]:
        s = new.model.point.x - state.own.point.x
        judged = _judge(state.own, new, starting, setting.eps)
        own, effect = _reshape_region(setting, judged, s, state.first_scales, starting)
        return _propose(setting, own, new.model, effect), judged.outcome

    def restarted(self, setting: Setting, own: Region, here: Standing, idle: Array) -> Region:
        """The probe is uneven, so that it breaks a symmetry of the start.

        Its corrections then find the way off a saddle, which J alone cannot show.
        """
        x, project, suspect = own.point.x, setting.domain.project, here.dependent | idle
        move = jnp.where(
            suspect, convergence.probe_step(setting.eps) * probes.uneven(x) * own.sizes, 0
        )
        probe = project(jnp.where(project(x + move) == x, x - move, x + move))
        probing, no = jnp.any(suspect), jnp.bool(False)
        trial = own.trial._replace(correcting=no, probing=probing)
        return own._replace(
            trial=trial._replace(x=jnp.where(probing, probe, trial.x)),
            S=jnp.zeros_like(own.S),
            forgotten=triangles.pivots(own.S),
            prefers_secant=no,
            radius=jnp.zeros_like(own.radius),
            cutting=own.cutting | ~jnp.any(here.dependent),
        )

    def standing(self, setting: Setting, own: Region) -> Standing:
        model, free = own.model, setting.domain.free(own.point)
        factor = model.restricted(free)
        plain, secant = decrement(factor), -vec.dot(own.point.jac, own.full_step) / 2
        return Standing(
            point=own.point,
            value=own.point.fun,
            round_off=own.round_off,
            columns=model.columns,
            scales=own.scales,
            sizes=own.sizes,
            decrement=plain,
            gain=jnp.where(own.trial.augmented, secant, plain),
            step=own.full_step,
            dependent=dependent_columns(factor, free),
        )

    def findings(self, setting: Setting, own: Region) -> Findings:
        model, (x, f, *_), free = own.model, own.point, setting.domain.free(own.point)
        factor = model.restricted(free)
        inverse, secant = triangles.invert(factor[:, :-1]), jnp.abs(triangles.pivots(own.S))
        mixed, gap = kinks.combined(factor, own.cut._replace(jump=vec.masked(free, own.cut.jump)))
        terms, total = vec.largest(model.columns * x), vec.largest(triangles.times(model.R, x))
        return Findings(
            undetermined=inverse.undetermined,
            step=inverse.scale * triangles.times(inverse.W, factor[:, -1]),
            secant=jnp.sqrt(secant),
            curved=jnp.sqrt(jnp.maximum(secant, jnp.abs(own.forgotten))),
            # A tie in the model, or a step of a few ulps, may since have spoiled the cut.
            kink_gain=jnp.fmin(decrement(mixed) + gap, own.least_on_kink - f),
            rank_in_doubt=inverse.rank_in_doubt,
            cancelling=terms > CANCELLING * total,
        )

    def summary(self, setting: Setting, state: State[Region]) -> Summary:
        own = state.own
        curvature = Structured(own.model.R, own.S, own.prefers_secant, jnp.bool(True))
        return Summary(curvature, own.scales, own.radius)

    def blank_curvature(self, x: Array) -> Structured:
        zeros = jnp.zeros((len(x), len(x)), x.dtype)
        return Structured(zeros, zeros, jnp.bool(False), jnp.bool(True))

    def precondition(self, curvature: Structured, v: Array) -> Array:
        R = curvature.R
        return triangles.substitute(R, triangles.substitute(R, v, transposed=True))
