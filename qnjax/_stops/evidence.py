"""What the comeback test remembers of its anchor, and what it finds out about it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax import _vectors as vec
from qnjax._domains.base import Site
from qnjax._point import Point
from qnjax._roundoff import noise, widest_noise
from qnjax._stops import divergence, nudge, progress
from qnjax._stops.base import Standing
from qnjax._vectors import Scalar, Vector, each

# The phases. From NUDGED on, the solver stands away from the anchor.
DESCENDING, RETRYING, NUDGED, RETURNING, MIRRORED, MEASURING, MEASURED = range(7)

# It has come back when no variable is further off than this share of a nudge. The patterns of two
# variables up to 20 places apart differ by more, so twins cannot pass for back.
BACK = 0.02
# f ignores a variable that keeps `AWAY` of its nudge when only `RELAXED` of the bend is left.
AWAY, RELAXED = 0.1, 1e-4


class Findings(NamedTuple):
    """What is known of the anchor."""

    dear: Array  # Its round ended for the price of further digits.
    stationary: Array
    kinked: Array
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
    undetermined: Vector


def least_gain(watch: Watch, now: Standing) -> Scalar:
    """The least gain on the anchor that counts."""
    fun = watch.anchor.fun
    return jnp.maximum(
        progress.worth(now, fun).gain,
        jnp.where(watch.noisy, widest_noise(fun, fun, now.eps), noise(fun, now.eps)),
    )


def site_at(now: Standing, point: Point, units: Vector) -> Site:
    domain = now.site.domain
    return now.site._replace(
        point=point, g=domain.gradient(point), free=domain.free(point), units=units
    )


def anchor_site(watch: Watch, now: Standing) -> Site:
    return site_at(now, watch.anchor, now.site.units)


class Survey(NamedTuple):
    """How the point at which a round has ended compares with the anchor."""

    descended: Array  # The round was one of real steps.
    distance: Scalar  # In nudges.
    gained: Array
    reading: nudge.Reading
    ran_away: Array
    decays: Array
    unresolved: Array  # At the anchor.
    at_edge: Array  # The anchor is, of an open domain.


def survey(watch: Watch, now: Standing) -> Survey:
    site, anchor, margin = (
        now.site,
        anchor_site(watch, now),
        least_gain(watch, now),
    )
    distance = vec.largest(nudge.distances(watch.anchor, site, now.eps))
    return Survey(
        descended=watch.phase < NUDGED,
        distance=distance,
        gained=(distance > BACK) & (site.point.fun < watch.anchor.fun - margin),
        reading=nudge.read(anchor, site.point, margin, now.eps),
        ran_away=divergence.ran_away(site),
        decays=divergence.decays(watch.anchor, site),
        unresolved=divergence.is_unresolved(anchor, now.round.first, watch.origin, now.eps),
        at_edge=jnp.asarray(site.domain.at_edge(watch.anchor.x)),
    )


def updated(watch: Watch, was: list[Array], reading: nudge.Reading, sound: Array) -> Findings:
    """The findings, with those of the nudge that has just landed, if one has."""
    old, blocked = watch.findings, watch.blocked
    suspect = jnp.where(sound | blocked, 0, reading.rise)
    fresh = Findings(
        dear=old.dear,
        stationary=reading.stationary,
        kinked=reading.kinked,
        at_edge=blocked,
        bend=reading.bend,
        suspect=suspect,
        contradicted=jnp.bool(False),
    )
    mirrored = old._replace(
        stationary=jnp.where(old.at_edge & ~blocked, reading.stationary, old.stationary),
        at_edge=old.at_edge | blocked,
        contradicted=jnp.sign(old.suspect) * jnp.sign(suspect) < 0,
    )
    return vec.select(was[NUDGED], fresh, vec.select(was[MIRRORED], mirrored, old))


def undetermined(watch: Watch, now: Standing, reading: nudge.Reading) -> Vector:
    """The variables that have stayed away from the anchor, though f has come back."""
    least = progress.worth(now, watch.anchor.fun).precision
    relaxed = jnp.abs(reading.bend) <= jnp.maximum(RELAXED * jnp.abs(watch.findings.bend), least)
    relaxed |= watch.findings.dear
    return each(lambda d: relaxed & (d > AWAY), nudge.distances(watch.anchor, now.site, now.eps))
