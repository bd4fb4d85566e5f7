"""What the loop and the derivative rule ask of an objective."""

import abc
import contextlib
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from qnjax import _vectors as vec
from qnjax._domains.base import Domain, Face
from qnjax._host import standard_promotion
from qnjax._inputs.programs import varying
from qnjax._inputs.tracing import Traced
from qnjax._inputs.untraced.function import HostFunction
from qnjax._inputs.variables import Layout
from qnjax._point import Duals, Point, Product, Request
from qnjax._vectors import Matrix, Operator, Scalar, Vector

Evaluation = TypeVar("Evaluation")


class Traits(NamedTuple):
    """What a check must know of an objective."""

    exact: bool = True  # JAX can differentiate its gradient.
    constant: bool = False  # It does not read x.


class Unreduced(abc.ABC, Generic[Evaluation]):
    """A pytree that holds what the user's function gave, in shapes that many models share."""

    @abc.abstractmethod
    def reduced(self) -> Evaluation:
        """The rest of the evaluation, which needs nothing more of the function."""


class Objective(eqx.Module, Generic[Evaluation]):
    """The user's function as a map from x to the kind of `Evaluation` that a family asks for.

    Its leaves are all that it depends on besides x.
    """

    function: Traced

    #: Whether `fields` may call the function. If not, all models share its compiled program.
    fields_evaluate: ClassVar[bool] = True

    @property
    def layout(self) -> Layout:
        return self.function.layout

    @property
    def eps(self) -> float:
        return self.function.eps

    @property
    def hosts(self) -> dict[str, HostFunction]:
        """The functions that JAX could not trace, by the name of their field."""
        fields = vars(self).items()
        return {name: f.host for name, f in fields if isinstance(f, Traced) and f.host}

    @abc.abstractmethod
    def value(self, x: Vector) -> tuple[Scalar, list[Array]]:
        """f, and the user's `aux`."""

    @abc.abstractmethod
    def __call__(self, x: Vector) -> Evaluation:
        """One evaluation."""

    @abc.abstractmethod
    def blank(self, x: Vector) -> Evaluation:
        """An evaluation at x that is all zeros, with the types of a real one."""

    def alone(self, x: Vector) -> tuple[Evaluation | Unreduced[Evaluation], dict[str, Any] | None]:
        """The evaluation as a program of its own, which eager calls compile for each model.

        It may leave work for `Unreduced.reduced`, and give `fields` if they come at no cost.
        """
        return self(x), None

    def lacks_slopes(self, evaluation: Evaluation) -> bool:
        """Whether `alone` has left slopes that are NaN, which a whole evaluation would mend."""
        return False

    def blank_point(self, x: Vector) -> Point:
        aux = [jnp.zeros(*kind) for kind in self.function.aux_types]
        return Point(x, jnp.zeros((), vec.dtype(x)), vec.zeros_like(x), aux)

    def guarded(self, x: Vector, fallback: Vector) -> Evaluation:
        """The evaluation at x, with derivatives that hold no NaN even if it is not finite."""
        return _guarded(self, x, fallback)

    # Second derivatives.

    @abc.abstractmethod
    def gradient(self, x: Vector) -> Vector:
        """The gradient of `value`."""

    def lagrangian(self, x: Vector, multipliers: Any) -> Point:
        """Its value and gradient. Without constraints, they are those of f."""
        raise NotImplementedError

    def aimed(self, request: Request) -> Vector:
        """The point at which `second_order` evaluates the user's functions."""
        return request.x

    def second_order(self, request: Request) -> Product:
        """One evaluation of `lagrangian`, with its Hessian times the direction if there is one."""
        x, v, multipliers = request
        zero = jnp.zeros((), vec.dtype(x))

        def gradient(x: Vector) -> tuple[Vector, Point]:
            point = self.lagrangian(x, multipliers)
            return point.jac, point

        if v is None:
            return Product(gradient(x)[1], None, zero)
        if self._pulls(lambda x: gradient(x)[0], x):
            _, pull, point = jax.vjp(gradient, x, has_aux=True)
            return Product(point, pull(v)[0], zero)
        _, image, point = jax.jvp(gradient, (x,), (v,), has_aux=True)
        return Product(point, image, zero)

    def has_hessian(self, x: Vector) -> bool:
        """Whether JAX can differentiate the gradient, at a point of this type."""

        def products(objective: Objective, x: Vector) -> Any:
            def product(v: Vector) -> Any:
                return objective.second_order(Request(x, v, objective.no_multipliers(x))).image

            # Forward mode through a `custom_vjp` function fails only once it is mapped or run.
            if self._has_reverse_rule:
                return jax.vmap(product)(vec.each(lambda a: a[None], x))
            return product(x)

        return not self.hosts and is_traceable(products, self, x)

    def traits(self, x: Vector) -> Traits:
        jaxpr, first = self.function.program.jaxpr, len(self.function.constants)
        variables = set(map(id, jaxpr.invars[first : first + len(self.layout.shapes)]))
        read = (*jaxpr.outvars, *(v for equation in jaxpr.eqns for v in equation.invars))
        return Traits(self.has_hessian(x), constant=variables.isdisjoint(map(id, read)))

    def no_multipliers(self, x: Vector) -> Any:
        """Something of the type that `lagrangian` takes."""
        return None

    @property
    def _has_reverse_rule(self) -> bool:
        functions = (f for f in vars(self).values() if isinstance(f, Traced))
        return any("custom_vjp_call" in f.program.operations for f in functions)

    def _pulls(self, gradient: Operator, x: Vector) -> bool:
        """Whether to differentiate the gradient in reverse mode.

        A `custom_vjp` function that calls itself has no forward rule. One that holds a
        `while_loop`, as an ODE solver's does, has only that.
        """
        return self._has_reverse_rule and is_traceable(lambda x: jax.vjp(gradient, x)[1](x), x)

    def linearize(self, gradient: Operator, x: Vector) -> Operator:
        """The derivative at x of a `gradient` that calls this objective. It must be symmetric."""
        if varying.inside():
            # A linear solve would take on the types of any saved values, and sum over devices.
            return lambda v: self._linearized(gradient, x)(v)
        return self._linearized(gradient, x)

    def _linearized(self, gradient: Operator, x: Vector) -> Operator:
        with second_derivatives():
            if self._pulls(gradient, x):
                pull = jax.vjp(gradient, x)[1]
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

    def preconditioner(self, x: Vector) -> Operator | None:
        """A stand-in for the inverse Hessian, if the objective has a better one than the method."""
        return None

    def lagrangian_gradient(self, x: Vector, duals: Duals | None) -> Vector:
        """The gradient of the Lagrangian, with the multipliers held at these values."""
        return self.gradient(x)

    def face(self, solution: Point, duals: Duals | None, domain: Domain, solved: Array) -> Face:
        return domain.face(solution, solved)

    def forced(
        self, solution: Point, face: Any, held: Vector | None, change: Callable[[Callable], Any]
    ) -> Vector | None:
        """The forced move of x, given the domain's. `change(h)` is the derivative of `h(self)`."""
        return held

    def duals_change(
        self, duals: Duals | None, face: Any, imbalance: Callable[[], Vector]
    ) -> Duals | None:
        """The derivative of the `duals`, from the whole one of `lagrangian_gradient`."""
        return None

    def fields(self, solution: Point, duals: Duals | None) -> dict[str, Any]:
        """The fields that this objective's kind of `Result` adds."""
        return {}


def is_traceable(function: Callable[..., Any], *inputs: Any) -> bool:
    """Whether JAX has all the rules that a derivative needs."""
    try:
        jax.eval_shape(function, *inputs)
    except (TypeError, ValueError, NotImplementedError, RuntimeError):
        return False
    return True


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
def _guarded(objective: Objective, x: Vector, fallback: Vector) -> Any:
    return objective(x)


@_guarded.defjvp
@standard_promotion()
def _(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    # A rejected trial gets a zero cotangent, but zero times NaN is NaN.
    objective, x, fallback = primals
    evaluation = _guarded(*primals)
    x = vec.select(vec.finite(evaluation), x, fallback)
    return evaluation, jax.jvp(lambda f, x: f(x), (objective, x), tangents[:2])[1]
