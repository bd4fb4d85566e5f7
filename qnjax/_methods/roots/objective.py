"""The user's function as a square system of real equations, with its Jacobian on request."""

from typing import Any, ClassVar, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from qnjax import _vectors as vec
from qnjax._branches import only_if
from qnjax._inputs.variables import Layout
from qnjax._linear import square
from qnjax._methods.roots.base import point_at
from qnjax._objectives.base import Objective
from qnjax._point import Duals, Point
from qnjax._vectors import Matrix, Operator, Scalar, divide

Kind = TypeVar("Kind")


class Request(NamedTuple):
    x: Array
    wants_jacobian: Array | None  # `None` for a method that always does.


class Evaluation(NamedTuple):
    point: Point
    jacobian: Matrix  # Zero if it was not wanted, and in each entry that is not finite.


class Inverse(NamedTuple):
    """Solves with J and with Jᵀ. Each gives a solution, and whether it can be trusted."""

    product: Operator  # By J. It can be differentiated.
    forward: Any
    backward: Any


class Equations(Objective[Kind]):
    """`function` gives a tree of residuals and, if it is `given`, their real Jacobian."""

    given: bool = eqx.field(static=True)

    fields_evaluate: ClassVar[bool] = False

    @property
    def _outputs(self) -> Layout:
        """Of the residuals, which make one real vector as the unknowns do."""
        return self.layout.of_types(self.function.output_types[: -1 if self.given else None])

    @property
    def _has_no_jvp(self) -> bool:
        return "custom_vjp_call" in self.function.program.operations

    def residuals(self, x: Array) -> tuple[Array, list[Array]]:
        (output, _), aux = self.function(x)
        return self._outputs.pack(jax.tree.leaves(output)), aux

    def value(self, x: Array) -> tuple[Scalar, list[Array]]:
        point = point_at(x, *self.residuals(x))
        return point.fun, point.aux

    def gradient(self, x: Array) -> Array:
        """The function that is zero at a solution."""
        return self.residuals(x)[0]

    def product(self, x: Array) -> Operator:
        """v ↦ Jv, by differentiating the function."""
        if not self._has_no_jvp:
            return jax.linearize(self.gradient, x)[1]
        pull = jax.vjp(self.gradient, x)[1]  # It has no forward rule, but this has a transpose.
        return lambda v: jax.linear_transpose(lambda u: pull(u)[0], x)(v)[0]

    def jacobian(self, x: Array, given: bool) -> Matrix:
        if given:
            return self.function(x)[0][1].astype(x.dtype)
        if self._has_no_jvp:
            pull = jax.vjp(self.gradient, x)[1]
            return vec.matrix_of(lambda u: pull(u)[0], x)
        return vec.matrix_of(lambda v: jax.jvp(self.gradient, (x,), (v,))[1], x).T

    def inverse(self, x: Array, scales: Array, valid: Array) -> Inverse:
        """For the derivative of a solution x, which is wanted only if it is `valid`."""
        # A Jacobian that the user gives need only be good enough to find the root.
        J = self.jacobian(x, self.given and "pure_callback" in self.function.program.operations)
        fixed = lax.stop_gradient(J)
        rows = divide(1, vec.matmul(jnp.abs(fixed), lax.stop_gradient(jnp.abs(x) + scales)), 1)

        def checked(A: Matrix, b: Array) -> tuple[Array, Array, Array]:
            z, undetermined, _ = square.solve(A, b)
            left = vec.largest(vec.matmul(A, z) - b)
            consistent = ~jnp.any(undetermined) | (left <= self.eps**0.5 * vec.largest(b))
            return z, undetermined, valid & consistent & vec.finite(A)

        def backward(b: Array) -> tuple[Array, Array]:
            A = rows[:, None] * fixed
            columns = divide(1, jnp.max(jnp.abs(A), axis=0), 1)
            # What is the same at all the neighbouring roots has a derivative, though J is singular.
            z, _, solved = checked((A * columns[None]).T, columns * b)
            return rows * z, solved

        def forward(b: Array) -> tuple[Array, Array]:
            z, undetermined, solved = checked(rows[:, None] * fixed, rows * b)
            return z, solved & ~undetermined

        return Inverse(lambda v: vec.matmul(J, v), forward, backward)

    def fields(self, solution: Point, duals: Duals | None) -> dict[str, Any]:
        leaves = [*self._outputs.unpack(solution.jac), *[None] * self.given]
        return {"residuals": self.function.outputs.unflatten(leaves)[0]}


class DenseEquations(Equations[Evaluation]):
    def __call__(self, request: Request) -> Evaluation:
        x, wanted = request

        def jacobian() -> Matrix:
            J = self.jacobian(x, self.given)
            return jnp.where(jnp.isfinite(J), J, 0)

        J = jacobian() if wanted is None else only_if(wanted, jacobian, self.blank(x).jacobian)
        return Evaluation(point_at(x, *self.residuals(x)), J)

    def blank(self, x: Array) -> Evaluation:
        return Evaluation(self.blank_point(x), jnp.zeros((len(x), len(x)), x.dtype))
