"""Levenberg and Marquardt's method. Subclasses give the steps for each kind of Jacobian."""

import abc
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from qnjax import _roundoff as roundoff
from qnjax import _vectors as vec
from qnjax._methods.family import Event, Family, Setting
from qnjax._methods.least_squares import convergence, evidence
from qnjax._methods.least_squares.state import (
    Findings,
    Outcome,
    OwnState,
    Progress,
    Standing,
    State,
)
from qnjax._point import Point
from qnjax._vectors import Scalar, Vector, divide, each
from qnjax._verdict.evidence import Evidence, negligible_gain

Evaluation = TypeVar("Evaluation")


class Marquardt(Family[Evaluation, State], Generic[Evaluation, OwnState]):
    #: `gtol` tests the cosine between the residuals and each column of J, as in MINPACK.
    unitless_gtol: bool = eqx.field(static=True, default=False)

    @abc.abstractmethod
    def begin(self, setting: Setting, blank: Evaluation) -> OwnState: ...

    @abc.abstractmethod
    def advance(
        self, setting: Setting, state: State[OwnState], new: Evaluation, starting: Array
    ) -> tuple[OwnState, Outcome]:
        """Accepts or rejects the trial, and proposes the next."""

    @abc.abstractmethod
    def restarted(self, setting: Setting, own: OwnState, here: Standing, idle: Vector) -> OwnState:
        """With the damping forgotten, and a probe of the dependent and the `idle` variables."""

    @abc.abstractmethod
    def standing(self, setting: Setting, own: OwnState) -> Standing: ...

    @abc.abstractmethod
    def findings(self, setting: Setting, own: OwnState) -> Findings: ...

    def init(self, setting: Setting, blank: Any) -> State:
        own: Any = self.begin(setting, blank)
        no = jnp.bool(False)
        (x, zero, *_), zeros = own.point, vec.zeros_like(own.point.x)
        progress = Progress(zero + jnp.inf, zero + jnp.inf, jnp.int32(0), zero + jnp.inf, zero)
        return State(own, progress, x, zeros, zeros, no, no, no)

    def step(self, setting: Setting, state: State, new: Any, nfev: Array) -> tuple[State, Event]:
        before, starting, eps, domain = state.own.point, nfev == 1, setting.eps, setting.domain
        own, outcome = self.advance(setting, state, new, starting)
        here = self.standing(setting, own)
        # Where a gain is still promised, a restart is to find that, and a probe would waste it.
        stationary = here.decrement <= negligible_gain(here.value, eps) + here.round_off
        idle = vec.masked_by(stationary, evidence.idle(setting, state._replace(own=own)))
        done, restart, progress = convergence.decide(
            setting, here, state.progress, outcome, idle, nfev
        )
        underflows = starting & outcome.underflows
        usable = jnp.isfinite(here.round_off) & ~underflows
        state = State(
            own=vec.select(restart, self.restarted(setting, own, here, idle), own),
            progress=progress,
            start=state.start,
            first_scales=vec.select(starting, here.scales, state.first_scales),
            longest_columns=each(jnp.maximum, state.longest_columns, here.columns),
            blocked=outcome.blocked,
            underflows=underflows,
            done=done | ~usable,
        )

        s = domain.displacement(before.x, here.point.x)
        size = roundoff.relative_size(s, before.x, here.scales, eps)
        met = setting.limits.met_by_gradient(self._tested_gradient(setting, state, here))
        met |= setting.limits.met_by_step(
            outcome.full & (size > eps), before.fun, outcome.change, size
        )
        met = met is not False and met & usable
        return state, Event(outcome.accepted, jnp.ones_like(size), met, state.done)

    def evidence(self, setting: Setting, state: State) -> Evidence:
        here = self.standing(setting, state.own)
        return evidence.gather(setting, state, here, self.findings(setting, state.own))

    def point(self, state: State) -> Point:
        return state.own.point

    def gradient_norm(self, setting: Setting, state: State) -> Scalar:
        return vec.largest(setting.domain.gradient(state.own.point))

    def _tested_gradient(self, setting: Setting, state: State, here: Standing) -> Scalar:
        if not self.unitless_gtol:
            return self.gradient_norm(setting, state)
        cosines = each(divide, setting.domain.gradient(here.point), here.columns)
        largest = divide(vec.largest(cosines), vec.root(2 * here.point.fun))
        # Where no variable has any effect, the cosine is no evidence of a minimum.
        return jnp.where(vec.largest(here.columns) > 0, largest, 1)

    def is_finite(self, setting: Setting, state: State) -> Array:
        return jnp.isfinite(state.own.round_off)
