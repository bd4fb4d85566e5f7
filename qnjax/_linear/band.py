"""Factors of banded matrices, as scans. They batch, export and run on any device.

A band is stored by rows, and each step of a scan carries the small window that the rows above have
changed. JAX has no banded factor, and a call of LAPACK's would have to go through the host.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from qnjax import _vectors as vec
from qnjax._vectors import Matrix, matmul

FEW_COLUMNS = 3  # XLA compiles the scan of one column whole, which is worth a few of them.


def _forward(multipliers: Matrix, b: Array) -> Array:
    """L⁻¹b, for a vector or a matrix. Row i of `multipliers` lies below the unit diagonal of L."""

    def step(taken: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        y = row[1] - taken[0]
        later = jnp.concatenate([taken[1:], jnp.zeros_like(taken[:1])])
        return later + row[0].reshape(-1, *[1] * y.ndim) * y, y

    taken = jnp.zeros_like(b, shape=(multipliers.shape[1], *b.shape[1:]))
    return lax.scan(step, taken, (multipliers, b))[1]


def _backward(rows: Matrix, y: Array) -> Array:
    """U⁻¹y, where row i of `rows` lies right of the unit diagonal of U."""

    def step(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        x = row[1] - jnp.sum(row[0] * later)
        return jnp.concatenate([x[None], later[:-1]]), x

    return lax.scan(step, jnp.zeros_like(y, shape=rows.shape[1]), (rows, y), reverse=True)[1]


class Symmetric(NamedTuple):
    """LDLᵀ of a band B with a border: [[B, C], [Cᵀ, E]]. Nothing is pivoted."""

    multipliers: Matrix
    pivots: Array  # Of B. Their signs are its inertia.
    coupling: Matrix  # (L√D)⁻¹C.
    corner: Matrix  # Cholesky's factor of E − CᵀB⁻¹C, or NaN if it has none.

    @staticmethod
    def blank(n: int, width: int, border: int, dtype: Any) -> "Symmetric":
        shapes = (n, width - 1), (n,), (n, border), (border, border)
        return Symmetric(*(jnp.zeros(shape, dtype) for shape in shapes))

    @staticmethod
    def of(band: Matrix, border: Matrix, corner: Matrix) -> "Symmetric":
        """Row i of `band` is B[i, i : i + width]. Only E's upper triangle is read."""
        width = band.shape[1]

        def eliminate(window: Matrix, entries: Array) -> tuple[Matrix, Array]:
            top = window[0] + entries
            rest = window[1:, 1:] - vec.outer(top[1:] / top[0], top[1:])
            return jnp.pad(rest, (0, 1)), top

        rows = lax.scan(eliminate, jnp.zeros_like(band, shape=(width, width)), band)[1]
        multipliers, pivots = rows[:, 1:] / rows[:, :1], rows[:, 0]
        if not border.size:
            return Symmetric(multipliers, pivots, border, corner)
        if border.shape[1] <= FEW_COLUMNS:
            coupling = lax.map(lambda column: _forward(multipliers, column), border.T).T
        else:
            coupling = _forward(multipliers, border)
        coupling *= lax.rsqrt(jnp.abs(pivots))[:, None]
        complement = corner.T - matmul(coupling.T, coupling)
        corner = jnp.linalg.cholesky(complement, symmetrize_input=False)
        return Symmetric(multipliers, pivots, coupling, corner)

    @property
    def is_definite(self) -> Array:
        return jnp.all(self.pivots > 0) & vec.finite(self.corner)

    def solve(self, b: Array) -> Array:
        """With a border, the matrix must be positive definite."""
        n = len(self.pivots)
        y = _forward(self.multipliers, b[:n])
        if not self.corner.size:
            return _backward(self.multipliers, y / self.pivots)
        scale = lax.rsqrt(self.pivots)
        last = cho_solve((self.corner, True), b[n:] - matmul(scale * y, self.coupling))
        y = scale * (scale * y - vec.matvec(self.coupling, last))
        return jnp.concatenate([_backward(self.multipliers, y), last])


def _exchanged(rows: Array, k: Array) -> tuple[Array, Array]:
    """Row k, and the others once the first has taken its place."""
    chosen = (jnp.arange(1, len(rows)) == k).reshape(-1, *[1] * (rows.ndim - 1))
    top = lax.dynamic_index_in_dim(rows, k, keepdims=False, allow_negative_indices=False)
    return top, jnp.where(chosen, rows[:1], rows[1:])


class Square(NamedTuple):
    """LU of a band that need not be symmetric, with partial pivoting."""

    exchanges: Array
    multipliers: Matrix
    rows: Matrix  # Of U, from its diagonal on.

    @staticmethod
    def of(band: Matrix, below: int, least: float) -> "Square":
        """Row i of `band` begins at column max(i − `below`, 0).

        A pivot under `least` becomes 1. That changes the matrix by rank one, and keeps a singular
        one from magnifying round-off.
        """

        def eliminate(window: Matrix, entering: Array) -> tuple[Matrix, tuple]:
            rows = jnp.concatenate([window, entering[None]])
            k = lax.argmax(jnp.abs(rows[:, 0]), 0, jnp.int32)
            top, rest = _exchanged(rows, k)
            pivot = jnp.where(jnp.abs(top[:1]) > least, top[:1], 1)
            multipliers = rest[:, 0] / pivot
            rest = jnp.pad(rest[:, 1:] - vec.outer(multipliers, top[1:]), ((0, 0), (0, 1)))
            return rest, (k, multipliers, jnp.concatenate([pivot, top[1:]]))

        band = jnp.pad(band, ((0, below), (0, 0)))
        return Square(*lax.scan(eliminate, band[:below], band[below:])[1])

    def solve(self, b: Array) -> Array:
        def step(window: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            k, multipliers, entering = row
            top, rest = _exchanged(jnp.append(window, entering), k)
            return rest - multipliers * top, top

        below = self.multipliers.shape[1]
        b = jnp.pad(b, (0, below))
        y = lax.scan(step, b[:below], (self.exchanges, self.multipliers, b[below:]))[1]
        return _backward(self.rows[:, 1:] / self.rows[:, :1], y / self.rows[:, 0])
