"""The steps of the secant methods: to a given second point, and from there whole steps."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from qnjax import _vectors as vec
from qnjax._curvature.base import Model, Step
from qnjax._domains.base import Site
from qnjax._steps.base import Trial, Verdict
from qnjax._steps.lines.base import LineSearch, LineState, Proposal
from qnjax._vectors import Scalar, Vector

C1 = 1e-4


class UnitStep(LineSearch):
    """Takes α = 1 unless that ends above both of the last two points, as a diverging run does.

    The inner state is the rise of f that is allowed: infinite on the way to `second`.
    """

    second: Array

    ensures_curvature: ClassVar[bool] = True

    def start(self, slope0: Scalar) -> Scalar:
        return jnp.zeros_like(slope0)

    def _begin(self, model: Model, curvature: Any, site: Site, radius: Scalar) -> tuple:
        curvature, *restart = super()._begin(model, curvature, site, radius)
        p = self.second - site.x
        # The second point may lie uphill, and the loop stops at a slope that is not negative.
        state = self._start(-jnp.abs(vec.dot(site.g, p)))
        state = state._replace(inner=jnp.full_like(state.inner, jnp.inf))
        return curvature, *vec.select(radius < 0, (p, state), tuple(restart))

    def propose(
        self, state: Scalar, trial: Trial, slope0: Scalar, count: Array
    ) -> tuple[Scalar, Proposal]:
        accept = trial.change < state + C1 * trial.linear
        return state, Proposal(accept, trial.alpha / 4, trial.alpha)

    def _judge_trial(
        self, state: LineState, trial: Trial, left: Array
    ) -> tuple[LineState, Verdict]:
        following, verdict = super()._judge_trial(state, trial, left)
        # Neither the user's own step nor a rise is evidence for `ftol` or `xtol`.
        telling = jnp.isfinite(state.inner) & (trial.change < 0)
        return following, verdict._replace(proper=verdict.proper & telling)

    def _advance(
        self, model: Model, curvature: Any, site: Site, step: Step, p: Vector, state: LineState
    ) -> tuple:
        curvature, p, state = super()._advance(model, curvature, site, step, p, state)
        assert step.moved is not None
        rise = jnp.where(step.moved, jnp.maximum(-step.change, 0), state.inner)
        return curvature, p, state._replace(inner=rise)
