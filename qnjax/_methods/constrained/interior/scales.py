"""The scales of x, of the constraints and of f. They follow the point."""

import jax.numpy as jnp
from jax import Array, lax

from qnjax import _vectors as vec
from qnjax._domains.box import Box
from qnjax._linear.kkt import Linear
from qnjax._methods.constrained.interior.state import Iterate, Sample, Scales
from qnjax._methods.constrained.product import MANY
from qnjax._parts import join
from qnjax._roundoff import NOISE
from qnjax._scales import ALIKE, AT_ZERO, levelled
from qnjax._vectors import Operator, Vector, divide, dot, each

# Over a move of ε to this power a constraint shows only noise. That is its limit too.
SHORT = 2 / 3
FAR_OUT = 1e-6  # Above this violation, it is the constraints that move x.


def _distances(g: Vector, J: Linear, size: Vector) -> Vector:
    """Over which each variable has the average effect on f or on the constraints. 0 for none."""
    slopes = each(jnp.abs, g), J.columns(each(lambda a: divide(1, a), J.rows(size)))
    slopes = each(lambda a: jnp.where(jnp.isfinite(a), a, 0), slopes)
    effects = [divide(dot(size, a), vec.total(each(jnp.sign, a))) for a in slopes]
    return each(lambda a, b: divide(1, divide(a, effects[0]) + divide(b, effects[1])), *slopes)


def _at_zero(state: Iterate, box: Box, J: Linear) -> Vector:
    """Sizes for a start of zeros: those of the bounds, or the move that would meet a constraint."""
    size = each(jnp.ones_like, state.x)
    for _ in range(2):
        distances = _distances(state.at.point.jac, J, size)
        size = each(lambda d, u: jnp.where(d > 0, d, u), distances, size)
    reach = vec.largest(each(divide, state.violations, J.rows(size)))
    size = vec.scale(jnp.where((reach > 0) & (reach < jnp.inf), reach, 1 / vec.largest(size)), size)
    return each(lambda u, w: jnp.where(w < jnp.inf, w, u), size, vec.subtract(box.upper, box.lower))


def _of_variables(state: Iterate, box: Box, J: Linear) -> tuple[Vector, Array]:
    """Their scales, and whether x has a size."""
    x, old, info = state.x, state.scales, jnp.finfo(state.f.dtype)
    earlier = lax.cond(old.longest > 0, lambda: state.of_x(old.z), lambda: _at_zero(state, box, J))

    def known(held: Array, x: Array, u: Array) -> Array:
        """A variable that is held on a bound or near zero says nothing of its scale."""
        least = jnp.where(u > 0, AT_ZERO * u, info.eps**0.75 * vec.largest(state.x))
        return jnp.where(held | (jnp.abs(x) < least), 0, jnp.abs(x))

    size = each(known, state.of_x(state.held), x, state.of_x(old.z))
    # Where x heads for zero as a whole, the scales follow it only so far.
    sized = vec.largest(x) > jnp.maximum(info.tiny ** (1 / 3), info.eps**0.5 * old.longest)
    size = vec.select(sized, vec.select(vec.anywhere(size), size, each(jnp.abs, x)), earlier)
    longest = vec.largest(size)

    def scale(size: Array, distance: Array, x: Array, earlier: Array) -> Array:
        # With no distance to go by, a variable that has moved at all may shrink its scale.
        earlier = jnp.where(x == 0, earlier, info.eps**0.5 * earlier)
        distance = jnp.where(distance > 0, distance, jnp.where(old.longest > 0, earlier, longest))
        return jnp.maximum(jnp.minimum(distance, longest), jnp.maximum(size, jnp.abs(x)))

    u = each(scale, size, _distances(state.at.point.jac, J, size), x, earlier)
    return box.scales(x, levelled(u) if vec.size(x) > MANY else u), sized


def guess(state: Iterate, box: Box, J: Linear, W: Operator) -> Scales:
    """The scales that suit this point. W multiplies by the sizes of the Hessian's entries."""
    old, (u, sized), movable = state.scales, _of_variables(state, box, J), state.of_x(~state.fixed)
    moves = vec.masked(movable, u)
    if vec.size(u) > MANY:  # Their scales are generous, and f would get the square of that.
        own = each(lambda x, u: jnp.clip(jnp.abs(x), AT_ZERO * u, u), state.x, moves)
        moves = vec.select(sized & (old.f > 0), own, moves)
    slope, curvature = (
        vec.extent(each(lambda a, u: jnp.where(jnp.isfinite(a), a * u, 0), v, moves))
        / state.movable
        for v in (state.at.point.jac, W(moves))
    )
    # The multipliers in W grow with the barrier's weight, which must not grow with them in turn.
    growth = jnp.maximum(divide(vec.largest(u), vec.largest(state.of_x(old.z))), 1)
    f = jnp.maximum(
        slope, jnp.minimum(curvature, jnp.where(old.sloped, old.f * growth**2, jnp.inf))
    )
    f = jnp.where((slope == 0) & (old.f > 0), old.f, jnp.where(f > 0, f, 1))

    def row(change: Array, c: Array) -> Array:
        return jnp.where((change > 0) & (change < jnp.inf), change, jnp.where(c != 0, abs(c), 1))

    z = join(u, each(row, J.rows(vec.masked(movable, u)), state.at.c))
    longest = jnp.maximum(old.longest, vec.largest(u))
    return Scales(z, f, old.sloped | (slope > 0), longest, old.rounding)


def with_rounding(state: Iterate, before: Sample, J: Linear, eps: float) -> Iterate:
    """The state with the constraints' round-off, and the noise that a short move has shown."""
    s, u = vec.subtract(state.x, before.point.x), state.scales.z
    length = vec.largest(each(divide, s, state.of_x(u)))

    def shown(change: Array, linear: Array, u: Array) -> Array:
        return jnp.minimum(2 * jnp.abs(change - linear), (length <= eps**SHORT) * eps**SHORT * u)

    noise = each(shown, vec.subtract(state.at.c, before.c), J.push(s), state.of_c(u))
    state = state._replace(noise=vec.select(length > 0, noise, state.noise))
    sizes = each(
        lambda x, u: jnp.maximum(jnp.abs(x), AT_ZERO * u), state.x, state.of_x(state.scales.z)
    )
    rounding = each(lambda a, c: NOISE / 2 * eps * (a + jnp.abs(c)), J.rows(sizes), state.at.c)
    return state._replace(scales=state.scales._replace(rounding=rounding))


def updated(state: Iterate, box: Box, J: Linear, W: Operator) -> Iterate:
    """The state with new scales, if they are due or the point has left the old ones far behind."""
    old, new = state.scales, guess(state, box, J, W)
    new = new._replace(f=jnp.where(state.restoring, old.f, new.f))
    grown = vec.largest(each(divide, state.x, state.of_x(old.z))) > ALIKE**0.5
    shrunk = ALIKE * vec.largest(state.of_x(new.z)) < vec.largest(state.of_x(old.z))
    due = state.rescale | grown | shrunk | (new.f > ALIKE * old.f) | (ALIKE * new.f < old.f)
    due |= new.sloped & ~old.sloped
    scales = vec.select(due, new, old)
    # At a feasible point the barrier may be what has driven x out, so its weight must not follow.
    follows = ~old.sloped | (state.violation > FAR_OUT)
    level = state.level * jnp.where(follows, 1, jnp.minimum(old.f / scales.f, 1))
    # Multipliers that a barrier of far too much weight has left would take many steps to fall.
    y, duals = vec.scale(jnp.minimum(divide(ALIKE * scales.f, old.f, 1), 1), (state.y, state.duals))
    state = state._replace(y=y, duals=duals)
    return state._replace(scales=scales, level=level, rescale=due)
