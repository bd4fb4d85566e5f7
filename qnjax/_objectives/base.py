"""What the loop and the derivative rule ask of an objective."""

import abc
import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from qnjax import _vectors as vec
from qnjax._domains.base import Domain, Face
from qnjax._inputs.programs import varying
from qnjax._inputs.tracing import Traced
from qnjax._inputs.variables import Layout
from qnjax._point import Point
from qnjax._vectors import Matrix, Operator, Scalar, Vector


class Objective(eqx.Module):
    """The user's function as a map from x to a `Point`. Its leaves are all else that it needs."""

    function: Traced

    @property
    def layout(self) -> Layout:
        return self.function.layout

    @property
    def eps(self) -> float:
        return self.function.eps

    @abc.abstractmethod
    def value(self, x: Vector) -> tuple[Scalar, list[Array]]:
        """f, and the user's `aux`."""

    @abc.abstractmethod
    def __call__(self, x: Vector) -> Point:
        """One evaluation."""

    def blank(self, x: Vector) -> Point:
        """A point of zeros at x, with the types of a real one."""
        aux = [jnp.zeros(*kind) for kind in self.function.aux_types]
        return Point(x, jnp.zeros((), vec.dtype(x)), vec.zeros_like(x), aux)

    def guarded(self, x: Vector, fallback: Vector) -> Point:
        """The point at x, with derivatives that hold no NaN even if it is not finite."""
        return _guarded(self, x, fallback)

    # Second derivatives.

    def gradient(self, x: Vector) -> Vector:
        return self(x).jac

    def linearize(self, gradient: Operator, x: Vector) -> Operator:
        """The derivative at x of a `gradient` that calls this objective. It must be symmetric."""
        if varying.inside():
            # A linear solve would take on the types of any saved values, and sum over devices.
            return lambda v: self._linearized(gradient, x)(v)
        return self._linearized(gradient, x)

    def _linearized(self, gradient: Operator, x: Vector) -> Operator:
        with second_derivatives():
            # A `custom_vjp` function that calls itself has no forward rule. One that holds a
            # `while_loop`, as an ODE solver's does, has only that.
            if "custom_vjp_call" in self.function.program.operations:
                with contextlib.suppress(ValueError, TypeError, NotImplementedError, RuntimeError):
                    pull = jax.vjp(gradient, x)[1]
                    jax.eval_shape(pull, x)
                    return lambda v: pull(v)[0]
            return jax.linearize(gradient, x)[1]

    def hessian(self, x: Array) -> Matrix:
        try:
            return vec.matrix_of(self.linearize(self.gradient, x), x)
        except TypeError as error:
            if "custom_vjp" not in str(error):
                raise
            raise TypeError(
                "This needs second derivatives of the objective, and JAX cannot differentiate its "
                "custom_vjp rule again. With diffrax, pass adjoint=diffrax.DirectAdjoint()."
            ) from error

    # At a solution. An objective with constraints overrides these; the others need not.

    def kept(self, point: Point, curvature: Any, search: Any) -> Any:
        """The solution's `extra`, from the loop's last point and the last states of its parts."""
        return None

    def lagrangian_gradient(self, x: Vector, solution: Point) -> Vector:
        """The gradient of the Lagrangian, with the multipliers held at those of the `solution`."""
        return self.gradient(x)

    def face(self, solution: Point, domain: Domain, solved: Array) -> Face:
        return domain.face(solution, solved)

    def forced(
        self, solution: Point, face: Any, held: Vector | None, change: Callable[[Callable], Any]
    ) -> Vector | None:
        """The forced move of x, given the domain's. `change(h)` is the derivative of `h(self)`."""
        return held

    def extra_change(self, solution: Point, face: Any, imbalance: Callable[[], Vector]) -> Any:
        """The derivative of `solution.extra`, from the whole one of `lagrangian_gradient`."""
        return None

    def fields(self, solution: Point) -> dict[str, Any]:
        """The fields that this objective's kind of `Result` adds."""
        return {}


@contextlib.contextmanager
def second_derivatives() -> Iterator[None]:
    """Explains JAX's refusal to differentiate a gradient that comes from the host."""
    try:
        yield
    except ValueError as error:
        if "callback" not in str(error):
            raise
        raise TypeError(
            "This needs second derivatives of the objective, and JAX cannot differentiate its "
            "callback. Give the callback that returns the gradient a jax.custom_jvp rule, or "
            "write the objective with jax.numpy."
        ) from error


@jax.custom_jvp
def _guarded(objective: Objective, x: Vector, fallback: Vector) -> Point:
    return objective(x)


@_guarded.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Point, Point]:
    # A rejected trial gets a zero cotangent, but zero times NaN is NaN.
    objective, x, fallback = primals
    point = _guarded(*primals)
    x = vec.select(vec.finite((point.fun, point.jac)), x, fallback)
    return point, jax.jvp(lambda f, x: f(x), (objective, x), tangents[:2])[1]
