"""Telling a minimizer from a dead end, with gradients alone. No test here has a unit.

A round ends when its model leads nowhere, which may mean that x is the answer, or only that the
model has gone bad. So the next round forgets the model, and starts with a probe down the scaled
gradient. If that round gains nothing, the probe gives the verdict.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax import _vectors as vec
from qnjax._point import Point
from qnjax._roundoff import is_informative, noise, widest_noise
from qnjax._status import RUNNING, Status
from qnjax._steps.base import Move, Verdict
from qnjax._stops.base import Decision, Standing, Stop, first_true
from qnjax._stops.units import PROBE, first_diagonal, guess_units
from qnjax._vectors import Scalar, divide, each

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
    at_edge: Array  # Whether f was not finite right next to x.
    contradicted: Array  # Whether f has contradicted a supplied gradient.


def _new_watch(fun: Scalar, contradicted: Array) -> Watch:
    no, most = jnp.zeros((), bool), jnp.full_like(fun, jnp.finfo(fun.dtype).max)
    return Watch(fun, most, jnp.zeros_like(fun), no, no, no, contradicted)


def _is_stationary(move: Move, now: Standing) -> Array:
    trial, eps = move.trial, now.eps
    reach = trial.alpha * divide(-move.slope0, now.round.descent)  # In first trials.
    descent, bend = -trial.linear, move.slope - trial.linear
    promise = descent * jnp.minimum(divide(descent, jnp.maximum(bend, 0), 1 / PROBE), 1 / PROBE)
    flat = (reach <= 1) & (descent <= eps**0.2 * bend)
    return trial.finite & (flat | (reach == 1) & (promise <= noise(now.site.point.fun, eps)))


def _underflows(watch: Watch, now: Standing) -> Array:
    fun = now.site.point.fun
    least = float(jnp.finfo(fun.dtype).tiny) ** 0.8
    return watch.descent < jnp.minimum(least, now.eps**4 * (now.round.fun - fun))


def _overflows(fun: Scalar) -> Array:
    return fun < -(float(jnp.finfo(fun.dtype).max) ** 0.8)


def _diverges(watch: Watch, now: Standing) -> Array:
    x, units = now.site.x, now.round.units
    z = each(jnp.divide, x, units)
    far = (vec.largest(x) > float(jnp.finfo(vec.dtype(x)).max) ** 0.4) & (vec.largest(z) > 1e3)
    outward = vec.dot(z, each(jnp.divide, now.p, units)) > 1e-4 * vec.dot(z, z)
    return _overflows(now.site.point.fun) | far | _underflows(watch, now) & outward


class Probe(Stop):
    def blank(self, point: Point) -> Watch:
        return _new_watch(point.fun, jnp.zeros((), bool))

    def observe(
        self, watch: Watch, now: Standing, move: Move, verdict: Verdict
    ) -> tuple[Any, Array]:
        trial, accept, eps, fun = move.trial, verdict.accept, now.eps, now.site.point.fun
        steps = now.nit - jnp.int32(accept) - now.round.nit
        descent, tiny = -trial.linear, trial.size <= eps**0.5
        progress = accept & is_informative(trial.size, eps)
        progress &= (fun < watch.fun - noise(fun, eps)) | (descent < watch.descent / 2)
        idle = watch.idle + vec.masked(accept, vec.either(tiny, 1, 1 / 8, fun))
        contradicted = watch.contradicted
        if getattr(now.objective, "mode", None) == "given":
            telling = accept & (now.round.number == 0)
            telling &= -trial.change > widest_noise(fun, now.round.fun, eps)
            steep = -trial.change > 4 * jnp.maximum(descent, jnp.abs(move.slope))
            contradicted = jnp.where(telling, (trial.size <= PROBE) & steep, contradicted)
        watch = Watch(
            jnp.where(progress, fun, watch.fun),
            jnp.where(progress, jnp.minimum(descent, watch.descent), watch.descent),
            jnp.where(progress, 0, idle),
            watch.moved | accept & (trial.size > eps ** (2 / 3)),
            watch.stationary | (steps == 0) & _is_stationary(move, now),
            jnp.where(tiny, watch.at_edge | ~trial.finite, watch.at_edge & ~accept),
            contradicted,
        )
        over = accept & (trial.size <= eps) | _underflows(watch, now) | _overflows(fun)
        over |= watch.idle >= IDLE + steps.astype(fun.dtype) / PATIENCE
        return watch, over | (eps * (now.round.fun - fun) > now.round.descent)

    def review(self, watch: Watch, now: Standing, first: Array) -> Decision:
        site, last, limits, fun = now.site, now.round, now.limits, now.site.point.fun
        gained = watch.moved & (fun < last.fun - 4 * noise(fun, now.eps))
        only_gtol = limits.gtol is not None and limits.ftol is None and limits.xtol is None
        fruitless = ~first & (last.number > 0) & ~gained
        hopeless = fruitless & (now.nit == last.nit) | (last.number >= MOST_ROUNDS)
        level = vec.largest(site.g) <= (0 if limits.gtol is None else limits.gtol)
        settled = fruitless & watch.stationary
        status = first_true(
            RUNNING,
            (_diverges(watch, now) & ~first, Status.NO_MINIMUM),
            (watch.contradicted & (level | settled), Status.STALLED),
            (level, Status.CONVERGED),
            (settled, Status.PRECISION_LIMIT if only_gtol else Status.CONVERGED),
            (hopeless & watch.at_edge, Status.DOMAIN_EDGE),
            (hopeless, Status.STALLED),
        )
        x, g = vec.masked_by(vec.finite((fun, site.x, site.g)), (site.x, site.g))
        guess = guess_units(site.domain.sizes(x), g, vec.masked_by(~first, last.units))
        units = site.domain.units(x, guess)
        H0 = first_diagonal(now.model, units, g, ~first)
        revert = (last.number > 0) & ~gained
        return Decision(status, units, H0, _new_watch(fun, watch.contradicted), revert)
