"""The equations of a large system, whose Jacobian is known by its products alone.

Products need the function, so Newton's step is part of the evaluation, and is made on request.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qnjax import _vectors as vec
from qnjax._branches import only_if
from qnjax._linear import probes
from qnjax._linear.solvers import LinearSolver, System
from qnjax._methods.roots import criteria
from qnjax._methods.roots.base import point_at
from qnjax._methods.roots.criteria import length
from qnjax._methods.roots.model import Direction
from qnjax._methods.roots.objective import Equations, Inverse
from qnjax._point import Point
from qnjax._vectors import Operator, Scalar, divide

LOOSEST = 0.01  # The largest share of the residuals that a linear solve may leave.
TIGHT = 1e-4  # The same for a probe. A looser solve misses the directions in which J is weak.
# A solve ends when it stops gaining, or after so many products. A step's can afford to end early.
MOST_PRODUCTS, MOST_FOR_DERIVATIVE = 5_000, 40_000


class Request(NamedTuple):
    """A point, at which the step is wanted if `criteria.merit` is at most `level`."""

    x: Array
    scales: Array  # 0 for an unknown that started there.
    round_off: Array
    rows: Array
    level: Scalar
    probing: Array  # The step must be accurate, and the rank of J is wanted.
    start: Array
    current: Array  # The point that is probed.
    memory: Any  # The linear solver's.


class Linear(NamedTuple):
    terms: Array
    reach: Array
    newton: Direction
    pivot: Scalar  # As in `Model`. It is 0 only if J was regular at the start.
    memory: Any


class Evaluation(NamedTuple):
    point: Point
    linear: Linear  # Zero if it was not wanted.


def filled(scales: Array, x: Array) -> Array:
    """An unknown that started at 0 is taken to be on the scale of the others."""
    mean = jnp.mean(jnp.abs(x))
    return jnp.where(scales > 0, scales, jnp.where(mean > 0, mean, 1))


def _finite(v: Array) -> Array:
    return jnp.where(jnp.isfinite(v), v, 0)


class LargeEquations(Equations[Evaluation]):
    solver: LinearSolver

    def _product(self, x: Array) -> Operator:
        if self.given:
            J = self.jacobian(x, self.given)
            return lambda v: vec.matmul(J, v)
        return self.product(x)

    def _system(self, x: Array, scales: Array) -> tuple[System, Array]:
        """J at x, and |J||x|."""
        product, sizes = self._product(x), jnp.maximum(jnp.abs(x), scales)

        def J(v: Array) -> Array:
            return _finite(product(v))

        fine = criteria.fine_sizes(x, scales, self.eps)
        terms, reach = probes.row_sizes(J, jnp.stack([fine, sizes]))
        return System(J, sizes, reach), terms

    def _pivot(self, request: Request, step: Array, scales: Array) -> Scalar:
        """J is regular if a solve recovers noise from its product.

        If that or the probe's `step` leaves a doubt, a tight solve follows, and one at the start.
        """
        away, sizes = request.x - request.current, jnp.maximum(jnp.abs(request.x), scales)
        strays = vec.largest((away + step) / sizes) > criteria.SIMPLE * vec.largest(away / sizes)

        def tried(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            k, left = carry
            system, _ = self._system(jnp.where(k < 2, request.x, request.start), scales)
            noise, tolerance = (
                probes.pattern(scales) * system.sizes,
                vec.either(k == 0, LOOSEST, TIGHT, step),
            )
            found, _ = self.solver.solve(
                system, system.apply(noise), tolerance, MOST_PRODUCTS, request.memory
            )
            return k + 1, left.at[k].set(vec.largest((found.z - noise) / system.sizes))

        def is_due(carry: tuple[Array, Array]) -> Array:
            k, left = carry
            return (k == 0) | (k < 3) & (strays | (left[k - 1] > criteria.SIMPLE))

        tries, left = lax.while_loop(is_due, tried, (jnp.int32(0), jnp.ones(3, scales.dtype)))
        here, first = jnp.min(left[:2]), left[2]
        lost = (tries == 3) & (here > LOOSEST) & (criteria.MARGIN * first <= here)
        return jnp.where(lost, 0, vec.either(here <= TIGHT, 1, self.eps, here))

    def _linearize(self, request: Request, F: Array, merit: Scalar) -> Linear:
        scales, eps = filled(request.scales, request.x), self.eps
        system, terms = self._system(request.x, scales)
        # The tolerance follows the progress (Eisenstat and Walker, 1996), down to round-off.
        floor = divide(length(eps * terms * system.weights), 2 * length(F * system.weights))
        progress = jnp.where(jnp.isfinite(request.level), divide(merit, request.level, 1), 1)
        wanted = jnp.where(request.probing, TIGHT, progress**2)
        tolerance = jnp.clip(jnp.maximum(wanted, floor), eps**0.5, LOOSEST)
        # To solve for round-off would magnify it without limit, if J is singular.
        rounded = jnp.all(jnp.abs(F) <= criteria.ULPS * eps * terms)
        tolerance = jnp.where(rounded, jnp.maximum(tolerance, floor), tolerance)
        (step, left), memory = self.solver.solve(
            system, -F, tolerance, MOST_PRODUCTS, request.memory
        )
        unknown = jnp.full_like(merit, eps)
        pivot = only_if(request.probing, lambda: self._pivot(request, step, scales), unknown)
        return Linear(terms, system.reach, Direction(step, -F - left), pivot, memory)

    def __call__(self, request: Request) -> Evaluation:
        F, aux = self.residuals(request.x)
        blank = self.blank(request.x).linear

        def if_low() -> Linear:
            merit = criteria.merit(F, request.round_off, request.rows)
            wanted = vec.finite(F) & ((merit <= request.level) | (request.level == jnp.inf))
            return only_if(wanted, lambda: self._linearize(request, F, merit), blank)

        return Evaluation(point_at(request.x, F, aux), only_if(request.level >= 0, if_low, blank))

    def blank(self, x: Array) -> Evaluation:
        zeros, memory = jnp.zeros_like(x), self.solver.blank_memory(x)
        linear = Linear(zeros, zeros, Direction(zeros, zeros), jnp.zeros((), x.dtype), memory)
        return Evaluation(self.blank_point(x), linear)

    def inverse(self, x: Array, scales: Array, valid: Array) -> Inverse:
        fixed, at, scales = lax.stop_gradient((self, x, scales))
        sizes, tolerance = jnp.maximum(jnp.abs(at), scales), self.eps**0.75
        most = jnp.where(valid, MOST_FOR_DERIVATIVE, 0)

        def solve(b: Array, transposed: bool) -> tuple[Array, Array]:
            J = fixed._product(at)
            system = System(J, sizes, probes.row_sizes(J, sizes[None])[0], transposed)
            if transposed and self._has_no_jvp:
                system = system._replace(transpose=lambda u: jax.vjp(fixed.gradient, at)[1](u)[0])
            found, _ = fixed.solver.solve(system, b, tolerance, most, fixed.solver.blank_memory(b))
            return found.z, valid & system.is_solved(b, found, tolerance)

        return Inverse(self._product(x), lambda b: solve(b, False), lambda b: solve(b, True))
