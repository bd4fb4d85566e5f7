"""Newton's and Broyden's methods with a dense matrix, as in MINPACK's hybrid method."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from qnjax import _vectors as vec
from qnjax._linear import square
from qnjax._linear.triangles import times
from qnjax._methods.family import Setting
from qnjax._methods.roots import base, criteria
from qnjax._methods.roots.model import Direction, Model, row_sizes
from qnjax._methods.roots.newton import TrustedNewton
from qnjax._methods.roots.objective import Evaluation, Request
from qnjax._methods.roots.state import BEGIN, NOISE, STEP, State
from qnjax._point import Point
from qnjax._vectors import Matrix, divide, dot


def _scales(state: State, point: Point, J: Matrix) -> Array:
    """An unknown that starts at 0 gets the least scale on which it has rivalled a first term."""
    before, starting = state.model.scales, (state.attempt == 0) & (state.trial.purpose == BEGIN)
    terms = jnp.where(starting, jnp.abs(point.jac), state.first_residuals)
    terms += times(jnp.abs(J), jnp.abs(state.start))
    guess = divide(1, jnp.max(divide(jnp.abs(J), terms[:, None]), axis=0))
    lower = (state.start == 0) & (guess > 0) & (guess < jnp.where(before > 0, before, jnp.inf))
    return jnp.where(lower, guess, jnp.where(before > 0, before, 1))


def _cauchy(setting: Setting, point: Point, J: Matrix, rows: Array, sizes: Array) -> Direction:
    r = point.jac / rows
    g = jnp.sum(J / rows[:, None] * r[:, None], axis=0) * sizes
    if (box := base.bounds(setting)) is not None:
        # An unknown slows down as it nears the bound that it heads for (Coleman and Li, 1996).
        room = jnp.where(g > 0, point.x - box[0], box[1] - point.x)
        g *= jnp.minimum(room / sizes, 1)
    step = -sizes * divide(g, vec.largest(g))
    image = times(J, step)
    slope = criteria.length(image / rows)
    return vec.scale(-divide(dot(r, divide(image / rows, slope)), slope), Direction(step, image))


def _model(setting: Setting, state: State, point: Point, J: Matrix, exact: Array) -> Model:
    x, F, scales = point.x, point.jac, _scales(state, point, J)
    sizes = jnp.maximum(jnp.abs(x), scales)
    terms = times(jnp.abs(J), criteria.fine_sizes(x, scales, setting.eps))
    reach = times(jnp.abs(J), sizes)
    rows = row_sizes(reach, F)
    own = jnp.where(reach > 0, reach, 1)
    found = square.solve(J / own[:, None], -F / own)
    newton = Direction(found.z, times(J, found.z))
    cauchy = _cauchy(setting, point, J, rows, sizes)
    return Model(point, scales, terms, reach, rows, newton, cauchy, exact, *found[1:])


class Newton(TrustedNewton[Evaluation]):
    def trial(self, setting: Setting, state: State) -> Any:
        return Request(state.trial.x, None)

    def linearize(self, setting: Setting, state: State, new: Evaluation) -> Model:
        return _model(setting, state, *new, jnp.bool(True))


class Broyden(TrustedNewton[Evaluation]):
    """It asks for the Jacobian only at the start, after a poor step, and to check a root."""

    def blank_memory(self, blank: Evaluation) -> Matrix:
        return blank.jacobian

    def trial(self, setting: Setting, state: State) -> Any:
        purpose = state.trial.purpose
        return Request(state.trial.x, (purpose != STEP) & (purpose != NOISE))

    def linearize(self, setting: Setting, state: State, new: Evaluation) -> Model:
        old, point, J = state.model.point, new.point, state.model.memory
        exact = self.trial(setting, state).wants_jacobian
        # The least change of J, in the norm of the sizes, that meets the secant equation.
        s = point.x - old.x
        u = s / state.model.sizes
        size = criteria.length(u)
        misfit = divide(point.jac - old.jac - times(J, s), size)
        updated = J + vec.outer(misfit, divide(u, size) / state.model.sizes)
        usable = (state.trial.purpose == STEP) & vec.finite(updated)
        J = jnp.where(exact, new.jacobian, jnp.where(usable, updated, J))
        return _model(setting, state, point, J, exact)._replace(memory=J)
