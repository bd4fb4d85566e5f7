"""Solves with a square matrix that is known by its products alone, and need not be symmetric.

JAX's own `bicgstab` and `gmres` do not say whether they converged, and return their last iterate
even after a breakdown. Those of lineax stop by a test that has an absolute tolerance.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qnjax import _vectors as vec
from qnjax._linear import triangles
from qnjax._vectors import Matrix, Operator, Scalar, divide, dot, matmul, matvec, norm

# BiCGSTAB's residual may rise for about as many iterations as a grid is wide. It is given up after
# this many without a new low.
PATIENCE = 1000
RESTART = 24  # The vectors in a cycle of GMRES.
PROGRESS = 0.95  # GMRES is given up when a cycle leaves more than this share of the residual.


class Solution(NamedTuple):
    z: Array
    residual: Array  # b − Az, from a product and not from a recurrence.


class _Stabilized(NamedTuple):
    z: Array
    r: Array
    p: Array
    rho: Scalar
    best: Array
    least: Scalar  # The norm of the residual at `best`.
    waited: Array
    left: Array
    sound: Array


def _bicgstab(A: Operator, b: Array, goal: Scalar, most: Array) -> Array:
    """The best iterate of van der Vorst's method (1992)."""
    patience, eps = min(PATIENCE, 2 * len(b)), float(jnp.finfo(b.dtype).eps)

    def iterate(now: _Stabilized) -> _Stabilized:
        v = A(now.p)
        alpha = divide(now.rho, dot(b, v))
        s = now.r - alpha * v
        t = A(s)
        omega = divide(dot(t, s), dot(t, t))
        z, r = now.z + alpha * now.p + omega * s, s - omega * t
        rho, size = dot(b, r), norm(r)
        p = r + divide(rho, now.rho) * divide(alpha, omega) * (now.p - omega * v)
        # Once the residual has been this large, its round-off is as large as b.
        sound = (eps * size < 1) & jnp.isfinite(rho)
        better = sound & (size < now.least)
        best, least = vec.select(better, (z, size), (now.best, now.least))
        waited = jnp.where(better, 0, now.waited + 1)
        sound &= (alpha != 0) & (omega != 0) & (waited < patience)
        return _Stabilized(z, r, p, rho, best, least, waited, now.left - 1, sound)

    zero, yes = jnp.zeros_like(b), jnp.bool(True)
    start = _Stabilized(zero, b, b, dot(b, b), zero, norm(b), jnp.zeros_like(most), most, yes)
    return lax.while_loop(lambda c: c.sound & (c.least > goal) & (c.left > 0), iterate, start).best


def _gmres_cycle(A: Operator, r: Array, goal: Scalar) -> Array:
    """The best z in the Krylov space of r (Saad and Schultz, 1986)."""
    m, size = min(RESTART, len(r)), norm(r)

    # γ is the left null vector of Hessenberg's matrix, and ‖r‖/‖γ‖ the least residual so far.
    def extend(carry: tuple[Array, Matrix, Matrix, Array, Array]) -> tuple:
        k, V, H, gamma, _ = carry
        w, h = A(V[k]), jnp.zeros_like(gamma)
        for _ in range(2):  # Classical Gram–Schmidt needs a second pass.
            c = matvec(V, w)
            w, h = w - matmul(c, V), h + c
        below = norm(w)
        gamma = gamma.at[k + 1].set(-divide(dot(gamma, h), below))
        going = (below > 0) & (size > goal * norm(gamma)) & (k + 1 < m)
        V, H = V.at[k + 1].set(w * divide(1, below)), H.at[k].set(h.at[k + 1].set(below))
        return k + 1, V, H, gamma, going

    first = jnp.zeros(m + 1, r.dtype).at[0].set(1)
    V = vec.outer(first, r * divide(1, size))
    start = jnp.int32(0), V, jnp.zeros((m, m + 1), r.dtype), first, size > goal
    _, V, H, _, _ = lax.while_loop(lambda carry: carry[-1], extend, start)
    factor = triangles.triangulate(jnp.concatenate([H, first[None]]))
    return size * matmul(triangles.substitute(factor[:, :-1], factor[:, -1]), V[:-1])


def solve(A: Operator, b: Array, tolerance: Scalar | float, most: Array | int) -> Solution:
    """A z with ‖b − Az‖ ≤ `tolerance` ‖b‖, or the best that about `most` products find.

    BiCGSTAB goes first, since its iterations are cheap and it needs no restarts. Where it breaks
    down, as it does on a skew matrix, or its recurrence has drifted, GMRES goes on from there.
    """
    size, most = vec.largest(b), jnp.asarray(most, jnp.int32)
    b = b * divide(1, size)
    goal = tolerance * norm(b)

    # Each iteration tests the last proposal, and makes another if that was not enough.
    def improve(carry: tuple[Solution, Array, Array]) -> tuple[Solution, Array, Array]:
        best, z, left = carry
        r = b - A(z)
        before, after = norm(best.residual), jnp.where(vec.finite(r), norm(r), jnp.inf)
        best = vec.select(after < before, Solution(z, r), best)
        going = (after > goal) & ((after < PROGRESS * before) | (left == most)) & (left > RESTART)
        further = lax.cond(
            going, lambda: _gmres_cycle(A, best.residual, goal), lambda: jnp.zeros_like(z)
        )
        return best, best.z + further, jnp.where(going, left - RESTART, 0)

    start = Solution(jnp.zeros_like(b), b), _bicgstab(A, b, goal, most // 2), most
    best = lax.while_loop(lambda carry: carry[-1] > 0, improve, start)[0]
    return vec.scale(size, best)
