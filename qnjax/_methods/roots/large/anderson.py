"""Anderson's acceleration (1965), which needs no derivative until its last evaluation.

Each step goes to the combination of the last few plain steps whose residual is least. When the
residuals are round-off, or have stopped falling, Newton's method takes over. It gives the verdict,
and finishes what is left.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from qnjax import _vectors as vec
from qnjax._branches import in_place
from qnjax._linear import square
from qnjax._methods.family import Event, Setting
from qnjax._methods.roots import base
from qnjax._methods.roots.base import RootFamily
from qnjax._methods.roots.criteria import CONTRACTION
from qnjax._methods.roots.large.krylov import NEVER, InexactNewton
from qnjax._methods.roots.large.products import Evaluation
from qnjax._methods.roots.model import inside
from qnjax._methods.roots.state import State as NewtonState
from qnjax._point import Point
from qnjax._roundoff import SHORTEST_USEFUL_STEP
from qnjax._vectors import Matrix, Scalar, divide, dot, matmul, matvec

MEMORY = 5
# A step that leaves the residuals this much above their least is taken back, for a plain one.
SAFEGUARD = 4
PATIENCE = 20  # Newton's method takes over if this many evaluations do not halve the residuals.
ULPS = 2  # It also does once the residuals are this small, in the unit of x.
FIRST_STEP = 0.01  # For equations in unknown units, as a share of x.


class Mixing(NamedTuple):
    x: Array  # The trial.
    last: tuple[Array, Array]  # The point from which it was made, and its residuals.
    changes: Matrix  # Of the residuals from point to point, each of length 1.
    moves: Matrix  # The same changes of x + βF.
    products: Matrix  # Of the `changes` with each other.
    pairs: Array  # Of the pairs since the memory was cleared. It is −1 before the first point.
    beta: Scalar  # The plain step is βF.
    least: Scalar
    level: Scalar  # The norm when it last had halved.
    waited: Array


class State(NamedTuple):
    mixing: Mixing
    newton: NewtonState
    mixes: Array


def _remember(old: Mixing, x: Array, F: Array, beta: Scalar, valid: Array) -> Mixing:
    """With one more pair, if it is `valid`. Otherwise all are forgotten."""
    change, k = F - old.last[1], old.pairs % MEMORY
    unit = jnp.where(valid, divide(1, vec.norm(change)), 0)
    move = jnp.where(valid, unit * (x - old.last[0] + beta * change), 0)
    change = jnp.where(valid, unit * change, 0)
    changes, pairs = old.changes.at[k].set(change), jnp.where(valid, old.pairs + 1, 0)
    row = matvec(changes, change)
    products = old.products.at[k].set(row).at[:, k].set(row)
    moves = old.moves.at[k].set(move)
    return old._replace(last=(x, F), changes=changes, moves=moves, products=products, pairs=pairs)


def _step(mixing: Mixing) -> Array:
    F, used = mixing.last[1], jnp.arange(MEMORY) < mixing.pairs
    A = jnp.where(vec.outer(used, used), mixing.products, 0)
    b = jnp.where(used, matvec(mixing.changes, F), 0)
    weights = square.solve(A, b).z  # A change that depends on the others gets none.
    return mixing.beta * F - matmul(weights, mixing.moves)


class Anderson(RootFamily[Evaluation, State]):
    is_map: bool = eqx.field(static=True)  # The residuals are g(x) − x, so the plain step is known.
    newton: InexactNewton = InexactNewton()

    @property
    def needs_matrix(self) -> bool:
        return False

    def stored_vectors(self, n: int) -> int:
        return 2 * MEMORY + self.newton.stored_vectors(n)

    def init(self, setting: Setting, blank: Evaluation) -> State:
        x, zero, none = blank.point.x, blank.point.fun, jnp.int32(0)
        pairs, products = jnp.zeros((MEMORY, len(x)), x.dtype), jnp.zeros((MEMORY, MEMORY), x.dtype)
        far = zero + jnp.inf
        mixing = Mixing(x, (x, 0 * x), pairs, pairs, products, none - 1, zero + 1, far, far, none)
        return State(mixing, self.newton.init(setting, blank), jnp.bool(True))

    def trial(self, setting: Setting, state: State) -> Any:
        request = self.newton.trial(setting, state.newton)
        level = jnp.where(state.mixes, NEVER, request.level)
        return request._replace(x=jnp.where(state.mixes, state.mixing.x, request.x), level=level)

    def _beta(self, old: Mixing, x: Array, F: Array, nfev: Array) -> Scalar:
        """For equations, a short first step finds the plain one, as in Barzilai and Borwein's."""
        if self.is_map:
            return old.beta
        s, y, size = x - old.last[0], F - old.last[1], vec.largest(x)
        first = divide(FIRST_STEP * jnp.where(size > 0, size, 1), vec.largest(F), 1)
        second = -divide(dot(s, y), dot(y, y))
        second = jnp.where(jnp.isfinite(second) & (second != 0), second, old.beta)
        return jnp.where(nfev == 1, first, jnp.where(nfev == 2, second, old.beta))

    def _mix(self, setting: Setting, state: State, new: Point, nfev: Array) -> tuple[State, Array]:
        """The state after one of Anderson's own evaluations, and whether that was the best yet."""
        old, starting, eps = state.mixing, nfev == 1, setting.eps
        size = jnp.sqrt(2 * new.fun)
        better = state.mixes & ((size < old.least) | starting)
        # A plain step is never taken back, since the residuals of a contraction may rise at first.
        sound = (size <= SAFEGUARD * old.least) | (old.pairs <= 0) & jnp.isfinite(size)
        best = vec.select(better, new, state.newton.best)
        x, F = vec.select(sound, (new.x, new.jac), (best.x, best.jac))
        beta = self._beta(old, x, F, nfev)
        mixing = _remember(old, x, F, beta, sound & ~starting)._replace(beta=beta)
        trial, _ = inside(x, _step(mixing), base.bounds(setting), eps)

        halved = size <= old.level / 2
        mixing = mixing._replace(
            x=trial,
            least=jnp.where(better, size, old.least),
            level=jnp.where(halved, size, old.level),
            waited=jnp.where(halved, 0, old.waited + 1),
        )
        xtol = 0 if setting.limits.xtol is None else jnp.fmax(setting.limits.xtol, 0)
        reached = jnp.abs(beta) * size <= jnp.maximum(ULPS * eps, CONTRACTION * xtol) * vec.norm(x)
        reached &= self.is_map or ~starting
        # Near round-off, a step that gains nothing will be followed by no better.
        reached |= ~better & (jnp.abs(beta) * old.least <= eps**SHORTEST_USEFUL_STEP * vec.norm(x))
        over = reached | (mixing.waited >= PATIENCE) | ~sound & (old.pairs <= 0) | (size == 0)
        handed = state.newton.trial._replace(x=jnp.where(better, new.x, state.newton.trial.x))
        first = jnp.where(starting, jnp.abs(new.jac), state.newton.first_residuals)
        newton = state.newton._replace(best=best, trial=handed, first_residuals=first)
        return State(mixing, newton, state.mixes & ~over), better

    def step(
        self, setting: Setting, state: State, new: Evaluation, nfev: Array
    ) -> tuple[State, Event]:
        mixed, (state, better) = state.mixes, self._mix(setting, state, new.point, nfev)
        best = state.newton.best

        def finish(before: tuple[NewtonState, Event]) -> tuple[NewtonState, Event]:
            newton, event = self.newton.step(setting, before[0], new, nfev)
            return newton, event._replace(met=jnp.asarray(event.met))

        met = jnp.asarray(setting.limits.met_by_gradient(vec.largest(best.jac)))
        met &= jnp.isfinite(best.fun)
        event = Event(better & (nfev > 1), jnp.ones_like(best.fun), met, jnp.bool(False))
        # Unlike a `cond`, this does not copy Newton's state at each of Anderson's steps.
        newton, event = in_place(~mixed, finish, (state.newton, event))
        return state._replace(newton=newton), event
