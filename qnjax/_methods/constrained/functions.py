"""The user's f, `eq` and `ineq`, as both methods for constraints take them."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from qnjax import _roundoff as roundoff
from qnjax import _vectors as vec
from qnjax._inputs import tracing
from qnjax._inputs.tracing import Traced
from qnjax._inputs.variables import Start, unchecked
from qnjax._objectives import smooth
from qnjax._objectives.base import Evaluation, Objective
from qnjax._objectives.smooth import Smooth
from qnjax._point import Duals, Point
from qnjax._vectors import Scalar, Vector, each
from qnjax._verdict.check import Candidate
from qnjax._verdict.evidence import Evidence, negligible_gain


class Multipliers(NamedTuple):
    """The Lagrange multipliers, with ∇f = Σ eq·∇c + Σ ineq·∇c + lower − upper.

    Each is the rate at which the minimum rises as its constraint is tightened, and is 0 for a
    constraint that does not bind.

    Attributes:
        eq: Shaped like what `eq` returns, or `None`. The rate for `eq(x) = t` as t rises from 0.
        ineq: Shaped like what `ineq` returns, or `None`. Not negative.
        lower: Shaped like `x0`. Not negative.
        upper: As `lower`.
    """

    eq: Any
    ineq: Any
    lower: Any
    upper: Any


class WithConstraints(Objective[Evaluation]):
    """Its `face` has the methods `restoring` and `balancing`."""

    mode: str = eqx.field(static=True)  # As for `Smooth`.
    constraints: Traced  # Of `(eq, ineq)`. It borrows the arguments of `function`.

    fields_evaluate: ClassVar[bool] = False

    @property
    def eps(self) -> float:
        return max(self.function.eps, self.constraints.eps)

    @property
    def smooth(self) -> Smooth:
        return unchecked(Smooth, function=self.function, mode=self.mode)

    @property
    def are_equalities(self) -> list[bool]:
        """A flag for each of the `arrays`."""
        count = len(self.constraints.output_types)
        eq, _ = self.constraints.outputs.unflatten(range(count))
        return [k < len(jax.tree.leaves(eq)) for k in range(count)]

    def arrays(self, x: Vector) -> list[Array]:
        """Those that `eq` returns, and then those of `ineq`."""
        outputs, _ = dataclasses.replace(self.constraints, arguments=self.function.arguments)(x)
        return jax.tree.leaves(outputs)

    @abc.abstractmethod
    def c(self, x: Vector) -> Vector:
        """The constraints as one vector."""

    @abc.abstractmethod
    def _trees(self, rows: Vector) -> tuple[Any, Any]:
        """Such a vector, shaped like what `eq` and `ineq` return."""

    def value(self, x: Vector) -> tuple[Scalar, list[Array]]:
        return self.smooth.value(x)

    def gradient(self, x: Vector) -> Vector:
        return self.smooth.gradient(x)

    def balanced(self, x: Vector, multipliers: Vector) -> tuple[Vector, Vector]:
        """The constraints c, and Aᵀ`multipliers` for their Jacobian A."""
        c, pull = jax.vjp(self.c, x)
        return c, pull(multipliers)[0]

    def lagrangian(self, x: Vector, multipliers: tuple[Scalar, Vector]) -> Point:
        """The first multiplier is that of f. The constraints take the place of `aux`."""
        (weight, own), point = multipliers, self.smooth(x)
        c, pulled = self.balanced(x, own)
        g = vec.add(vec.scale(-1, pulled), weight, point.jac)
        return Point(x, weight * point.fun - vec.dot(own, c), g, [c])

    def no_multipliers(self, x: Vector) -> tuple[Scalar, Vector]:
        return jnp.ones((), vec.dtype(x)), vec.zeros_like(self.c(x))

    # At a solution.

    def lagrangian_gradient(self, x: Vector, duals: Duals | None) -> Vector:
        assert duals is not None
        return vec.subtract(self.gradient(x), self.balanced(x, duals.multipliers)[1])

    def forced(
        self, solution: Point, face: Any, held: Any, change: Callable[[Callable], Any]
    ) -> Vector:
        moved = change(lambda objective: objective.c(solution.x))
        # An unfinished solve has no active constraint, and depends on them all.
        unknown = jnp.where(face.solved, 0, vec.total(moved))
        return each(lambda a: a + unknown, face.restoring(moved, held))

    def duals_change(
        self, duals: Duals | None, face: Any, imbalance: Callable[[], Vector]
    ) -> Duals:
        own, bounds, unknown = face.balancing(imbalance())
        zeros = vec.zeros_like(duals)
        own, bounds, violations = each(lambda a: a + unknown, (own, bounds, zeros.violations))
        return Duals(own, bounds, violations, zeros.scales)

    def fields(self, solution: Point, duals: Duals | None) -> dict[str, Any]:
        assert duals is not None
        (multipliers, signed, violations, _), layout = duals, self.layout
        sides = (
            each(lambda a: jnp.where(a > 0, a, 0), signed),
            each(lambda a: jnp.where(a < 0, -a, 0), signed),
        )
        bounds = (layout.tree(layout.unpack(side)) for side in sides)
        worst = (jnp.max(a, initial=0) for a in jax.tree.leaves(violations))
        return {
            "violation": functools.reduce(jnp.maximum, worst),
            "multipliers": Multipliers(*self._trees(multipliers), *bounds),
            "_violations": self._trees(violations),
        }


def under_constraints(found: Evidence, at: Candidate, size: Scalar, feasible: Array) -> Evidence:
    """The evidence at a feasible point where f and its fall have this `size`.

    The terms of the Lagrangian grow with any offset in x, so they excuse only their round-off.
    """
    negligible = negligible_gain(size, at.eps) + roundoff.noise(at.size, at.eps)
    return found._replace(
        negligible=jnp.minimum(found.negligible, jnp.where(feasible, negligible, jnp.inf))
    )


def _checked(name: str, output: Any) -> Any:
    if output is None:
        raise TypeError(f"`{name}` must return an array or a pytree of arrays, but returned None.")

    def leaf(value: Any) -> Array:
        if not (tracing.is_data(value) or isinstance(value, int)):
            raise TypeError(f"`{name}` must return arrays, not {value!r}.")
        value = tracing.array(value)
        if value.dtype == bool:
            raise TypeError(
                f"`{name}` returned a comparison. Return the difference: for a "
                f"{'==' if name == 'eq' else '>='} b, write a - b."
            )
        if jnp.iscomplexobj(value):
            raise TypeError(f"`{name}` must be real. Return its real and imaginary parts.")
        return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)

    return jax.tree.map(leaf, output)


def trace(
    fun: Callable, start: Start, args: Any, given: Mapping[str, Any]
) -> tuple[tuple[Traced, str, Traced], tracing.RebuildAux]:
    """The fields of the objective that `fun` and the options `eq` and `ineq` describe."""
    plain, rebuild_aux = smooth.trace(fun, start, args, given)
    sides = {name: given.get(name) for name in ("eq", "ineq")}
    for name, side in sides.items():
        if side is not None and not callable(side):
            raise TypeError(
                f"`{name}` must be one function of x, not {type(side).__name__}. It may return "
                "several constraints, as an array or a pytree."
            )

    def outputs(x: Any, *args: Any) -> tuple[Any, None]:
        values = (None if f is None else _checked(name, f(x, *args)) for name, f in sides.items())
        return tuple(values), None

    constraints, _ = tracing.trace(outputs, start, args, "A constraint")
    constraints = dataclasses.replace(constraints, arguments=[])
    return (plain.function, plain.mode, constraints), rebuild_aux
