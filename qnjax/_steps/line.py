"""What every line search shares: the direction, non-finite trials, and giving up."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax import _vectors as vec
from qnjax._curvature.base import Model, Step
from qnjax._steps.base import Rule, Site, Trial, Verdict
from qnjax._vectors import Scalar, Vector


class Proposal(NamedTuple):
    """A search's answer to a finite trial."""

    accept: Array
    alpha: Scalar  # The next trial.
    width: Scalar  # Of the interval that is left to search; the largest float if it is open.


class LineState(NamedTuple):
    alpha: Scalar
    slope0: Scalar
    trials: Array  # Negative once the search has given up, and returns to `lowest`.
    lowest: Scalar  # The α with the lowest value so far.
    drop: Scalar  # Its change of f.
    ceiling: Scalar  # The least α beyond `lowest` at which f was not finite, or 0.
    inner: Any


class LineSearch(Rule):
    """A subclass sees only finite trials, as scalars, and says where to go next."""

    # Enough to cross the whole range of float64 in either direction, and then to zoom.
    _most_trials: ClassVar[int] = 50

    @property
    def _ensures_curvature(self) -> bool:
        return True

    @abc.abstractmethod
    def _open(self, slope0: Scalar) -> Any:
        """The search's own state, before any trial."""

    @abc.abstractmethod
    def _next(self, inner: Any, trial: Trial, slope0: Scalar, count: Array) -> tuple[Any, Proposal]:
        """The answer to a trial that `count` others came before."""

    def _surely_accepts(self, inner: Any, trial: Trial, slope0: Scalar) -> Array | None:
        """A cheap test that spares most steps the work of `_next`, if the search has one."""
        return None

    def _start(self, slope0: Scalar) -> LineState:
        zero, none = jnp.zeros_like(slope0), jnp.zeros((), jnp.int32)
        return LineState(zero + 1, slope0, none, zero, zero, zero, self._open(slope0))

    def _blank(self, zero: Scalar) -> LineState:
        return self._start(zero)._replace(alpha=zero)

    def _downhill(self, Hg: Vector, site: Site) -> Vector:
        p = vec.scale(-1, Hg)
        return p if site.box is None else site.box.tangent(site.x, p)

    def _begin(self, model: Model, curvature: Any, site: Site, radius: Scalar) -> tuple:
        curvature, Hg = model.direction(curvature, site.g, site.free)
        p = self._downhill(Hg, site)
        return curvature, p, self._start(vec.dot(site.g, p))

    def _advance(
        self, model: Model, curvature: Any, site: Site, step: Step, p: Vector, state: LineState
    ) -> tuple:
        if site.box is None:
            step = step._replace(p=p)
        curvature, Hg = model.advance(curvature, step, site.g, site.free)
        assert step.moved is not None
        p = vec.select(step.moved, self._downhill(Hg, site), p)
        return curvature, p, vec.select(step.moved, self._start(vec.dot(site.g, p)), state)

    def _judge(self, state: LineState, trial: Trial, left: Array) -> tuple[LineState, Verdict]:
        sure = self._surely_accepts(state.inner, trial, state.slope0)
        if sure is None:
            return self._search(state, trial, left)
        yes = jnp.ones((), bool)
        return vec.branch(
            sure & trial.finite & (state.trials >= 0),
            lambda: (state, Verdict(yes, yes, yes, ~yes)),
            lambda: self._search(state, trial, left),
        )

    def _search(self, state: LineState, trial: Trial, left: Array) -> tuple[LineState, Verdict]:
        alpha, eps = trial.alpha, jnp.finfo(trial.alpha.dtype).eps
        inner, proposal = vec.branch(
            trial.finite,
            lambda: self._next(state.inner, trial, state.slope0, jnp.abs(state.trials)),
            lambda: (state.inner, Proposal(jnp.zeros((), bool), alpha, alpha)),
        )
        lower = trial.change < state.drop
        lowest, drop = vec.select(lower, (alpha, trial.change), (state.lowest, state.drop))

        # A non-finite trial is a step that was too long, and no later one goes as far.
        ceiling = jnp.where(~trial.finite & (alpha > lowest), alpha, state.ceiling)
        blocked = ~trial.finite | (ceiling > 0) & (proposal.alpha >= ceiling)
        near = jnp.where(trial.finite, alpha, lowest)
        far = jnp.where(trial.finite, ceiling, alpha)
        between = jnp.where(
            near > 0, vec.root(near) * vec.root(far), far / growth(state.trials, far)
        )
        following = jnp.where(blocked, between, proposal.alpha)
        width = jnp.where(blocked, jnp.abs(far - near), proposal.width)

        returned = state.trials < 0
        proper = proposal.accept & ~returned
        resolved = width / alpha * jnp.minimum(trial.size, 1) <= eps
        # The lowest point's gradient is not kept, so one evaluation is saved for going back there.
        spent = (left <= 0) | (left == 1) & (lowest > 0) | (state.trials >= self._most_trials)
        give_up = ~proper & (resolved | spent)
        accept = proper | give_up & lower | returned & trial.finite
        go_back = give_up & ~accept & ~returned & (lowest > 0)
        failed = (give_up | returned) & ~accept & ~go_back

        following = jnp.where(go_back, lowest, following)
        trials = jnp.where(go_back, -1, state.trials + 1)
        state = LineState(following, state.slope0, trials, lowest, drop, ceiling, inner)
        return state, Verdict(accept, proper, accept, failed)


def growth(count: Array, like: Scalar) -> Scalar:
    """4, 16, 64, …: how far a blind trial may jump, so that any scale is found in few trials."""
    return jnp.left_shift(jnp.int32(4), 2 * jnp.clip(count, 0, 14)).astype(like.dtype)
