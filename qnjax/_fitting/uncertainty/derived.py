"""The standard error of a function of the parameters, by its first derivatives."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qnjax._fitting.data import kind, known, library
from qnjax._fitting.joint.covariance import BlockCovariance
from qnjax._fitting.naming import labels
from qnjax._host import is_known, namespace, staging, standard_promotion
from qnjax._inputs import tracing
from qnjax._inputs.untraced.differences import Differences
from qnjax._methods.least_squares import differences
from qnjax._vectors import Matrix, divide, flatten, full_precision, matmul, outer, root

ROWS_AT_ONCE = 32  # Of the Jacobian, where each row has an entry for each of very many curves.


def as_rows(arrays: list[Any], rank: int = 0) -> Any:
    """The real numbers of the arrays along one last axis, after their first `rank` axes."""
    parts = (p for a in arrays for p in ((a.real, a.imag) if np.iscomplexobj(a) else (a,)))
    flat = [p.reshape(*p.shape[:rank], math.prod(p.shape[rank:])) for p in parts]
    return library(flat).concatenate(flat, axis=-1)


def from_rows(vector: Any, like: list[Any]) -> list[Any]:
    """The inverse of `as_rows`."""
    ends = np.cumsum([labels.size(a, vector.ndim - 1) for a in like])
    xp = namespace(vector)

    def shaped(rows: Any, a: Any) -> Any:
        if np.iscomplexobj(a):  # A product with 1j would turn an infinite error into NaN.
            parts = xp.split(rows, 2, axis=-1)
            rows = (
                lax.complex(*parts) if xp is jnp else np.stack(parts, -1).view(kind(a, rows.dtype))
            )
        return rows.reshape(a.shape)

    return list(map(shaped, xp.split(vector, ends, axis=-1), like))


@standard_promotion()
def standard_errors(J: Matrix, errors: Array, covariance: Any) -> Array:
    """An output that moves with an undetermined parameter has an infinite error."""
    endless = jnp.any(~jnp.isfinite(errors) & (J != 0), axis=1)
    usable = jnp.isfinite(errors) & (errors > 0)
    J, errors = jnp.where(usable, J, 0), jnp.where(usable, errors, 1)
    if isinstance(covariance, BlockCovariance):
        return jnp.where(endless, jnp.inf, root(jax.vmap(covariance.variance)(J)))
    # The errors stay in range where their products, in the covariance, do not.
    products, apart = (
        outer(errors, errors),
        outer(usable, usable) & ~jnp.eye(len(errors), dtype=bool),
    )
    lost = apart & ((products < jnp.finfo(J.dtype).tiny) | jnp.isinf(products))
    correlation = jnp.where(apart & ~lost, covariance, 0) / errors[:, None] / errors
    peaks = lax.stop_gradient(jnp.max(abs(J * errors), axis=1))
    moves = divide(J * errors, peaks[:, None])
    variances = jnp.sum(moves * (moves + matmul(moves, correlation)), axis=1)
    endless |= jnp.any((J != 0) & ((J != 0) @ lost), axis=1)
    return jnp.where(endless, jnp.inf, peaks * root(variances))


def jacobian(f: Callable[[Array], Array], x: Array) -> Matrix:
    try:
        return jax.jacfwd(f)(x)
    except TypeError as failure:
        if "custom_vjp" not in str(failure):  # That has no forward rule.
            raise
        return jax.jacrev(f)(x)


def _traced(f: Callable, values: list[Array], errors: Array, covariance: Any) -> tuple[Any, Any]:
    def rows(x: Array) -> tuple[Array, Any]:
        with full_precision():
            output = jax.tree.map(jnp.asarray, f(from_rows(x, values)))
        leaves = jax.tree.leaves(output)
        if not leaves:
            raise TypeError(f"`f` must return a number, an array or a tree of them, not {output}.")
        with standard_promotion():
            return jnp.asarray(as_rows(leaves), x.dtype), output

    x = jnp.asarray(as_rows(values))
    if isinstance(covariance, BlockCovariance):
        found, pull, output = jax.vjp(rows, x, has_aux=True)
        numbers = jnp.arange(len(found))

        def error(k: Array) -> Array:
            (row,) = pull((numbers == k).astype(x.dtype))
            return standard_errors(row[None], errors, covariance)[0]

        found = lax.map(error, numbers, batch_size=ROWS_AT_ONCE)
    else:
        flat, (found, output) = (lambda x: rows(x)[0]), rows(x)
        J = jacobian(flat, x)
        with standard_promotion():  # As for a dose-response curve at a dose of 0.
            if not is_known(J) or np.isnan(np.asarray(J)).any():
                J = differences.mended(flat, x, found, J.T, float(jnp.finfo(x.dtype).eps)).T
        found = standard_errors(J, errors, covariance)
    leaves, tree = flatten(output)
    return output, tree.unflatten(from_rows(found, leaves))


def _on_host(f: Callable, values: list[Array], errors: Array, covariance: Any) -> tuple[Any, Any]:
    x = as_rows(values).astype(float)

    def call(x: np.ndarray) -> Any:
        with jax.enable_x64(True):
            return jax.tree.map(np.asarray, f([a[()] for a in from_rows(x, values)]))

    def flat(x: np.ndarray) -> np.ndarray:
        return as_rows(jax.tree.leaves(call(x)))

    (leaves, tree), far = flatten(call(x)), np.full(len(x), np.inf)
    J = Differences(flat, -far, far, np.finfo(float).eps).jacobian(x, flat(x))
    found = standard_errors(jnp.asarray(J, errors.dtype), errors, covariance)
    return tree.unflatten(map(jnp.asarray, leaves)), tree.unflatten(from_rows(found, leaves))


def derive(f: Callable, values: list[Array], errors: Array, covariance: Any) -> tuple[Any, Any]:
    """`f(values)` and its standard errors. `errors` has any stack's axes, and then the rows."""
    inputs, batch = (values, errors, covariance), errors.shape[:-1]
    mapped = lambda *inputs: _traced(f, *inputs)  # noqa: E731
    for _ in batch:
        mapped = jax.vmap(mapped)
    try:
        return mapped(*inputs)
    except Exception as error:
        if not tracing.needs_values(error):
            raise
        if staging() or not known(inputs):
            raise tracing.refusal("`f`") from error
    inputs = jax.device_get(inputs)
    each = [_on_host(f, *jax.tree.map(lambda a, i=i: a[i], inputs)) for i in np.ndindex(batch)]
    return jax.tree.map(lambda *a: jnp.asarray(np.reshape(a, batch + a[0].shape)), *each)
