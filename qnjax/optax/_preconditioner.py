"""An L-BFGS matrix for noisy gradients.

The pairs correct an initial matrix D that comes from the mean square v of the gradient, as in adaQN
(Keskar and Berahas, 2016). Each pair is a difference of two gradients of one batch (Schraudolph, Yu
and Günter, 2007). The constants were searched for together with those of `_minibatch`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qnjax import _vectors as vec
from qnjax._methods.quasi_newton.matrices.base import Step
from qnjax._methods.quasi_newton.matrices.limited import Limited, PairsState
from qnjax._vectors import Scalar, Vector, divide, dot, each

# D is Adam's 1/√v between these multiples of the typical v, and level below. Above, it is 1/v, as
# the inverse Hessian is for a column in large units.
QUIET, LOUD = 0.002, 20
# The initial matrix over the inverse of the stiffness. So a pair shortens the steps along a stiff
# direction more readily than it lengthens those along a flat one, of which a batch knows less.
BOOST = 6
# Each pair is damped by this multiple of its own ‖y‖/‖s‖. That bounds the angle between s and y,
# and so how much noise along y the matrix turns into steps along s.
ALIGNMENT = 0.2
STIFFNESS_DECAY = 0.85  # One pair's stiffness is mostly chance; this averages about seven.


def rms(v: Vector) -> Scalar:
    return vec.norm(v) / vec.size(v) ** 0.5


def initial_matrix(v: Vector) -> Vector:
    """D, scaled so that D√v has a root mean square of 1."""
    # The typical v is the geometric mean of the positive entries.
    logarithms = vec.total(each(lambda a: jnp.log(jnp.where(a > 0, a, 1)), v))
    scale = jnp.exp(-divide(logarithms, vec.total(each(jnp.sign, v))))

    def entry(a: Array) -> Array:
        relative = a * scale + QUIET
        return lax.rsqrt(relative * (1 + relative / LOUD))

    D = each(entry, v)
    return vec.scale(divide(1, vec.root(dot(vec.times(D, D), v) / vec.size(v)), 1), D)


def _leading(pairs: PairsState, used: int) -> PairsState:
    """The ring of the first rows."""
    if used == len(pairs.ys):
        return pairs
    S, Y, ys = each(lambda a: a[:used], (pairs.S, pairs.Y, pairs.ys))
    return pairs._replace(S=S, Y=Y, ys=ys, W=pairs.W[:used, :used])


def _within(whole: Array, part: Array, start: Any = 0) -> Array:
    zeros = [jnp.zeros_like(start)] * (whole.ndim - 1)
    return lax.dynamic_update_slice(whole, part, [start, *zeros])


class Preconditioner(NamedTuple):
    pairs: PairsState  # Its own diagonal is not read.
    D: Vector
    stiffness: Scalar  # The running mean of ‖y‖/‖s‖ in D's variables, or 0 before the first pair.
    used: int  # The ring goes round this many of its rows.

    def apply(self, g: Vector) -> Vector:
        """Hg, for H scaled so that its initial matrix is D."""
        pairs, gamma = _leading(self.pairs, self.used), divide(BOOST, self.stiffness, 1)
        return pairs._replace(diagonal=self.D, ys=pairs.ys / gamma).apply(g)

    def learn_if(
        self, due: Array, measure: Callable[[], tuple[Vector, Vector]], damping: Scalar
    ) -> "Preconditioner":
        """Takes in the pair (s, y) that `measure` gives, and calls it only if one is `due`."""
        old, slot = self.pairs, self.pairs.updates % self.used

        # `cond` copies what it returns, so it returns one row of the ring and not all of them.
        def changes(pairs: PairsState, stiffness: Scalar) -> tuple[PairsState, Scalar]:
            S, Y = each(lambda a: lax.dynamic_slice_in_dim(a, slot, 1), (pairs.S, pairs.Y))
            ys, W = _within(old.ys, pairs.ys), _within(old.W, pairs.W)
            return pairs._replace(S=S, Y=Y, ys=ys, W=W, diagonal=None), stiffness

        new, stiffness = lax.cond(
            due,
            lambda: changes(*self._learn(*measure(), damping)),
            lambda: changes(old, self.stiffness),
        )
        S, Y = each(lambda rows, row: _within(rows, row, slot), (old.S, old.Y), (new.S, new.Y))
        return self._replace(pairs=new._replace(S=S, Y=Y), stiffness=stiffness)

    def _learn(self, s: Vector, y: Vector, damping: Scalar) -> tuple[PairsState, Scalar]:
        valid = vec.finite((s, y)) & (vec.norm(s) > 0)
        s, y = vec.masked_by(valid, (s, y))
        Bs = each(divide, s, self.D)
        sBs = dot(s, Bs)
        seen = vec.root(divide(dot(y, vec.times(self.D, y)), sBs))
        mean = self.stiffness + (1 - STIFFNESS_DECAY) * (seen - self.stiffness)
        mean = jnp.where(self.stiffness > 0, mean, seen)
        # Negative curvature is mirrored: far from a minimum, its size still limits the step.
        mirror = 2 * jnp.maximum(-divide(dot(y, s), sBs), 0)
        y, zero = vec.add(y, damping * mean + ALIGNMENT * seen + mirror, Bs), jnp.zeros_like(mean)
        pairs = Limited(self.used).update(
            _leading(self.pairs, self.used)._replace(diagonal=each(jnp.ones_like, s)),
            Step(s, y, valid, zero, zero, zero, y, zero),
        )
        known = valid & jnp.isfinite(mean)
        return pairs, jnp.where(known, mean, self.stiffness)
