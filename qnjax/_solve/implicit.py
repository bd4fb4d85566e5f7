"""The derivative of a solution, from ∇f(x, θ) = 0 on the free variables. One rule for all solvers.

The loop runs on inputs that carry no tangents, and `attach` then gives its answer their effect.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from qnjax import _vectors as vec
from qnjax._curvature.base import Model
from qnjax._solve import linear
from qnjax._solve.objective import Objective, Point
from qnjax._solve.state import State
from qnjax._solve.status import Status
from qnjax._steps.box import Box
from qnjax._vectors import Vector, each


@jax.custom_jvp
def attach(
    objective: Objective, box: Box | None, point: Point, model: Model, state: State, status: Array
) -> Point:
    """`point`, as a function of the objective's data and of the bounds."""
    return point


def _instantiated(tangent: Any) -> Any:
    if not isinstance(tangent, SymbolicZero):
        return tangent
    return (np if tangent.dtype == jax.dtypes.float0 else jnp).zeros(tangent.shape, tangent.dtype)


def _following_bounds(box: Box, tangent: Box, point: Point) -> Vector:
    """A held variable moves with its bound: the lower if g pushes it down."""
    lower, upper = each(_instantiated, tangent)
    moves = each(lambda g, a, b: jnp.where(g >= 0, a, b), point.jac, lower, upper)
    return vec.masked(each(jnp.logical_not, box.free(point.x, point.jac)), moves)


def _attach_jvp(primals: tuple, tangents: tuple) -> tuple[Point, Point]:
    objective, box, _, model, state, status = primals
    point = attach(*primals)  # Not the bare point, so that higher derivatives use this rule too.
    solved = (status == Status.CONVERGED) | (status == Status.PRECISION_LIMIT)

    # Only the data that is being differentiated is perturbed: the rest may have no derivative.
    leaves, treedef = jax.tree.flatten(objective)
    dots = {
        i: dot
        for i, dot in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(dot, SymbolicZero) and dot.dtype != jax.dtypes.float0
    }
    data = {i: leaves[i] for i in dots}

    def perturbed(data: dict[int, Any]) -> Objective:
        return treedef.unflatten([data.get(i, leaf) for i, leaf in enumerate(leaves)])

    fun_dot = jax.jvp(lambda data: perturbed(data).value(point.x)[0], (data,), (dots,))[1]
    g_dot = jax.jvp(lambda data: perturbed(data).gradient(point.x), (data,), (dots,))[1]

    hessian, free = objective.hessian_product(point.x), None
    if box is not None:
        free, held_dot = box.free(point.x, point.jac), _following_bounds(box, tangents[1], point)
        fun_dot += vec.dot(point.jac, held_dot)

    def on_free(operator: linear.Operator) -> linear.Operator:
        if free is None:
            return operator
        return lambda v: each(jnp.where, free, operator(vec.masked(free, v)), v)

    def precondition(v: Vector) -> Vector:
        return model.precondition(state.curvature, v)

    b = g_dot if box is None else vec.add(g_dot, 1, hessian(held_dot))
    b = vec.masked(free, vec.scale(-1, b))
    most = jnp.maximum(min(20 * vec.size(b), 20_000), 10 * state.nit)
    x_dot = linear.solve(on_free(hessian), b, on_free(precondition), solved, most)
    x_dot = x_dot if box is None else each(jnp.where, free, x_dot, held_dot)

    aux_dot = []
    if point.aux:
        aux_dot = jax.jvp(lambda x, d: perturbed(d).value(x)[1], (point.x, data), (x_dot, dots))[1]
    jac_dot = vec.zeros_like(point.x)
    if free is not None:  # The gradient at a held variable is its multiplier, which does change.
        jac_dot = vec.masked(each(jnp.logical_not, free), vec.add(g_dot, 1, hessian(x_dot)))
    return point, Point(x_dot, linear.nan_unless(solved, fun_dot), jac_dot, aux_dot)


attach.defjvp(_attach_jvp, symbolic_zeros=True)
