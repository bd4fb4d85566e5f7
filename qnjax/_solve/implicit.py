"""The derivative of a solution, from ∇f(x, θ) = 0 on the free variables. One rule for all solvers.

The loop runs on inputs that carry no tangents, and `attach` then gives its answer their effect.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from qnjax import _vectors as vec
from qnjax._curvature.base import Model
from qnjax._solve import linear
from qnjax._solve.objective import Objective, Point
from qnjax._solve.state import State
from qnjax._solve.status import Status
from qnjax._steps.box import Box
from qnjax._vectors import Scalar, Vector, each


def attach(
    objective: Objective,
    box: Box | None,
    point: Point,
    model: Model,
    state: State,
    status: Array,
    start: Any = None,
) -> Point:
    """`point`, as a function of the objective's data and of the bounds.

    `start` holds whatever else chose the path. A solution does not depend on it; the end of an
    unfinished solve does, so there the derivative must be NaN and not zero.
    """
    return _attached(objective, box, point, model, state, status, start)


@jax.custom_jvp
def _attached(objective: Objective, box: Box | None, point: Point, *others: Any) -> Point:
    return point


def _moving(tangents: Any) -> dict[int, Array]:
    """The leaves that are being differentiated, by position. The rest may have no derivative."""
    return {
        i: dot
        for i, dot in enumerate(jax.tree.leaves(tangents))
        if not isinstance(dot, SymbolicZero) and dot.dtype != jax.dtypes.float0
    }


def _change(function: Callable[[Any], Any], tree: Any, dots: dict[int, Array]) -> Any:
    """The change of `function(tree)` as some of the leaves move by `dots`."""
    leaves, treedef = vec.flatten(tree)

    def moved(data: dict[int, Array]) -> Any:
        return function(treedef.unflatten([data.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(moved, ({i: leaves[i] for i in dots},), (dots,))[1]


def _following_bounds(tangent: Box, g: Vector, free: Vector) -> Vector:
    """A held variable moves with its bound: the lower if g pushes it down."""

    def leaf(g: Array, free: Array, *dots: Any) -> Array:
        lower, upper = (0 if isinstance(dot, SymbolicZero) else dot for dot in dots)
        return jnp.where(free, jnp.zeros_like(g), jnp.where(g >= 0, lower, upper))

    return each(leaf, g, free, *tangent)


def _on_free(operator: linear.Operator, free: Vector | None) -> linear.Operator:
    """The operator's block for the free variables, with the identity for the others."""
    if free is None:
        return operator
    return lambda v: each(jnp.where, free, operator(vec.masked(free, v)), v)


def _unless(solved: Array, tangents: Any, like: Scalar) -> Scalar:
    """Zero if `solved`, and otherwise a linear function of every one of `tangents`."""
    total = sum(jnp.sum(dot).real.astype(like.dtype) for dot in _moving(tangents).values())
    return jnp.where(solved, jnp.zeros_like(like), total)


def _rule(primals: tuple, tangents: tuple) -> tuple[Point, Point]:
    objective, box, _, model, state, status, _ = primals
    objective_dot, box_dot, _, model_dot, _, _, start_dot = tangents
    point = _attached(*primals)  # Not the bare point, so that higher derivatives use this rule too.
    x, dots = point.x, _moving(objective_dot)
    solved = (status == Status.CONVERGED.value) | (status == Status.PRECISION_LIMIT.value)

    with objective.second_derivatives():
        g_dot = _change(lambda f: f.gradient(x), objective, dots)
        hessian = objective.hessian_product(x)
    fun_dot = _change(lambda f: f.value(x)[0], objective, dots)

    # An unfinished solve holds no variable, so that its NaN reaches all of them.
    free = None if box is None else each(lambda f: f | ~solved, box.free(x, point.jac))
    b, held_dot = g_dot, vec.zeros_like(x)
    if _moving(box_dot):
        held_dot = _following_bounds(box_dot, point.jac, free)
        b, fun_dot = vec.add(b, 1, hessian(held_dot)), fun_dot + vec.dot(point.jac, held_dot)
    if _moving(path_dot := (box_dot, model_dot, start_dot)):
        stray = _unless(solved, path_dot, point.fun)
        b, fun_dot = each(lambda leaf: leaf + stray, b), fun_dot + stray

    curvature = model.load(state.curvature)
    x_dot = linear.solve(
        _on_free(hessian, free),
        vec.masked(free, vec.scale(-1, b)),
        _on_free(lambda v: model.precondition(curvature, v), free),
        solved,
        steps=state.nit,
    )
    jac_dot = vec.masked_by(~solved, x_dot)
    if free is not None:  # The gradient at a held variable is its multiplier, which does change.
        x_dot = each(jnp.where, free, x_dot, held_dot)
        jac_dot = each(jnp.where, free, jac_dot, vec.add(g_dot, 1, hessian(x_dot)))

    aux_dot = []
    if point.aux:
        both = _moving((objective_dot, x_dot))
        aux_dot = _change(lambda pair: Objective.value(*pair)[1], (objective, x), both)
    return point, Point(x_dot, linear.nan_unless(solved, fun_dot), jac_dot, aux_dot)


_attached.defjvp(_rule, symbolic_zeros=True)
