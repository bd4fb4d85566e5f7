"""Solves with the true Hessian. Where it is singular or indefinite they give NaN, never a guess."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular

from qnjax import _vectors as vec
from qnjax._solve.objective import matrix_of
from qnjax._vectors import Matrix, Scalar, Vector, divide, dot

Operator = Callable[[Vector], Vector]

# Up to this many variables the Hessian is formed. Conjugate gradients need about as many products
# there, and tell less surely whether it is singular.
DIRECT = 128


def definite_inverse(A: Matrix) -> tuple[Matrix, Array]:
    """A⁻¹, and whether A is positive definite to working precision, whatever its units."""
    identity = jnp.eye(len(A), dtype=A.dtype)
    d = divide(1, vec.root(jnp.diagonal(A)))
    W = solve_triangular(jnp.linalg.cholesky(d[:, None] * A * d[None, :]), identity, lower=True)
    # With a unit diagonal, the trace of the inverse is about the condition number.
    definite = jnp.sum(W**2) * jnp.finfo(A.dtype).eps < 1 / 8
    W = W * d[None, :]
    return vec.matmul(W.T, W), definite


def _or_nan(valid: Array, solution: Vector, b: Vector) -> Vector:
    """A zero right side stays zero, so that a lane which the user masks out spoils no other."""
    fill = jnp.where(vec.anywhere(vec.each(lambda a: a != 0, b)), jnp.nan, 0)
    return vec.each(lambda a: jnp.where(valid, a, fill.astype(a.dtype)), solution)


def nan_unless(valid: Array, tangent: Scalar) -> Scalar:
    """The identity if `valid`, as a linear map that can be transposed."""
    return lax.custom_linear_solve(
        lambda a: a, tangent, lambda _, b: _or_nan(valid, b, b), symmetric=True
    )


class _Iterate(NamedTuple):
    x: Vector
    r: Vector
    d: Vector
    rz: Scalar
    left: Array


def _conjugate_gradients(
    A: Operator, M: Operator, b: Vector, most: Array, tolerance: float
) -> tuple[Vector, Array]:
    """Nocedal and Wright's Algorithm 5.3, and whether it converged.

    JAX's own `cg` reports neither that nor the lack of curvature that shows a singular matrix.
    """
    size = vec.largest(b)
    b = vec.scale(divide(1, size), b)
    z = M(b)
    first, eps = dot(b, z), jnp.finfo(size.dtype).eps

    def iterate(carry: tuple[_Iterate, Scalar]) -> tuple[_Iterate, Scalar]:
        (x, r, d, rz, left), shortest = carry
        Ad = A(d)
        alpha = divide(rz, dot(d, Ad))
        # The step lengths lie between the reciprocals of the extreme eigenvalues.
        curved = (alpha > 0) & (8 * eps * alpha < shortest)
        r = vec.add(r, -alpha, Ad)
        z = M(r)
        new = jnp.where(curved, dot(r, z), first)
        following = vec.add(z, divide(new, rz), d)
        now = _Iterate(vec.add(x, alpha, d), r, following, new, jnp.where(curved, left - 1, 0))
        return now, jnp.minimum(shortest, alpha)

    goal = tolerance**2 * first
    start = _Iterate(vec.zeros_like(b), b, z, first, most), jnp.full_like(first, jnp.inf)
    end, _ = lax.while_loop(lambda c: (c[0].rz > goal) & (c[0].left > 0), iterate, start)
    return vec.scale(size, end.x), end.rz <= goal


def solve(A: Operator, b: Vector, M: Operator, valid: Array, most: Array) -> Vector:
    """A⁻¹b for a symmetric A, with the preconditioner M and at `most` that many products."""

    def direct(A: Operator, b: Vector) -> Vector:
        flat, unravel = ravel_pytree(b)
        inverse, definite = definite_inverse(
            matrix_of(lambda v: ravel_pytree(A(unravel(v)))[0], flat)
        )
        return _or_nan(valid & definite, unravel(vec.matmul(inverse, flat)), b)

    eps, most = float(jnp.finfo(vec.dtype(b)).eps), jnp.where(valid, most, 0)

    def backward(A: Operator, b: Vector) -> Vector:
        x, converged = _conjugate_gradients(A, M, b, most, eps**0.75)
        return _or_nan(valid & converged, x, b)

    def forward(A: Operator, b: Vector) -> Vector:
        # Going forward, b lies in the range of even a singular A, and conjugate gradients would
        # return one solution of many. A random right side does not, so it shows the difference.
        keys = iter(jax.random.split(jax.random.key(0), len(jax.tree.leaves(b))))
        probe = vec.each(lambda a: jax.random.normal(next(keys), a.shape, a.dtype), b)
        _, regular = _conjugate_gradients(A, M, probe, most, 0.01 / vec.size(b) ** 0.5)
        return _or_nan(regular, backward(A, b), b)

    if vec.size(b) <= DIRECT:
        return lax.custom_linear_solve(A, b, direct, symmetric=True)
    return lax.custom_linear_solve(A, b, forward, backward, symmetric=True)
