"""JᵀJ, and a secant term S for the rest of the Hessian, Σ rᵢ∇²rᵢ (Dennis, Gay and Welsch, 1981).

With small residuals JᵀJ is the better model, and with large ones it converges slowly or not at
all. So the model is whichever of JᵀJ and JᵀJ + S has lately predicted f better.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax import _vectors as vec
from qnjax._linear import triangles
from qnjax._linear.triangles import times
from qnjax._methods.least_squares.linearization import Linearization
from qnjax._vectors import Matrix, Scalar, divide, dot, matmul, outer

# The model changes when it misses the change of f by this fraction, and the other would have erred
# `BETTER` times less. The second figure is the paper's.
MISS, BETTER = 0.1, 1.5


class Structured(NamedTuple):
    """The curvature as a `State` saves it. The fields are a file format."""

    R: Matrix  # RᵀR = JᵀJ.
    S: Matrix
    augmented: Array  # Whether S is in use.
    adaptive: Array  # Not read.

    def inverse(self) -> Matrix:
        return inverse_of(self.R)


def inverse_of(R: Matrix) -> Matrix:
    """(RᵀR)⁻¹, or a generalized inverse if R lacks rank."""
    W, scale, *_ = triangles.invert(R)
    return matmul(scale[:, None] * W, W.T * scale)


def predicted_changes(model: Linearization, S: Matrix, s: Array) -> tuple[Scalar, Scalar]:
    """The change of f over the step s, by JᵀJ and by JᵀJ + S."""
    Rs = times(model.R, s)
    plain = dot(Rs, model.factor[:, -1] + Rs / 2)
    return plain, plain + dot(s, times(S, s)) / 2


def should_switch(actual: Scalar, predicted: Scalar, by_other: Scalar) -> Array:
    """Whether the model that is not in use has predicted a change of f clearly better."""
    error = jnp.abs(actual - predicted)
    return error > jnp.maximum(MISS * jnp.abs(predicted), BETTER * jnp.abs(actual - by_other))


def secant_update(
    S: Matrix, old: Linearization, new: Linearization, wanted: Array, moved: Array
) -> Matrix:
    """S after the step from `old` to `new`. It is for `new` if the solve has `moved` there."""
    s, y = new.point.x - old.point.x, new.point.jac - old.point.jac
    # The paper's y♯ = (J₊ − J)ᵀr₊ needs the old Jacobian. What the mean JᵀJ leaves of y needs only
    # its factor, and takes in a robust loss too. It belongs to the mean r, and is scaled to r₊.
    explained = jnp.sum(sum(R * times(R, s)[:, None] for R in (old.R, new.R)), axis=0) / 2
    before, after = jnp.sqrt(old.point.fun), jnp.sqrt(new.point.fun)
    y_sharp = (y - explained) * divide(2 * jnp.where(moved, after, before), before + after)
    Ss = times(S, s)
    sy, sSs, s_sharp = dot(s, y), dot(s, Ss), dot(s, y_sharp)
    sizing = jnp.minimum(1, jnp.abs(divide(s_sharp, sSs, 1)))
    z, w = y_sharp - sizing * Ss, divide(y, sy)
    updated = sizing * S + outer(z, w) + outer(w, z) - (s_sharp - sizing * sSs) * outer(w, w)
    return jnp.where(wanted & (sy > 0) & vec.finite(updated), updated, S)
