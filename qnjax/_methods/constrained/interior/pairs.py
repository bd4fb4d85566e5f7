"""L-BFGS for the part of the Lagrangian's Hessian that is not known exactly.

That is the Hessian of f, and of the constraints only if JAX cannot give theirs. Along a chain of
constraints theirs is indefinite and changes with the multipliers, which pairs are slow to follow.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qnjax import _vectors as vec
from qnjax._linear import compact, conjugate, kkt
from qnjax._linear.kkt import Linear
from qnjax._vectors import Operator, Scalar, Vector, divide, dot, each

# The Lagrangian need not be convex, and in a linear program it has no curvature at all. A pair with
# less than the first share of the expected curvature is given the second share, as in Powell's
# damping, and the diagonal grows by the factor.
FLAT, DAMPED, WIDENING = 0.02, 0.2, 2
# Each pair has a say in the shape of the diagonal as one of this many would.
DIAGONAL_MEMORY = 4
# It measures the diagonal only if the variables are nearly uncoupled. Where yᵢ opposes sᵢ for this
# share of them, it has no more say than in the diagonal of a BFGS update.
OPPOSED = 0.1


class Ring(NamedTuple):
    """Pair number k lies in row k % memory. The next row may hold anything."""

    S: Vector
    Y: Vector
    stored: Array  # Pairs, in all.

    @classmethod
    def blank(cls, x: Vector, memory: int) -> "Ring":
        rows = each(lambda a: jnp.broadcast_to(jnp.zeros_like(a), (memory + 1, *a.shape)), x)
        return cls(rows, rows, jnp.zeros((), jnp.int32))

    @property
    def rows(self) -> int:
        return len(vec.flatten(self.S)[0][0])

    def product(self, usable: Array, D: Vector) -> Operator:
        """With the matrix of the newest `usable` pairs, built on D⁻¹."""
        ages = (self.stored - 1 - jnp.arange(self.rows, dtype=jnp.int32)) % self.rows
        return compact.hessian(self.S, self.Y, D, -ages, ages < usable)


class Secants(NamedTuple):
    """All that goes with the ring."""

    D: Vector  # The diagonal on which the pairs build the inverse. Infinite until it is guessed.
    usable: Array  # How many of the newest pairs are to be used.
    # Those that the step leads to, for the next pair. `None` if the constraints are not in it.
    multipliers: Vector | None
    gradient: Vector  # Of the part of the Lagrangian that the pairs stand for.

    def forgotten(self) -> "Secants":
        return self._replace(D=each(lambda d: d + jnp.inf, self.D), usable=0 * self.usable)

    def sizes(self, v: Vector) -> Vector:
        return each(jnp.divide, v, self.D)

    def hessian(self, ring: Ring, known: Linear) -> Linear:
        """The sum of the matrix and the part that is `known`."""
        own = ring.product(self.usable, self.D)

        def added(first: Operator, second: Operator | None) -> Operator:
            return lambda v: vec.add(first(v), 1, second(v)) if second else first(v)

        product, sizes = added(own, known.push), added(self.sizes, known.rows)
        return Linear(product, product, sizes, sizes, known.entries, added(self.sizes, known.rest))


class AugmentedState(NamedTuple):
    """What `lbfgs` saves under constraints. Its leaves are part of the format of a `State`."""

    ring: Ring
    usable: Array
    diagonal: Vector
    multipliers: Vector
    stiffness: Scalar  # It is not read.

    @property
    def adaptive(self) -> Array:
        """The diagonal is always the solver's own."""
        return jnp.ones_like(self.usable, bool)

    def apply(self, v: Vector) -> Vector:
        """The inverse of the pairs' matrix times v."""
        eps, most = jnp.finfo(vec.dtype(v)).eps, kkt.ROUND_OFF * self.ring.rows
        return conjugate.solve(
            self.ring.product(self.usable, self.diagonal),
            v,
            lambda r: vec.times(self.diagonal, r),
            lambda now: (now.norm > eps**2 * now.gain) & (now.steps < most),
        ).z


def learnt(
    old: Secants, ring: Ring, s: Vector, gradient: Vector, valid: Array
) -> tuple[Secants, Ring]:
    """The matrix after the move s to a point with this `gradient`, if that is `valid`."""
    y, Bs = vec.subtract(gradient, old.gradient), ring.product(old.usable, old.D)(s)
    flat = dot(s, y) < FLAT * dot(s, Bs)
    y = vec.select(flat, vec.scale(DAMPED, Bs), y)
    valid &= (dot(s, y) > 0) & vec.finite(y)

    def written(rows: Array, v: Array) -> Array:
        v = jnp.where(valid, v, 0)
        return lax.dynamic_update_index_in_dim(rows, v, ring.stored % ring.rows, 0)

    new = old._replace(
        D=vec.select(valid, _learnt_diagonal(old.D, s, y, flat), old.D),
        usable=jnp.minimum(old.usable + valid, ring.rows - 1),
    )
    return new, Ring(each(written, ring.S, s), each(written, ring.Y, y), ring.stored + valid)


def _learnt_diagonal(D: Vector, s: Vector, y: Vector, flat: Array) -> Vector:
    """D, moved toward the |sᵢ/yᵢ| that equilibrates the Hessian, and scaled by sᵀy/yᵀDy.

    The first is Li's fit of a diagonal preconditioner (2018). It has no unit of any variable, and
    unlike the diagonal of the BFGS update it learns as fast when the variables are many.
    """
    y = each(lambda s, y: jnp.where(s != 0, y, 0), s, y)
    a, b = each(lambda s, d: s / d * s, s, D), each(lambda y, d: y * d * y, y, D)
    moved = vec.total(each(lambda s: (s != 0).astype(s.dtype), s))
    opposed = vec.total(each(lambda s, y: (s * y < 0).astype(s.dtype), s, y))
    rate = jnp.maximum((moved - opposed / OPPOSED) / DIAGONAL_MEMORY, 1)
    over_a, over_b = (divide(rate, vec.total(v)) for v in (a, b))
    shaped = each(lambda d, a, b: d * jnp.sqrt((1 + a * over_a) / (1 + b * over_b)), D, a, b)
    factor = divide(dot(s, y), dot(vec.times(shaped, y), y))
    learnt = vec.select((factor > 0) & (factor < jnp.inf), vec.scale(factor, shaped), D)
    return vec.select(flat, vec.scale(WIDENING, D), learnt)
