"""The verdict from gradients alone: x is a minimizer if descent from beside it comes back.

When a round is over, its last point is only a candidate: the anchor. The solver is nudged off it,
and descends again with the same model, in steps that are not counted or reported.

- It comes back: success.
- It gets lower, as beside a saddle: the solve goes on from there.
- It does neither. Either f ignores some variables, or the model does. Two more nudges measure the
  units by curvature, and a fresh model starts from the anchor. If that gains nothing, f is at its
  minimum, and the variables that stayed away are named.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from qnjax import _vectors as vec
from qnjax._domains.base import Site
from qnjax._point import Point
from qnjax._roundoff import noise, widest_noise
from qnjax._status import RUNNING, Status
from qnjax._steps.base import Move, Verdict
from qnjax._stops import divergence, nudge, progress
from qnjax._stops.base import Decision, Detour, Standing, Stop, first_true
from qnjax._stops.units import PROBE, first_diagonal, guess_units
from qnjax._vectors import Scalar, Vector, each

# The phases. From NUDGED on, the solver stands away from the anchor.
DESCENDING, RETRYING, NUDGED, RETURNING, MIRRORED, MEASURED = range(6)

# It has come back when no variable is further off than this share of a nudge. The patterns of two
# variables up to 20 places apart differ by more, so twins cannot pass for back.
BACK = 0.02
# The way back may take this many evaluations, and this share of all before it.
RETURN_BUDGET, RETURN_SHARE = 6, 0.1
# f ignores a variable that keeps `AWAY` of its nudge when only `RELAXED` of the bend is left.
AWAY, RELAXED = 0.1, 1e-4
MOST_ROUNDS = 20


class Findings(NamedTuple):
    """What is known of the anchor."""

    dear: Array  # Its round ended for the price of further digits.
    stationary: Array
    at_edge: Array  # f was not finite next to it.
    bend: Scalar  # Over the first nudge.
    suspect: Scalar  # The rise of f over that nudge if its slopes forbid it, or else 0.
    contradicted: Array  # f fell as wrongly on the other side: the gradient is not that of f.


class Watch(NamedTuple):
    phase: Array
    progress: progress.Progress
    origin: Scalar  # The extent of the start.
    noisy: Array  # Whether f has shown more round-off than its size explains.
    deadline: Scalar  # Of the way back, in evaluations.
    blocked: Array  # Whether the last trial was not finite.
    anchor: Point
    findings: Findings
    reach: Vector  # Of the next nudge.
    undetermined: Vector


def _distances(watch: Watch, now: Standing) -> Vector:
    """How far each variable is from the anchor, in nudges."""
    away = now.site.domain.displacement(watch.anchor.x, now.site.x)
    return each(lambda d, u: jnp.abs(d) / (now.eps**nudge.LENGTH * u), away, now.round.units)


def _margin(watch: Watch, now: Standing) -> Scalar:
    """The least gain on the anchor that counts."""
    fun = watch.anchor.fun
    return jnp.maximum(
        progress.worth(now, fun).gain,
        jnp.where(watch.noisy, widest_noise(fun, fun, now.eps), noise(fun, now.eps)),
    )


def _site(now: Standing, point: Point, units: Vector) -> Site:
    domain = now.site.domain
    return now.site._replace(
        point=point, g=domain.gradient(point), free=domain.free(point), units=units
    )


class Comeback(Stop):
    #: Take a gradient of exactly zero for the answer, with no nudge.
    trusts_zero: bool = eqx.field(default=False, static=True)

    def blank(self, point: Point) -> Watch:
        zero, none, no = point.fun, jnp.zeros((), jnp.int32), jnp.zeros((), bool)
        return Watch(
            phase=none + DESCENDING,
            progress=progress.begin(none, zero),
            noisy=no,
            origin=zero,
            deadline=zero,
            blocked=no,
            anchor=point,
            findings=Findings(no, no, no, zero, zero, no),
            reach=point.jac,
            undetermined=each(lambda a: jnp.zeros_like(a, bool), point.jac),
        )

    def observe(self, watch: Watch, now: Standing, move: Move, verdict: Verdict) -> tuple:
        fun, anchor, accept = now.site.point.fun, watch.anchor.fun, verdict.accept
        worth, lower = progress.worth(now, fun), fun < anchor - _margin(watch, now)
        polish = (watch.phase != RETRYING) | lower
        made, ending = progress.watch(watch.progress, now, move.trial, accept, worth, polish)

        def decided() -> Array:
            # Below the anchor there is no deadline: the way off a saddle starts slowly.
            above = fun >= anchor - jnp.maximum(now.eps * jnp.abs(anchor), worth.zero)
            late = (
                above & watch.findings.stationary & (now.nfev.astype(fun.dtype) >= watch.deadline)
            )
            return lower | late | (vec.largest(_distances(watch, now)) <= BACK)

        over = vec.branch(accept & (watch.phase == RETURNING), decided, lambda: jnp.bool(False))
        findings = watch.findings._replace(
            dear=jnp.where(
                watch.phase == DESCENDING, ending.dear | ending.drifting, watch.findings.dear
            )
        )
        watch = watch._replace(
            progress=made,
            noisy=watch.noisy | ending.drifting,
            blocked=~move.trial.finite,
            findings=findings,
        )
        return (
            watch,
            over | ending.exhausted | ending.dear | ending.drifting | divergence.overflows(fun),
        )

    def review(self, watch: Watch, now: Standing, first: Array) -> Decision:
        here, last, margin = now.site.point, now.round, _margin(watch, now)
        anchor = _site(now, watch.anchor, last.units)
        was = [~first & (watch.phase == phase) for phase in range(MEASURED + 1)]
        distances = _distances(watch, now)
        back = vec.largest(distances) <= BACK
        gained = ~back & (here.fun < anchor.point.fun - margin)
        reading = nudge.read(anchor, here, watch.reach, margin, now.eps)
        sound = reading.consistent & ~watch.blocked
        found = _updated(watch, was, reading, sound)

        candidate = was[DESCENDING] | was[RETRYING] & gained
        escaped = was[RETURNING] & gained
        returns = was[NUDGED] & sound & (now.nfev < now.limits.maxfun)
        phase = first_true(
            MIRRORED,
            (first | escaped, DESCENDING),
            (candidate, NUDGED),
            (returns, RETURNING),
            (was[MIRRORED], MEASURED),
            (was[MEASURED] | was[RETRYING], RETRYING),
        )
        point = vec.select((watch.phase >= NUDGED) & ~escaped & ~returns, anchor.point, here)
        site = _site(now, point, last.units)
        units = _units(site, first=first, candidate=candidate, fresh=first | escaped)

        reach = vec.select(
            sound & (was[NUDGED] | was[MIRRORED] | was[MEASURED]), reading.reach, watch.reach
        )
        reach = vec.select(candidate, vec.scale(now.eps**nudge.LENGTH, units), reach)
        reach = lax.stop_gradient(reach)
        sign = vec.either(phase == MIRRORED, -1, 1, margin)
        p = nudge.direction(site, reach, sign, phase == MEASURED)
        # Across a kink y is a jump and no curvature, and a model that rescales itself by it shrinks
        # to nothing (Asl and Overton, 2021). So from there the way back takes a fresh one that does
        # not, and as long as it needs.
        kinked, short = returns & ~found.stationary, now.eps**nudge.LENGTH
        measured = site.domain.units(site.x, vec.scale(1 / short, reach))
        length = jnp.where(first, now.model.first_step, vec.either(escaped, PROBE, short, margin))
        g = vec.masked_by(vec.finite((point.fun, site.g)), site.g)
        H0 = first_diagonal(now.model, vec.select(was[MEASURED], measured, units), g, length, first)

        confirmed = was[RETURNING] & back & found.stationary
        confirmed |= candidate & (vec.largest(p) == 0)  # Every variable is held.
        settled = was[RETRYING] & ~gained
        status = self._status(watch, now, found, first=first, confirmed=confirmed, settled=settled)
        ignored = _undetermined(watch, now, anchor, distances)
        undetermined = vec.select(was[RETURNING], ignored, watch.undetermined)
        nfev = now.nfev.astype(margin.dtype)
        watch = watch._replace(
            phase=phase,
            progress=progress.begin(now.nfev, point.fun),
            origin=jnp.where(first, divergence.extent(here.x), watch.origin),
            deadline=(1 + RETURN_SHARE) * nfev + RETURN_BUDGET,
            anchor=vec.select(candidate, here, watch.anchor),
            findings=found,
            reach=reach,
            undetermined=vec.masked_by(~(candidate | escaped), undetermined),
        )
        return Decision(
            status,
            units,
            H0,
            watch,
            revert=was[RETURNING] & ~escaped | (was[RETRYING] & ~gained),
            fresh=first | escaped & found.stationary | was[MEASURED] | kinked,
            adaptive=~kinked,
            detour=Detour(point, p, jump=(phase >= NUDGED) & ~returns, tentative=returns),
        )

    def _status(
        self,
        watch: Watch,
        now: Standing,
        found: Findings,
        *,
        first: Array,
        confirmed: Array,
        settled: Array,
    ) -> Array:
        limits, norm = now.limits, vec.largest(now.site.g)
        only_gtol = limits.gtol is not None and limits.ftol is None and limits.xtol is None
        descended = ~first & (watch.phase < NUDGED)
        met: Any = self.trusts_zero and (watch.phase < NUDGED) & (norm == 0)
        if limits.gtol is not None:
            met |= (watch.phase < NUDGED) & (norm <= limits.gtol)
        minimum = confirmed | settled & found.stationary & ~found.contradicted
        hopeless = settled | (now.round.number >= MOST_ROUNDS)
        bottomless = divergence.is_unresolved(
            _site(now, watch.anchor, None), now.round.first, watch.origin, now.eps
        )
        return first_true(
            RUNNING,
            (descended & divergence.ran_away(now.site), Status.NO_MINIMUM),
            (met, Status.CONVERGED),
            (settled & divergence.decays(watch.anchor, now.site), Status.NO_MINIMUM),
            (minimum & bottomless, Status.NO_MINIMUM),
            (minimum & now.site.domain.at_edge(watch.anchor.x), Status.DOMAIN_EDGE),
            (minimum, Status.PRECISION_LIMIT if only_gtol else Status.CONVERGED),
            (hopeless & found.at_edge, Status.DOMAIN_EDGE),
            (hopeless, Status.STALLED),
        )

    def saved_units(self, watch: Watch, units: Vector) -> Vector:
        return each(lambda flag, u: jnp.where(flag, -u, u), watch.undetermined, units)


def _updated(watch: Watch, was: list[Array], reading: nudge.Reading, sound: Array) -> Findings:
    """The findings, with those of the nudge that has just landed, if one has."""
    old, blocked, rise = watch.findings, watch.blocked, reading.rise
    suspect = jnp.where(sound | blocked, 0, rise)
    fresh = Findings(old.dear, reading.stationary, blocked, reading.bend, suspect, jnp.bool(False))
    mirrored = old._replace(
        stationary=jnp.where(old.at_edge & ~blocked, reading.stationary, old.stationary),
        at_edge=old.at_edge | blocked,
        contradicted=jnp.sign(old.suspect) * jnp.sign(suspect) < 0,
    )
    return vec.select(was[NUDGED], fresh, vec.select(was[MIRRORED], mirrored, old))


def _units(site: Site, *, first: Array, candidate: Array, fresh: Array) -> Vector:
    """The units of the next round. At a candidate, g is noise and may only make them smaller."""
    sizes = site.domain.sizes(site.x)
    sizes, g = vec.masked_by(vec.finite((site.point.fun, sizes, site.g)), (sizes, site.g))
    guess = guess_units(sizes, g, vec.masked_by(~first, site.units))
    narrowed = each(
        lambda a, u, old: jnp.maximum(jnp.abs(a), jnp.minimum(u, old)), sizes, guess, site.units
    )
    units = site.domain.units(site.x, vec.select(candidate, narrowed, guess))
    return vec.select(candidate | fresh, units, site.units)


def _undetermined(watch: Watch, now: Standing, anchor: Site, distances: Vector) -> Vector:
    """The variables that have stayed away from the anchor, though f has come back."""
    domain, here = anchor.domain, now.site.point
    y = vec.masked(anchor.free, domain.gradient_change(anchor.point, here))
    left = vec.dot(y, domain.displacement(anchor.x, here.x))
    least = progress.worth(now, anchor.point.fun).precision
    relaxed = jnp.abs(left) <= jnp.maximum(RELAXED * jnp.abs(watch.findings.bend), least)
    relaxed |= watch.findings.dear
    return each(lambda d: relaxed & (d > AWAY), distances)
