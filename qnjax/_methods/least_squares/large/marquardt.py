"""Steps by Marquardt's damping itself, since a radius would take several solves for each."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax import _vectors as vec
from qnjax._linear import probes
from qnjax._linear.normal import least_damping
from qnjax._methods.family import Setting, Summary
from qnjax._methods.least_squares.convergence import CLOSE, is_close, probe_step
from qnjax._methods.least_squares.large import damping, steps
from qnjax._methods.least_squares.large.damping import Expectation
from qnjax._methods.least_squares.large.objective import Evaluation, Request
from qnjax._methods.least_squares.large.steps import Step
from qnjax._methods.least_squares.marquardt import Marquardt
from qnjax._methods.least_squares.state import Findings, Outcome, Standing, State
from qnjax._point import Point
from qnjax._vectors import Scalar, Vector, divide, each, first_true
from qnjax._verdict.evidence import NEGLIGIBLE_GAIN, negligible_gain

# What the trial is: a step, a point to start from with the least damping, and two at which nothing
# is solved: a probe, and a step that is expected to be the last.
STEP, BEGIN, PROBE, LAST = range(4)


class Diagonal(NamedTuple):
    """The curvature as a `State` saves it. The fields are a file format."""

    columns: Vector  # The length of each column of J.
    damping: Scalar
    share: Scalar  # As in `Expectation`.


class Damped(NamedTuple):
    point: Point
    step: Step
    trial: Vector
    purpose: Array
    damping: Scalar
    share: Scalar  # As in `Expectation`.
    # What the last solve with the least damping has found. It holds until f changes materially.
    measured: Array
    decrement: Scalar
    null: Vector
    secant: Vector  # As in `Findings`, from the last step that failed.
    left: Scalar  # The share of its gain that `step` is likely to leave.
    stepped: Array  # `step` has been taken, as the last.

    @property
    def round_off(self) -> Scalar:
        return self.step.round_off


def _sizes(setting: Setting, own: Damped) -> Vector:
    return steps.sizes(setting.domain, own.point.x, own.step.scales)


def _undetermined(setting: Setting, own: Damped) -> Vector:
    columns, free = own.step.columns, setting.domain.free(own.point)
    null = each(jnp.abs, vec.times(own.null, columns))
    least = least_damping(setting.eps) ** 0.3 * vec.largest(null)
    # A coordinate of a manifold's point has no effect if it is normal to the manifold.
    flat = each(lambda c: (c == 0) & (not setting.domain.curved), columns)
    flags = each(lambda a, flat: (a > least) | flat, null, flat)
    return flags if free is None else each(jnp.logical_and, flags, free)


def _accuracy(x: Vector, eps: float) -> float:
    """It is that of a dense solve for few variables. With many, the last digits are too costly."""
    return min(eps * max(vec.size(x) / (2 * CLOSE), 1) ** 2, max(NEGLIGIBLE_GAIN / 2, eps))


def _determined(setting: Setting, own: Damped, move: Vector) -> Vector:
    """Near the answer, only round-off moves the variables that nothing holds. So they get 0."""
    near = own.step.gain <= negligible_gain(own.step.value, setting.eps) + own.round_off
    return each(lambda flag, a: jnp.where(flag & near, 0, a), _undetermined(setting, own), move)


def _has_one_step_left(setting: Setting, own: Damped, before: Scalar) -> tuple[Array, Scalar]:
    """Whether the next step should arrive, and the share of the gain that it is likely to leave."""
    step, eps, share = own.step, setting.eps, jnp.minimum(divide(own.step.gain, before, 1), 1)
    z = _determined(setting, own, step.solution.z)
    remaining = vec.root(share) * vec.largest(each(jnp.divide, z, _sizes(setting, own)))
    close = is_close(share * step.gain, step.value, remaining, _accuracy(z, eps), eps)
    proved = own.measured & (own.decrement <= negligible_gain(step.value, eps))
    return close & proved & (not setting.limits.has_tolerance), share


def _expected(own: Damped) -> Expectation:
    forced = (own.purpose == BEGIN) | (own.purpose == PROBE)
    return Expectation(*own.step.promise, own.damping, forced, own.share)


class Large(Marquardt[Evaluation, Damped]):
    dense: ClassVar[bool] = False

    def stored_vectors(self, n: int) -> int:
        return 1

    def begin(self, setting: Setting, blank: Evaluation) -> Damped:
        point, saved, zeros = blank.point, setting.saved, vec.zeros_like(blank.point.x)
        first = least_damping(setting.eps) if saved is None else saved.curvature.damping
        scales = setting.domain.sizes(point.x) if saved is None else saved.units
        return Damped(
            point=point,
            step=blank.step._replace(scales=each(jnp.abs, scales)),
            trial=point.x,
            purpose=jnp.int32(BEGIN),
            damping=jnp.minimum(point.fun + first, 1),
            share=point.fun + (1 if saved is None else saved.curvature.share),
            measured=jnp.bool(False),
            decrement=point.fun + jnp.inf,
            null=zeros,
            secant=zeros,
            left=point.fun,
            stepped=jnp.bool(False),
        )

    def trial(self, setting: Setting, state: State[Damped]) -> Request:
        own = state.own
        return Request(
            x=own.trial,
            current=own.point.x,
            expected=_expected(own),
            wants_step=own.purpose < PROBE,
            measured=own.measured,
            insists=(own.purpose == BEGIN) & (state.progress.next_check > 0),
            domain=setting.domain,
            scales=own.step.scales,
            longest_columns=state.longest_columns,
            stubborn=own.step.solution.stubborn,
        )

    def advance(
        self, setting: Setting, state: State[Damped], new: Evaluation, starting: Array
    ) -> tuple[Damped, Outcome]:
        old, eps, domain = state.own, setting.eps, setting.domain
        accepted, weight, share = damping.judge(_expected(old), new.trial_value, eps)
        stepping, probing, last = (old.purpose == kind for kind in (STEP, PROBE, LAST))
        s, sizes = domain.displacement(old.point.x, old.trial), _sizes(setting, old)
        relative, change = each(divide, s, sizes), new.trial_value - old.step.value
        size = vec.largest(relative)
        # Along a gauge f changes as the fourth power of a straight probe, and at a saddle or a
        # minimum as the second. From those the steps begin again.
        second_order = 4 * change - vec.dot(new.point.jac, s)
        bends = probing & (jnp.abs(second_order) > jnp.abs(change) + 4 * old.round_off)

        point = vec.select(probing, old.point, new.point)
        step = vec.select(probing | last, old.step, new.step)
        step = step._replace(value=jnp.where(last & accepted, new.trial_value, step.value))
        small = negligible_gain(step.value, eps) + step.round_off
        measured = old.measured & ~bends & ~(stepping & accepted & (jnp.abs(change) > small))
        light, found = ~(probing | last) & (weight <= least_damping(eps)), step.solution
        excess = vec.root(2 * (change + old.step.promised))
        secant = each(lambda r, u: divide(excess * jnp.abs(r), size**2 * u), relative, sizes)
        failed = stepping & ~accepted
        own = old._replace(
            point=point,
            step=step,
            trial=vec.select(bends, old.trial, step.x),
            damping=weight,
            share=share,
            measured=measured | light & found.searched,
            decrement=jnp.where(light, jnp.where(found.solved, step.gain, jnp.inf), old.decrement),
            null=vec.select(light & found.searched, found.null, vec.masked_by(measured, old.null)),
            secant=vec.select(failed & (excess > 0) & (excess < jnp.inf), secant, old.secant),
        )
        final, left = _has_one_step_left(setting, own, old.step.gain)
        own = own._replace(
            purpose=first_true(STEP, (bends, BEGIN), (final & light & stepping & accepted, LAST)),
            left=jnp.where(last, old.left, left),
            stepped=last & accepted,
        )
        outcome = Outcome(
            size=vec.largest(_determined(setting, own, relative)),
            change=change,
            promised=old.step.promised,
            accepted=accepted & ~probing & (size > 0),
            failed=failed,
            blocked=stepping & ~jnp.isfinite(new.trial_value),
            full=stepping & accepted & (old.damping <= old.step.curvature) & ~step.wrong_pattern,
            underflows=step.underflows,
            accuracy=_accuracy(s, eps),
            unfinished=bends | (own.purpose == LAST),
            exhausted=probing & ~bends | step.wrong_pattern | ~jnp.isfinite(weight),
        )
        return own, outcome

    def restarted(self, setting: Setting, own: Damped, here: Standing, idle: Vector) -> Damped:
        x, domain, sizes = own.point.x, setting.domain, here.sizes
        apart = each(lambda a, c: a | (c == 0), idle, own.step.columns)
        # A gauge is curved, so a long probe would soon leave it.
        null = vec.scale(
            divide(probe_step(setting.eps), vec.largest(each(divide, own.null, sizes))), own.null
        )
        # An idle variable changes the residuals by less than their length, so x stays nearby.
        effect = vec.root(
            2 * own.point.fun / jnp.maximum(vec.total(idle), 1).astype(here.value.dtype)
        )
        reach = each(lambda c, a: jnp.minimum(divide(effect, c, a), a), here.columns, sizes)
        move = each(jnp.where, apart, vec.times(probes.noise(x), reach), null)
        move = domain.tangent(x, vec.masked(domain.free(own.point), move))
        length = jnp.full_like(own.damping, probe_step(setting.eps))
        probe, other = (domain.move(x, a, move) for a in (length, -length))
        if domain.bounded:
            probe = each(lambda x, a, b: jnp.where(a == x, b, a), x, probe, other)
        probing = own.measured & vec.anywhere(each(jnp.logical_or, here.dependent, idle))
        return own._replace(
            trial=vec.select(probing, probe, x),
            purpose=first_true(BEGIN, (probing, PROBE)),
            damping=jnp.full_like(own.damping, least_damping(setting.eps)),
        )

    def standing(self, setting: Setting, own: Damped) -> Standing:
        step, flags = own.step, _undetermined(setting, own)
        left = jnp.where(own.stepped, own.left, 1)
        return Standing(
            point=own.point,
            value=step.value,
            round_off=step.round_off,
            columns=step.columns,
            scales=each(lambda u: jnp.where(u > 0, u, 1), step.scales),
            sizes=_sizes(setting, own),
            decrement=jnp.where(own.measured, own.decrement, jnp.inf),
            gain=left * step.gain,
            step=vec.scale(vec.root(left), _determined(setting, own, step.solution.z)),
            dependent=flags,
            measured=own.measured,
        )

    def findings(self, setting: Setting, own: Damped) -> Findings:
        # A damped step says nothing of how far the answer is.
        step, light = own.step, own.damping <= least_damping(setting.eps)
        z = each(lambda z: jnp.where(light & step.solution.solved, z, jnp.inf), step.solution.z)
        return Findings(
            _undetermined(setting, own), z, own.secant, own.secant, wrong_pattern=step.wrong_pattern
        )

    def summary(self, setting: Setting, state: State[Damped]) -> Summary:
        own, scales = state.own, self.standing(setting, state.own).scales
        curvature = Diagonal(own.step.columns, own.damping, own.share)
        return Summary(curvature, scales, jnp.zeros_like(own.damping))

    def blank_curvature(self, x: Vector) -> Diagonal:
        zero = jnp.zeros((), vec.dtype(x))
        return Diagonal(vec.zeros_like(x), zero, zero)

    def precondition(self, curvature: Any, v: Vector) -> Vector:
        return each(lambda c, a: divide(a, c**2, a), curvature.columns, v)
