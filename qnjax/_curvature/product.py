"""Damped BFGS on a square factor of H, which is the form that a quadratic program wants.

With H = JJᵀ the update is of rank one in J (Brodlie, Gourlay and Greenstadt, 1973). So H stays
positive definite under round-off, and nothing is ever factored or solved.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._curvature.base import Model, Step
from qnjax._vectors import Matrix, Scalar, divide, dot, either, masked, matmul, outer, root

# Powell's: no step may teach less than this fraction of the curvature that the model had along it.
DAMPING = 0.2
# The first pair may scale the guessed H within this range. Later ones may only enlarge it, and by
# little: over 200 problems, 3 saves a tenth of the evaluations and 10 begins to lose answers.
LEAST_SCALING, FIRST_SCALING, LATER_SCALING = 0.1, 100, 3


class ProductState(NamedTuple):
    J: Matrix
    adaptive: Array  # No pair has set the scale yet.

    def inverse(self) -> Matrix:
        return matmul(self.J, self.J.T)

    def scaled(self, factor: Scalar) -> "ProductState":
        return self._replace(J=self.J * jnp.sqrt(factor))


class Product(Model):
    """A step's `p` must be J⁻¹s, which the rule has at hand."""

    def start(self, H0: Array, adaptive: Array, state: Any = None) -> ProductState:
        return ProductState(jnp.eye(H0.size, dtype=H0.dtype) * jnp.sqrt(H0), adaptive)

    def solve(self, state: ProductState, v: Array) -> Array:
        return matmul(state.J, matmul(v, state.J))

    def update(self, state: ProductState, step: Step) -> ProductState:
        # In these coordinates B is the identity.
        s, y = masked(step.valid, step.p), matmul(masked(step.free, step.y), state.J)
        ys, ss = dot(y, s), dot(s, s)
        least = either(state.adaptive, LEAST_SCALING, 1, s)
        most = either(state.adaptive, FIRST_SCALING, LATER_SCALING, s)
        t = jnp.sqrt(jnp.where(ys > 0, jnp.clip(divide(ss, ys), least, most), 1))
        J, s, y, ss = t * state.J, s / t, t * y, ss / t**2

        theta = jnp.where(ys < DAMPING * ss, divide((1 - DAMPING) * ss, ss - ys), 1)
        y, damped = theta * y + (1 - theta) * s, jnp.maximum(ys, DAMPING * ss)
        w = divide(s, root(damped) * root(ss)) - divide(y, damped)
        valid = jnp.isfinite(w).all()
        J = jnp.where(valid, J + outer(matmul(J, s), w), state.J)
        return ProductState(J, state.adaptive & ~(ys > 0))
