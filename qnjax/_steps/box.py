"""Bounds, by a quasi-Newton step on the free variables and a search along its projection.

A variable is held when it lies on a bound and its gradient pushes outward; all others are free
(Bertsekas, 1982). The model is cut down to the free ones, so the step solves the reduced problem.
The search then follows the bent path P(x + αp), on which any number of variables may reach their
bounds. Unlike a generalized Cauchy point, none of this sorts or gathers.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._vectors import Vector, anywhere, each


class Box(NamedTuple):
    """Each leaf of a bound broadcasts against that of x."""

    lower: Vector
    upper: Vector

    def project(self, x: Vector) -> Vector:
        def clip(x: Array, lower: Array, upper: Array) -> Array:
            return jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, x))

        return each(clip, x, *self)

    def free(self, x: Vector, g: Vector) -> Vector:
        def leaf(x: Array, g: Array, lower: Array, upper: Array) -> Array:
            return ~((x <= lower) & (g > 0) | (x >= upper) & (g < 0) | (lower == upper))

        return each(leaf, x, g, *self)

    def tangent(self, x: Vector, p: Vector) -> Vector:
        """The direction in which the path along p leaves x."""

        def leaf(x: Array, p: Array, lower: Array, upper: Array) -> Array:
            return jnp.where((x <= lower) & (p < 0) | (x >= upper) & (p > 0), 0, p)

        return each(leaf, x, p, *self)

    def valid(self) -> Array:
        def empty(lower: Array, upper: Array) -> Array:
            return ~((lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf))

        return ~anywhere(each(empty, *self))
