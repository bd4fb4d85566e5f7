"""The damped normal equations (JᵀJ + λD)z = b, for a Jacobian that is an operator.

D is the diagonal of JᵀJ, as in Marquardt's method, so that nothing depends on the units of x.

They are always solved by conjugate gradients on products with J. A factor of JᵀJ, where there is
one, only preconditions them. So the digits that it loses by squaring J are won back, and a factor
of the wrong matrix costs nothing but time.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qnjax import _vectors as vec
from qnjax._branches import only_if
from qnjax._linear import conjugate, probes
from qnjax._vectors import Operator, Scalar, Vector, divide, dot, each

PROBES = 8  # Products that estimate the diagonal, to about a half of each entry.
MOST_ITERATIONS = 20_000
LOOSEST = 0.01  # The largest share of b that a solve may leave.
# A gain is known to be negligible only from a residual this small, since a loose solve misses the
# directions of least curvature.
PROOF = 1e-5
# Noise has a part of about 1 in any null vector. There is none if solves leave less than this.
NULL, MOST_PASSES = 1e-3, 5


def least_damping(eps: float) -> float:
    """Less curvature than this counts as none, since round-off in the gradient would feign a gain.

    It is 10⁻²² in float64, and 2·10⁻¹⁰ in float32.
    """
    return eps**1.4


def least_shift(eps: float) -> float:
    """The damping that keeps the factor of a singular JᵀJ positive: a few hundred ε, or ten."""
    return eps**0.85


class Gram(NamedTuple):
    """What is known of JᵀJ besides its products."""

    columns: Vector  # The length of each column of J.
    terms: Array  # About |J||x|.
    # From the variables that move, or `None` for all, and what to add to the diagonal.
    inverse: Callable[[Vector | None, Vector], Operator] | None = None
    shift: Scalar | float = 0.0  # The least damping that the inverse bears.
    cost: int = 0  # It is used after this many iterations without it.
    usable: Array | bool = True
    wrong_pattern: Array | bool = False


class System(NamedTuple):
    b: Vector
    free: Vector | None  # The other variables stay at zero.
    damping: Scalar  # λ.
    extra: Vector  # Its squares are added to D.
    before: Scalar  # What the last step was to gain.
    negligible: Scalar  # The gain, bᵀz/2, that is of no account.
    round_off: Scalar  # The gain that round-off may feign.
    seeks_null: Scalar  # A null vector is sought if the gain is at most this.
    stubborn: Array  # Iterations without the factor have been too slow on this problem.


class Solution(NamedTuple):
    z: Vector
    null: Vector  # A null vector of J, or zeros.
    searched: Array  # For that.
    solved: Array
    stubborn: Array


def blank(x: Vector) -> Solution:
    zeros, no = jax.tree.map(jnp.zeros_like, x), jnp.bool(False)
    return Solution(zeros, zeros, no, no, no)


def estimated_columns(transpose: Operator, like: Array) -> Vector:
    """`like` is shaped like a residual."""

    def add_probe(k: Array, total: Vector) -> Vector:
        probe = jnp.sign(probes.pattern(like, k)) * (1 + probes.pattern(like, ~k) / 2)
        image = transpose(jnp.zeros_like(like) + probe)  # The sum is sharded as the residuals are.
        return each(jnp.hypot, total, image)

    zeros = vec.zeros_like(transpose(like))
    return vec.scale(PROBES**-0.5, lax.fori_loop(0, PROBES, add_probe, zeros))


def preconditioner(
    gram: Gram, free: Vector | None, added: Vector
) -> Callable[[Any, Vector], Vector]:
    """An inverse of JᵀJ + diag(`added`): the factor, if its first argument holds, or a diagonal."""
    moving = vec.masked(free, each(lambda c: c > 0, gram.columns))
    moving = each(lambda a: a.astype(bool), moving)
    diagonal = vec.masked(moving, each(lambda c, a: divide(1, c**2 + a), gram.columns, added))
    if gram.inverse is None:
        return lambda _, v: vec.times(diagonal, v)
    added = each(lambda c, a: jnp.maximum(a, gram.shift * c**2), gram.columns, added)
    inverse = gram.inverse(free, each(lambda m, a: jnp.where(m, a, 1), moving, added))
    return lambda factored, v: only_if(
        factored, lambda: vec.masked(moving, inverse(vec.masked(moving, v))), vec.times(diagonal, v)
    )


def solve(
    J: Operator, transpose: Operator, tangent: Operator, gram: Gram, system: System, eps: float
) -> Solution:
    """`tangent` drops any part of a vector that is no direction of the domain."""
    columns, least = gram.columns, least_damping(eps)
    added = each(lambda c, e: system.damping * (c**2 + e**2), columns, system.extra)
    M, most = preconditioner(gram, system.free, added), min(10 * vec.size(added), MOST_ITERATIONS)
    usable = jnp.asarray(gram.inverse is not None and gram.usable)

    def A(v: Vector) -> Vector:
        return vec.add(transpose(J(v)), 1, vec.times(added, v))

    def iterated(b: Vector, negligible: Scalar, suffices: Callable, stubborn: Array) -> tuple:
        """z, whether it is accurate enough, and whether it took the factor."""

        def attempt(carry: tuple[Vector, Array, Array, Array]) -> tuple:
            factored = usable & carry[2]
            inverse = functools.partial(M, factored)
            start = conjugate.begin(b, inverse)
            shift = jnp.where(factored, jnp.maximum(system.damping, gram.shift), 1)

            def is_enough(now: conjugate.Iterate) -> Array:
                whole = jnp.minimum(start.norm, 2 * now.gain)
                # The gain that is left is at most rᵀMr times the condition number.
                bounded = now.norm * shift <= negligible * jnp.maximum(system.damping, least)
                proved = (now.norm <= PROOF**2 * whole) | bounded
                return (now.norm == 0) | (now.steps > 0) & (proved | suffices(now, whole))

            limit = jnp.where(usable & ~factored, min(gram.cost, most), most)
            end = lax.while_loop(
                lambda c: c.curved & ~is_enough(c) & (c.norm < jnp.inf) & (c.steps < limit),
                lambda c: conjugate.step(c, A(c.d), inverse),
                start,
            )
            again = usable & ~factored & ~is_enough(end)
            return end.z, is_enough(end), factored | again, again

        first = vec.zeros_like(b), jnp.bool(False), stubborn | (gram.cost == 0), jnp.bool(True)
        return lax.while_loop(lambda carry: carry[3], attempt, first)[:3]

    def is_useful(now: conjugate.Iterate, whole: Scalar) -> Array:
        matters = now.gain > system.negligible + system.round_off
        # The tolerance follows the progress, as Eisenstat and Walker's does (1996).
        share = jnp.minimum(divide(now.gain, system.before, 1), LOOSEST**2)
        return matters & (now.norm <= share * whole)

    z, solved, stubborn = iterated(system.b, system.negligible, is_useful, system.stubborn)

    def size(v: Vector) -> Scalar:
        return vec.norm(vec.times(columns, v))

    def null_vector() -> Vector:
        """What is left of noise, once solves have removed all of it that J can see."""

        def is_seen(v: Vector, image: Array) -> Array:
            return dot(image, image) > MOST_PASSES * least * size(v) ** 2

        def one_pass(carry: tuple[Vector, Array, Array, Array]) -> tuple:
            v, image, left, stubborn = carry

            def is_gone(now: conjugate.Iterate, _: Scalar) -> Array:
                return size(tangent(vec.subtract(v, now.z))) < NULL

            negligible = eps**0.5 * dot(image, image)
            z, solved, stubborn = iterated(transpose(image), negligible, is_gone, stubborn)
            v = tangent(vec.subtract(v, z))
            v = vec.masked_by(solved & (size(v) >= NULL), v)
            return v, J(v), left - 1, stubborn

        v = tangent(vec.masked(system.free, each(divide, probes.noise(columns), columns)))
        start = v, J(v), jnp.int32(MOST_PASSES), stubborn
        v, image, *_ = lax.while_loop(lambda c: is_seen(*c[:2]) & (c[2] > 0), one_pass, start)
        return vec.masked_by(~is_seen(v, image), v)

    searched = dot(system.b, z) / 2 <= system.seeks_null
    null = only_if(searched & solved, null_vector, vec.zeros_like(z))
    return Solution(z, null, searched, solved, stubborn)
