"""Whether the current point of Newton's method is a root, and the probes that tell."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax import _vectors as vec
from qnjax._methods.family import Setting
from qnjax._methods.roots import base, criteria
from qnjax._methods.roots.criteria import MULTIPLE, SHORT, SIMPLE, length
from qnjax._methods.roots.model import Model
from qnjax._methods.roots.state import NOISE, REFRESH, RETURN, STEP, Approach, Outcome, State
from qnjax._vectors import Scalar, divide, first_true

SETTLED = 4  # At a root, a step under this many ulps is not worth taking.
STRETCH = 16  # A probe lies this many of Newton's steps away, so that their noise does not matter.
STEADY = 5  # So many steps that shrink by a like share show a multiple root.
WANDERS = 3  # An attempt ends after this many long steps among residuals that are round-off.


class Finding(NamedTuple):
    is_root: Array
    purpose: Array  # Of the next trial, unless an attempt begins.
    last_resort: Array  # The purpose if no step is worth taking.
    wanders: Array  # The residuals are round-off, and yet the steps do not contract.
    hopeless: Array  # They are round-off, and x has proved to be no root.


def _has_fallen(state: State, eps: float) -> Array:
    """Whether the residuals have come down to their round-off, and not that up to them."""
    shares = divide(state.model.round_off(eps), state.first_residuals)
    return jnp.all(shares <= 1) & (criteria.FALL * jnp.mean(shares) <= 1)


def _is_flat(state: State, model: Model, eps: float) -> Array:
    """Whether an equation has underflowed, or the Jacobian has lost a rank that it had."""
    vanished = (state.first_residuals > 0) & (eps * model.reach == 0)
    return jnp.any(vanished) | state.was_regular & (model.pivot == 0)


def _share(left: Array, whole: Array, sizes: Array) -> Scalar:
    """The largest share of a move that is left, among the unknowns that have a part in it."""
    least = sizes * vec.largest(whole / sizes) / criteria.MARGIN
    return vec.largest(divide(left, jnp.maximum(jnp.abs(whole), least)))


def observe(state: State, move: Array, was_rounded: Array, eps: float) -> Approach:
    """The approach after this move, which has led to the current point."""
    model, old, rounded = state.model, state.approach, state.model.is_rounded(eps)
    share, size = _share(model.newton.step, move, model.sizes), vec.largest(move / model.sizes)
    # Once the residuals are round-off, Newton's step may be too, and then it denies nothing.
    steady = jnp.where(rounded, old.steady, 0)
    # Secant steps shrink like that toward a simple root too, so they do not add up.
    steady = jnp.where((share > SIMPLE) & (share <= MULTIPLE), model.exact * old.steady + 1, steady)
    faint = model.is_rounded(criteria.FALL * eps)
    kept = (model.remaining > MULTIPLE * size) & (model.remaining <= 3 * size) & (size > eps**0.5)
    kept &= size > SIMPLE * old.last  # Steps that have just shrunk much have come down to noise.
    drifts = rounded & old.drifts | faint & kept & (~was_rounded | (size > SHORT))
    return Approach(size, old.last, steady, drifts, old.wanders)


def _has_contracted(state: State, outcome: Outcome, eps: float) -> Array:
    """Whether the approach has shown a root, simple or multiple."""
    model, (last, before, steady, *_) = state.model, state.approach
    shrinks = (model.remaining <= SIMPLE * last) & (last <= SIMPLE * before) & (before < jnp.inf)
    # A singular J could hide an unknown that is far out on an asymptote.
    regular = (model.pivot > eps**0.5) & ~_is_flat(state, model, eps)
    simple = outcome.moved & shrinks & (last <= eps ** (1 / 3)) & regular
    return (simple | (steady >= STEADY) & (last <= SHORT)) & _has_fallen(state, eps)


def _returns(state: State, probed: Model, share: Array, eps: float) -> Array:
    """Whether Newton's step from the probe leaves at most this share of the way back to x."""
    away, sizes = probed.point.x - state.model.point.x, state.model.sizes
    left = away + probed.newton.step
    overall = vec.largest(left / sizes) / vec.largest(away / sizes)
    # If J has been singular all along, the step leads to one of the roots beside x.
    free = _has_fallen(state, eps) & state.model.is_rounded(criteria.MARGIN * eps)
    beside = overall <= jnp.where(free, criteria.MARGIN, share)
    back = jnp.where(probed.pivot > eps, _share(left, away, sizes) <= share, beside)
    # Further along an asymptote the step is noise, and may lead back by chance.
    here, there = (length(model.point.jac / state.model.rows) for model in (state.model, probed))
    return back & (here <= 2 * there) & (there < jnp.inf) & ~_is_flat(state, probed, eps)


def _has_run_away(state: State, eps: float) -> Array:
    """Whether x has grown, and its round-off with it, while the residuals have hardly fallen."""
    model, left, first = state.model, jnp.abs(state.model.point.jac), state.first_residuals
    # An equation that was met at the start cannot fall, so those at round-off count together.
    stuck = jnp.any((criteria.FALL * left > first) & (left > model.round_off(eps)))
    stuck |= criteria.FALL * length(left / model.rows) > length(first / model.rows)
    return stuck & jnp.any(jnp.abs(model.point.x) > criteria.MARGIN * model.scales)


def _is_noisy(model: Model, behind: Model, eps: float) -> Array:
    """Whether the residuals are noise, given those at one of Newton's steps backward."""
    F, band = model.point.jac, model.band(eps)
    misfit = behind.point.jac - F + model.newton.image
    return criteria.is_noise(length(divide(F, band)), length(divide(misfit, band)))


def examine(state: State, outcome: Outcome, probed: Model, eps: float) -> Finding:
    """Whether the current point is a root, or which evaluation would tell."""
    model, purpose, (x, _, F, _) = state.model, state.trial.purpose, state.model.point
    rounded, left, last = model.is_rounded(eps), model.remaining, state.approach.last
    # An ill-conditioned system has digits to win after its residuals look like round-off.
    settled = jnp.minimum(SETTLED * eps * model.sizes, eps**0.5 * jnp.abs(x))
    polishing = outcome.moved & jnp.any(jnp.abs(model.newton.step) > settled)
    polishing &= left < vec.either(left > eps**0.5, MULTIPLE, SIMPLE, left) * last
    # Steps that kept their length while the residuals sank have followed an asymptote.
    short = model.exact & (left <= SHORT) & ~state.approach.drifts
    ready = rounded & short & ~polishing
    away = _has_run_away(state, eps)
    near = jnp.all(model.band(eps) >= jnp.abs(F)) & ~away & short & ~rounded & ~state.probed

    # Among noise, a least residual beside zero would pass for a double root.
    returned = _returns(state, probed, vec.either(rounded, MULTIPLE, SIMPLE, left), eps)
    at_start = jnp.all((x == state.start) & (F == 0))
    is_root = ready & (at_start | _has_contracted(state, outcome, eps))
    # A start beside a root has no residual to lose, and the first attempt finds that root.
    is_root |= (purpose == RETURN) & returned & (~away | (state.attempt == 0))
    following = first_true(
        STEP,
        (~model.exact & (outcome.stale | rounded), REFRESH),
        (ready | (purpose == NOISE) & _is_noisy(model, probed, eps), RETURN),
        (near & outcome.failed, NOISE),
    )
    last_resort = first_true(STEP, (rounded & short, RETURN), (near, NOISE))
    wanders = rounded & model.exact & outcome.moved & ~polishing & ~short
    hopeless = rounded & (purpose == RETURN) | wanders & (state.approach.wanders >= WANDERS)
    return Finding(is_root, following, last_resort, wanders, hopeless & ~is_root)


def _onward(state: State, eps: float) -> Array:
    """A move beyond x, along the way by which it came. That is where an asymptote goes on."""
    model, x, step = state.model, state.model.point.x, state.model.newton.step
    # Among noise or at a multiple root, Newton's step is the direction that is in doubt.
    multiple = (state.approach.steady > 0) & _has_fallen(state, eps) & (model.remaining > 2 * eps)
    doubted = multiple | ~model.is_rounded(eps)
    way = jnp.where(doubted | jnp.all(x == state.start), step, x - state.start)
    # The equations are straight over this move, and yet it stands clear of round-off.
    size = vec.largest(way / (jnp.abs(x) + eps**0.5 * model.scales))
    move = jnp.clip(size / criteria.MARGIN, eps**0.5, eps ** (1 / 3)) * divide(way, size)
    backward = vec.dot(step / model.sizes, move / model.sizes) < 0
    return move + STRETCH * jnp.where(backward, -step, step)


def probe(setting: Setting, state: State, purpose: Array) -> Array:
    """Where to evaluate, for any purpose but a step."""
    x, move = state.model.point.x, _onward(state, setting.eps)
    if (box := base.bounds(setting)) is not None:
        move = jnp.where(jnp.clip(x + move, *box) == x + move, move, -move)
    move = jnp.where(purpose == NOISE, -state.model.newton.step, move)
    return setting.domain.project(jnp.where(purpose == REFRESH, x, x + move))
