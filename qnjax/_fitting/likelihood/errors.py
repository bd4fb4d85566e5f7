"""The covariance of maximum-likelihood estimates, from the Hessian."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from qnjax import _roundoff as roundoff
from qnjax._api.covariance import has_hessian
from qnjax._fitting import errors
from qnjax._fitting.errors import Solved
from qnjax._fitting.likelihood.objective import Likelihood
from qnjax._fitting.uncertainty import links, sandwich
from qnjax._fitting.uncertainty.conjugate import inverse_factor, solve
from qnjax._hessian import directions
from qnjax._hessian.base import MARGIN, SHARE, Model
from qnjax._linear.triangles import DEPENDENT
from qnjax._point import Request
from qnjax._reports.result import Result
from qnjax._vectors import Matrix, divide, masked, matmul, matrix_of, outer, root
from qnjax._verdict.evidence import negligible_gain

# Where the solve has found a flat direction, the gradient that it left gives that one a curvature
# of up to ε to this power. A Hessian that is formed at one point cannot tell it from a real one.
LEFT_BY_THE_SOLVE = 1 / 3
# Over one standard error the likelihood rises by a half, and by at least this on one side.
LEAST_RISE = 0.05
# A parameter that has run off along a level tail still has a little curvature. It is undetermined
# if the solve says so, and its error is this many times its size.
RUNAWAY = 3


def _along(H: Matrix, binding: Matrix, kept: Array, units: Array) -> tuple[Matrix, Matrix, Array]:
    """The Hessian of the variables that are `kept`, along the constraints.

    It has a curvature of 1 across them. Also returns the map from its variables to the moves of x,
    and the number of directions that the constraints take.
    """
    H, identity = jnp.where(outer(kept, kept), H, 0), jnp.eye(len(H), dtype=H.dtype)
    scale = lax.stop_gradient(divide(1, root(jnp.abs(jnp.diagonal(H))), units))
    rows = jnp.where(kept, binding, 0) * scale
    normals = inverse_factor(rows)
    across = matmul(rows.T, solve(normals, rows))
    pinned = 1 - jnp.diagonal(across) <= DEPENDENT * jnp.finfo(H.dtype).eps
    moves = jnp.where(pinned, 0, (identity - across) * scale)
    taken = jnp.sum(normals.any(axis=1), dtype=jnp.int32)
    return matmul(moves, matmul(H, moves.T)) + across, moves, taken


def _measured(
    objective: Likelihood, result: Result, H: Matrix | None, kept: Array
) -> tuple[Matrix, Array]:
    """Conjugate directions with a curvature of 1, or zeros, and the variables of all others."""
    x, eps, units = objective.layout.pack(result.x), objective.eps, result.state.units
    project, sizes = objective.domain.fitted(x, objective.layout).project, jnp.abs(units)
    negligible = negligible_gain(jnp.abs(result.fun), eps)
    model = Model(
        x, masked(kept, result.state.jac), jnp.maximum(jnp.abs(x), sizes), negligible, eps
    )
    if H is not None:
        error = (
            DEPENDENT * eps + objective.hessian_error + (units <= 0).any() * eps**LEFT_BY_THE_SOLVE
        )
        sizes = divide(1, root(jnp.abs(jnp.diagonal(H))), 1)
        model = model._replace(g=0 * x, sizes=sizes, eps=root(error.astype(x.dtype) / MARGIN))

    def product(s: Array, v: Array) -> Array:
        if H is not None:
            return masked(kept, matmul(H, v))
        return masked(kept, objective.second_order(Request(project(x + s), v)).image)

    def rise(d: Array) -> Array:
        values = lax.map(lambda s: objective.value(project(x + s))[0], jnp.stack([d, -d]))
        return jnp.max(jnp.where(jnp.isfinite(values), values, -jnp.inf)) - result.fun

    found = directions.measure(product, directions.axes(masked(kept, model.sizes)), model)
    curved = found.signs > 0
    if H is None:  # A formula that cancels has second derivatives that f does not bear out.
        rises = lax.map(rise, found.rows) + roundoff.noise(result.fun, eps)
        curved &= (rises > LEAST_RISE) | (rises == -jnp.inf)
    effects = jnp.abs(found.rows) * divide(
        1, model.sizes * (found.diagonal == 0), root(found.diagonal)
    )
    members = ~curved[:, None] & (effects > SHARE * jnp.max(effects, axis=1, keepdims=True))
    return jnp.where(curved[:, None], found.rows, 0), members.any(axis=0)


def _factor(rows: Matrix, A: Callable[[Array], Array]) -> Matrix:
    """W, such that WᵀW is the inverse Hessian. Unlike the rows, it can be differentiated."""
    identity = directions.axes(rows.any(axis=1).astype(rows.dtype))
    E = matrix_of(lambda w: matmul(rows, A(matmul(w, rows))), rows[0]) - identity
    return matmul(identity - E / 2 + 3 * matmul(E, E) / 8, rows)  # The series of (I + E)^(−1/2).


def with_errors(objective: Likelihood, result: Result, hessians: links.Hessians) -> Solved:
    """A parameter at a bound counts as if there were none, if f is curved upward there.

    If it is not, that parameter has no error, and the others have theirs with it held. With
    constraints, the Hessian is the Lagrangian's.
    """
    layout = objective.layout
    x, units = layout.pack(result.x), jnp.abs(result.state.units)
    H: Any = hessians.function
    binding = x[None][:0]
    if H is None and (objective.constraints or not has_hessian(objective)):
        H = objective.hessian(x)
    if objective.constraints:
        curvature, binding = links.at_solution(objective, result, hessians)
        H -= curvature
    at_bound, flagged = errors.at_bound(objective.domain, x, layout), ~(result.state.units > 0)
    fixed = lax.stop_gradient((objective, result, H, binding))

    def attempt(carry: tuple) -> tuple:
        objective, result, H, binding = fixed
        kept = ~at_bound | (carry[0] == 0)
        # A constraint lends no curvature to a parameter at its bound.
        if H is not None:
            kept &= ~at_bound | (jnp.diagonal(H) != 0)
            H = _along(H, binding, kept, lax.stop_gradient(units))[0]
        return carry[0] + 1, kept, *_measured(objective, result, H, kept)

    def again(carry: tuple) -> Array:
        count, _, rows, undetermined = carry
        spoilt = (at_bound & (undetermined | ~rows.any(axis=0))).any()
        return (count == 0) | (count == 1) & spoilt

    blank = jnp.int32(0), at_bound, directions.axes(jnp.zeros_like(x)), at_bound
    _, kept, rows, undetermined = lax.while_loop(again, attempt, blank)
    taken: Any = 0
    if H is None:
        A = objective.linearize(objective.gradient, x)
        W = _factor(rows, lambda v: masked(kept, A(v)))
    else:
        along, moves, taken = _along(H, binding, kept, units)
        W = matmul(_factor(rows, lambda v: matmul(along, v)), moves)
    sizes = sandwich.lengths(W.T)
    ran_away = flagged & (sizes > RUNAWAY * jnp.maximum(jnp.abs(x), units))
    determined = kept & ~undetermined & ~ran_away & errors.has_errors(result)
    determined &= jnp.isfinite(W).all()
    rank = jnp.sum(rows.any(axis=1) | ~kept, dtype=jnp.int32) - taken
    found = errors.among(determined, matmul(W.T, W), sizes)
    solved = Solved(result, *found, rank, at_bound, jnp.ones((), x.dtype))
    if not objective.sandwich:
        return solved
    return sandwich.from_scores(solved, W, jnp.where(kept[:, None], objective.scores(x), 0))
