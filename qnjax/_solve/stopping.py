"""Telling round-off from progress, and a minimizer from a dead end. No test here has a unit.

A solve goes in rounds. A round ends when its model leads nowhere, which may mean that x is the
answer, or only that the model has gone bad. So the next round forgets the model, and starts with a
probe down the scaled gradient. If that round gains nothing, the probe gives the verdict.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax import _vectors as vec
from qnjax._curvature.scale import PROBE
from qnjax._steps.base import Trial
from qnjax._vectors import Scalar, Vector, divide, each

# Round-off in f, in units of ε|f|. Sums of many terms reach about ten.
NOISE = 16
# Steps without progress that end a round. Quasi-Newton steps are not monotone in g, and the longer
# a solve has needed, the longer its pauses: one more is allowed for every `PATIENCE` steps taken.
IDLE, PATIENCE = 4, 8
MOST_ROUNDS = 20


class Watch(NamedTuple):
    """What a round has shown so far."""

    fun: Scalar  # f when progress was last made.
    descent: Scalar  # The least −gᵀs at such a time.
    idle: Scalar  # Steps since then.
    moved: Array  # Whether x has moved by more than round-off.
    stationary: Array  # Whether the probe found g to be nothing beside its change.
    walled: Array  # Whether f was not finite right next to x.


def new_watch(fun: Scalar) -> Watch:
    no = jnp.zeros((), bool)
    return Watch(fun, jnp.full_like(fun, jnp.finfo(fun.dtype).max), jnp.zeros_like(fun), no, no, no)


def noise(fun: Scalar, eps: float) -> Scalar:
    return NOISE * eps * jnp.abs(fun)


def teaches(size: Scalar, eps: float) -> Array:
    """Over a step of a few hundred ulps, y is mostly round-off and would spoil a model."""
    return size > eps**0.85


def _widest_noise(fun: Scalar, f_round: Scalar, eps: float) -> Scalar:
    return eps**0.5 * (jnp.abs(fun) + (f_round - fun))


def relative_size(s: Vector, x: Vector, units: Vector, eps: float) -> Scalar:
    """The largest move of a variable over its size. Near zero, its unit stands in for its size."""
    c = eps**-0.5  # On x, not on the units, whose multiple XLA would store for the whole loop.
    return c * vec.largest(each(lambda s, x, u: s / (c * jnp.abs(x) + u), s, x, units))


def trusted_change(
    f: Scalar,
    f_new: Scalar,
    f_round: Scalar,
    before: Scalar,
    after: Scalar,
    size: Scalar,
    eps: float,
) -> Scalar:
    """f₊ − f or, where that is round-off, the trapezoid rule on the slopes gᵀs and g₊ᵀs.

    Near the answer g keeps digits that f has lost, so this lets a solve go on to full precision,
    and makes it blind to an offset in f.
    """
    change, trapezoid = f_new - f, (before + after) / 2
    # Cancellation inside f leaves far more noise than ε|f|. But over a tiny step the trapezoid rule
    # is exact for any smooth f, so there it is believed within a much wider margin.
    margin = jnp.where(size <= eps**0.5, _widest_noise(f, f_round, eps), noise(f, eps))
    lost = jnp.maximum(jnp.abs(change), jnp.abs(trapezoid)) <= margin
    unfelt = (change == 0) & (after < before / 2)
    return jnp.where((lost | unfelt) & (f_new <= f_round), trapezoid, change)


def _is_stationary(trial: Trial, after: Scalar, fun: Scalar, reach: Scalar, eps: float) -> Array:
    """Whether a probe of `reach` times `PROBE` units shows a minimizer along its line.

    At a minimizer the slope is nothing beside its change over the probe. At a kink the two are
    alike, and so they are with a wrong gradient. Failing that, it is enough that the parabola
    through both slopes promises no decrease that f could show.
    """
    descent, bend = -trial.linear, after - trial.linear
    promise = descent * jnp.minimum(divide(descent, jnp.maximum(bend, 0), 1 / PROBE), 1 / PROBE)
    flat = (reach <= 1) & (descent <= eps**0.2 * bend) | (reach == 1) & (promise <= noise(fun, eps))
    return trial.finite & flat


def watched(
    watch: Watch,
    trial: Trial,
    after: Scalar,
    accept: Array,
    fun: Scalar,
    probing: Array,
    reach: Scalar,
    eps: float,
) -> Watch:
    """The watch after a trial whose slope g₊ᵀs was `after`, which left the solver at `fun`."""
    descent, tiny = -trial.linear, trial.size <= eps**0.5
    progress = accept & teaches(trial.size, eps)
    progress &= (fun < watch.fun - noise(fun, eps)) | (descent < watch.descent / 2)
    # Round-off makes tiny steps, so a long one that gains nothing is more likely a flat valley.
    idle = watch.idle + vec.masked(accept, vec.either(tiny, 1, 1 / 8, fun))
    return Watch(
        jnp.where(progress, fun, watch.fun),
        jnp.where(progress, jnp.minimum(descent, watch.descent), watch.descent),
        jnp.where(progress, 0, idle),
        watch.moved | accept & (trial.size > eps ** (2 / 3)),
        watch.stationary | probing & _is_stationary(trial, after, fun, reach, eps),
        jnp.where(tiny, watch.walled | ~trial.finite, watch.walled & ~accept),
    )


def doubted(
    before: Array, trial: Trial, after: Scalar, due: Array, fun: Scalar, f_round: Scalar, eps: float
) -> Array:
    """Whether, in the last step that f could judge, it fell far more than both slopes allow.

    That is how a wrong gradient looks near a zero of its own, where it would pass for converged.
    """
    telling = due & (-trial.change > _widest_noise(fun, f_round, eps))
    slope = jnp.maximum(-trial.linear, jnp.abs(after))
    return jnp.where(telling, (trial.size <= PROBE) & (-trial.change > 4 * slope), before)


def faded(watch: Watch, fun: Scalar, f_round: Scalar, eps: float) -> Array:
    """Whether the decrease of a step is about to underflow."""
    least = float(jnp.finfo(fun.dtype).tiny) ** 0.8
    return watch.descent < jnp.minimum(least, eps**4 * (f_round - fun))


def plunged(fun: Scalar) -> Array:
    """Whether f is about to overflow downward."""
    return fun < -(float(jnp.finfo(fun.dtype).max) ** 0.8)


def stuck(watch: Watch, fun: Scalar, f_round: Scalar, steps: Array, eps: float) -> Array:
    idle = watch.idle >= IDLE + steps.astype(fun.dtype) / PATIENCE
    return idle | faded(watch, fun, f_round, eps) | plunged(fun)


def outgrown(fun: Scalar, f_round: Scalar, descent: Scalar, eps: float) -> Array:
    """Whether f has fallen so far beyond the round's first promise that its units are void."""
    return eps * (f_round - fun) > descent


def gained(watch: Watch, fun: Scalar, f_round: Scalar, eps: float) -> Array:
    """Whether a round has done more than stir round-off."""
    return watch.moved & (fun < f_round - 4 * noise(fun, eps))


def ran_away(x: Vector, p: Vector, units: Vector, faded: Array) -> Array:
    """Whether x is near overflow, or still strides outward though f has faded."""
    z = each(jnp.divide, x, units)
    far = (vec.largest(x) > float(jnp.finfo(vec.dtype(x)).max) ** 0.4) & (vec.largest(z) > 1e3)
    return far | faded & (vec.dot(z, each(jnp.divide, p, units)) > 1e-4 * vec.dot(z, z))
