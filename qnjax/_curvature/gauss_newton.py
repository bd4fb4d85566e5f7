"""JᵀJ, and a secant term S for the rest of the Hessian, Σ rᵢ∇²rᵢ (Dennis, Gay and Welsch, 1981).

With small residuals JᵀJ is the better model, and with large ones it converges slowly or not at
all. So the model is whichever of JᵀJ and JᵀJ + S has lately foretold f better.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qnjax import _vectors as vec
from qnjax._curvature.base import Model, Step
from qnjax._objectives.squares import triangles
from qnjax._objectives.squares.objective import change
from qnjax._point import Point
from qnjax._vectors import Matrix, Scalar, Vector, divide, dot, matmul, outer, root

# The model changes when it misses the change of f by this fraction, and the other would have erred
# `BETTER` times less. The second figure is the paper's.
MISS, BETTER = 0.1, 1.5


class Structured(NamedTuple):
    R: Matrix  # RᵀR = JᵀJ where the last round ended. Within a round, the point has it.
    S: Matrix
    augmented: Array  # Whether S is in use.
    adaptive: Array

    def inverse(self) -> Matrix:
        """(JᵀJ)⁻¹, or a generalized inverse if J lacks rank."""
        W, scale, null = triangles.scaled_inverse(self.R)
        W = jnp.where(null, 0, scale[:, None] * W)
        return matmul(W, W.T)


def times(A: Matrix, v: Array) -> Array:
    """Av, in a form that XLA fuses with its neighbours."""
    return jnp.sum(A * v, axis=1)


def _gram(R: Matrix) -> Matrix:
    if len(R) > triangles.SMALL:
        return matmul(R.T, R)
    return jnp.sum(R[:, :, None] * R[:, None, :], axis=0)  # A kernel cannot multiply matrices.


@jax.jit
def _secant_update(S: Matrix, s: Array, y: Array, old: Point, new: Point) -> Matrix:
    # The paper's y♯ = (J₊ − J)ᵀr₊ needs the old Jacobian. What the mean JᵀJ leaves of y needs only
    # its factor, and takes in a robust loss too. It belongs to the mean r, and is scaled to r₊.
    explained = sum(times(R.T, times(R, s)) for R in (old.extra.R, new.extra.R)) / 2
    y_sharp = (y - explained) * divide(2 * root(new.fun), root(old.fun) + root(new.fun))
    Ss = times(S, s)
    tau = jnp.minimum(1, jnp.abs(divide(dot(s, y_sharp), dot(s, Ss), 1)))
    z, w = y_sharp - tau * Ss, divide(y, dot(s, y))
    updated = tau * S + outer(z, w) + outer(w, z) - dot(s, z) * outer(w, w)
    return jnp.where((dot(s, y) > 0) & vec.finite(updated), updated, S)


class GaussNewton(Model):
    def start(self, H0: Vector, adaptive: Array, state: Any = None) -> Structured:
        zeros = jnp.zeros((len(H0), len(H0)), H0.dtype)
        return Structured(zeros, zeros, jnp.bool(False), adaptive)

    def update(self, state: Structured, step: Step) -> Structured:
        assert step.ends is not None and step.moved is not None
        (old, new), s = step.ends, step.s
        actual, plain = change(old, new), self.predict(old, s)
        extra = dot(s, times(state.S, s)) / 2
        own = plain + jnp.where(state.augmented, extra, 0)
        error, other = jnp.abs(actual - own), jnp.abs(actual - (2 * plain + extra - own))
        switch = step.valid & (error > MISS * jnp.abs(own)) & (error > BETTER * other)
        S = vec.branch(
            step.valid & step.moved,
            lambda: _secant_update(state.S, s, step.y, old, new),
            lambda: state.S,
        )
        return state._replace(S=S, augmented=state.augmented ^ switch)

    def predict(self, point: Point, s: Array) -> Scalar:
        """The change of f over s, by JᵀJ alone."""
        Rs = times(point.extra.R, s)
        return dot(Rs, point.extra.c + Rs / 2)

    def factor(
        self, state: Structured, point: Point, free: Array | None, wanted: Array
    ) -> tuple[Matrix, Array]:
        """[A b] such that the model is ‖Ap + b‖²/2 on the `free` variables, and whether it has S.

        S is left out unless it is `wanted` and the sum is positive definite.
        """

        def with_secant() -> tuple[Matrix, Array]:
            B, g = _gram(point.extra.R) + state.S, point.jac
            if free is not None:
                B, g = jnp.where(outer(free, free), B, jnp.eye(len(g), dtype=g.dtype)), g * free
            factor, definite = triangles.cholesky(B, g)
            return jnp.where(definite, factor, point.extra.factor), definite

        return lax.cond(
            state.augmented & wanted, with_secant, lambda: (point.extra.factor, jnp.bool(False))
        )

    def solve(self, state: Structured, v: Vector) -> Vector:
        return triangles.substitute(state.R, triangles.substitute(state.R, v, transposed=True))
