"""The data and the solution of a quadratic program.

minimize  gᵀp + ½ pᵀBp   such that   c + Ap ≥ 0 (or = 0)   and   lower ≤ p ≤ upper

Each multiplier has a limit. A constraint whose multiplier reaches it is left broken, which is the
same as giving it a slack with that penalty (Fletcher's ℓ₁ QP). So there is always a solution.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._vectors import Matrix, matvec

# Round-off in a product of two vectors, in units of ε times the sizes of its terms.
PRODUCT_NOISE = 4
NONE = -1  # In place of the index of a constraint or of a row.


class Program(NamedTuple):
    """The data. The bounds must enclose a point, and may be infinite."""

    J: Matrix
    g: Array
    A: Matrix
    c: Array
    least: Array  # Of each multiplier: 0 for an inequality, and minus `most` for an equality.
    most: Array
    noise: Array  # How far each constraint may be broken by round-off in c.
    lower: Array
    upper: Array

    def values(self, p: Array) -> Array:
        """The constraints at p, then the lower bounds, then the upper ones."""
        return jnp.concatenate([self.c + matvec(self.A, p), p - self.lower, self.upper - p])

    def split(self, rows: Array) -> list[Array]:
        return jnp.split(rows, [self.c.size, self.c.size + self.g.size])

    def signed(self, rows: Array) -> tuple[Array, Array]:
        """The multipliers of the constraints and of the bounds, within their limits."""
        own, lower, upper = self.split(rows)
        return jnp.clip(own, self.least, self.most), jnp.maximum(lower, 0) - jnp.maximum(upper, 0)

    def padded(self, own: Array, bounds: float) -> Array:
        return jnp.concatenate([own, jnp.full(2 * self.g.size, bounds, own.dtype)])

    def tolerances(self, p: Array) -> Array:
        size = jnp.abs(p)
        terms = jnp.concatenate([matvec(jnp.abs(self.A), size), size, size])
        return self.padded(self.noise, 0) + PRODUCT_NOISE * jnp.finfo(p.dtype).eps * terms


class WorkingSet(NamedTuple):
    """The constraints that a basis holds active."""

    owner: Array  # The constraint of each row of the basis, or NONE.
    lengths: Array  # Of those constraints' normals.


class Solution(NamedTuple):
    """A minimizer, at which g + Bp = Aᵀ`multipliers` + `bound_multipliers`."""

    p: Array
    z: Array  # J⁻¹p.
    multipliers: Array
    bound_multipliers: Array  # Positive at a lower bound, and negative at an upper one.
    # The same two without what it takes to meet the constraints, which a poor B would spoil. They
    # balance g as nearly as the active constraints can.
    estimates: tuple[Array, Array]
    solved: Array  # False if the pivots ran out.
    # Its `tangent` rows are orthonormal values of z that change no active constraint. The others
    # span the rest.
    basis: Matrix
    tangent: Array
    working: WorkingSet | None = None  # Of a program that began from a guess.
