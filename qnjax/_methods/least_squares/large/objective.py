"""Residuals whose Jacobian is an operator.

Products with it need the function, so the next step is part of the evaluation: from the trial if
that is accepted, and else from the current point again.
"""

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from qnjax import _roundoff as roundoff
from qnjax import _vectors as vec
from qnjax._branches import only_if
from qnjax._domains.base import Domain
from qnjax._linear import normal, probes
from qnjax._linear.normal import Gram, Solution, System
from qnjax._methods.least_squares.large import damping, steps
from qnjax._methods.least_squares.large.damping import Expectation
from qnjax._methods.least_squares.large.steps import Step
from qnjax._methods.least_squares.losses import Terms
from qnjax._methods.least_squares.objective import Squares
from qnjax._methods.least_squares.rows import ULPS, underflows
from qnjax._objectives.base import Objective
from qnjax._point import Duals, Point
from qnjax._vectors import Operator, Scalar, Vector, divide, each
from qnjax._verdict.evidence import negligible_gain

if TYPE_CHECKING:
    from qnjax._linear.sparse.structure import Structure

# Up to this many variables the result keeps a sparse Jacobian, from which it can give `hess_inv`.
WITH_INVERSE = 4096


class Request(NamedTuple):
    x: Vector
    current: Vector
    expected: Expectation
    wants_step: Array
    measured: Array  # A null vector has been sought near here.
    insists: Array  # One is to be sought whatever the step gains.
    domain: Domain
    scales: Vector
    longest_columns: Vector
    stubborn: Array


class Evaluation(NamedTuple):
    point: Point  # The trial if it is accepted, and else the current point.
    trial_value: Scalar  # As in `Expectation`.
    step: Step  # Zero if it was not wanted.


def product(objective: "LargeSquares", x: Array, v: Array) -> Array:
    """Jv before any loss, for a flat x."""
    return objective.products(x)[0](v)


class LargeSquares(Squares):
    structure: "Structure | None" = eqx.field(static=True, default=None)  # `None` for products.
    user_pattern: bool = eqx.field(static=True, default=False)  # Then a wrong one is an error.

    def _blended(self, output: Any, share: Scalar | None) -> Terms:
        """The terms of the loss, whose matrix has this share of its excess curvature."""
        terms = self.terms(output)
        if terms.weights is None or share is None:
            return terms
        exact: Any = self.terms(output, exact=True).weights
        weights = vec.root(share * terms.weights**2 + (1 - share) * exact**2)
        return Terms(terms.fun, terms.r * divide(terms.weights, weights), weights)

    def products(self, x: Vector) -> tuple[Operator, Operator, Any, list[Array]]:
        """Products with J and Jᵀ before any loss, the function's output, and the user's `aux`."""
        if "custom_vjp_call" in self.function.program.operations:  # It has no forward rule.
            like, pull, (output, aux) = jax.vjp(self.evaluated, x, has_aux=True)
            return _first(jax.linear_transpose(_first(pull), like)), _first(pull), output, aux
        _, push, (output, aux) = jax.linearize(self.evaluated, x, has_aux=True)
        return push, _first(jax.linear_transpose(push, x)), output, aux

    def _operators(
        self, x: Vector, share: Scalar | None = None
    ) -> tuple[Terms, Operator, Operator, Any, list[Array]]:
        """The terms of the loss, and `products` with the weighted Jacobian."""
        push, pull, output, aux = self.products(x)
        terms = self._blended(output, share)
        w = 1 if terms.weights is None else terms.weights
        return terms, lambda v: w * push(v), lambda u: pull(w * u), output, aux

    def _gram(self, J: Operator, transpose: Operator, r: Array, x: Vector, sizes: Vector) -> Gram:
        """x holds the lengths of the variables, and `sizes` the same with their scales at zero."""
        if self.structure is not None:
            from qnjax._linear.sparse.normal import gram

            return gram(self.structure, J, transpose, x, sizes)
        images = (jnp.abs(J(vec.times(x, probes.noise(x, k)))) for k in range(probes.COUNT))
        return Gram(normal.estimated_columns(transpose, r), functools.reduce(jnp.maximum, images))

    def _value_beyond(self, output: Any, margins: Array) -> Scalar:
        r, squares = self.parts(output)
        kept = divide(steps.beyond(vec.root(squares), margins), vec.root(squares))
        return self.loss(kept * r, kept**2 * squares).fun

    def _step(self, request: Request, point: Point, operators: tuple, weight: Scalar) -> Step:
        (x, f, *_), (terms, push, pull, output, _) = point, operators
        domain, eps, r = request.domain, self.eps, terms.r
        face = domain.face(point, jnp.bool(True)) if domain.curved else None

        def J(v: Vector) -> Array:
            return push(face.expand(domain.tangent(x, v)) if face else v)

        def transpose(u: Array) -> Vector:
            return domain.tangent(x, face.reduce(pull(u))) if face else pull(u)

        lengths = each(jnp.abs, domain.sizes(x))
        gram = self._gram(J, transpose, r, lengths, steps.sizes(domain, x, request.scales))
        # A variable at zero gets the move that would explain a typical residual.
        spread = vec.root(2 * f / self.size)
        guess = each(lambda c, a: jnp.maximum(divide(spread, c), a), gram.columns, lengths)
        scales = each(lambda u, guess: jnp.where(u > 0, u, guess), request.scales, guess)
        sizes, margins = steps.sizes(domain, x, scales), ULPS * eps * gram.terms
        unweighted = margins if terms.weights is None else divide(margins, terms.weights)
        value, real = self._value_beyond(output, unweighted), steps.beyond(r, margins)
        round_off = roundoff.noise(value, eps) + vec.largest(real) * vec.norm(
            divide(real, vec.largest(real)) * margins
        )
        whole_round_off = round_off + vec.dot(margins, margins)

        # Damping also holds a variable to its size, and to its longest column so far (Moré, 1978).
        held = each(lambda a, c: jnp.maximum(spread / a, c), sizes, request.longest_columns)
        negligible = negligible_gain(f, eps)
        seeks = ~request.measured & (weight <= normal.least_damping(eps))
        seeks_null = jnp.where(request.insists, jnp.inf, negligible + whole_round_off)
        system = System(
            b=vec.scale(-1, domain.gradient(point) if face else point.jac),
            free=domain.free(point),
            damping=weight,
            extra=vec.masked_by(weight > normal.least_damping(eps), held),
            before=request.expected.promised,
            negligible=negligible,
            round_off=whole_round_off,
            seeks_null=jnp.where(seeks, seeks_null, -jnp.inf),
            stubborn=request.stubborn,
        )

        def solve(system: System) -> Solution:
            return normal.solve(J, transpose, lambda v: domain.tangent(x, v), gram, system, eps)

        found, reached = steps.choose(solve, system, lambda v: transpose(J(v)), domain, x, sizes)
        s, whole = domain.displacement(x, reached) if domain.bounded else found.z, J(found.z)
        image, scaled = J(s) if domain.bounded else whole, vec.times(gram.columns, s)
        after, squares = steps.beyond(r + image, margins), vec.dot(image, image)
        promised = vec.dot(real - after, real + after) / 2
        # What lies beyond the margins may rise in a good step, as what lies within them falls.
        descends = vec.dot(system.b, s) - squares / 2 > -whole_round_off
        curvature = divide(squares, vec.dot(scaled, scaled) + vec.norm(vec.times(held, s)) ** 2)
        # The damping has left this much of the gain unseen in the residuals.
        unseen = jnp.maximum(vec.dot(system.b, found.z) - vec.dot(whole, whole), 0)
        unseen = jnp.where(unseen > whole_round_off, unseen, 0)
        return Step(
            solution=found,
            gain=(jnp.sum(steps.beyond(whole, margins) ** 2) + unseen) / 2,
            x=reached,
            columns=gram.columns,
            scales=scales,
            round_off=round_off,
            underflows=underflows(f, vec.norm(gram.terms), eps) & jnp.any(r != 0) | self.underflows,
            wrong_pattern=jnp.asarray(self.user_pattern and gram.wrong_pattern),
            value=value,
            margins=unweighted,
            slack=round_off + jnp.where(descends, 2 * jnp.maximum(-promised, 0), 0),
            promised=promised,
            curvature=curvature * jnp.maximum(vec.largest(each(divide, s, sizes)), 1),
        )

    def __call__(self, request: Request) -> Evaluation:  # type: ignore[override]
        value = self._value_beyond(self.function(request.x)[0][0], request.expected.margins)
        accepted, weight, share = damping.judge(request.expected, value, self.eps)
        x = vec.select(accepted, request.x, request.current)
        terms, _, transpose, _, aux = operators = self._operators(x, share)
        point = Point(x, terms.fun, transpose(terms.r), aux)
        unsolved = steps.blank(x, terms.r)._replace(round_off=jnp.full_like(value, jnp.inf))
        step = only_if(
            request.wants_step & vec.finite((point.fun, point.jac)),
            lambda: self._step(request, point, operators, weight),
            unsolved,
        )
        return Evaluation(point, value, step)

    alone = Objective.alone  # type: ignore[assignment]  # Nothing is left to reduce.

    def blank(self, x: Vector) -> Evaluation:  # type: ignore[override]
        point = self.blank_point(x)
        residuals = jax.eval_shape(lambda: self.evaluated(x))[0]
        return Evaluation(point, point.fun, steps.blank(x, residuals))

    def preconditioner(self, x: Vector) -> Operator | None:
        fixed, x = lax.stop_gradient((self, x))
        terms, J, transpose, *_ = fixed._operators(x)
        lengths = each(jnp.abs, x)
        gram = fixed._gram(J, transpose, terms.r, lengths, steps.sizes(Domain(), x, lengths))
        if gram.inverse is None:
            return None
        M = normal.preconditioner(gram, None, each(lambda c: self.eps**0.75 * c**2, gram.columns))
        usable = jnp.asarray(gram.usable)
        return lambda b: each(lambda z, b, c: jnp.where(c > 0, z, b), M(usable, b), b, gram.columns)

    def fields(self, solution: Point, duals: Duals | None) -> dict[str, Any]:
        fields, structure = super().fields(solution, duals), self.structure
        if structure is None or self.layout.size > WITH_INVERSE:
            return fields | {"_jacobian": None}
        fixed, x = lax.stop_gradient((self, solution.x))
        (flat, unravel), (terms, J, transpose, *_) = ravel_pytree(x), fixed._operators(x)
        sums = structure.compressed(lambda v: J(unravel(v)), flat)
        wrong = structure.misses_entries(sums, lambda v: J(unravel(v)), jnp.ones_like(flat))
        sums = jnp.where(wrong, jnp.nan, sums)
        if not len(structure.long):
            return fields | {"_jacobian": Compressed(sums, structure)}
        rows = structure.long_rows(lambda u: ravel_pytree(transpose(u))[0], terms.r)
        return fields | {"_jacobian": Compressed((sums, rows), structure)}


class Compressed(eqx.Module):
    sums: Any  # With the long rows of the Jacobian, as a pair, if it has any.
    structure: "Structure" = eqx.field(static=True)


def _first(function: Any) -> Operator:
    return lambda v: function(v)[0]
