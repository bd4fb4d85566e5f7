"""Triangular factors that show their rank: a column that depends on earlier ones gets a zero row.

Small ones are written out here, since a call of LAPACK costs more than their arithmetic and rules
out the one-kernel path. Large ones go to LAPACK. `jax.jit` is here only to save tracing them twice.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from qnjax import _vectors as vec
from qnjax._vectors import Matrix, divide, matmul, root

# A column depends on the earlier ones if they leave less than this many ε of its length. Exactly
# dependent columns of up to a million rows leave 1 to 6.
DEPENDENT = 32
FEW, SMALL = 8, 24  # The most columns to unroll over, and to do without LAPACK.
SHORT = 4096  # A longer dot product loses digits in float32, which a sum by halves keeps.


def _each(step: Callable[[Any, Array], tuple], first: Any, n: int, reverse: bool = False) -> tuple:
    """A scan over 0 to n − 1. An accelerator would launch each trip of a real loop by itself."""
    unroll = jax.default_backend() != "cpu" and n <= FEW
    return lax.scan(step, first, jnp.arange(n), reverse=reverse, unroll=unroll)


def _products(rows: Matrix, v: Array) -> Array:
    return matmul(rows, v) if len(v) <= SHORT else jnp.sum(rows * v, axis=1)


def _least_square(dtype: Any) -> float:
    return (DEPENDENT * float(jnp.finfo(dtype).eps)) ** 2


def _unrolled(columns: Matrix) -> Matrix:
    n = len(columns) - 1
    rows, taken = [], jnp.zeros_like(columns[:, 0])  # The squared length that each has lost.
    for k in range(n):
        d = _products(columns, columns[0])
        inverse = _unless_dependent(d[0], taken[k])
        rows.append(jnp.pad(d * root(inverse), (k, 0)))
        taken += rows[-1] ** 2
        columns = columns[1:] - vec.outer(d[1:] * inverse, columns[0])
    return jnp.stack(rows)


def _rolled(columns: Matrix) -> Matrix:
    n = len(columns) - 1

    def step(carry: tuple[Matrix, Array], k: Array) -> tuple[tuple[Matrix, Array], Array]:
        columns, taken = carry
        q = lax.dynamic_index_in_dim(columns, k, keepdims=False)
        d = jnp.where(jnp.arange(n + 1) >= k, _products(columns, q), 0)
        inverse = _unless_dependent(_at(d, k), _at(taken, k))
        row = d * root(inverse)
        return (columns - vec.outer(d * inverse, q), taken + row**2), row

    return _each(step, (columns, jnp.zeros_like(columns[:, 0])), n)[1]


def _at(a: Array, k: Array) -> Array:
    return lax.dynamic_index_in_dim(a, k, keepdims=False, allow_negative_indices=False)


def _unless_dependent(left: Array, taken: Array) -> Array:
    """1 / `left`, the squared length that remains of a column, or 0. A NaN stays one."""
    least = _least_square(left.dtype) * taken + jnp.finfo(left.dtype).tiny
    return divide(1, jnp.where(left <= least, 0, left))


def _householder(columns: Matrix) -> Matrix:
    n = len(columns) - 1
    T = jnp.linalg.qr(columns.T, mode="r")[:n]
    if len(T) < n:
        return _rolled(T.T)
    lengths = jnp.sum(T[:, :n] ** 2, axis=0)
    regular = jnp.all(jnp.diagonal(T) ** 2 > _least_square(T.dtype) * lengths)
    return lax.cond(regular, lambda: T, lambda: _rolled(T.T))


@functools.partial(jax.jit, static_argnames="tall")
def triangulate(columns: Matrix, tall: bool = False) -> Matrix:
    """[R c] with ‖Rp + c‖² = ‖Ap + b‖² less a constant, given the rows [A b]ᵀ.

    Modified Gram–Schmidt on [A b] is as stable as Householder's QR (Björck, 1967). A `tall` matrix
    is the bulk of the work, and so is worth a longer compilation.
    """
    n = len(columns) - 1
    factor = _householder if n > SMALL else _unrolled if tall and n <= FEW else _rolled
    if not tall or columns.dtype != jnp.float32:
        return factor(columns)
    # The squares of physical quantities can leave the range of float32.
    peaks = lax.stop_gradient(jnp.max(jnp.abs(columns), axis=1))
    return factor(columns * divide(1, peaks)[:, None]) * peaks


def pivots(R: Matrix) -> Array:
    """The diagonal. `jnp.diagonal` would gather it."""
    return jnp.sum(jnp.where(jnp.eye(len(R), R.shape[1], dtype=bool), R, 0), axis=1)


@functools.partial(jax.jit, static_argnames="transposed")
def substitute(R: Matrix, b: Array, transposed: bool = False) -> Array:
    """R⁻¹b or R⁻ᵀb, with 1 in place of each zero on the diagonal."""
    n, diagonal = len(R), pivots(R)
    if n > SMALL:
        regular = R + jnp.diag(diagonal == 0).astype(R.dtype)
        return solve_triangular(regular, b, trans=int(transposed))
    inverse, rows = divide(1, diagonal, 1), R.T if transposed else R

    def step(z: Array, k: Array) -> tuple[Array, None]:
        entry = (_at(b, k) - vec.dot(_at(rows, k), z)) * _at(inverse, k)
        return jnp.where(jnp.arange(n) == k, entry, z), None

    return _each(step, jnp.zeros_like(b), n, reverse=not transposed)[0]


@jax.jit
def cholesky(B: Matrix, g: Array) -> tuple[Matrix, Array]:
    """[R c] with RᵀR = B and Rᵀc = g, and whether B is positive definite to working precision."""
    n, least = len(B), DEPENDENT * float(jnp.finfo(B.dtype).eps) * jnp.abs(pivots(B))

    def step(rest: Matrix, k: Array) -> tuple[Matrix, Array]:
        row = jnp.where(jnp.arange(n + 1) >= k, _at(rest, k), 0)
        pivot = _at(row, k)
        row *= divide(1, root(jnp.where(pivot > _at(least, k), pivot, 0)))
        return rest - vec.outer(row[:n], row), row

    # LAPACK's would answer an indefinite matrix, which is no fault here, with NaN.
    T = _each(step, jnp.concatenate([B, g[:, None]], axis=1), n)[1]
    return T, jnp.all(pivots(T) > 0)


def total(a: Array, axis: int) -> Array:
    """A sum over an axis of the variables. Under `vmap`, XLA is slow to reduce a short one."""
    return (
        functools.reduce(jnp.add, jnp.unstack(a, axis=axis))
        if a.shape[axis] <= FEW
        else a.sum(axis)
    )


@jax.jit
def scaled_inverse(R: Matrix) -> tuple[Matrix, Array, Array]:
    """W, the inverse of R with columns of about length 1; their scales; and R's zero rows.

    For a zero row, that column of W is a null vector.
    """
    n, scale = len(R), divide(1, lax.stop_gradient(total(jnp.abs(R), 0)), 1)
    R, identity = R * scale, jnp.eye(n, dtype=R.dtype)
    diagonal = total(R * identity, 1)
    if n > FEW:
        return jax.vmap(lambda e: substitute(R, e), out_axes=1)(identity), scale, diagonal == 0
    inverse, rows = divide(1, diagonal, 1), list(identity)
    for k in reversed(range(n)):
        rows[k] = (rows[k] - sum(R[k, j] * rows[j] for j in range(k + 1, n))) * inverse[k]
    return jnp.stack(rows), scale, diagonal == 0
