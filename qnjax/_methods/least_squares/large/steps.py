"""A step of Levenberg and Marquardt that stays in the domain, from solves with an operator."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax import _vectors as vec
from qnjax._domains.base import Domain
from qnjax._linear import normal
from qnjax._linear.normal import Solution, System
from qnjax._methods.least_squares.subproblem import in_box, room
from qnjax._vectors import Operator, Scalar, Vector, each

Solver = Callable[[System], Solution]


class Step(NamedTuple):
    """The next step, and what the linear model says of the point that it leaves."""

    solution: Solution  # For all the free variables, with no heed of the bounds ahead.
    gain: Scalar  # What that would gain, beyond the round-off of each residual.
    x: Vector  # Where the step ends.
    columns: Vector
    scales: Vector  # The sizes of the start. Where that was 0, a guess, or 0 until there is one.
    round_off: Scalar  # Of `value`.
    underflows: Array
    wrong_pattern: Array  # The user's.
    # As in `Expectation`.
    value: Scalar
    margins: Array
    slack: Scalar
    promised: Scalar
    curvature: Scalar

    @property
    def promise(self) -> tuple[Scalar, Array, Scalar, Scalar, Scalar]:
        return self.value, self.margins, self.slack, self.promised, self.curvature


def blank(x: Vector, residuals: Array) -> Step:
    zero, zeros, no = jnp.zeros((), vec.dtype(x)), vec.zeros_like(x), jnp.bool(False)
    margins = jnp.zeros_like(residuals)
    return Step(
        normal.blank(x), zero, x, zeros, zeros, zero, no, no, zero, margins, zero, zero, zero
    )


def sizes(domain: Domain, x: Vector, scales: Vector) -> Vector:
    """Near zero, the scale of a variable stands in for its size."""
    found = each(jnp.maximum, each(jnp.abs, domain.sizes(x)), scales)
    return each(lambda a: jnp.where(a > 0, a, 1), found)


def beyond(r: Array, margins: Array) -> Array:
    """Each residual, moved toward zero by its margin."""
    return r - jnp.clip(r, -margins, margins)


def choose(
    solve: Solver, system: System, normal_matrix: Operator, domain: Domain, x: Vector, sizes: Vector
) -> tuple[Solution, Vector]:
    """The solution with no heed of the bounds ahead, and the point that the step reaches."""

    def restricted(free: Vector, held: Vector, first: Solution, again: Array) -> tuple:
        b, seeks = (
            vec.subtract(system.b, normal_matrix(held)),
            jnp.where(again, -jnp.inf, system.seeks_null),
        )
        return solve(
            system._replace(b=b, free=free, seeks_null=seeks, stubborn=first.stubborn)
        ), False

    if domain.bounded:
        start = normal.blank(x)._replace(stubborn=system.stubborn)
        found, z, _ = in_box(restricted, start, system.free, room(domain, x), sizes)
    else:
        found = solve(system)
        found = found._replace(z=(z := domain.tangent(x, found.z)))
    return found, domain.move(x, jnp.ones((), vec.dtype(x)), z)
