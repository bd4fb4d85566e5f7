"""The verdict from gradients alone: x is a minimizer if descent from beside it comes back.

When a round is over, its last point is only a candidate: the anchor. The solver is nudged off it,
and descends again with the same model, in steps that are not counted or reported.

- It comes back: success.
- It gets lower, as beside a saddle: the solve goes on from there.
- It does neither. Either f ignores some variables, or the model does. Three more nudges measure the
  units by curvature, and a fresh model starts from the anchor. If that gains nothing, f is at its
  minimum, and the variables that stayed away are named.

A nudge that bends f by more than its whole size tests nothing. The units at fault are shortened,
and a fresh model descends from the anchor to a new candidate.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from qnjax import _vectors as vec
from qnjax._domains.base import Site
from qnjax._point import Point
from qnjax._status import RUNNING, Status
from qnjax._steps.base import Move, Verdict
from qnjax._stops import divergence, evidence, nudge, overlong, progress
from qnjax._stops.base import Decision, Detour, Standing, Stop, first_true
from qnjax._stops.evidence import (
    BACK,
    DESCENDING,
    MEASURED,
    MEASURING,
    MIRRORED,
    NUDGED,
    RETRYING,
    RETURNING,
    Findings,
    Survey,
    Watch,
    anchor_site,
)
from qnjax._stops.units import PROBE, first_diagonal, guess_units
from qnjax._vectors import Vector, each

# The way back may take this many evaluations, and this share of all before it.
RETURN_BUDGET, RETURN_SHARE = 6, 0.1
MOST_ROUNDS = 20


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
            findings=Findings(no, no, no, no, zero, zero, no),
            undetermined=each(lambda a: jnp.zeros_like(a, bool), point.jac),
        )

    def observe(self, watch: Watch, now: Standing, move: Move, verdict: Verdict) -> tuple:
        fun, anchor, accept = now.site.point.fun, watch.anchor.fun, verdict.accept
        worth, lower = progress.worth(now, fun), fun < anchor - evidence.least_gain(watch, now)
        polish = (watch.phase != RETRYING) | lower
        made, ending = progress.watch(watch.progress, now, move.trial, accept, worth, polish)

        def decided() -> Array:
            # Below the anchor there is no deadline: the way off a saddle starts slowly.
            above = fun >= anchor - jnp.maximum(now.eps * jnp.abs(anchor), worth.zero)
            late = (
                above & watch.findings.stationary & (now.nfev.astype(fun.dtype) >= watch.deadline)
            )
            return (
                lower
                | late
                | (vec.largest(nudge.distances(watch.anchor, now.site, now.eps)) <= BACK)
            )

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
        was = [~first & (watch.phase == phase) for phase in range(MEASURED + 1)]
        seen = vec.when(~first, lambda: evidence.survey(watch, now))
        sound = seen.reading.consistent & ~watch.blocked
        found = evidence.updated(watch, was, seen.reading, sound)

        candidate = was[DESCENDING] | was[RETRYING] & seen.gained
        escaped, settled = was[RETURNING] & seen.gained, was[RETRYING] & ~seen.gained
        # In a branch of its own, this pass shares its working vector with the survey's.
        excess = vec.when(
            was[NUDGED], lambda: overlong.excess(anchor_site(watch, now), now.site.point)
        )
        too_far = excess > 1
        returns = was[NUDGED] & ~too_far & sound & (now.nfev < now.limits.maxfun)
        phase = first_true(
            MIRRORED,
            (first | escaped | too_far, DESCENDING),
            (candidate, NUDGED),
            (returns, RETURNING),
            (was[MIRRORED], MEASURING),
            (was[MEASURING], MEASURED),
            (was[MEASURED] | settled, RETRYING),
        )
        phase = vec.once(phase)
        confirmed = was[RETURNING] & (seen.distance <= BACK) & found.stationary
        status = self._status(now, first, found, seen, confirmed=confirmed, settled=settled)

        # Across a kink y is a jump and no curvature, and a model that rescales itself by it shrinks
        # to nothing (Asl and Overton, 2021). So from there the way back takes a fresh one that does
        # not, and as long as it needs.
        kinked, jump = returns & found.kinked, (phase >= NUDGED) & ~returns
        restore = (watch.phase >= NUDGED) & ~escaped & ~returns
        measuring = sound & (watch.phase >= MIRRORED)
        units, scales = _scales(watch, now, first, candidate, escaped, measuring, excess)
        point = vec.select(restore, watch.anchor, now.site.point)
        site, like = evidence.site_at(now, point, units), point.fun
        sign = vec.either(phase == MIRRORED, -1, 1, like)
        number = jnp.maximum(phase - MIRRORED, 0)
        length = vec.either(escaped, PROBE, now.eps**nudge.LENGTH, like)
        length = jnp.where(first, now.model.first_step, length)

        ignored = evidence.undetermined(watch, now, seen.reading)
        ignored = vec.select(was[RETURNING], ignored, watch.undetermined)
        watch = watch._replace(
            phase=phase,
            progress=progress.begin(now.nfev, point.fun),
            origin=jnp.where(first, vec.extent(point.x), watch.origin),
            deadline=(1 + RETURN_SHARE) * now.nfev.astype(like.dtype) + RETURN_BUDGET,
            anchor=vec.select(candidate, point, watch.anchor),
            findings=found,
            undetermined=vec.masked_by(~(candidate | escaped), ignored),
        )

        def diagonal() -> Vector:
            even = site.domain.units(site.x, scales)
            return first_diagonal(now.model, even, _known(site)[1], length, level=first)

        # No round needs both a nudge and a first matrix, and a large solve has room for only one.
        v = vec.branch(jump, lambda: nudge.direction(site, scales, sign, number, now.eps), diagonal)
        return Decision(
            status,
            units,
            each(jnp.abs, v),
            watch,
            revert=was[RETURNING] & ~escaped | settled,
            fresh=first | too_far | escaped & ~found.kinked | was[MEASURED] | kinked,
            adaptive=~kinked,
            detour=Detour(point, v, jump=jump, tentative=returns),
        )

    def _status(
        self,
        now: Standing,
        first: Array,
        found: Findings,
        seen: Survey,
        *,
        confirmed: Array,
        settled: Array,
    ) -> Array:
        limits = now.limits
        only_gtol = limits.gtol is not None and limits.ftol is None and limits.xtol is None
        met: Any = False
        if self.trusts_zero or limits.gtol is not None:
            level = vec.largest(now.site.g) <= (0 if limits.gtol is None else limits.gtol)
            met = level & (first | seen.descended)
        minimum = confirmed | settled & found.stationary & ~found.contradicted
        hopeless = settled | (now.round.number >= MOST_ROUNDS)
        return first_true(
            RUNNING,
            (seen.descended & seen.ran_away, Status.NO_MINIMUM),
            (met, Status.CONVERGED),
            (settled & seen.decays | minimum & seen.unresolved, Status.NO_MINIMUM),
            (minimum & seen.at_edge, Status.DOMAIN_EDGE),
            (minimum, Status.PRECISION_LIMIT if only_gtol else Status.CONVERGED),
            (hopeless & found.at_edge, Status.DOMAIN_EDGE),
            (hopeless, Status.STALLED),
        )

    def saved_units(self, watch: Watch, units: Vector) -> Vector:
        return each(lambda flag, u: jnp.where(flag, -u, u), watch.undetermined, units)


def _known(site: Site) -> tuple[Vector, Vector]:
    """The sizes of the variables and the gradient, or zeros at a start that is not finite."""
    both = site.domain.sizes(site.x), site.g
    return each(lambda a: jnp.where(jnp.isfinite(a), a, 0), both)


def _scales(
    watch: Watch,
    now: Standing,
    first: Array,
    candidate: Array,
    escaped: Array,
    measuring: Array,
    excess: Array,
) -> tuple[Vector, Vector]:
    """The units of the next round, and those of its nudge or its first matrix."""
    site = now.site

    def guessed() -> Vector:
        sizes, g = _known(site)
        guess = guess_units(sizes, g, vec.masked_by(~first, site.units))
        # At a candidate, g is noise and may only make a unit smaller.
        narrowed = each(
            lambda a, u, old: jnp.maximum(jnp.abs(a), jnp.minimum(u, old)), sizes, guess, site.units
        )
        return site.domain.units(site.x, vec.select(candidate, narrowed, guess))

    def measured() -> Vector:
        scales = nudge.equilibrated(anchor_site(watch, now), site.point, now.p, now.eps)
        return lax.stop_gradient(scales)

    def shortened() -> Vector:
        return lax.stop_gradient(overlong.shortened(anchor_site(watch, now), site.point, excess))

    way = first_true(0, (first | candidate | escaped, 1), (measuring, 2), (excess > 1, 3))
    scales = lax.switch(way, [lambda: site.units, guessed, measured, shortened])
    return vec.select(measuring, site.units, scales), scales
