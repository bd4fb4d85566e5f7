"""Derived quantities and constraints, as further variables of a profile.

Each is a variable u that is linked to the parameters by u = h(x). The u of a derived quantity has
no bounds, that of an equality stays at 0, and that of an inequality is a slack, at least 0. The
search works on z = (x, u), and so holds a derived quantity as it does a parameter. Each trial is
first projected onto the links, and f there is modelled by its Lagrangian, as in Rosen's gradient
projection (1961).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._drivers.eager.outline import replaced
from qnjax._fitting.uncertainty.conjugate import as_squares, inverse_factor, solve
from qnjax._fitting.uncertainty.derived import as_rows, jacobian
from qnjax._fitting.uncertainty.profile import Quadratic, Search
from qnjax._methods.least_squares.rows import ULPS
from qnjax._vectors import Matrix, Scalar, divide, matmul

# A projection takes this many of Newton's steps, and as many again that may leave the bounds.
STEPS = 8


class Hessians(NamedTuple):
    """Those that come from the host. Any other is `None`, and JAX computes it."""

    function: Matrix | None = None
    constraints: Array | None = None  # One matrix for each.


def functions(objective: Any) -> list[Any]:
    """Those that give h. They borrow the arguments of the objective's function."""
    every = objective.derived, objective.constraints
    return [replaced(f, arguments=objective.function.arguments) for f in every if f is not None]


def values(objective: Any, x: Array) -> Array:
    """h(x): the derived quantities, the equalities, and then the inequalities."""
    return jnp.asarray(as_rows(jax.tree.leaves([f(x)[0] for f in functions(objective)])), x.dtype)


def slopes(objective: Any, x: Array) -> Matrix:
    return jacobian(lambda x: values(objective, x), x)


def bounds(objective: Any, result: Any, h: Array) -> tuple[Array, Any, Any]:
    """u at the solution, with its lower and its upper bounds."""
    eq, ineq = _multipliers(result, h) if objective.constraints else (h[:0], h[:0])
    counts = len(h) - len(eq) - len(ineq), len(eq), len(ineq)
    lower, upper = np.array([[-np.inf, 0, 0], [np.inf, 0, np.inf]], h.dtype).repeat(counts, axis=1)
    binding = jnp.pad(ineq > 0, (len(h) - len(ineq), 0))
    return jnp.where(binding, 0, jnp.clip(h, lower, upper)), lower, upper


def _multipliers(result: Any, like: Array) -> list[Array]:
    return [as_rows([like[:0], *jax.tree.leaves(side)]) for side in result.multipliers[:2]]


def _curvature(objective: Any, x: Array, multipliers: Array, hessians: Hessians) -> Matrix:
    """Of `multipliers`·h."""
    found = jacobian(lambda x: matmul(multipliers, slopes(objective, x)), x)
    if hessians.constraints is None:
        return found
    return found + jnp.tensordot(multipliers[-len(hessians.constraints) :], hessians.constraints, 1)


def at_solution(objective: Any, result: Any, hessians: Hessians) -> tuple[Matrix, Matrix]:
    """The constraints' part of the Hessian, and their Jacobian, zero where they do not bind."""
    x = objective.layout.pack(result.x)
    eq, ineq = _multipliers(result, x)
    binding = jnp.pad(ineq > 0, (len(eq), 0), constant_values=True)
    H = _curvature(objective, x, jnp.concatenate([eq, ineq]), hessians)
    return H, jnp.where(binding[:, None], slopes(objective, x), 0)


class _Linearized(NamedTuple):
    """The links in the search's units. One that is neither held nor on a bound counts as zero."""

    z: Array  # There, u has followed h.
    units: Array
    miss: Array  # h − u.
    A: Matrix  # Its Jacobian.
    interior: Array  # The variables that are neither held nor on a bound.


def _linearized(objective: Any, search: Search, z: Array) -> _Linearized:
    n = objective.layout.size
    h = values(objective, z[:n])
    followed = jnp.clip(jnp.concatenate([z[:n], h]), search.lower, search.upper)
    z = jnp.where(search.held | search.on_bound(z), z, followed)
    interior = ~(search.held | search.on_bound(z))
    units, active = search.units(z), ~interior[n:]
    A = jnp.hstack([slopes(objective, z[:n]), -jnp.eye(len(h), dtype=z.dtype)])
    A = jnp.where(active[:, None], A * units / units[n:, None], 0)
    return _Linearized(z, units, jnp.where(active, h - z[n:], 0) / units[n:], A, interior)


def project(objective: Any, search: Search, z: Array, count: Array) -> tuple[Array, Array, Array]:
    """One step toward the links: the next z and `count`, and whether z has already met them."""
    z, units, miss, A, interior = _linearized(objective, search, z)
    is_parameter = np.arange(len(z)) < objective.layout.size
    moving = interior | (count >= STEPS) & is_parameter & ~search.held
    B, eps = jnp.where(moving, A, 0), objective.eps
    met = jnp.all(abs(miss) <= eps**0.5 + ULPS * eps * matmul(abs(A), abs(z / units)))
    step = units * matmul(solve(inverse_factor(B), miss), B)
    return jnp.where(met, z, jnp.clip(z - step, search.lower, search.upper)), count + 1, met


def balanced(objective: Any, search: Search, z: Array, gradient: Array) -> tuple[Array, Array]:
    """The multipliers that best cancel the gradient of f, and the Lagrangian's gradient by z."""
    _, units, miss, A, interior = _linearized(objective, search, z)
    g, B = jnp.pad(gradient, (0, len(miss))) * units, jnp.where(interior, A, 0)
    multipliers = solve(inverse_factor(B), matmul(B, jnp.where(interior, g, 0)))
    return multipliers / units[len(gradient) :], (g - matmul(multipliers, A)) / units


def lagrangian(objective: Any, z: Array, fun: Scalar, multipliers: Array) -> Scalar:
    n = objective.layout.size
    miss = values(objective, z[:n]) - z[n:]
    return fun - jnp.sum(jnp.where(multipliers == 0, 0, multipliers * miss))


def extended(
    objective: Any, search: Search, z: Array, plain: Quadratic, hessians: Hessians
) -> Quadratic:
    """The model by z, from the `plain` one by x. A stiff penalty keeps its steps on the links."""
    (_, units, miss, A, _), n = _linearized(objective, search, z), objective.layout.size
    multipliers, gradient = balanced(objective, search, z, plain.gradient)
    normals = divide(A, jnp.sum(A**2, axis=1, keepdims=True))[:, :n] * units[:n]
    stiffness = jnp.maximum(abs(jax.vmap(plain.curvature)(normals)), search.rise)
    penalty = (A / units).T * jnp.sqrt(stiffness * objective.eps ** (-1 / 3))
    rows, signs = plain.rows, plain.signs
    if objective.needs_hessian:
        more = as_squares(-_curvature(objective, z[:n], multipliers, hessians))
        rows, signs = map(jnp.hstack, zip((rows, signs), more, strict=True))
    rows = jnp.hstack([jnp.pad(rows, ((0, len(miss)), (0, 0))), penalty])
    fun = lagrangian(objective, z, plain.fun, multipliers)
    return Quadratic(fun, gradient, rows, jnp.append(signs, jnp.ones_like(miss)), plain.noise)
