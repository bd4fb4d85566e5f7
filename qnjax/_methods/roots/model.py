"""The linear model of the equations at a point, and the steps that it offers."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax import _vectors as vec
from qnjax._methods.roots import criteria
from qnjax._methods.roots.criteria import length
from qnjax._point import Point
from qnjax._vectors import Scalar, divide, dot

# A step that would cross a bound stops short by this share of the way, since the equations are
# often singular or undefined on it.
SHORT_OF_BOUND = 0.01


class Direction(NamedTuple):
    step: Array
    image: Array  # J times the step.


class Model(NamedTuple):
    point: Point
    scales: Array  # Of the unknowns.
    terms: Array  # |J||x|: how large the terms are that make up each residual.
    reach: Array  # The same with x at its scale, where that is larger.
    rows: Array  # What each residual is divided by, in the norm.
    newton: Direction
    cauchy: Direction | None  # To the least norm along its steepest descent, if Jᵀ is at hand.
    exact: Array  # J is the Jacobian, and no secant approximation.
    undetermined: Array
    pivot: Scalar  # The least of the scaled J: 0 if it is singular, and ε if that is not known.
    memory: Any = None  # What the linear algebra keeps for the next point.

    @property
    def sizes(self) -> Array:
        """The size of each unknown. Near zero, its scale stands in."""
        return jnp.maximum(jnp.abs(self.point.x), self.scales)

    @property
    def remaining(self) -> Scalar:
        """The largest move of an unknown in Newton's step, over its size."""
        return vec.largest(self.newton.step / self.sizes)

    def round_off(self, eps: float) -> Array:
        return criteria.ULPS * eps * self.terms

    def merit(self, residuals: Array, eps: float) -> Scalar:
        return criteria.merit(residuals, self.round_off(eps), self.rows)

    def is_rounded(self, eps: float) -> Array:
        """Whether every residual is round-off."""
        return jnp.all(jnp.abs(self.point.jac) <= self.round_off(eps))

    def band(self, eps: float) -> Array:
        return criteria.noise_band(self.terms, self.reach, eps)


def row_sizes(reach: Array, residuals: Array) -> Array:
    rows = reach + jnp.abs(residuals)
    return jnp.where(rows > 0, rows, 1)


def dogleg(model: Model, radius: Scalar) -> tuple[Direction, Array]:
    """Powell's step within the radius, and whether it is all of Newton's. A radius of 0 is none."""
    newton, cauchy, sizes = model.newton, model.cauchy, model.sizes
    whole = length(newton.step / sizes)
    full = (radius == 0) | (whole <= radius)
    radius = jnp.where(full, whole, radius)
    if cauchy is None:
        return vec.scale(divide(radius, whole), newton), full
    # In units of the radius: from the Cauchy point c toward Newton's, as far as the unit sphere.
    share = divide(radius, jnp.maximum(length(cauchy.step / sizes), radius))
    c, onward = divide(share * cauchy.step / sizes, radius), (newton.step - cauchy.step) / sizes
    distance = length(onward)
    along = dot(c, divide(onward, distance))
    tau = divide(radius * (vec.root(along**2 + 1 - dot(c, c)) - along), distance)
    tau = jnp.where(full, 1, jnp.where(share < 1, 0, tau))
    return vec.add(vec.scale(share * (1 - tau), cauchy), tau, newton), full


def inside(x: Array, s: Array, box: tuple[Array, Array] | None, eps: float) -> tuple[Array, Array]:
    """x + s with each unknown kept within its bounds, and whether one had to be."""
    if box is None:
        return x + s, jnp.bool(False)
    nearest = jnp.clip(x + s, *box)
    # A step that aims at the bound itself lands on it.
    crosses = jnp.abs(x + s - nearest) > eps**0.5 * jnp.abs(nearest - x)
    return jnp.where(crosses, nearest + SHORT_OF_BOUND * (x - nearest), nearest), jnp.any(crosses)
