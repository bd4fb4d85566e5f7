"""Several starts for one problem: where they lie, and which of their solves is the best."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from qnjax._domains.base import Domain
from qnjax._reports.state import State
from qnjax._status import Status
from qnjax._vectors import Vector

# The spread of log₁₀ of a variable's size. Two thirds of the points lie within a factor of 18 of
# the start, and the more there are, the further some reach.
DECADES = 1.25
TAIL = 1e-6  # The share of that distribution which is cut off at each end.
# Two solves have reached the same value if they differ by ε to this power of it.
SAME_VALUE = 0.55
# A value counts as zero if a move of ε to this power of each variable could take it there.
SHORT_MOVE = 0.3


def _cube(count: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Sobol's points in the unit cube, and for each entry a signed factor of any magnitude."""
    from scipy.stats import norm, qmc

    sobol = qmc.Sobol(min(n, qmc.Sobol.MAXDIM), seed=0)
    u = sobol.random_base2(max(count - 1, 0).bit_length())[:count, np.arange(n) % sobol.d]
    exponent = DECADES * norm.ppf(np.clip(2 * u % 1, TAIL, 1 - TAIL))
    return u, np.where(u < 0.5, 1, -1) * 10**exponent


def spread(x: Array, lower: Any, upper: Any, count: int) -> Array:
    """`count` rows, of which the first is x.

    A variable with two bounds is spread evenly between them. Any other is spread over signs and
    orders of magnitude around its start, and reflected in its bound if it has one.
    """
    u, factors = (jnp.asarray(a, x.dtype) for a in _cube(count - 1, x.size))
    lower, upper = (jnp.broadcast_to(jnp.asarray(a, x.dtype), x.shape) for a in (lower, upper))
    low, high = (jnp.where(jnp.isfinite(a), a, 0) for a in (lower, upper))
    points = jnp.where(x == 0, 1, x) * factors
    points = jnp.where(points < lower, 2 * low - points, points)
    points = jnp.where(points > upper, 2 * high - points, points)
    boxed = jnp.isfinite(lower) & jnp.isfinite(upper)
    return jnp.concatenate([x[None], jnp.where(boxed, (1 - u) * low + u * high, points)])


def inside(domain: Domain, x: Vector, count: int) -> Vector:
    """`spread`, for any vector and its domain."""
    flat, unravel = ravel_pytree(x)
    lower = ravel_pytree(getattr(domain, "lower", -np.inf))[0]
    upper = ravel_pytree(getattr(domain, "upper", np.inf))[0]
    return jax.vmap(unravel)(spread(flat, lower, upper, count))


def _is_any(status: Array, *codes: Status) -> Array:
    return jnp.isin(status, np.array(codes, np.int32))


def slack(state: State, eps: float) -> Array:
    """By how much f may exceed the least value, and yet have reached it."""
    x, g, scales = (ravel_pytree(v)[0] for v in (state.x, state.jac, state.units))
    reach = eps**SHORT_MOVE * jnp.sum(jnp.abs(g) * jnp.maximum(jnp.abs(x), jnp.abs(scales)))
    vanished = (state.fun >= 0) & (state.fun <= reach)
    return jnp.where(vanished, state.fun, eps**SAME_VALUE * jnp.abs(state.fun))


def best(
    fun: Array, slacks: Array, status: Array, constrained: bool, roots: bool
) -> tuple[Array, Array]:
    """The index of the best solve, and how many have reached its value.

    That is the lowest, or a success that is level with it. But a solve that has run away comes
    last, as does one that may not meet its constraints. Of several roots, the first is taken.
    """
    solved = _is_any(status, Status.CONVERGED, Status.PRECISION_LIMIT)
    lost = _is_any(status, Status.NO_MINIMUM, Status.DOMAIN_EDGE, Status.NON_FINITE_START)
    sound = solved if constrained or roots else ~lost & jnp.isfinite(fun)
    if roots:
        fun = jnp.where(solved, 0, fun)
    values = jnp.where(sound, fun, jnp.inf)
    level = sound & (values - slacks <= jnp.min(values))
    chosen = jnp.where(jnp.any(level & solved), level & solved, level)
    index = jnp.argmin(jnp.where(chosen, values, jnp.inf))
    return index, jnp.sum(level, dtype=jnp.int32)
