"""The check of a point that Newton's method has not shown to be a regular minimum.

With T the projection onto the tangent space of the active constraints, in the metric of the
`lengths`, the shared check is run on the function

    z ↦ L(x + Tz) + ∇Lᵀ(z − Tz) + ½‖z − Tz‖².

Its last term gives the directions across the constraints a plain curvature, so that it has a
minimum at 0 just when L has one along them (Nocedal and Wright, Theorem 12.6).
"""

import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qnjax import _roundoff as roundoff
from qnjax import _vectors as vec
from qnjax._domains.base import Domain, Position
from qnjax._domains.box import Box
from qnjax._hessian import krylov
from qnjax._methods.constrained.functions import under_constraints
from qnjax._methods.constrained.interior import barrier
from qnjax._methods.constrained.interior.state import CHECKING, DONE, Iterate
from qnjax._objectives.base import Traits
from qnjax._point import Point, Product, Request
from qnjax._vectors import Operator, Scalar, Vector, dot, each, masked
from qnjax._verdict import check as checks
from qnjax._verdict.check import Candidate, Check

LEVEL = 1e-4  # Of the barrier, when the steps go on from a check.


class Weights(NamedTuple):
    """The Lagrangian is weight·f − yᵀc + ½ Σ penalty·violation²."""

    weight: Scalar
    y: Vector
    penalty: Vector


class Frame(NamedTuple):
    """What the objective needs to evaluate the function of z."""

    weights: Weights
    x: Vector
    gradient: Vector
    active: Vector
    lengths: Vector  # Zero for a variable that is held.
    box: Box

    def scaled(self, move: Vector) -> Vector:
        return each(vec.divide, move, self.lengths)

    def reached(self, scaled: Vector) -> Vector:
        return self.box.project(vec.add(self.x, 1, vec.times(self.lengths, scaled)))


def frame(state: Iterate, box: Box, eps: float) -> Frame:
    held, u = state.held, state.of_x(state.scales.z)
    active = each(lambda own: own & ~state.restoring, state.of_c(held))
    weights = Weights(state.weight, masked(active, state.multipliers), state.penalty)
    # The constraints that have been let go still push by this much.
    least = roundoff.noise(state.scales.f, eps)
    g = each(lambda g, u: jnp.where(jnp.abs(g) * u > least, g, 0), state.gradient, u)

    def length(held: Array, g: Array, x: Array, lower: Array, upper: Array, own: Array) -> Array:
        """A variable that the gradient pulls off its bound is free, whatever its multiplier."""
        pulled = (lower < upper) & jnp.where(x - lower < upper - x, g < 0, g > 0)
        return jnp.where(held & ~pulled, 0, own)

    lengths = each(length, state.of_x(held), g, state.x, box.lower, box.upper, state.lengths)
    return Frame(weights, state.x, g, active, lengths, box)


def projected(
    request: Request, evaluate: Callable[[Request], Product], across: Operator
) -> Product:
    """The function of z, from the Lagrangian's. `across` is I − T, in units of the lengths."""
    own: Frame = request.multipliers
    S, moves = own.lengths, [vec.subtract(request.x, own.x), request.direction]
    moves = [own.scaled(move) for move in moves if move is not None]

    def evaluated(parts: list[Vector]) -> tuple[list[Vector], Product]:
        s, *v = map(vec.subtract, moves, parts)
        found = evaluate(Request(own.reached(s), vec.times(S, v[0]) if v else None, own.weights))
        both = [vec.subtract(found.point.jac, own.gradient), found.image]
        return [vec.times(S, change) for change in both[: len(moves)]], found

    def project(carry: tuple, first: Array) -> tuple[tuple, list[Vector]]:
        """The moves are projected, and then what they change. All share one loop."""
        stacked = lax.map(across, each(lambda *a: jnp.stack(a), *carry[0]))
        parts = [each(operator.itemgetter(k), stacked) for k in range(len(moves))]
        return lax.cond(first, lambda: evaluated(parts), lambda: carry), parts

    blank = vec.zeros_like(jax.eval_shape(evaluated, moves)[1])
    (changes, found), parts = lax.scan(project, (moves, blank), jnp.array([True, False]))
    of_moves, of_changes = (each(operator.itemgetter(k), parts) for k in range(2))
    y, *image = (
        own.scaled(each(lambda y, a, b: y - a + b, *three))
        for three in zip(changes, of_changes, of_moves, strict=True)
    )
    aside, free = of_moves[0], each(lambda a: a > 0, S)
    fun = found.point.fun + dot(vec.times(S, own.gradient), aside) + dot(aside, aside) / 2
    point = Point(request.x, fun, vec.add(masked(free, own.gradient), 1, y), found.point.aux)
    return Product(point, image[0] if image else None, found.noise)


def candidate(state: Iterate, box: Box, traits: Traits, eps: float, nfev: Array) -> Candidate:
    own, violations, u = frame(state, box, eps), state.violations, state.of_x(state.scales.z)
    (weight, y, penalty), free = own.weights, each(lambda a: a > 0, own.lengths)
    penalties = dot(vec.times(penalty, violations), violations) / 2
    fun = weight * state.f - dot(y, state.at.c) + penalties
    # The Lagrangian is a sum of terms that cancel, and its round-off is theirs.
    terms = vec.norm(vec.times(state.multipliers, state.scales.rounding)) / (roundoff.NOISE * eps)
    terms += roundoff.noise(state.whole, eps)
    g = masked(free, own.gradient)
    # Where x has gone to zero as a whole, the probes must reach as far as it has come.
    reach = vec.scale(jnp.maximum(state.scales.longest / vec.largest(u), 1), u)

    def allows(new: Point) -> Array:
        def broken(active: Array, c: Array, old: Array, rounding: Array) -> Array:
            return ~active & (c < jnp.minimum(old, 0) - rounding)

        parts = own.active, new.aux[0], state.at.c, state.scales.rounding
        return state.restoring | ~vec.anywhere(each(broken, *parts))

    return Candidate(
        here=Position(Point(state.x, fun, g, []), g, free, reach, Domain(), unrolled=False),
        x=each(lambda x, u: jnp.abs(x) + eps**0.5 * u, state.x, u),
        size=jnp.abs(fun) + terms,
        fall=weight * jnp.abs(state.start[0] - state.f) + terms,
        spent=nfev,
        eps=eps,
        exact=traits.exact,
        # A feasible point is often asked for with an f of 0.
        constant=traits.constant | (state.f == 0) | vec.anywhere((own.active, own.gradient)),
        allows=allows,
        multipliers=own,
    )


def begin(state: Iterate, at: Candidate) -> Check:
    return checks.begin(at, krylov.begin(state.lengths, at.model), state.task == CHECKING)


def concluded(state: Iterate, box: Box, check: Check, at: Candidate) -> Iterate:
    """The state after a check: done, or due to go on, from a lower point if it has found one."""
    found, feasible, value = checks.evidence(check, at), state.is_feasible, at.here.point.fun
    value = jnp.where(state.restoring, state.violation, value)
    least = jnp.where(state.restoring, at.eps**0.25 * value, found.negligible + found.round_off)
    gained = value < state.checked - least
    # A way down that was followed, and has led back here, is none.
    found = found._replace(negative_curvature=check.found_lower & gained)
    found = under_constraints(
        found, at, jnp.abs(state.f) + jnp.abs(state.start[0] - state.f), feasible
    )
    # Beside an offset in x every step is short, so that counts only where f has vanished.
    vanished = jnp.abs(at.here.point.fun) <= at.eps**2 * state.whole * roundoff.NOISE**3
    found = found._replace(
        decrement=found.decrement + state.complementarity, stationary=found.stationary & vanished
    )
    done = found.is_minimum & (feasible | state.restoring) | ~gained
    found = found._replace(
        feasible=feasible,
        least_violation=state.restoring & found.is_minimum,
        at_edge=state.progress.blocked & ~found.is_minimum,
    )
    x = box.move(state.x, check.found_lower.astype(value.dtype), check.move)
    again = barrier.restarted(state, x, jnp.full_like(value, LEVEL), state.restoring)
    if state.pairs is not None:
        measured = each(jnp.square, check.hessian.scales)  # type: ignore[union-attr]
        usable = each(lambda d: (d > 0) & (d < jnp.inf), measured)
        D = each(jnp.where, usable, measured, state.pairs.D)
        again = again._replace(pairs=state.pairs.forgotten()._replace(D=D))
    state = vec.select(done, state.given(DONE), again)
    return state._replace(evidence=jax.tree.map(jnp.asarray, found), checked=value)
