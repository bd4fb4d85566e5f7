"""The directions that the active constraints leave free, for the check and for the derivative."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from qnjax import _vectors as vec
from qnjax._domains.base import Face
from qnjax._linear import conjugate, kkt
from qnjax._linear.kkt import Form, Linear
from qnjax._vectors import Operator, Scalar, Vector, divide, each, masked

# A projection errs by ε to about this power, which is well within what the solve around it asks.
ACCURACY = 0.9


def normal_solver(form: Form, J: Linear, active: Vector, S: Vector) -> Operator:
    """The product with (JS²Jᵀ)⁻¹ on the active rows. It is NaN if it cannot be found.

    The rows may be redundant, so each gets ε more on the diagonal. A factor needs √ε, and so only
    preconditions.
    """
    eps, zeros = float(jnp.finfo(vec.dtype(S)).eps), vec.zeros_like(S)
    R = masked(active, each(lambda a: divide(eps**-0.25, a), J.rows(S)))
    factored, _ = form.factoring(J, None, S, R)(each(jnp.ones_like, S))

    def matrix(w: Vector) -> Vector:
        image = J.push(each(lambda s, v: s * v * s, S, J.pull(vec.times(R, w))))
        return vec.add(vec.times(R, image), eps**0.5, w)

    def going(now: conjugate.Iterate) -> Array:
        return (now.norm > eps ** (2 * ACCURACY) * now.gain) & (now.steps < kkt.iterations(R))

    def solve(b: Vector) -> Vector:
        b = vec.times(R, b)
        size = vec.largest(b)
        unit = vec.scale(divide(1, size), b)
        end = conjugate.solve_compactly(
            matrix, unit, lambda r: vec.scale(-1, factored((zeros, r))[1]), going
        )
        return vec.scale(
            jnp.where(end.steps < kkt.iterations(R), size, jnp.nan), vec.times(R, end.z)
        )

    return solve


@dataclasses.dataclass(frozen=True)
class Tangents(Face):
    """T = SP, where S holds the `lengths` and P projects onto the null space of the active JS."""

    J: Linear
    active: Vector
    free: Vector  # The variables that no bound holds.
    lengths: Vector  # With zeros for the others.
    solve: Operator  # From `normal_solver`. It carries no derivative.
    normal_curvature: Scalar  # What `hessian` gives the directions that P drops.
    solved: Array

    def _multipliers(self, b: Vector) -> Vector:
        J, active, S = self.J, self.active, self.lengths

        def matrix(w: Vector) -> Vector:
            image = J.push(each(lambda s, v: s * v * s, S, J.pull(masked(active, w))))
            return each(jnp.where, active, image, w)

        def solve(_: Operator, b: Vector) -> Vector:
            return each(jnp.where, active, self.solve(b), b)

        # JAX cannot transpose a solve in which some leaf of b is a constant. This adds nothing.
        nothing = jnp.where(False, vec.total(b), 0)
        b = each(lambda leaf: leaf + nothing, masked(active, b))
        return masked(active, lax.custom_linear_solve(matrix, b, solve, symmetric=True))

    def normal_part(self, z: Vector) -> Vector:
        w = self._multipliers(self.J.push(vec.times(self.lengths, z)))
        return vec.times(self.lengths, self.J.pull(w))

    def expand(self, z: Vector) -> Vector:
        return vec.times(self.lengths, vec.subtract(z, self.normal_part(z)))

    def reduce(self, v: Vector) -> Vector:
        v = vec.times(self.lengths, v)
        return vec.subtract(v, self.normal_part(v))

    def sizes(self, sizes: Vector) -> Vector:
        return each(jnp.ones_like, sizes)

    def hessian(self, A: Operator) -> Operator:
        def product(z: Vector) -> Vector:
            image = vec.times(self.lengths, A(self.expand(z)))
            normal = self.normal_part(vec.add(image, -self.normal_curvature, z))
            held = vec.scale(self.normal_curvature, z)
            return each(jnp.where, self.free, vec.subtract(image, normal), held)

        return product

    def preconditioner(self, M: Operator) -> Operator:
        return lambda z: z  # The lengths are the method's diagonal already.

    def gradient_change(self, whole: Callable[[], Vector], zero: Vector) -> Vector:
        return whole()

    def restoring(self, change: Vector, held: Vector | None) -> Vector:
        """The shortest move that undoes a `change` of the constraints, as bounds move by `held`."""
        if held is not None:
            return vec.add(held, 1, self.restoring(vec.add(change, 1, self.J.push(held)), None))
        return each(lambda u, v: -u * u * v, self.lengths, self.J.pull(self._multipliers(change)))

    def balancing(self, v: Vector) -> tuple[Vector, Vector, Scalar]:
        """The multipliers of the constraints and bounds that add up to v; its sum if unsolved."""
        multipliers = self._multipliers(self.J.push(each(lambda u, v: u * u * v, self.lengths, v)))
        left = vec.subtract(v, self.J.pull(multipliers))
        bounds = each(lambda free, a: jnp.where(free, 0, a), self.free, left)
        return multipliers, bounds, jnp.where(self.solved, 0, vec.total(v))
