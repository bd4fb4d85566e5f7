"""Newton's method for a large system, whose steps come with the evaluations."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from qnjax._methods.family import Setting
from qnjax._methods.roots import attempts
from qnjax._methods.roots.large.products import Evaluation, Request, filled
from qnjax._methods.roots.model import Model, row_sizes
from qnjax._methods.roots.newton import TrustedNewton
from qnjax._methods.roots.state import NOISE, RETURN, STEP, State

NEVER = -1.0  # A `Request.level` that no norm is below.


def _own_scales(state: State) -> Array:
    return jnp.where(state.start == 0, 0, state.model.scales)


class InexactNewton(TrustedNewton[Evaluation]):
    """With no Jᵀ there is no Cauchy point, so the trust region only shortens the step."""

    schedule: ClassVar[tuple[attempts.Attempt, ...]] = attempts.LARGE
    has_transpose: ClassVar[bool] = False

    @property
    def needs_matrix(self) -> bool:
        return False

    def stored_vectors(self, n: int) -> int:
        return 60  # The state and the basis of GMRES.

    def blank_memory(self, blank: Evaluation) -> Any:
        return blank.linear.memory

    def trial(self, setting: Setting, state: State) -> Any:
        model, purpose, eps = state.model, state.trial.purpose, setting.eps
        undamped = attempts.look_up(self.schedule, state.attempt, state.start.dtype)[2] > 0
        level = jnp.where(undamped | (purpose != STEP), jnp.inf, model.merit(model.point.jac, eps))
        level = jnp.where(purpose == NOISE, NEVER, level)
        return Request(
            x=state.trial.x,
            scales=_own_scales(state),
            round_off=model.round_off(eps),
            rows=model.rows,
            level=level,
            probing=purpose == RETURN,
            start=state.start,
            current=model.point.x,
            memory=model.memory,
        )

    def linearize(self, setting: Setting, state: State, new: Evaluation) -> Model:
        point, (terms, reach, newton, pivot, memory), old = new.point, new.linear, state.model
        rows = row_sizes(reach, point.jac)
        scales, exact = filled(_own_scales(state), point.x), jnp.bool(True)
        return Model(
            point, scales, terms, reach, rows, newton, None, exact, old.undetermined, pivot, memory
        )
