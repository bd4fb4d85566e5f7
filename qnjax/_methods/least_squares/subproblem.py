"""The least ‖Az + b‖² + zᵀSz with ‖z‖ within a radius, by orthogonal factors (Moré, 1978)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qnjax import _vectors as vec
from qnjax._linear.damped import minimize
from qnjax._linear.triangles import times, triangulate
from qnjax._vectors import Matrix, Scalar, Vector, divide, dot, each, norm

SLACK = 1.1  # A step may be this many radii long, as in the paper.
MOST_TRIES = 14  # Of λ. One to three are usual.


class Solution(NamedTuple):
    z: Array
    full: Array  # A minimizer without the radius.
    damped: Array  # Whether the radius or a bound has shortened z.
    augmented: Array  # Whether S was used.


class _Search(NamedTuple):
    solution: Solution
    damping: Scalar  # The next λ.
    tries_left: Array


def solve(factor: Matrix, radius: Scalar, S: Any = 0) -> Solution:
    """`factor` is [A b], with A triangular and its largest column of about unit length.

    S is left out unless AᵀA + S is positive definite.
    """
    A, eps = factor[:, :-1], jnp.finfo(factor.dtype).eps
    S += jnp.zeros_like(A)
    present = jnp.any((A != 0) | (S != 0), axis=0)

    def try_damping(now: _Search) -> _Search:
        last, undamped = now.solution, now.damping == 0
        z, inverse_pivots, whitened = minimize(factor, jnp.where(last.augmented, S, 0), now.damping)
        length = norm(z)
        singular = undamped & jnp.any((inverse_pivots == 0) & present)
        too_long = ~singular & ~(length <= SLACK * radius)
        # Newton's method on 1/‖z(λ)‖, which is concave, so that λ rises to its root.
        q = whitened * divide(1, length)
        newton = now.damping + divide(length / radius - 1, dot(q, q))
        # Where A lacks rank, a damping that is lost beside its least pivot picks the shortest z.
        least = eps / jnp.clip(jnp.max(inverse_pivots), 1, eps**-2) ** 2
        damping = jnp.where(singular, jnp.where(last.augmented, 0, least), jnp.fmax(newton, least))
        solution = Solution(
            z=z * jnp.minimum(1, divide(SLACK * radius, length, 1)),
            full=jnp.where(undamped, z, last.full),
            damped=last.damped | too_long,
            augmented=last.augmented & ~singular,
        )
        return _Search(solution, damping, jnp.where(singular | too_long, now.tries_left - 1, 0))

    zeros = jnp.zeros_like(factor[:, -1])
    blank = Solution(zeros, zeros, jnp.bool(False), jnp.any(S != 0))
    start = _Search(blank, jnp.zeros_like(radius), jnp.int32(MOST_TRIES))
    return lax.while_loop(lambda now: now.tries_left > 0, try_damping, start).solution


# A variable that would cross a bound further off than `NEAR` of its size goes only this part of the
# way. A model often ignores its other parameters there, as it does with an amplitude of zero.
SHORT_OF_BOUND, NEAR = 0.9, 0.002
# The same while the radius holds the step back. The model's wish for the bound then means little,
# and a bound of zero often stands for "positive": a rate of zero can make an equation stiff.
WARY, VERY_NEAR = 0.5, 1e-4
MOST_PASSES = 4  # A step that still leaves the box after these is projected.


class _Pass(NamedTuple):
    first: Any
    z: Vector
    free: Vector
    held: Vector  # The steps of the variables that are not free.
    again: Array
    number: Array


def room(domain: Any, x: Vector) -> tuple:
    """The steps from x to the lower and to the upper bounds."""
    return vec.subtract(domain.lower, x), vec.subtract(domain.upper, x)


def in_box(solve: Callable, blank: Any, free: Vector, room: tuple, sizes: Vector) -> tuple:
    """The solution for all the `free` variables, a step within `room`, and whether they differ.

    Those that leave the box are held at its side, and the others are solved for again.
    `solve(free, held, first, again)` gives a solution like `blank`, and whether it is damped.
    """

    def one_pass(now: _Pass) -> _Pass:
        new, damped = solve(now.free, now.held, now.first, now.number > 0)

        def place(z: Array, low: Array, high: Array, size: Array) -> tuple[Array, Array, Array]:
            inside = jnp.clip(z, low, high)
            near = jnp.abs(inside) <= vec.either(damped, VERY_NEAR, NEAR, z) * size
            part = vec.either(damped, WARY, SHORT_OF_BOUND, z) * inside
            # A step that is to land on a bound goes past it, since round-off could leave it short.
            return (
                inside != z,
                jnp.where(near, inside, part),
                jnp.where(near | (inside == z), z, part),
            )

        placed = each(place, new.z, *room, sizes)
        out, held, z = jax.tree.transpose(jax.tree.structure(sizes), None, placed)
        out = each(jnp.logical_and, out, now.free)
        return _Pass(
            vec.select(now.number == 0, new, now.first),
            each(jnp.where, now.free, z, now.z),
            each(jnp.logical_xor, now.free, out),
            each(jnp.where, out, held, now.held),
            vec.anywhere(out),
            now.number + 1,
        )

    start = _Pass(blank, blank.z, free, blank.z, jnp.bool(True), jnp.int32(0))
    end = lax.while_loop(lambda c: c.again & (c.number < MOST_PASSES), one_pass, start)
    return end.first, end.z, end.number > 1


def solve_in_box(
    factor: Matrix, radius: Scalar, S: Matrix, free: Array, room: tuple[Array, Array], size: Array
) -> Solution:
    """`solve`, with z between the two sides of `room`. `size` is that of x, as z counts it."""
    A, b = factor[:, :-1], factor[:, -1]

    def restricted(free: Array, held: Array, *_: Any) -> tuple[Solution, Array]:
        columns = jnp.concatenate([jnp.where(free, A, 0).T, (b + times(A, held))[None]])
        # S would couple the held steps to the others, which a factor cannot express.
        kept = vec.outer(free, free) & jnp.all(held == 0)
        found = solve(triangulate(columns), radius, jnp.where(kept, S, 0))
        return found, found.damped

    zeros, no = jnp.zeros_like(b), jnp.bool(False)
    first, z, cut = in_box(restricted, Solution(zeros, zeros, no, no), free, room, size)
    return first._replace(z=z, damped=first.damped | cut)
