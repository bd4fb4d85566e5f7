"""Solves with the true Hessian. Where it is singular or indefinite they give NaN, never a guess."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular

from qnjax import _vectors as vec
from qnjax._vectors import Matrix, Operator, Scalar, Vector, divide, dot, matrix_of

# A solution for this operator and right side, and whether it can be trusted.
Solver = Callable[[Operator, Vector], tuple[Vector, Array]]

# Up to this many variables the Hessian is formed. Conjugate gradients need about as many products
# there, and tell less surely whether it is singular.
DIRECT = 128
# A matrix is singular if its condition number is within this factor of 1/ε. Round-off alone leaves
# a singular Hessian with a least eigenvalue of several ε.
MARGIN = 32


def definite_inverse(A: Matrix) -> tuple[Matrix, Array]:
    """A⁻¹, and whether A is positive definite to working precision, whatever its units."""
    identity = jnp.eye(len(A), dtype=A.dtype)
    d = divide(1, vec.root(jnp.diagonal(A)))
    W = solve_triangular(jnp.linalg.cholesky(d[:, None] * A * d[None, :]), identity, lower=True)
    # With a unit diagonal, the trace of the inverse is about the condition number.
    definite = jnp.sum(W**2) < 1 / (MARGIN * float(jnp.finfo(A.dtype).eps))
    W = W * d[None, :]
    return vec.matmul(W.T, W), definite


def _linear_map(A: Operator, b: Vector, forward: Solver, backward: Solver) -> Vector:
    """A⁻¹b, as a function that can be differentiated and transposed, or NaN."""

    def tangent(A: Operator, b: Vector) -> Vector:
        x, valid = forward(A, b)
        return vec.each(lambda a: jnp.where(valid, a, jnp.nan), x)

    def cotangent(A: Operator, b: Vector) -> Vector:
        # Zero stays zero, so that a failed lane which the user masks out spoils no other.
        x, valid = backward(A, b)
        fill = jnp.where(vec.anywhere(vec.each(lambda a: a != 0, b)), jnp.nan, 0)
        return vec.each(lambda a: jnp.where(valid, a, fill.astype(a.dtype)), x)

    return lax.custom_linear_solve(A, b, tangent, cotangent, symmetric=True)


def nan_unless(valid: Array, tangent: Scalar) -> Scalar:
    """The identity if `valid`."""

    def identity(_: Operator, b: Scalar) -> tuple[Scalar, Array]:
        return b, valid

    return _linear_map(lambda a: a, tangent, identity, identity)


class _Iterate(NamedTuple):
    x: Vector
    r: Vector
    d: Vector
    rz: Scalar
    stretch: Scalar  # dᵀM⁻¹d / rᵀz.
    shortest: Scalar  # The least α so far: about the reciprocal of MA's largest eigenvalue.
    sound: Array
    left: Array


def _conjugate_gradients(
    A: Operator, M: Operator, b: Vector, most: Array, tolerance: float
) -> tuple[Vector, Array]:
    """Nocedal and Wright's Algorithm 5.3, and whether it converged.

    JAX's `cg` reports neither that nor the lack of curvature that shows a singular matrix. That of
    lineax does not report the second, and stops by a test that depends on the units of x.
    """
    size = vec.largest(b)
    b = vec.scale(divide(1, size), b)
    z = M(b)
    first, eps = dot(b, z), float(jnp.finfo(size.dtype).eps)
    goal = tolerance**2 * first

    def iterate(now: _Iterate) -> _Iterate:
        Ad = A(now.d)
        alpha = divide(now.rz, dot(now.d, Ad))
        # α times the stretch is the reciprocal of the curvature along d.
        curved = (alpha > 0) & (MARGIN * eps * alpha * now.stretch < now.shortest)
        x, r = vec.add(now.x, alpha, now.d), vec.add(now.r, -alpha, Ad)
        z = M(r)
        rz = dot(r, z)
        beta = divide(rz, now.rz)
        d, shortest = vec.add(z, beta, now.d), jnp.minimum(now.shortest, alpha)
        sound = curved & (rz >= -goal)
        return _Iterate(x, r, d, rz, 1 + beta * now.stretch, shortest, sound, now.left - 1)

    one, sound = jnp.ones_like(first), (first > 0) & jnp.isfinite(first) | (size == 0)
    start = _Iterate(vec.zeros_like(b), b, z, first, one, one * jnp.inf, sound, most)
    end = lax.while_loop(lambda c: c.sound & (c.rz > goal) & (c.left > 0), iterate, start)
    return vec.scale(size, end.x), end.sound & (end.rz <= goal)


def solve(A: Operator, b: Vector, M: Operator | None, valid: Array, steps: Array) -> Vector:
    """A⁻¹b for a symmetric A, directly or with a preconditioner M. The solve took `steps`."""
    n, eps = vec.size(b), float(jnp.finfo(vec.dtype(b)).eps)

    def direct(A: Operator, b: Vector) -> tuple[Vector, Array]:
        flat, unravel = ravel_pytree(b)
        matrix = matrix_of(lambda v: ravel_pytree(A(unravel(v)))[0], flat)
        inverse, definite = definite_inverse(matrix)
        return unravel(vec.matmul(inverse, flat)), valid & definite

    if n <= DIRECT or M is None:
        return _linear_map(A, b, direct, direct)

    # In floating point, an ill-conditioned system takes many times n products.
    most = jnp.where(valid, jnp.maximum(20_000, 10 * steps), 0)

    def iterative(A: Operator, b: Vector) -> tuple[Vector, Array]:
        x, converged = _conjugate_gradients(A, M, b, most, eps**0.75)
        return x, valid & converged

    def probed(A: Operator, b: Vector) -> tuple[Vector, Array]:
        # Going forward, b lies in the range of even a singular A, and conjugate gradients would
        # return one solution of many. A random right side does not, so it shows the difference.
        keys = iter(jax.random.split(jax.random.key(0), len(jax.tree.leaves(b))))
        probe = vec.each(lambda a: jax.random.normal(next(keys), a.shape, a.dtype), b)
        _, regular = _conjugate_gradients(A, M, probe, most, 1e-3 / n**0.5)
        x, converged = iterative(A, b)
        return x, regular & converged

    return _linear_map(A, b, probed, iterative)
