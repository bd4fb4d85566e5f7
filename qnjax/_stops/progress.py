"""When a round of descent is over: its digits have run out, or have become dear."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax import _vectors as vec
from qnjax._roundoff import is_informative, noise, widest_noise
from qnjax._steps.base import Trial
from qnjax._stops.base import Limits, Standing
from qnjax._vectors import Scalar

# Working precision is a predicted decrease of ε to this power, times the scale of f. Even at a
# condition number of 1/ε, that hides no more than √ε of f.
FULL_PRECISION = 1.5
# Where the last step cut that decrease by this factor, one more gives x to its last few ulps.
SUPERLINEAR, LAST_ULPS = 1e-3, 1.75
# An evaluation is worth its price if it gains this fraction of f, or four ulps if that is more.
WORTHWHILE = 5e-9
# The price rises by as much again for every so many evaluations per variable, up to this multiple.
# That halves the longest fit among some hundred curves of pure noise, and changes none of CUTEst's.
LONG_SOLVE, HIGHEST_PRICE = 100, 6
# Digits are cheap while the predicted decrease falls by this factor within the patience. Linear
# convergence does so at any rate, since the patience grows with the solve; a power law does not.
CHEAP = 4
# The patience is this many evaluations, and this share of all so far. Quasi-Newton steps pause
# while the matrix learns, and the longer a solve has needed, the longer its pauses.
PATIENCE, PATIENCE_SHARE = 6, 0.2


class Progress(NamedTuple):
    """What has happened since progress was last made."""

    nfev: Scalar  # Then.
    fun: Scalar  # Then.
    gain: Scalar  # As the rule has seen it, which is by the slopes where f is round-off.
    low: Scalar  # The predicted decrease −gᵀp then.
    high: Scalar  # Its last record since.


class Worth(NamedTuple):
    """What is worth having, where the solve stands."""

    patience: Scalar  # In evaluations.
    gain: Scalar  # A smaller one does not repay the patience.
    precision: Scalar  # A smaller predicted decrease is round-off.
    zero: Scalar  # What stands for that where f itself goes to 0.
    exacting: (
        Array  # Whether the user has asked for a tolerance, which is then pursued at any price.
    )


def _has_tolerance(limits: Limits) -> Array:
    asked = jnp.bool(limits.gtol is not None)
    for tolerance in (limits.ftol, limits.xtol):
        asked |= tolerance is not None and tolerance > 0
    return asked


def worth(now: Standing, fun: Scalar) -> Worth:
    """At the value `fun`."""
    # |f| may be mostly an offset, and the fall from the start mostly a bad start.
    fall = jnp.maximum(now.round.first - fun, 0)
    scale, eps = jnp.minimum(jnp.abs(fun), fall), now.eps
    exacting = _has_tolerance(now.limits)
    nfev = now.nfev.astype(fun.dtype)
    patience = PATIENCE + PATIENCE_SHARE * nfev
    # A function that falls to 0 looks the same at every scale, and so does the way down from an
    # astronomical start. Only here does the unit of f enter, to tell them apart; it can add
    # evaluations, but not take any away.
    fine = vec.either(exacting, 0, eps**FULL_PRECISION, fun)
    zero = fine * jnp.minimum(fall, 1)
    price = jnp.minimum(1 + nfev / (LONG_SOLVE * vec.size(now.site.x)), HIGHEST_PRICE)
    rate = jnp.where(exacting, eps, jnp.maximum(WORTHWHILE * price, 4 * eps))
    underflow = jnp.minimum(float(jnp.finfo(fun.dtype).tiny) ** 0.8, eps**4 * fall)
    gain, precision = (
        jnp.maximum(rate * patience * scale, zero),
        jnp.maximum(fine * scale, underflow),
    )
    return Worth(patience, gain, precision, zero, exacting)


class Ending(NamedTuple):
    """The reasons for a round to be over."""

    exhausted: Array  # The step, the predicted decrease or the model is round-off.
    dear: Array  # The patience has run out.
    drifting: Array  # The slopes claim gains that f denies, as along a flat direction.


def begin(nfev: Array, fun: Scalar) -> Progress:
    zero = jnp.zeros_like(fun)
    return Progress(nfev.astype(fun.dtype), fun, zero, zero + jnp.finfo(fun.dtype).max, zero)


def watch(
    last: Progress, now: Standing, trial: Trial, accept: Array, worth: Worth, polish: Array
) -> tuple[Progress, Ending]:
    """The progress after a trial, and whether that ends the round.

    Progress is a worthwhile gain that f confirms. While the gains are smaller, it is a rise of the
    predicted decrease, as when the matrix opens up along a valley; or, if the round is to `polish`
    the answer, a fall that shows cheap digits.
    """
    fun, eps, predicted = now.site.point.fun, now.eps, -now.search.slope0
    nfev, gain = now.nfev.astype(fun.dtype), last.gain - vec.masked(accept, trial.change)
    real, large = last.fun - fun + noise(fun, eps), gain > worth.gain
    cheap = (predicted < last.low / CHEAP) & (predicted > worth.zero) & (polish | worth.exacting)
    better = accept & jnp.where(large, real > worth.gain, cheap)

    def waiting() -> Progress:
        rising = accept & ~large & (predicted > CHEAP * last.high)
        since, high = vec.select(rising, (nfev, predicted), (last.nfev, last.high))
        return last._replace(nfev=since, gain=gain, high=high)

    anew = Progress(nfev, fun, jnp.zeros_like(gain), predicted, predicted)
    progress = vec.branch(better, lambda: anew, waiting)

    moving = jnp.where(worth.exacting, trial.size > eps, is_informative(trial.size, eps))
    fast = predicted < SUPERLINEAR * -trial.linear
    precision = worth.precision * vec.either(fast, eps ** (LAST_ULPS - FULL_PRECISION), 1, fun)
    fall = now.round.fun - fun
    outgrown = (eps * fall > now.round.descent) & (fall > worth.gain)
    return progress, Ending(
        exhausted=accept & (~moving | (predicted <= precision) | outgrown),
        dear=accept & (nfev - progress.nfev >= worth.patience),
        drifting=large
        & (gain - real > jnp.maximum(widest_noise(fun, fun, eps), real))
        & ~worth.exacting,
    )
