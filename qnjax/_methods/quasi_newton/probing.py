"""The evaluations that are no part of a descent: the start, and the probes of a check."""

import jax.numpy as jnp
from jax import Array, lax

from qnjax import _vectors as vec
from qnjax._domains.base import Position
from qnjax._methods.family import Setting
from qnjax._methods.quasi_newton import check
from qnjax._methods.quasi_newton.state import (
    CHECKING_BOUNDS,
    PROBING,
    RELEASED,
    STARTING,
    QuasiNewtonState,
)
from qnjax._point import Point
from qnjax._vectors import Vector, each, first_true
from qnjax._verdict.probe import Probe


def _probe(old: Position, p: Vector, new: Point) -> Probe:
    """What the evaluation at x + p shows."""
    domain = old.domain
    s, y = domain.displacement(old.x, new.x), domain.gradient_change(old.point, new)
    y = vec.masked(old.free, y)
    # A sum is finite only if all its terms are. Testing them one by one would take more memory.
    finite = jnp.isfinite(
        new.fun + vec.dot(vec.masked(old.free, domain.path_gradient(old.x, new)), s)
    )
    clipped = domain.is_bent(domain.velocity(old.x, jnp.ones_like(new.fun), p, new.x), p)
    y, change = vec.masked_by(finite, (y, new.fun - old.point.fun))
    return Probe(*lax.stop_gradient((s, y, change)), finite, clipped)


def _release_bounds(
    state: QuasiNewtonState, old: Position, new: Point, s: Vector
) -> tuple[QuasiNewtonState, Array]:
    """Keeps off any bound just inside which f falls inward, and says whether there is one.

    JAX's slope on a bound may have the wrong sign, as that of x log x has at 0.
    """
    inside, slopes = state.mode == CHECKING_BOUNDS, old.domain.path_gradient(old.x, new)
    false = each(lambda s, g: inside & (jnp.sign(s) * g < 0), s, slopes)
    released = vec.anywhere(false)
    mode = first_true(state.mode, (released, RELEASED), (inside, PROBING))
    return state._replace(margins=each(jnp.where, false, s, state.margins), mode=mode), released


def observe(
    setting: Setting, observer: check.Observer, state: QuasiNewtonState, new: Point
) -> QuasiNewtonState:
    """The state after such an evaluation."""
    old, at, mode = state.position(setting), state.candidate(setting), state.mode
    domain, probe = old.domain, _probe(old, state.p, new)
    checked, p = observer(state.check, at, probe, lax.stop_gradient(state.p))
    if not domain.straight:  # With no variable free, a check is over before its first probe.
        checked = vec.select((mode == PROBING) & ~state.check.is_over, checked, state.check)
    accepted = (mode == PROBING) & checked.found_lower
    state = state._replace(check=checked)
    if domain.bounded:
        state, released = _release_bounds(state, old, new, vec.masked_by(probe.finite, probe.s))
        p = vec.select(mode == CHECKING_BOUNDS, check.first_probe(checked, at), p)
        accepted |= released
    return state._replace(
        p=vec.select(accepted, probe.s, domain.tangent(old.x, p)),
        event=state.event._replace(
            accepted=accepted,
            alpha=jnp.where(mode == STARTING, 0, jnp.ones_like(new.fun)),
            paused=(state.mode != PROBING) | checked.is_over,
        ),
    )
