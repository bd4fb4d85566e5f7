"""L-BFGS in the compact form of Byrd, Nocedal and Schnabel (1994), on a learnt diagonal.

The pairs lie in a ring, leaf by leaf, so a step writes one row and sharding survives. With R the
upper triangle of SᵀY in order of age, E its diagonal and D the initial matrix:

    u = R⁻¹Sᵀg,   r = D(g − Yu),   w = R⁻ᵀ(Eu − Yᵀr),   Hg = r + Sw

That reads the pairs twice, in matrix-vector products, and needs no YᵀDY, so D may change freely.
R⁻¹ itself is kept: losing the oldest pair deletes a row and a column, and a new pair adds them.

With a preconditioner M, the initial matrix is γM, and every entry of the state's diagonal is γ.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from qnjax import _vectors as vec
from qnjax._linear import compact
from qnjax._linear.compact import combination, products
from qnjax._methods.quasi_newton.matrices import secant
from qnjax._methods.quasi_newton.matrices.base import Model, Step, Storage, usable
from qnjax._methods.quasi_newton.matrices.secant import Secant
from qnjax._vectors import Matrix, Operator, Scalar, Vector, divide, dot, each, masked

LONG, MOST_WRITTEN_OUT = 2**17, 20  # Entries of a leaf that is out of cache, and pairs.


def _added(r: Vector, rows: Vector, w: Array) -> Vector:
    """r + Sw. For a long leaf it is written out, which spares a pass and uses every core."""

    def part(r: Array, rows: Array) -> Array:
        if r.size < LONG or len(w) > MOST_WRITTEN_OUT:
            return r + combination(rows, w)
        return sum((w[i] * rows[i] for i in range(len(w))), r)

    return each(part, r, rows)


def _row(rows: Vector, slot: Array) -> Vector:
    return each(lambda a: lax.dynamic_index_in_dim(a, slot, keepdims=False), rows)


class PairsState(NamedTuple):
    S: Vector  # Pair number k lies in row k % memory.
    Y: Vector
    ys: Array  # E, with 0 for a row that holds no pair.
    W: Matrix  # R⁻¹, with rows and columns in the order of the ring.
    diagonal: Vector
    updates: Array  # Pairs ever stored.
    first: Array  # Pairs before this one are forgotten.
    adaptive: Array
    Sg: Array | None = None  # Scratch: Sᵀg for the last direction.

    def numbers(self) -> Array:
        """The number of the pair in each row."""
        m, newest = len(self.ys), self.updates - 1
        return newest - (newest - jnp.arange(m, dtype=jnp.int32)) % m

    def live(self) -> Array:
        return (self.numbers() >= self.first) & (self.ys > 0)

    def initial(self, v: Vector, M: Operator | None) -> Vector:
        """The initial matrix times v."""
        if M is None:
            return vec.times(self.diagonal, v)
        return vec.scale(vec.largest(self.diagonal), M(v))

    def apply(self, g: Vector, Sg: Array | None = None, M: Operator | None = None) -> Vector:
        """Hg."""
        live = self.live()
        W = jnp.where(live[:, None] & live[None, :], self.W, 0)
        u = vec.matmul(W, products(self.S, g) if Sg is None else Sg)
        r = self.initial(_added(g, self.Y, -u), M)
        w = vec.matmul(self.ys * u - products(self.Y, r), W)
        return _added(r, self.S, w)


def _learnt_diagonal(D: Vector, s: Vector, y: Vector, ys: Scalar) -> Vector:
    """D scaled by yᵀs/yᵀDy (eq. 7.20), then the inverse diagonal of its BFGS update.

    That is Gilbert and Lemaréchal's (1989) formula 4.9. It takes a quarter of the scalar's
    evaluations on DIXMAANI1, a tenth on DIAGPQB, and about as many where the scales are even.
    Any multiple of s gives the same.
    """
    over_yDy = divide(1, masked(ys > 0, dot(vec.times(D, y), y)))
    over_sBs = divide(1, masked(ys > 0, dot(each(jnp.divide, s, D), s)))
    factor, info = jnp.where(over_yDy > 0, ys * over_yDy, 1), jnp.finfo(ys.dtype)

    def entry(d: Array, s: Array, y: Array) -> Array:
        # Grouped unlike the sums above, or XLA would store their terms as two more vectors.
        change = y * over_yDy * d * y - s * over_sBs / d * s
        least = float(info.eps) ** 0.5
        # The division comes last, so that its result is the only one stored. 1 + change ≤ 2.
        scaled = jnp.clip(d * factor, 2 * info.tiny, info.max * least / 2)
        return scaled / jnp.maximum(1 + change, least)

    return each(entry, D, s, y)


def _learnt_multiple(D: Vector, M: Operator, y: Vector, ys: Scalar) -> Vector:
    """γ = yᵀs/yᵀMy (eq. 7.20) in every entry, so that M need only be right up to a factor."""
    yMy = dot(y, M(y))
    known = (ys > 0) & (yMy > 0)
    return each(lambda d: jnp.where(known, divide(ys, yMy), d), D)


class _Ring(Storage):
    def save(self, state: PairsState) -> PairsState:
        return state._replace(Sg=None)

    def load(self, saved: PairsState) -> PairsState:
        return saved._replace(Sg=jnp.zeros_like(saved.ys))


class Limited(Model):
    memory: int = eqx.field(default=10, static=True)
    secant: Secant = eqx.field(default="standard", static=True)
    multiplies: bool = eqx.field(default=False, static=True)  # Steps come from a trust region.
    #: It applies the first inverse Hessian, and may be a pytree. `multiply` cannot work with one.
    preconditioner: Operator | None = None

    dense: ClassVar[bool] = False
    # A few pairs never undo a wrong first diagonal. With it levelled, FMINSURF and OBSTCLBL take a
    # third of the evaluations.
    levels: ClassVar[bool] = True
    # The first pair sets the scale of the diagonal, and a longer one serves better: on CUTEst's
    # large and bounded problems, half a unit more often ends in a higher local minimum.
    first_step: ClassVar[float] = 1

    def start(self, H0: Vector, adaptive: Array, state: Any = None) -> PairsState:
        if self.preconditioner is not None:
            H0 = each(jnp.ones_like, H0)
        if state is not None:
            return state._replace(diagonal=H0, first=state.updates, adaptive=adaptive)
        m, none = self.memory, jnp.zeros((), jnp.int32)
        rows = each(lambda leaf: jnp.broadcast_to(jnp.zeros_like(leaf), (m, *leaf.shape)), H0)
        W = jnp.zeros((m, m), vec.dtype(H0))
        return self.storage.load(
            PairsState(rows, rows, jnp.zeros(m, W.dtype), W, H0, none, none, adaptive)
        )

    def update(self, state: PairsState, step: Step) -> PairsState:
        if self.multiplies and self.secant == "damped":
            Bs = self.multiply(state, step.s)
            step = step._replace(Bs=Bs, sBs=dot(step.s, Bs))
        y, ys, _ = secant.modified(self.secant, step, step.y)
        new = self._stored(state, step, y, ys, along=step.s)
        return self._with_column(state, new, products(new.S, y), ys)

    def advance(
        self, state: PairsState, step: Step, g: Vector, free: Vector | None
    ) -> tuple[PairsState, Vector]:
        if step.p is None or state.Sg is None or self.secant != "standard":
            return super().advance(state, step, g, free)
        # s is then used only to fill its row, and takes no memory of its own.
        ys = masked(step.valid, step.slope - step.slope0)
        new = self._stored(state, step, step.y, ys, along=step.p)
        Sg = products(new.S, g)
        new = self._with_column(state, new, Sg - state.Sg, ys)  # Sᵀy, with no pass over S.
        return new._replace(Sg=Sg), new.apply(g, Sg, self.preconditioner)

    def _stored(
        self, state: PairsState, step: Step, y: Vector, ys: Scalar, along: Vector
    ) -> PairsState:
        valid, slot = usable(ys, step), state.updates % self.memory

        # The oldest pair is overwritten even if this one is of no use, which saves reading it. The
        # next good pair takes the same row.
        def write(rows: Vector, v: Vector) -> Vector:
            return each(lambda a, b: lax.dynamic_update_index_in_dim(a, b, slot, 0), rows, v)

        learn = masked(valid & state.adaptive, ys)
        if self.preconditioner is None:
            D = _learnt_diagonal(state.diagonal, along, masked(step.free, y), learn)
        else:
            D = _learnt_multiple(state.diagonal, self.preconditioner, masked(step.free, y), learn)
        return state._replace(
            S=write(state.S, step.s),
            Y=write(state.Y, y),
            diagonal=D,
            updates=state.updates + jnp.int32(valid),
        )

    def _with_column(self, old: PairsState, new: PairsState, Sy: Array, ys: Scalar) -> PairsState:
        here = jnp.arange(self.memory, dtype=jnp.int32) == old.updates % self.memory
        W = jnp.where(here[:, None] | here[None, :], 0, old.W)
        column = jnp.where(here, 1, -vec.matmul(W, Sy)) * divide(1, ys)
        column, ys = vec.masked_by(new.updates > old.updates, (column, ys))
        return new._replace(
            W=jnp.where(here[None, :], column[:, None], W), ys=jnp.where(here, ys, old.ys)
        )

    def solve(self, state: PairsState, v: Vector) -> Vector:
        return state.apply(v, M=self.preconditioner)

    def direction(
        self, state: PairsState, g: Vector, free: Vector | None
    ) -> tuple[PairsState, Vector]:
        if free is not None:
            return state, _on_free_variables(state, g, free, self.preconditioner)
        Sg = products(state.S, g)
        return state._replace(Sg=Sg), state.apply(g, Sg, self.preconditioner)

    def multiply(self, state: PairsState, v: Vector) -> Vector:
        return compact.hessian(state.S, state.Y, state.diagonal, state.numbers(), state.live())(v)

    def precondition(self, state: PairsState, v: Vector) -> Vector:
        # The pairs cost more to apply than most Hessians, and save few iterations.
        return state.initial(v, self.preconditioner)

    @property
    def preconditions(self) -> bool:
        return self.preconditioner is not None

    def diagonal(self, state: PairsState) -> Vector | None:
        return None if self.preconditions else state.diagonal

    @property
    def storage(self) -> Storage:
        return _Ring()


def _on_free_variables(state: PairsState, g: Vector, free: Vector, M: Operator | None) -> Vector:
    """Hg for the L-BFGS matrix of the pairs cut down to the free variables.

    The free set changes every sᵢᵀyⱼ. The two-loop recursion (Algorithm 7.4) needs only the m with
    i = j, so here it is the cheaper form.
    """
    m = len(state.ys)
    rows = (state.updates + jnp.arange(m, dtype=jnp.int32)) % m  # From oldest to newest.
    live = state.live()[rows]
    least = jnp.finfo(state.ys.dtype).eps ** 0.5 * state.ys[rows]

    def back(q: Vector, pair: Any) -> tuple[Vector, tuple[Scalar, Scalar]]:
        row, live, least = pair
        s, y = _row(state.S, row), masked(free, _row(state.Y, row))
        ys = dot(y, s)
        rho = divide(1, masked(live & (ys > least), ys))
        alpha = rho * dot(s, q)
        return vec.add(q, -alpha, y), (rho, alpha)

    def forth(r: Vector, pair: Any) -> tuple[Vector, None]:
        row, rho, alpha = pair
        beta = rho * dot(_row(state.Y, row), r)
        return vec.add(r, alpha - beta, masked(free, _row(state.S, row))), None

    pairs: Any = rows, live, least
    q, weights = lax.scan(back, masked(free, g), pairs, reverse=True)
    return lax.scan(forth, masked(free, state.initial(q, M)), (rows, *weights))[0]
