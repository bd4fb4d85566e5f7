"""The least ‖Az + b‖ with ‖z‖ within a radius, by orthogonal factors alone (Moré, 1978)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qnjax import _vectors as vec
from qnjax._objectives.squares.triangles import pivots, substitute, triangulate
from qnjax._vectors import Matrix, Scalar, divide, dot, norm

SLACK = 1.1  # A step may be this many radii long, as in the paper.
MOST_TRIES = 12  # Of λ. Two or three are usual.


class Solution(NamedTuple):
    z: Array
    full: Array  # A minimizer without the radius.
    decrement: Scalar  # What that would gain of ‖Az + b‖²/2.
    damped: Array  # Whether the radius has shortened z.


class _Try(NamedTuple):
    damping: Scalar  # λ.
    R: Matrix  # RᵀR = AᵀA + λI.
    z: Array
    number: Array


@jax.jit
def solve(factor: Matrix, radius: Scalar) -> Solution:
    """`factor` is [A b], with A triangular and its largest column of about unit length."""
    A, b, info = factor[:, :-1], factor[:, -1], jnp.finfo(factor.dtype)
    full, diagonal = -substitute(A, b), jnp.abs(pivots(A))
    # Where A lacks rank, a damping that is lost beside its least pivot picks the shortest z.
    singular = jnp.any((diagonal <= info.eps**2) & jnp.any(A != 0, axis=0))
    least = info.eps * jnp.maximum(jnp.min(jnp.where(diagonal > 0, diagonal, 1)), info.eps**2) ** 2

    def unfinished(now: _Try) -> Array:
        too_long = ~(norm(now.z) <= SLACK * radius)
        return too_long & (now.number < MOST_TRIES) | singular & (now.number == 0)

    def again(now: _Try) -> _Try:
        # Newton's method on 1/‖z(λ)‖, which is concave, so that λ rises to its root.
        z = vec.masked_by(~singular | (now.number > 0), now.z)
        length = norm(z)
        q = substitute(now.R, divide(z, length), transposed=True)
        damping = jnp.fmax(now.damping + divide(length / radius - 1, dot(q, q)), least)
        below = vec.root(damping) * jnp.eye(len(A) + 1, len(A), dtype=A.dtype)
        T = triangulate(jnp.concatenate([factor.T, below], axis=1))
        return _Try(damping, T[:, :-1], -substitute(T[:, :-1], T[:, -1]), now.number + 1)

    end = lax.while_loop(unfinished, again, _Try(jnp.zeros_like(radius), A, full, jnp.int32(0)))
    z = end.z * jnp.minimum(1, divide(SLACK * radius, norm(end.z), 1))
    return Solution(z, full, dot(b, b) / 2, end.number > singular)


# A variable that would cross a bound further off than `NEAR` of its size goes only this part of the
# way. A model is often blind to its other parameters there, as it is with an amplitude of zero.
SHORT_OF_BOUND, NEAR = 0.9, 0.125
MOST_PASSES = 4


class _Pass(NamedTuple):
    solution: Solution
    free: Array
    held: Array  # The steps of the variables that are not free.
    again: Array
    number: Array


@jax.jit
def solve_in_box(
    factor: Matrix, radius: Scalar, free: Array, room: tuple[Array, Array], size: Array
) -> Solution:
    """`solve`, with z between the two sides of `room`. Each variable has a `size`, as z counts it.

    Those that leave the box are held at its side, and the others are solved for again. The
    `decrement` and the `full` step are those of all the `free` variables.
    """
    A, b = factor[:, :-1], factor[:, -1]

    def one_pass(now: _Pass) -> _Pass:
        shifted = b + jnp.sum(A * now.held, axis=1)
        new = solve(triangulate(jnp.concatenate([(A * now.free).T, shifted[None]])), radius)
        inside = jnp.clip(new.z, *room)
        out, near = now.free & (inside != new.z), jnp.abs(inside) <= NEAR * size
        held = jnp.where(out, jnp.where(near, inside, SHORT_OF_BOUND * inside), now.held)
        # A step that is to land on a bound goes past it, since round-off could leave it short.
        z = jnp.where(now.free, jnp.where(out, jnp.where(near, new.z, held), new.z), now.solution.z)
        first = vec.select(now.number == 0, new, now.solution)
        solution = first._replace(z=z, damped=first.damped | jnp.any(out))
        return _Pass(solution, now.free & ~out, held, jnp.any(out), now.number + 1)

    zeros, yes = jnp.zeros_like(b), jnp.bool(True)
    start = _Pass(Solution(zeros, zeros, radius, yes), free, zeros, yes, jnp.int32(0))
    return lax.while_loop(lambda c: c.again & (c.number < MOST_PASSES), one_pass, start).solution
