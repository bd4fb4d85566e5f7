"""The inverse of a small symmetric matrix that may be singular or indefinite, in any units."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from qnjax._linear.triangles import DEPENDENT
from qnjax._vectors import Matrix, divide, matmul, outer, root


def inverse_factor(rows: Matrix, weights: Any = 1) -> Matrix:
    """W, such that WᵀW is a generalized inverse of `rows`·diag(`weights`)·`rows`ᵀ.

    Its rows are conjugate directions, by Gram and Schmidt's process on the axes. The product is
    never formed, so the condition number is not squared. A negative curvature counts as positive,
    and a direction whose curvature is round-off is zero.
    """
    n, m = rows.shape
    if not n:
        return rows[:, :0]
    scale = lax.stop_gradient(divide(1, jnp.max(jnp.abs(rows), axis=1)))
    A, index = rows * scale[:, None], jnp.arange(n)
    errors = (DEPENDENT * jnp.finfo(A.dtype).eps) ** 2 * jnp.sum(A**2, axis=1)

    def step(table: Matrix, k: Array) -> tuple[Matrix, Array]:
        image, direction = table[k, :m], table[k, m:]
        products = jnp.sum(table[:, :m] * (weights * image), axis=1)
        least = root(jnp.sum(image**2)) * root(jnp.sum(errors * direction**2))
        pivot = jnp.where(jnp.abs(products[k]) > least, products[k], 0)
        return table - outer(jnp.where(index > k, divide(products, pivot), 0), table[k]), pivot

    table, pivots = lax.scan(step, jnp.hstack([A, jnp.eye(n, dtype=A.dtype)]), index)
    return table[:, m:] * outer(divide(1, root(jnp.abs(pivots))), scale)


def solve(W: Matrix, b: Array) -> Array:
    """WᵀWb, for a vector or a matrix."""
    return matmul(W.T, matmul(W, b))


def as_squares(H: Matrix) -> tuple[Matrix, Array]:
    """Rows and weights of ±1 that give a symmetric H, as a difference of two squares."""
    sizes = root(jnp.abs(jnp.diagonal(H)))
    sizes = jnp.where(sizes > 0, sizes, root(jnp.max(jnp.abs(H), axis=1)))
    D, B = jnp.diag(sizes), divide(H, sizes)
    return jnp.hstack([D + B, D - B]) / 2, jnp.repeat(jnp.array([1, -1], H.dtype), len(H))
