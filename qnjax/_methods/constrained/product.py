"""Damped BFGS on a square factor of H, which is the form that a quadratic program wants.

With H = JJᵀ the update is of rank one in J (Brodlie, Gourlay and Greenstadt, 1973). So H stays
positive definite under round-off, and nothing is ever factored or solved.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._vectors import Matrix, Scalar, divide, dot, either, matmul, matvec, outer, root

# Powell's: an update leaves at least this fraction of the curvature that B had along the step.
DAMPING = 0.2
# The first pair may scale the guessed H within this range. Later ones may only enlarge it, and by
# little: over 200 problems, 3 saves a tenth of the evaluations and 10 begins to lose answers.
LEAST_SCALING, FIRST_SCALING, LATER_SCALING = 0.1, 100, 3
# Among many variables an H that has grown too large takes a step for each direction to mend. So
# there the later pairs may scale it either way, by less.
MANY, SCALING_OF_MANY = 40, 1.5


class ProductState(NamedTuple):
    J: Matrix
    adaptive: Array  # No pair has set the scale yet.

    def inverse(self) -> Matrix:
        return matmul(self.J, self.J.T)

    def scaled(self, factor: Scalar) -> "ProductState":
        return self._replace(J=self.J * jnp.sqrt(factor))

    def updated(self, s: Array, y: Array) -> "ProductState":
        """The state after a secant pair, whose `s` is J⁻¹ times the step. Zeros change nothing."""
        y = matmul(y, self.J)  # In these coordinates B is the identity.
        ys, ss = dot(y, s), dot(s, s)
        later = (1 / SCALING_OF_MANY, SCALING_OF_MANY) if s.size > MANY else (1, LATER_SCALING)
        least = either(self.adaptive, LEAST_SCALING, later[0], s)
        most = either(self.adaptive, FIRST_SCALING, later[1], s)
        t = jnp.sqrt(jnp.where(ys > 0, jnp.clip(divide(ss, ys), least, most), 1))
        J, s, y, ss = t * self.J, s / t, t * y, ss / t**2

        theta = jnp.where(ys < DAMPING * ss, divide((1 - DAMPING) * ss, ss - ys), 1)
        y, damped = theta * y + (1 - theta) * s, jnp.maximum(ys, DAMPING * ss)
        w = divide(s, root(damped) * root(ss)) - divide(y, damped)
        J = jnp.where(jnp.isfinite(w).all(), J + outer(matvec(J, s), w), self.J)
        return ProductState(J, self.adaptive & ~(ys > 0))
