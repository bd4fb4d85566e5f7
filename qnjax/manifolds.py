"""Manifolds, for the option `manifold` of `bfgs` and `lbfgs`.

A point is the last axis of a leaf, or its last two. Any leading axes hold independent points.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from qnjax._domains.manifold import Manifold
from qnjax._hessian.inverse import definite_inverse
from qnjax._vectors import divide, matmul

__all__ = ["Manifold", "PositiveDefinite", "Rotations", "Sphere", "Stiefel"]


class Sphere(Manifold):
    """Vectors of length 1.

    >>> import jax.numpy as jnp, qnjax
    >>> height = lambda x: x @ jnp.array([3.0, 4.0])
    >>> print(qnjax.bfgs(height, [1.0, 0.0], manifold=qnjax.manifolds.Sphere()).x)
    [-0.6 -0.8]
    """

    _start_needs: ClassVar[str] = "No vector along its last axis may be zero."

    def project(self, x: Array) -> Array:
        x = x / lax.stop_gradient(jnp.max(jnp.abs(x)))  # So that no square overflows.
        return x / jnp.sqrt(jnp.sum(x * x))

    def tangent(self, x: Array, v: Array) -> Array:
        return v - x * jnp.sum(x * v)


def _symmetric(A: Array) -> Array:
    return (A + A.T) / 2


def _polar_factors(x: Array) -> tuple[Array, Array, Array]:
    """The thin SVD, with NaN in U if the columns of x are dependent to round-off."""
    finite = jnp.all(jnp.isfinite(x))  # LAPACK never returns from an infinity.
    U, sigma, Vt = jnp.linalg.svd(jnp.where(finite, x, 0), full_matrices=False)
    independent = sigma[-1] > x.shape[1] * jnp.finfo(x.dtype).eps * sigma[0]
    return jnp.where(independent, U, jnp.nan), sigma, Vt


class Stiefel(Manifold):
    """Matrices with orthonormal columns: XᵀX = I."""

    ndim: ClassVar[int] = 2
    _start_needs: ClassVar[str] = "Its columns must be independent, as those of jnp.eye(n, k) are."

    def _misfit(self, shape: tuple[int, ...]) -> str | None:
        fits = len(shape) >= 2 and shape[-2] >= shape[-1]
        return None if fits else "a matrix with at least as many rows as columns"

    def project(self, x: Array) -> Array:
        return _nearest_frame(self, x)

    def tangent(self, x: Array, v: Array) -> Array:
        return v - matmul(x, _symmetric(matmul(x.T, v)))

    def retract(self, x: Array, v: Array) -> Array:
        Q, R = jnp.linalg.qr(x + v)
        return Q * self._signs(Q, jnp.where(jnp.diagonal(R) < 0, -1, 1).astype(x.dtype))[None, :]

    def _signs(self, Q: Array, signs: Array) -> Array:
        """The signs to give the columns of Q, when these are asked for."""
        return signs


@jax.custom_jvp
def _nearest_frame(manifold: Stiefel, x: Array) -> Array:
    U, _, Vt = _signed_svd(manifold, x)
    return matmul(U, Vt)


def _signed_svd(manifold: Stiefel, x: Array) -> tuple[Array, Array, Array]:
    U, sigma, Vt = _polar_factors(x)
    signs = manifold._signs(matmul(U, Vt), jnp.ones_like(sigma))
    return U * signs[None, :], sigma * signs, Vt


@_nearest_frame.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # The SVD has no derivative where singular values repeat, as all do on the manifold. UVᵀ has.
    (U, sigma, Vt), dx = _signed_svd(*primals), tangents[1]
    B = matmul(dx, Vt.T)
    A = matmul(U.T, B)
    turn = (A - A.T) * divide(1, sigma[:, None] + sigma[None, :])
    return matmul(U, Vt), matmul(matmul(U, turn) + (B - matmul(U, A)) / sigma[None, :], Vt)


def _square(shape: tuple[int, ...]) -> str | None:
    return None if len(shape) >= 2 and shape[-2] == shape[-1] else "a square matrix"


class Rotations(Stiefel):
    """Square matrices with RᵀR = I and determinant +1."""

    def _misfit(self, shape: tuple[int, ...]) -> str | None:
        return _square(shape)

    def _signs(self, Q: Array, signs: Array) -> Array:
        last = jnp.sign(jnp.linalg.det(lax.stop_gradient(Q))) * jnp.prod(signs[:-1])
        return jnp.append(signs[:-1], last)


# With 0, the metric of `PositiveDefinite` would be the affine-invariant one. That puts the singular
# matrices infinitely far away, so a solve that strays near them stays there. The floor keeps them
# at a finite distance, at the price of more steps where the answer is itself nearly singular.
FRAME_FLOOR = 0.1
# No step goes to a matrix whose condition number is within this factor of 1/ε.
SINGULAR = 4


def _lower(z: Array) -> Array:
    """The lower-triangular K with K + Kᵀ = z, for a symmetric z."""
    return jnp.tril(z) - jnp.diag(jnp.diagonal(z)) / 2


def _mirrored(M: Array) -> Array:
    """The symmetric matrix with the lower triangle of M."""
    return jnp.tril(M) + jnp.tril(M, -1).T


class PositiveDefinite(Manifold):
    """Symmetric positive definite matrices, such as covariances.

    Steps are measured relative to the matrix itself, so the units of its rows do not matter.
    """

    ndim: ClassVar[int] = 2
    _start_needs: ClassVar[str] = "Its symmetric part must be positive definite, as jnp.eye(n) is."

    def _misfit(self, shape: tuple[int, ...]) -> str | None:
        return _square(shape)

    def project(self, x: Array) -> Array:
        return jnp.where(jnp.all(jnp.diagonal(jnp.linalg.cholesky(x)) > 0), _symmetric(x), jnp.nan)

    def tangent(self, x: Array, v: Array) -> Array:
        return _symmetric(v)

    def _at_edge(self, x: Array, undetermined: Array) -> Array:
        # There the gradient in these coordinates can vanish though f still falls inward.
        # A diagonal entry may be small by its unit, but f then still depends on it.
        diagonal = jnp.diagonal(x)
        lost = undetermined.any() & (
            diagonal.min() < jnp.finfo(x.dtype).eps ** 0.5 * diagonal.max()
        )
        return lost | ~definite_inverse(x)[1]

    # With X = LLᵀ, a step z adds F·lower(z) to L, for a triangular frame F. To keep z as it is then
    # transports a vector, as in Yuan, Huang, Absil and Gallivan (2016), whose frame is L itself.

    def _frame(self, x: Array) -> Array:
        return jnp.linalg.cholesky(x + FRAME_FLOOR * jnp.diag(jnp.diagonal(x)))

    def _expand(self, x: Array, z: Array) -> Array:
        dL = matmul(self._frame(x), _lower(_symmetric(z)))
        return 2 * _symmetric(matmul(dL, jnp.linalg.cholesky(x).T))

    def _reduce(self, x: Array, g: Array) -> Array:
        return _mirrored(matmul(matmul(self._frame(x).T, _symmetric(g)), jnp.linalg.cholesky(x)))

    def _factor(self, x: Array, z: Array) -> Array:
        return jnp.linalg.cholesky(x) + matmul(self._frame(x), _lower(z))

    def _move(self, x: Array, z: Array) -> Array:
        L = self._factor(x, z)
        X, identity = _symmetric(matmul(L, L.T)), jnp.eye(len(x), dtype=x.dtype)
        # Where X is singular to round-off, so is any f of its inverse, and may seem to fall.
        W = solve_triangular(lax.stop_gradient(L), identity, lower=True)
        condition = jnp.sum(W**2 * lax.stop_gradient(jnp.diagonal(X))[None, :])
        return jnp.where(SINGULAR * jnp.finfo(x.dtype).eps * condition < 1, X, jnp.nan)

    def _velocity(self, x: Array, z: Array, dz: Array) -> Array:
        # Where the path has taken a pivot through zero, that column has changed its sign.
        signs = jnp.sign(jnp.diagonal(self._factor(x, z)))
        dL = matmul(self._frame(x), _lower(dz)) * signs[None, :]
        return self._coordinates(self._move(x, z), dL)

    def _displacement(self, x: Array, reached: Array) -> Array:
        dL = jnp.linalg.cholesky(reached) - jnp.linalg.cholesky(x)
        return self._coordinates((x + reached) / 2, dL)

    def _coordinates(self, x: Array, dL: Array) -> Array:
        return 2 * _symmetric(solve_triangular(self._frame(x), dL, lower=True))

    def _size(self, x: Array) -> Array:
        return jnp.ones_like(x)

    def _weingarten(self, x: Array, g: Array, z: Array) -> Array:
        F = self._frame(x)
        return _mirrored(matmul(matmul(F.T, _symmetric(g)), matmul(F, _lower(z))))
