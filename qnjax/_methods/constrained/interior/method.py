"""The interior-point method, one evaluation at a time."""

from typing import Any, ClassVar, NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from qnjax import _vectors as vec
from qnjax._domains.box import Box
from qnjax._methods.constrained.interior import barrier, check
from qnjax._methods.constrained.interior.iteration import Course, Request, Response
from qnjax._methods.constrained.interior.pairs import AugmentedState, Ring
from qnjax._methods.constrained.interior.state import CHECKING, DONE, STARTING, Iterate
from qnjax._methods.family import Event, Family, Setting, Summary
from qnjax._parts import join
from qnjax._point import Duals, Point
from qnjax._vectors import Scalar, Vector, each, masked
from qnjax._verdict import divergence
from qnjax._verdict.check import Candidate, Check
from qnjax._verdict.evidence import Evidence, Flag

# Scales of the start. Beyond this the terms of f may overflow, though their sum still falls.
FARTHEST = 1e30


class Saved(NamedTuple):
    """What a solve on the exact Hessian saves. Its leaves are part of the format of a `State`."""

    multipliers: Vector


def _box(setting: Setting) -> Box:
    return cast(Box, setting.domain)


def _ran_away(state: Iterate) -> Array:
    f, scale = state.start
    far = divergence.ran_away(state.x, state.f, each(lambda _: scale, state.x))
    return (far | (vec.largest(state.x) / FARTHEST > scale)) & (state.f < f)


class Interior(Family[Response, Course]):
    #: How many secant pairs it saves. It has none as `interior_point`.
    memory: int = eqx.field(static=True)
    #: Whether x and c are one array each. Sharded ones are not.
    flat: bool = eqx.field(static=True)
    #: The shapes of the multipliers in a state that is to be resumed.
    saved_rows: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    pauses: ClassVar[bool] = True
    checks: ClassVar[bool] = True
    steps_read_start: ClassVar[bool] = False

    def init(self, setting: Setting, blank: Response) -> Course:
        (state, ring), saved = blank.course, setting.saved
        far = state.f + jnp.inf
        state = state.given(
            STARTING,
            level=state.f + barrier.FIRST_LEVEL,
            goal=far,
            checked=far,
            rescale=jnp.bool(True),
        )
        state = state._replace(gaps=(state.gaps[0] + far, state.gaps[1] + far))
        state = state._replace(pairs=state.pairs and state.pairs.forgotten())
        if saved is None:
            return Course(state, ring)
        # A level of 0 is chosen anew, by how well the multipliers suit the point.
        resumed, kept = (
            state._replace(y=saved.curvature.multipliers, level=state.f),
            saved.curvature,
        )
        units = join(each(jnp.abs, saved.units), state.at.c)
        resumed = resumed._replace(scales=state.scales._replace(z=units))
        if self.memory and state.pairs:
            pairs = state.pairs._replace(D=kept.diagonal, usable=kept.usable)
            resumed, ring = resumed._replace(pairs=pairs), kept.ring
        # A state whose solve never began, or went astray, has nothing to hand on.
        sound = (saved.radius > 0) & vec.finite((saved.radius, saved.units, kept.multipliers))
        return Course(vec.select(sound, resumed, state), ring)

    def trial(self, setting: Setting, course: Course) -> Request:
        return Request(course, _box(setting))

    def step(
        self, setting: Setting, course: Course, new: Response, nfev: Array
    ) -> tuple[Course, Event]:
        before, state = course.now, new.course.now
        met = self._meets_tolerance(setting, before, new.course, new.accepted)
        done = (state.task == DONE) | _ran_away(state)
        return new.course, Event(
            new.accepted, before.step.alpha, met, done, (state.task == CHECKING) & ~done
        )

    def _meets_tolerance(
        self, setting: Setting, before: Iterate, course: Course, accepted: Array
    ) -> Flag:
        limits, state = setting.limits, course.now
        if not limits.has_tolerance:
            return False
        met = limits.met_by_gradient(self.gradient_norm(setting, course))
        # Under constraints f may stand still by chance, so the next step counts too.
        change = jnp.maximum(jnp.abs(state.f - before.f), state.step.decrement)
        full = accepted & (before.step.alpha == 1)
        met |= limits.met_by_step(full, before.f, change, before.step.size)
        return met & state.is_feasible & state.final & ~state.restoring & ~state.rescale

    def candidate(self, setting: Setting, course: Course, nfev: Array) -> Candidate:
        return check.candidate(course.now, _box(setting), setting.traits, setting.eps, nfev)

    def begin_check(self, setting: Setting, course: Course, nfev: Array) -> tuple[Course, Check]:
        return course, check.begin(course.now, self.candidate(setting, course, nfev))

    def conclude(self, setting: Setting, course: Course, made: Check, nfev: Array) -> Course:
        state, at = course.now, self.candidate(setting, course, nfev)
        due = (state.task == CHECKING) & made.is_over
        return course._replace(
            now=vec.select(due, check.concluded(state, _box(setting), made, at), state)
        )

    def restart(self, setting: Setting, course: Course, nfev: Array) -> tuple[Course, Array]:
        return course, course.now.task == DONE

    def evidence(self, setting: Setting, course: Course) -> Evidence:
        state = course.now
        found, checked = state.evidence, (state.task == DONE) & state.final
        found = found._replace(decrement=jnp.where(checked, found.decrement, jnp.inf))
        # So far out, the constraints are lost in round-off before x can overflow.
        lost = (setting.eps**2 * vec.largest(state.x) > state.start[1]) & ~found.is_minimum
        return found._replace(diverging=_ran_away(state) | checked & lost)

    def point(self, course: Course) -> Point:
        return course.now.at.point

    def gradient_norm(self, setting: Setting, course: Course) -> Scalar:
        state = course.now
        return vec.largest(vec.subtract(state.gradient, self._bound_multipliers(state)))

    def _bound_multipliers(self, state: Iterate) -> Vector:
        return masked(state.of_x(state.held), state.gradient)

    def is_finite(self, setting: Setting, course: Course) -> Array:
        return course.now.at.is_finite

    def summary(self, setting: Setting, course: Course) -> Summary:
        state = course.now
        y = masked(state.of_c(state.held), state.multipliers)
        duals = Duals(y, self._bound_multipliers(state), state.violations, state.lengths)
        saved: Any = Saved(y)
        if self.memory and state.pairs:
            saved = AugmentedState(course.ring, state.pairs.usable, state.pairs.D, y, 0 * state.f)
        return Summary(saved, state.of_x(state.scales.z), radius=state.scales.f, duals=duals)

    @property
    def dense(self) -> bool:
        return self.flat

    @property
    def needs_matrix(self) -> bool:
        return False

    def stored_vectors(self, n: int) -> int:
        return 2 * (self.memory + 2)

    def blank_curvature(self, x: Vector) -> Saved | AugmentedState:
        ring, zero = Ring.blank(x, self.memory), jnp.zeros((), vec.dtype(x))
        y = tuple(jnp.zeros(shape, zero.dtype) for shape in self.saved_rows)
        return AugmentedState(ring, ring.stored, x, y, zero) if self.memory else Saved(y)

    def precondition(self, curvature: Any, v: Vector) -> Vector:
        return v
