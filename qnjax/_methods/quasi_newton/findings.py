"""What a check says of its point, and whether that ends the solve."""

import jax.numpy as jnp
from jax import Array, lax

from qnjax import _vectors as vec
from qnjax._methods.family import Setting
from qnjax._methods.quasi_newton import check
from qnjax._methods.quasi_newton.descent import (
    FULL_PRECISION,
    creeps_to_zero,
    has_vanished,
    overrun,
)
from qnjax._methods.quasi_newton.state import PROBING, QuasiNewtonState
from qnjax._vectors import Scalar, Vector, each
from qnjax._verdict import divergence
from qnjax._verdict.evidence import Evidence
from qnjax._verdict.probe import NOISE_SPREAD, Candidate

# Where f has vanished, x is settled once Newton's step is ε to this power of it. At a minimum as
# flat as a fourth power, that step is √ε.
SETTLED = 0.4
# A variable below this share of its scale counts as zero, and so does an f below this share of its
# fall. They are float64's round-off, since float32 holds small numbers as well as large ones.
ZERO_STEP, ZERO_VALUE = 1e-14, 1e-47
# Cancellation inside f can leave x uncertain by ε to this power.
ROUNDED = 2 / 3
# Beyond the usual budget, the gain that counts as negligible grows by up to this factor.
MOST_LENIENCE = 10
# A solve that has needed this many checks will not pass the next.
MOST_CHECKS = 30


def is_underflowing(fun: Scalar, eps: float) -> Array:
    """Whether f is so small that the round-off of its gradient's square would underflow."""
    return jnp.abs(fun) < float(jnp.finfo(fun.dtype).tiny) / eps**2


def _is_idle(state: QuasiNewtonState, evidence: Evidence) -> Array:
    """Whether a descent with the measured matrix has gained nothing."""
    gain = state.course.fun - state.point.fun
    return (state.checks > 1) & (gain <= evidence.negligible + evidence.noise + evidence.round_off)


def _is_below(at: Candidate, share: float) -> Array:
    """Whether f, which may have 0 for its least value, is down to this share of its fall."""
    return (at.fun >= 0) & (at.fun <= share * at.fall)


def _is_settled(state: QuasiNewtonState, at: Candidate, found: Evidence, over: Scalar) -> Array:
    """Whether Newton's step is too short to matter. No gain is negligible beside an f of 0."""
    scales, eps = lax.stop_gradient(state.scales), at.eps
    newton = check.newton_step(state.check, at)

    def is_within(allowed: Vector) -> Array:
        return ~vec.anywhere(each(lambda p, a: jnp.abs(p) > a, newton, allowed))

    def is_share(power: float) -> Array:
        return is_within(each(lambda x, u: eps**power * jnp.abs(x) + ZERO_STEP * u, at.x, scales))

    # The closer f has come to 0, the longer a step may be left.
    nearly_zero = _is_below(at, eps**FULL_PRECISION) & is_share(ROUNDED)
    vanished = has_vanished(at.fun, state.course, eps) & is_share(SETTLED)
    creeping = creeps_to_zero(at.fun, found.decrement, state.course, over, eps)
    # A step as short as round-off may be is round-off, if it cannot gain or was tried in vain.
    zero = _is_below(at, ZERO_VALUE) | (at.fun >= 0) & is_underflowing(at.fun, eps)
    futile = (zero | _is_idle(state, found)) & is_within(vec.scale(eps**ROUNDED, at.sizes))
    return nearly_zero | vanished | creeping | futile


def _has_receded(state: QuasiNewtonState, at: Candidate) -> Array:
    """Whether f has faded toward 0 while x grew until its scale is lost in its last digits."""
    lost = vec.anywhere(each(lambda x, u: at.eps**0.5 * jnp.abs(x) > u, at.x, state.scales))
    return state.receding & lost & _is_below(at, ZERO_VALUE)


def gather(setting: Setting, state: QuasiNewtonState, nfev: Array) -> Evidence:
    """What the last check has found, if x is still the point that it checked."""
    here, at = state.position(setting), state.candidate(setting)
    found = check.evidence(state.check, at)
    decrement = jnp.where(state.mode == PROBING, found.decrement, jnp.inf)
    over = overrun(nfev.astype(at.fun.dtype), vec.size(at.g))
    settled = _is_settled(state, at, found, over) & (decrement < jnp.inf)
    evidence = found._replace(
        decrement=jnp.where(settled, 0, decrement),
        negligible=found.negligible * jnp.clip(over, 1, MOST_LENIENCE),
        diverging=divergence.ran_out_of_digits(at.fun, at.fall, found.round_off)
        | _has_receded(state, at),
    )
    at_edge = state.blocked & ~evidence.is_minimum & ~evidence.kinked | here.domain.at_edge(here.x)
    return evidence._replace(at_edge=at_edge, undetermined=None)


def is_final(setting: Setting, state: QuasiNewtonState, evidence: Evidence) -> Array:
    """Whether a check ends the solve: it has found the last digits, or there is no hope of them."""
    last_digit = 0 if setting.limits.has_tolerance else setting.eps * jnp.abs(state.point.fun)
    # A descent that f cannot confirm would follow the errors of the gradient.
    polished = evidence.decrement <= evidence.round_off + NOISE_SPREAD * evidence.noise + last_digit
    idle = (state.mode == PROBING) & _is_idle(state, evidence) & ~state.check.found_lower
    passed = evidence.is_minimum & (polished | state.evidence.is_minimum)
    return passed | idle | (state.checks >= MOST_CHECKS) | evidence.diverging
