"""A scalar function with constraints, whose evaluation also works out the next trial."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from qnjax import _vectors as vec
from qnjax._domains.base import Domain
from qnjax._inputs import tracing
from qnjax._inputs.variables import Start
from qnjax._linear import probes
from qnjax._linear.kkt import Dense, Form, Linear
from qnjax._methods.constrained import functions
from qnjax._methods.constrained.functions import WithConstraints
from qnjax._methods.constrained.interior import check, iteration, state
from qnjax._methods.constrained.interior.check import Frame, Weights
from qnjax._methods.constrained.interior.iteration import Course, Request, Response
from qnjax._methods.constrained.interior.pairs import Ring, Secants
from qnjax._methods.constrained.interior.state import Iterate, Sample
from qnjax._methods.constrained.interior.tangents import Tangents, normal_solver
from qnjax._objectives import sparsity
from qnjax._objectives.base import is_traceable
from qnjax._parts import join
from qnjax._point import Duals, Point, Product
from qnjax._point import Request as Probe
from qnjax._vectors import Operator, Scalar, Vector, dot, each

# Up to the first number of variables the matrices are dense, and up to the second if they show no
# pattern. The third limits the entries of a dense Jacobian.
FEW, MOST_DENSE, MOST_ENTRIES = 32, 500, 10**7
MEMORY = 10  # Secant pairs, where JAX cannot differentiate the gradient.


class Barrier(WithConstraints[Response]):
    """Where x is a tuple, so is c: it has each array of `eq` and `ineq` that is not empty.

    With no such array, it has one inequality that always holds.
    """

    form: Form = eqx.field(static=True)
    memory: int = eqx.field(static=True)  # Of secant pairs, or 0 for the exact Hessian.
    curved: bool = eqx.field(static=True)  # Whether JAX has the constraints' second derivatives.

    @property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        shapes = (shape for shape, _ in self.constraints.output_types)
        return tuple(shape for shape in shapes if math.prod(shape)) or ((),)

    @property
    def is_sparse(self) -> bool:
        """Whether it has the exact Hessian in a sparse factor."""
        return not self.memory and self.form.is_sparse

    def _joined(self, arrays: list[Array]) -> Vector:
        return jnp.concatenate([a.ravel() for a in arrays]) if self.layout.flat else tuple(arrays)

    def c(self, x: Vector) -> Vector:
        dtype = vec.dtype(x)
        return self._joined(
            [a.astype(dtype) for a in self.arrays(x) if a.size] or [jnp.ones((), dtype)]
        )

    def _parts(self, rows: Vector) -> Vector:
        if isinstance(rows, tuple):
            return rows
        return ravel_pytree([jnp.zeros(shape, rows.dtype) for shape in self.shapes])[1](rows)

    def _equality(self, c: Vector) -> Vector:
        pairs = zip(self.are_equalities, self.constraints.output_types, strict=True)
        flags = [flag for flag, (shape, _) in pairs if math.prod(shape)] or [False]
        return self._joined(
            [jnp.full_like(a, flag, bool) for a, flag in zip(self._parts(c), flags, strict=True)]
        )

    def _trees(self, rows: Vector) -> tuple[Any, Any]:
        arrays, dtype = iter(self._parts(rows)), vec.dtype(rows)
        return self.constraints.outputs.unflatten(
            next(arrays) if math.prod(shape) else jnp.zeros(shape, dtype)
            for shape, _ in self.constraints.output_types
        )

    def _jacobian(self, x: Vector, form: Form) -> Linear:
        c, back = jax.vjp(self.c, x)

        def pull(w: Vector) -> Vector:
            return back(w)[0]

        if "custom_vjp_call" not in self.constraints.program.operations:
            return form.jacobian(jax.linearize(self.c, x)[1], pull, x, c)
        forth = jax.vjp(pull, vec.zeros_like(c))[1]  # Such a function has no forward rule.
        return form.jacobian(lambda v: forth(v)[0], pull, x, c)

    def known_hessian(self, x: Vector, weight: Scalar, y: Vector) -> Operator:
        """The product with the part of the Lagrangian's Hessian that no pairs stand for."""
        if not self.memory:
            return self.linearize(lambda x: self.lagrangian(x, (weight, y)).jac, x)
        if self.curved:
            return self.linearize(lambda x: vec.scale(-1, self.balanced(x, y)[1]), x)
        return vec.zeros_like

    def _linearized_at(self, now: Iterate) -> tuple[Linear, Linear]:
        hessian = self.known_hessian(now.x, now.weight, now.multipliers)

        def product(v: Vector) -> Vector:  # A norm has no second derivative at 0, say.
            return each(lambda a: jnp.where(jnp.isfinite(a), a, 0), hessian(v))

        return self._jacobian(now.x, self.form), self.form.hessian(product, now.x)

    def __call__(self, request: Request) -> Response:
        (now, ring), box = request
        new = Sample(self.smooth(request.x), self.c(request.x))
        gradient = vec.masked_by(~now.restoring, new.point.jac)
        if now.pairs is not None and not self.curved:
            gradient = vec.subtract(gradient, self.balanced(request.x, now.pairs.multipliers)[1])
        now = now._replace(fixed=join(each(jnp.equal, box.lower, box.upper), self._equality(new.c)))
        return iteration.respond(
            Request(Course(now, ring), box), new, gradient, self.form, self._linearized_at, self.eps
        )

    def blank(self, x: Vector) -> Response:
        at = Sample(self.blank_point(x), vec.zeros_like(self.c(x)))
        secants = ring = None
        if self.memory:
            zeros, ring = at.point.jac, Ring.blank(x, self.memory)
            secants = Secants(zeros, ring.stored, None if self.curved else at.c, zeros)
        return Response(Course(state.blank(at, secants), ring), jnp.bool(False))

    # For the check.

    def lagrangian(self, x: Vector, multipliers: Any) -> Point:
        if not isinstance(multipliers, Weights):
            return super().lagrangian(x, multipliers)
        c, (weight, y, penalty) = self.c(x), multipliers
        broken = each(lambda e, c: jnp.where(e | (c < 0), c, 0), self._equality(c), c)
        forces = vec.times(penalty, broken)
        point = super().lagrangian(x, (weight, vec.subtract(y, forces)))
        return point._replace(fun=point.fun - dot(forces, broken) / 2)

    def _tangents(self, x: Vector, active: Vector, lengths: Vector, *rest: Array) -> Tangents:
        objective, at, lengths = lax.stop_gradient((self, x, lengths))
        solve = normal_solver(self.form, objective._jacobian(at, self.form), active, lengths)
        free = each(lambda u: u > 0, lengths)
        return Tangents(self._jacobian(x, Form()), active, free, lengths, solve, *rest)

    def _across(self, frame: Frame) -> Operator:
        one = jnp.ones((), vec.dtype(frame.x))
        return self._tangents(frame.x, frame.active, frame.lengths, one, one > 0).normal_part

    def aimed(self, request: Probe) -> Vector:
        frame = request.multipliers
        move = frame.scaled(vec.subtract(request.x, frame.x))
        return frame.reached(vec.subtract(move, self._across(frame)(move)))

    def second_order(self, request: Probe) -> Product:
        if not isinstance(frame := request.multipliers, Frame):
            return super().second_order(request)
        return check.projected(request, super().second_order, self._across(frame))

    # At a solution.

    def face(self, solution: Point, duals: Duals | None, domain: Domain, solved: Array) -> Tangents:
        assert duals is not None
        x, (multipliers, bound_multipliers, _, lengths) = solution.x, duals
        active = each(lambda e, m: solved & (e | (m > 0)), self._equality(multipliers), multipliers)
        free = domain.free(solution._replace(jac=bound_multipliers))
        S = each(lambda f, u: jnp.where(solved, f * u, 1), free, lengths)
        hessian = self.linearize(lambda x: self.lagrangian_gradient(x, duals), x)
        z = probes.noise(S)
        image = vec.times(S, hessian(vec.times(S, z)))
        curvature = lax.stop_gradient(vec.norm(image) / vec.norm(z))
        return self._tangents(x, active, S, jnp.where(curvature > 0, curvature, 1), solved)


def _by_jacobian(objective: Barrier, x: Array, v: Array) -> Array:
    """A last row of one entry keeps the pattern from being empty, or all long rows."""
    at, along = (objective.layout.join(objective.layout.parts(a)) for a in (x, v))
    return jnp.append(ravel_pytree(objective._jacobian(at, Form()).push(along))[0], v[0])


def _by_hessian(objective: Barrier, x: Array, v: Array) -> Array:
    at, along = (objective.layout.join(objective.layout.parts(a)) for a in (x, v))
    return v + ravel_pytree(objective.known_hessian(at, x[0], objective.c(at))(along))[0]


def _form(objective: Barrier, start: Start) -> Form:
    n, m = start.layout.size, sum(map(math.prod, objective.shapes))
    dense = start.layout.flat and n * m <= MOST_ENTRIES
    if dense and n <= FEW:
        return Dense()
    from qnjax._linear.sparse.kkt import Sparse
    from qnjax._linear.sparse.structure import MOST_LONG, Structure

    jacobian = hessian = None
    # With few rows, conjugate gradients on the multipliers end as soon as a factor would.
    pays = m > MOST_LONG or not objective.memory
    pays &= "constraints" not in objective.hosts
    if pays and sparsity.can_factor(objective, start.leaves):
        jacobian = sparsity.find(_by_jacobian, objective)
    if jacobian:
        hessian = sparsity.find(_by_hessian, objective)
    if dense and n <= MOST_DENSE and not hessian:
        return Dense()
    if jacobian is None:
        return Form()
    forms = (Sparse(jacobian.plan(Structure.without_last_row), own) for own in (hessian, None))
    return next((form for form in forms if form.is_affordable), Form())


def trace(
    fun: Callable, start: Start, args: Any, given: Mapping[str, Any], memory: int = 0
) -> tuple[Barrier, tracing.RebuildAux]:
    """The objective that `fun` and the options `eq` and `ineq` describe.

    With no `memory` it has the exact Hessian, if JAX can give that.
    """
    parts, rebuild_aux = functions.trace(fun, start, args, given)
    objective = Barrier(*parts, Form(), memory, curved=True)
    x = jax.eval_shape(start.layout.pack, start.leaves)
    saved = getattr(getattr(given.get("state"), "curvature", None), "multipliers", None)
    own = objective.shapes if isinstance(x, tuple) else ((sum(map(math.prod, objective.shapes)),),)
    if saved is not None and (shapes := tuple(map(jnp.shape, jax.tree.leaves(saved)))) != own:
        raise ValueError(
            f"`{'warm_start' if 'warm_start' in given else 'state'}` has multipliers for "
            f"constraints of shapes {shapes}, but `eq` and `ineq` return {own}."
        )
    if not objective.has_hessian(x):
        objective = dataclasses.replace(objective, memory=memory or MEMORY)
        curved = is_traceable(lambda f, x: f.known_hessian(x, 0, f.c(x))(x), objective, x)
        curved &= "constraints" not in objective.hosts
        objective = dataclasses.replace(objective, curved=curved)
    return dataclasses.replace(objective, form=_form(objective, start)), rebuild_aux
