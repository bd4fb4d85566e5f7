"""SciPy's constraints, as the `eq` and `ineq`."""

import contextlib
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._host import as_array, namespace
from qnjax._inputs.checks import MAX_BYTES, scalar
from qnjax._vectors import matmul

# A step of `sqp` takes time as the cube of the variables, and as the entries of the Jacobian times
# the variables. Beyond these sizes `lbfgs` serves better.
MOST_VARIABLES, MOST_ENTRIES = 1000, 10**7
MOST_IF_SPARSE = 300  # Beyond, a sparse factor repays the longer compilation in one solve.
# A sparse matrix with no more entries than this, zeros included, is made dense.
MOST_DENSE = 2**16


def _joined(parts: list[Any]) -> Any:
    return namespace(parts).concatenate(parts)


class _Range(NamedTuple):
    """lower ≤ function(x) ≤ upper."""

    name: str
    function: Callable[[Any], Any]
    lower: Any
    upper: Any

    def parts(self, size: int) -> list[tuple[np.ndarray, np.ndarray, int]]:
        """The rows, the ends and the sign of its equalities, its lower ends and its upper ones."""
        if self.lower.size not in (1, size):
            raise ValueError(
                f"{self.name} has {size} values, but its `lb` and `ub` have {self.lower.size}."
            )
        lower, upper = (np.broadcast_to(a, size) for a in (self.lower, self.upper))
        low, high = ((lower < upper) & np.isfinite(ends) for ends in (lower, upper))
        return [(lower == upper, lower, 1), (low, lower, 1), (high, upper, -1)]

    def rows(self, x: Any, side: slice) -> Array:
        values = as_array(self.function(x)).ravel()
        dtype = jnp.result_type(values, float)
        return _joined(
            [
                sign * ((values if rows.all() else values[rows]) - ends[rows].astype(dtype))
                for rows, ends, sign in self.parts(values.size)[side]
            ]
        )

    def has(self, side: slice) -> bool:
        return any(rows.any() for rows, *_ in self.parts(self.lower.size)[side])


def listed(constraints: Any) -> list[Any]:
    if constraints is None or isinstance(constraints, Mapping) and not constraints:
        return []
    single = isinstance(constraints, Mapping) or not hasattr(constraints, "__iter__")
    return [constraints] if single else list(constraints)


def _from_dict(name: str, given: Mapping[str, Any]) -> _Range:
    kind, fun, args = given.get("type"), given.get("fun"), given.get("args", ())
    if not isinstance(kind, str) or kind.lower() not in ("eq", "ineq"):
        raise ValueError(f"The 'type' of {name} must be 'eq' or 'ineq'; got {kind!r}.")
    if not callable(fun):
        raise ValueError(f"The 'fun' of {name} must be a function; got {fun!r}.")
    upper = 0.0 if kind.lower() == "eq" else np.inf
    return _Range(name, lambda x: fun(x, *args), np.zeros(1), np.array([upper]))


def _linear(name: str, matrix: Any) -> Callable[[Any], Array]:
    sparse = hasattr(matrix, "tocoo") and matrix.ndim == 2 and np.prod(matrix.shape) > MOST_DENSE
    if sparse:
        A = matrix.tocoo()
    else:
        A = np.atleast_2d(matrix.toarray() if hasattr(matrix, "toarray") else np.asarray(matrix))

    def product(x: Any) -> Any:
        if getattr(x, "size", None) != A.shape[1]:
            raise ValueError(f"The `A` of {name} needs x0 to be one array of {A.shape[1]} entries.")
        if isinstance(x, np.ndarray):
            return A @ x.ravel()
        if sparse:
            terms = jnp.asarray(A.data, x.dtype) * x.ravel()[A.col]
            return jax.ops.segment_sum(terms, A.row, A.shape[0])
        return matmul(jnp.asarray(A, x.dtype), x.ravel())

    return product


def _read(name: str, given: Any) -> _Range:
    if isinstance(given, Mapping):
        return _from_dict(name, given)
    if not (hasattr(given, "lb") and hasattr(given, "ub")):
        raise TypeError(
            f"{name} must be a dict, a LinearConstraint or a NonlinearConstraint, not "
            f"{type(given).__name__}."
        )
    lower, upper = np.broadcast_arrays(
        *(np.asarray(a, float).ravel() for a in (given.lb, given.ub))
    )
    if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
        raise ValueError(f"No number lies between the `lb` and the `ub` of {name}.")
    if np.any(getattr(given, "keep_feasible", False)):
        text = f"`keep_feasible` of {name} is ignored, as by SLSQP. Only `bounds` always hold."
        warnings.warn(text, UserWarning, stacklevel=2)
    if hasattr(given, "A"):
        return _Range(name, _linear(name, given.A), lower, upper)
    return _Range(name, getattr(given, "fun", lambda x: x), lower, upper)


def ranges(constraints: list[Any]) -> list[_Range]:
    return [_read(f"constraints[{k}]", given) for k, given in enumerate(constraints)]


def multipliers(every: list[_Range], values: list[Any], eq: Any, ineq: Any) -> list[np.ndarray]:
    """Ours as SciPy's `v`: one for each of the `values`, positive where an upper end holds it."""
    equal, unequal = (iter(() if side is None else np.asarray(side)) for side in (eq, ineq))
    found = [np.zeros(len(a)) for a in values]
    for one, v in zip(every, found, strict=True):
        for (rows, _, sign), ours in zip(one.parts(len(v)), (equal, unequal, unequal), strict=True):
            v[rows] -= sign * np.fromiter(ours, float, rows.sum())
    return found


def sides(constraints: list[Any]) -> dict[str, Any]:
    """`eq` and `ineq`. Each returns one vector, and takes no notice of the objective's `args`."""
    every = ranges(constraints)

    def side(parts: slice) -> Callable[..., Array] | None:
        own = [one for one in every if one.has(parts)]
        return (lambda x, *_: _joined([r.rows(x, parts) for r in own])) if own else None

    return {"eq": side(slice(1)), "ineq": side(slice(1, None))}


def may_gain_by_hessian(constraints: list[Any], bounds: Any, size: int, options: Mapping) -> bool:
    """Whether `interior_point` is to be taken, should it find sparse patterns.

    Linear equalities alone need no barrier, and `lbfgs` then meets them with every step.
    """
    linear = (hasattr(own, "A") and np.all(np.equal(own.lb, own.ub)) for own in constraints)
    plain = bounds is None and size > MOST_VARIABLES and all(linear)
    return size > MOST_IF_SPARSE and not (
        plain or options.keys() & {"state", "warm_start", "memory", "maxcor"}
    )


def method(sides: Mapping[str, Any], x0: Any, size: int, options: Mapping[str, Any]) -> str | None:
    """That of a saved state, or `lbfgs` for a problem that is too large. `None` leaves `sqp`."""
    if (saved := options.get("state", options.get("warm_start"))) is not None:
        name = getattr(saved, "method", None)
        return name if name in ("lbfgs", "interior_point") else None
    if size > MOST_VARIABLES:
        return "lbfgs"
    rows = size
    with contextlib.suppress(Exception):  # The solver explains a function that cannot be traced.
        x = jax.tree.map(lambda a: jax.ShapeDtypeStruct(np.shape(a), jnp.result_type(a, float)), x0)
        rows = max(size, sum(jax.eval_shape(side, x).size for side in sides.values() if side))
    room = (
        scalar("max_bytes", options.get("max_bytes", MAX_BYTES)) / jnp.result_type(float).itemsize
    )
    return "lbfgs" if rows * size > min(MOST_ENTRIES, room) else None
