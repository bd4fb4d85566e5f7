"""Newton's method in a trust region, for any way of getting the linear model.

Each evaluation has one purpose. Most are steps. A point whose residuals are round-off, or noise,
may need a probe before it counts as a root. When the steps stall, the next attempt begins.
"""

import abc
from typing import Any, ClassVar, TypeVar

import jax.numpy as jnp
from jax import Array

from qnjax import _vectors as vec
from qnjax._linear import probes
from qnjax._methods.family import Event, Setting
from qnjax._methods.roots import attempts, base, criteria
from qnjax._methods.roots.attempts import Attempt, Origin
from qnjax._methods.roots.base import RootFamily
from qnjax._methods.roots.checks import Finding, examine, observe, probe
from qnjax._methods.roots.criteria import CONTRACTION, length
from qnjax._methods.roots.model import Direction, Model, dogleg, inside
from qnjax._methods.roots.state import BEGIN, NOISE, REFRESH, STEP, Approach, Outcome, State, Trial
from qnjax._point import Point
from qnjax._vectors import divide, first_true

Evaluation = TypeVar("Evaluation")

# The shares of its promised gain that make a step acceptable, poor and good, as in MINPACK.
ACCEPTABLE, POOR, GOOD = 1e-4, 0.1, 0.5
HUGE = 100  # A failed step of this many times the size of x is cut to a tenth, and not a half.


def _judge(state: State, new: Model, undamped: Array, eps: float) -> tuple[State, Outcome]:
    """Accepts or rejects a step, and resizes the region."""
    old, trial, F = state.model, state.trial, new.point.jac
    stepping, move = trial.purpose == STEP, new.point.x - old.point.x
    s = move / old.sizes
    before, after, size = old.merit(old.point.jac, eps), old.merit(F, eps), vec.largest(s)
    # An equation that has gone flat offers no way back. If it is 0 too, it may have underflowed.
    usable = vec.finite((new.point.x, F)) & ~jnp.any((new.reach == 0) & (old.reach > 0))
    ratio = jnp.where(trial.promised > 0, divide(before - after, trial.promised), 0)
    ratio = jnp.where(trial.clipped & (after < (1 - ACCEPTABLE) * before), GOOD, ratio)
    ratio = jnp.where(usable, jnp.where((after == 0) | undamped & (before > 0), 1, ratio), 0)
    accepted = stepping & (ratio > ACCEPTABLE)
    stale = stepping & ~old.exact & (ratio < GOOD)

    shrunk = length(s) * vec.either(size > HUGE, 0.1, 0.5, size)
    grown = jnp.where(state.radius == 0, 0, jnp.maximum(state.radius, 2 * length(s)))
    radius = jnp.where(ratio < POOR, shrunk, jnp.where(ratio < GOOD, state.radius, grown))
    radius = jnp.where(stepping & ~stale, radius, state.radius)
    moved = accepted | (trial.purpose == BEGIN) | (trial.purpose == REFRESH)
    state = state._replace(
        model=vec.select(moved, new, old),
        radius=jnp.where(accepted & undamped, 0, radius),
        steps=state.steps + accepted,
        was_regular=state.was_regular | moved & new.exact & (new.pivot > eps**0.5),
        probed=state.probed & ~accepted,
    )
    approach = observe(state, move, before == 0, eps)
    state = state._replace(approach=vec.select(accepted, approach, state.approach))
    whole = stepping & trial.full & ~trial.clipped
    failed = stepping & old.exact & ~(after < before / 2)
    converging = accepted & whole & (after <= CONTRACTION * before)
    return state, Outcome(moved, stale, failed, size, converging)


def _is_slow(state: State, window: Array, share: Array, eps: float) -> tuple[State, Array]:
    """Whether the last `window` steps have gained too little. It moves the checkpoint when due."""
    model, beginning = state.model, state.trial.purpose == BEGIN
    F, due = model.point.jac, state.steps - state.checked_at >= window
    # The weights have changed. With the mean of old and new, no two points each beat the other.
    rows, round_off = jnp.sqrt(model.rows) * jnp.sqrt(state.checkpoint[1]), model.round_off(eps)
    then, now = (criteria.merit(r, round_off, rows) for r in (state.checkpoint[0], F))
    checkpoint = vec.select(due | beginning, (F, model.rows), state.checkpoint)
    checked_at = jnp.where(due | beginning, state.steps, state.checked_at)
    slow = due & ~beginning & ~(now <= share * then)
    return state._replace(checkpoint=checkpoint, checked_at=checked_at), slow


def _propose(setting: Setting, state: State, finding: Finding, slow: Array) -> tuple[Trial, Array]:
    """The next trial, and whether the attempt has stalled and has none."""
    model, eps = state.model, setting.eps
    x, F = model.point.x, model.point.jac
    direction, full = dogleg(model, state.radius)
    merit = model.merit(F, eps)
    promised = merit - model.merit(F + direction.image, eps)
    reached, clipped = inside(x, direction.step, base.bounds(setting), eps)

    moves = jnp.any(jnp.abs(reached - x) > eps * jnp.abs(x))
    futile = ~(moves & vec.finite(reached) & ((promised > eps * merit) | (merit == 0)))
    # Before it gives up, it asks for the true Jacobian, and whether noise is all that is left.
    purpose = first_true(
        finding.last_resort,
        ((finding.purpose != STEP) | ~(futile | slow), finding.purpose),
        (~model.exact, jnp.where(slow, STEP, REFRESH)),
    )
    x = jnp.where(purpose == STEP, reached, probe(setting, state, purpose))
    return Trial(x, purpose, full, clipped, promised), (purpose == STEP) & (futile | slow)


def _keep_best(state: State, moved: Array, is_root: Array) -> tuple[State, Array]:
    """The first attempt is reported as it goes. A later one must beat it, in its own norm."""
    model, first = state.model, state.attempt == 0
    norms = [length(point.jac / state.best_rows) for point in (model.point, state.best)]
    better = moved & (first | ~(norms[1] <= norms[0])) | is_root
    changed = better & jnp.any(model.point.x != state.best.x)
    best = vec.select(better, model.point, state.best)
    return state._replace(
        best=best, best_rows=jnp.where(first, model.rows, state.best_rows)
    ), changed


def _next_start(setting: Setting, state: State, table: tuple[Attempt, ...]) -> Array:
    x = state.model.point.x
    origin, shift, *_ = attempts.look_up(table, state.attempt + 1, x.dtype)
    x = jnp.where(origin == Origin.BEST.value, state.best.x, x)
    # From a point far out on an asymptote, the way there could no longer be seen.
    x = jnp.where((origin == Origin.START.value) | state.sank, state.start, x)
    move = shift * probes.pattern(x) * jnp.maximum(jnp.abs(x), state.model.scales)
    return inside(x, move, base.bounds(setting), setting.eps)[0]


def begun(state: State, x: Array) -> State:
    """The state whose trial begins the next attempt, at x."""
    return state._replace(
        trial=state.trial._replace(x=x, purpose=jnp.int32(BEGIN)),
        radius=jnp.zeros_like(state.radius),
        attempt=state.attempt + 1,
        spent=jnp.zeros_like(state.spent),
        approach=Approach.blank(state.radius),
        probed=jnp.bool(False),
    )


class TrustedNewton(RootFamily[Evaluation, State]):
    schedule: ClassVar[tuple[Attempt, ...]] = attempts.DENSE
    has_transpose: ClassVar[bool] = True

    @abc.abstractmethod
    def linearize(self, setting: Setting, state: State, new: Evaluation) -> Model:
        """The model at the trial."""

    def blank_memory(self, blank: Evaluation) -> Any:
        return None

    def init(self, setting: Setting, blank: Any) -> State:
        point: Point = blank.point
        x, zero, no, none = point.x, point.fun, jnp.bool(False), jnp.int32(0)
        zeros, ones = jnp.zeros_like(x), jnp.ones_like(x)
        still = Direction(zeros, zeros)
        # The scale of each unknown is its size at the start, or 0 until one has been found.
        scales = jnp.abs(x if setting.saved is None else setting.saved.units)
        cauchy = still if self.has_transpose else None
        return State(
            model=Model(
                point,
                scales,
                zeros,
                zeros,
                ones,
                still,
                cauchy,
                no,
                zeros > 0,
                zero,
                self.blank_memory(blank),
            ),
            trial=Trial(x, none + BEGIN, no, no, zero),
            radius=zero if setting.saved is None else setting.saved.radius,
            start=x,
            best=point,
            best_rows=ones,
            attempt=none,
            spent=none,
            steps=none,
            checked_at=none,
            checkpoint=(zeros, ones),
            first_residuals=zeros,
            approach=Approach.blank(zero),
            was_regular=jnp.bool(not self.needs_matrix),
            probed=no,
            sank=no,
            is_root=no,
            done=no,
        )

    def step(
        self, setting: Setting, state: State, new: Evaluation, nfev: Array
    ) -> tuple[State, Event]:
        eps, purpose, dtype = setting.eps, state.trial.purpose, state.start.dtype
        *_, undamped, window, share = attempts.look_up(self.schedule, state.attempt, dtype)
        model = self.linearize(setting, state, new)
        state, outcome = _judge(state, model, undamped > 0, eps)
        F, starting = state.model.point.jac, (purpose == BEGIN) & (state.attempt == 0)
        state = state._replace(
            first_residuals=jnp.where(nfev == 1, jnp.abs(F), state.first_residuals),
            spent=state.spent + 1,
            probed=state.probed | (purpose == NOISE),
        )
        state, slow = _is_slow(state, window, share, eps)
        finding = examine(state, outcome, model, eps)
        finite, limits = vec.finite((state.model.point.x, F)), setting.limits

        met = limits.met_by_gradient(vec.largest(F))
        if limits.xtol is not None:
            met |= outcome.converging & (outcome.size <= limits.xtol)
        met = met is not False and met & finite
        is_root = finding.is_root & finite
        state, changed = _keep_best(state, outcome.moved & (finite | starting), is_root | met)

        trial, stalled = _propose(setting, state, finding, slow)
        sank = finding.hopeless | stalled & state.model.is_rounded(eps)
        approach = state.approach._replace(wanders=state.approach.wanders + finding.wanders)
        state = state._replace(trial=trial, approach=approach, sank=state.sank | sank)
        stalled |= finding.hopeless | ~finite | (state.spent >= attempts.BUDGET)
        lost = ~vec.finite((state.best.x, state.best.jac))
        last = (state.attempt >= len(self.schedule) - 1) | lost
        done = is_root | stalled & last
        again = begun(state, _next_start(setting, state, self.schedule))
        state = vec.select(stalled & ~done, again, state)
        state = state._replace(is_root=is_root, done=done)
        return state, Event(changed & (nfev > 1), jnp.ones_like(state.radius), met, done)

    def newtons(self, state: State) -> State:
        return state
