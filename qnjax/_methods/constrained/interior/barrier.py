"""The sequence of barrier problems: how one begins, and what follows when it is solved.

The rules and their constants are those of Wächter and Biegler (2006), taken in the scales. Two
things differ. After the last barrier problem each variable is put on its bound or set free, and
Newton's method goes on from there. And restoration minimizes the squares of the violations.
"""

import jax.numpy as jnp
from jax import Array

from qnjax import _vectors as vec
from qnjax._domains.box import Box
from qnjax._methods.constrained.interior.state import (
    PLACING,
    PLAN,
    SIGNS,
    STARTING,
    VERIFYING,
    Iterate,
)
from qnjax._parts import divide, join, lifted, maximum, minimum, where
from qnjax._scales import AT_ZERO
from qnjax._vectors import Scalar, Vector, each

FIRST_LEVEL = 0.1
PUSH = 0.01  # A start lies at least this share of a scale inside its bounds.
SOLVED = 10  # κ_ε: the error, over μ, at which a barrier problem is solved.
LINEAR, SUPERLINEAR = 0.2, 1.5  # The next level is the least of this multiple and this power.
LAST = 1e-10  # The last level, as a share of f too. The gaps keep such digits in float32 as well.
OFFSET = 1e3  # A barrier pushes x by no more than this many times the error of the start.
RESTORED = 0.1  # Restoration ends at this share of the violation.


def placed(state: Iterate, box: Box, move: Vector) -> tuple[Vector, tuple[Vector, Vector]]:
    """x and the gaps after a joint `move`. Near a bound x follows the gap, and else the reverse."""
    gaps = [gap + sign * move for sign, gap in zip(SIGNS, state.gaps, strict=True)]
    gaps = [
        maximum(new, where(gap < jnp.inf, state.margin * gap, 0))
        for new, gap in zip(gaps, state.gaps, strict=True)
    ]
    least = AT_ZERO * jnp.finfo(state.f.dtype).eps * (state.final & state.touches)

    def point(
        x: Array, s: Array, a: Array, b: Array, u: Array, lower: Array, upper: Array
    ) -> Array:
        gap = jnp.minimum(a, b)
        inside = jnp.where(gap <= least * u, 0, gap)
        beside = jnp.where(a <= b, lower + inside, upper - inside)
        near = (gap <= jnp.abs(x) + jnp.abs(s)) | (inside == 0)
        return jnp.clip(jnp.where(near, beside, x + s), lower, upper)

    own = [state.of_x(a) for a in (move, *gaps, state.scales.z)]
    x = each(point, state.x, *own, box.lower, box.upper)

    def kept(gap: Array, x: Array, bound: Array, u: Array) -> Array:
        return jnp.where(
            (gap <= jnp.maximum(jnp.abs(x), u)) | (gap == jnp.inf), gap, jnp.abs(x - bound)
        )

    sides = zip(gaps, (box.lower, box.upper), strict=True)
    lower, upper = (join(each(kept, state.of_x(g), x, b, own[-1]), state.of_c(g)) for g, b in sides)
    return x, (lower, upper)


def _with_gaps(state: Iterate, box: Box, move: Vector, gaps: list[Vector]) -> Iterate:
    """The state whose trial has these gaps, which the `move` leads to."""
    state = state._replace(gaps=(gaps[0], gaps[1]))
    point = state.at.point._replace(x=vec.add(state.x, 1, state.of_x(move)))
    x, _ = placed(state._replace(at=state.at._replace(point=point)), box, 0 * move)
    task = jnp.where(
        vec.anywhere(each(jnp.not_equal, x, state.x)) | ~state.at.is_finite, PLACING, PLAN
    )
    return state.given(task, trial=x, rescale=jnp.bool(True))


def centred(state: Iterate, box: Box, gradient: Vector) -> Iterate:
    """The state whose trial lies inside the bounds, on the central path as far as can be guessed.

    `gradient` is that of the Lagrangian. A level of 0 is replaced by one that suits its error.
    """
    u, f, x = state.scales.z, state.scales.f, state.x
    none = each(lambda y: jnp.full_like(y, jnp.inf), state.y)
    gaps = [join(vec.subtract(x, box.lower), state.at.c), join(vec.subtract(box.upper, x), none)]
    gaps = [where(state.fixed, jnp.inf, gap) for gap in gaps]
    gradient = lifted(jnp.nan_to_num)(gradient)
    forces = [maximum(sign * gradient, 0) for sign in SIGNS]
    errors = [minimum(force * u / f, abs(gap) / u) for force, gap in zip(forces, gaps, strict=True)]
    error = vec.norm(where(state.fixed, 0, errors[0] + errors[1])) / jnp.sqrt(state.movable)
    error += vec.norm(state.excess(state.violations)) / vec.size(state.y) ** 0.5
    level = jnp.where(state.level > 0, state.level, jnp.clip(error / SOLVED, LAST, FIRST_LEVEL))
    # An error that is far below the scales shows that those are mostly an offset in x.
    most = (OFFSET * jnp.maximum(error, jnp.finfo(f.dtype).eps)) ** 2
    level = jnp.where(error > 0, jnp.minimum(level, most), level)

    room = minimum(u, gaps[0] + gaps[1]) * jnp.minimum(PUSH, jnp.sqrt(level))
    pushes = [minimum(room, divide(level * f, force, jnp.inf)) for force in forces]
    pushes = [maximum(push, level * PUSH * room) for push in pushes]
    move = maximum(pushes[0] - gaps[0], 0) - maximum(pushes[1] - gaps[1], 0)
    gaps = [maximum(gap + s * move, push) for s, gap, push in zip(SIGNS, gaps, pushes, strict=True)]
    state = state._replace(
        level=level,
        final=jnp.bool(False),
        duals=(level * f / gaps[0], level * f / gaps[1]),
        y=vec.masked(state.of_c(state.fixed), state.multipliers),
    )
    return _with_gaps(state, box, move, gaps)


def restarted(state: Iterate, x: Vector, level: Scalar, restoring: Array) -> Iterate:
    """The state that is to be centred at x. If the objective changes, all of the old one goes."""
    y, duals = vec.zeros_like((state.y, state.duals))
    pairs = state.pairs and state.pairs.forgotten()
    other = state._replace(y=y, duals=duals, pairs=pairs, checked=state.checked + jnp.inf)
    return vec.select(restoring == state.restoring, state, other).given(
        STARTING,
        trial=x,
        level=level,
        rescale=jnp.bool(True),
        rigidity=jnp.zeros_like(level),
        restoring=restoring,
        restarts=state.restarts + 1,
    )


def _snapped(state: Iterate, box: Box) -> Iterate:
    """The state with each bound that holds reached, and each other one without a force."""
    level = jnp.full_like(state.level, jnp.finfo(state.f.dtype).eps ** 2)
    known = each(lambda u, a: u / a / a, state.of_x(state.scales.z), state.lengths)
    known = join(known, vec.zeros_like(state.y))
    mu, holds = level * state.scales.f, [state.holds(side, known) for side in range(2)]
    holds = [
        own & (gap <= other)
        for own, gap, other in zip(holds, state.gaps, state.gaps[::-1], strict=True)
    ]
    move = where(holds[1], state.gaps[1], 0) - where(holds[0], state.gaps[0], 0)
    sides = list(zip(SIGNS, holds, state.gaps, state.duals, strict=True))
    gaps = [
        where(own, minimum(gap, divide(mu, dual)), gap + s * move) for s, own, gap, dual in sides
    ]
    lower, upper = (where(own, dual, mu / gap) for _, own, gap, dual in sides)
    yes = jnp.bool(True)
    state = state._replace(level=level, final=yes, touches=yes, duals=(lower, upper))
    return _with_gaps(state, box, move, gaps)


def _least(state: Iterate) -> Scalar:
    """The last level. An offset in x inflates the scale of f, and not f itself."""
    eps, share = jnp.finfo(state.f.dtype).eps, jnp.abs(state.f) / state.movable / state.scales.f
    return jnp.maximum(LAST * jnp.where(state.restoring, 1, jnp.minimum(share, 1)), eps**2)


def _is_solved(state: Iterate, gradient: Vector) -> Array:
    u, f, mu = state.scales.z, state.scales.f, state.mu
    errors = [where(state.fixed, 0, gradient - state.duals[0] + state.duals[1]) * u]
    errors += [
        where(g < jnp.inf, g * d - mu, 0) for g, d in zip(state.gaps, state.duals, strict=True)
    ]
    excess = state.excess(state.residual)
    cost = vec.extent(each(lambda y, r, u: y * r * u, state.multipliers, excess, state.of_c(u)))
    broken = state.weight * jnp.maximum(f * vec.largest(excess), cost / state.movable)
    small = jnp.maximum(vec.largest(errors), broken) <= SOLVED * mu
    # In the largest entry round-off may never get so small, and L-BFGS only after many steps.
    gain = state.movable * jnp.maximum(mu / SOLVED, SOLVED * _least(state) * f)
    return small | (state.step.decrement <= gain) & (broken <= SOLVED * mu)


def following(state: Iterate, box: Box, gradient: Vector) -> Iterate:
    """The state after a search, with the next barrier problem if it is time for that."""
    theta = state.violation
    stuck = state.progress.idle >= 1
    least = _least(state)
    last = (state.level <= SOLVED * least) | ~vec.anywhere([gap < jnp.inf for gap in state.gaps])
    level = jnp.clip(state.level**SUPERLINEAR, least, LINEAR * state.level)
    lowered = state._replace(level=level, rescale=jnp.bool(True))

    broken = stuck & ~state.restoring & (theta > jnp.where(state.final, 0, state.level))
    turns = broken | state.restoring & (theta <= state.goal)
    level = jnp.clip(theta, jnp.maximum(state.level, LAST), FIRST_LEVEL)
    goal = jnp.where(broken, RESTORED * jnp.minimum(theta, state.goal), state.goal)
    turned = restarted(state, state.x, level, broken)._replace(goal=goal)

    solved = ~state.final & (stuck | _is_solved(state, gradient))
    after = vec.select(solved, vec.select(last, _snapped(state, box), lowered), state)
    after = vec.select(state.final & stuck, state.given(VERIFYING, trial=state.x), after)
    return vec.select(turns, turned, after)
