"""The Hessian at a candidate, measured by probes along conjugate directions.

For directions dᵢ with dᵢᵀAdⱼ = δᵢⱼ, the inverse of the Hessian A is Σ dᵢdᵢᵀ, and Newton's decrement
is Σ (dᵢᵀg)²/2 (Nocedal and Wright, section 5.1). The sweep builds them by Gram and Schmidt's
process, with the change of the gradient over a probe for each product with A. A direction is probed
again until its curvature stands clear of round-off, so an ill-conditioned A costs evaluations but
no accuracy.

Use: `begin`, then evaluate at x + `trial(sweep)` and `observe` that, until the sweep `is_over`.
Every vector here is one flat array.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qnjax import _vectors as vec
from qnjax._packing import largests, together, totals
from qnjax._vectors import Matrix, Scalar, divide, dot, first_true
from qnjax._verdict.evidence import Evidence
from qnjax._verdict.probe import (
    INCONSISTENT,
    KINKED,
    LEEWAY,
    LONG,
    LONGER,
    LOWER,
    SHORTER,
    SMOOTH,
    UNRESOLVED,
    Candidate,
    Levels,
    Probe,
    levels,
    shape,
)

# A probe is conjugate to the earlier ones if they account for less than this share of its
# curvature.
CONJUGATE = 0.1
# f does not determine a direction in which Newton's step is this share of x, for no real gain.
DRIFT = 0.01
# A variable takes part in a flat direction if it has this share of the effects that cancel there.
SHARE = 1e-4
# A direction is flat if its curvature is under ε to this power of the effects that cancel in it.
# Probes that are long enough resolve a condition number far beyond 1/ε.
FLAT = 1.5
# A slope has vanished at this share of itself. A probe seldom lands so near a minimum by chance.
VANISHED = 1e-4
MOST_TRIES = 12  # For each direction. A curved valley with a level floor uses them all.


class Sweep(NamedTuple):
    # A row for each direction. Those before `row` have a curvature of 1, or are zero if flat.
    directions: Matrix
    images: Matrix  # The Hessian times each of those.
    diagonal: Array  # Of the Hessian, as far as it is measured.
    undetermined: Array
    noise: Scalar
    row: Array  # The one that is being probed.
    tries: Array
    # The multiples of the probe that have proved too short and too long, or 0 and infinity.
    bracket: tuple[Scalar, Scalar]
    finding: Array

    @property
    def is_over(self) -> Array:
        return (self.row >= len(self.directions)) | (self.finding >= UNRESOLVED)

    @property
    def found_lower(self) -> Array:
        """Whether the last probe went downhill where Newton's step would not: it is the way on."""
        return self.finding == LOWER

    @property
    def measured(self) -> Matrix:
        """The directions whose curvature is known, and zeros for the others."""
        rows = jnp.arange(len(self.directions), dtype=jnp.int32)
        return jnp.where((rows < self.row)[:, None], self.directions, 0)


def _next_row(directions: Matrix, first: Array | int) -> Array:
    rows = jnp.arange(len(directions), dtype=jnp.int32)
    return jnp.min(
        jnp.where((rows >= first)[:, None] & (directions != 0), rows[:, None], len(rows))
    )


def begin(directions: Matrix) -> Sweep:
    """A sweep whose first probes are these rows, which are independent or zero.

    Each should move a variable by about ε to the power `FIRST_LENGTH` of its size.
    """
    zeros, none = jnp.zeros_like(directions), jnp.zeros((), jnp.int32)
    index = _next_row(directions, 0)
    zero, row = jnp.zeros((), zeros.dtype), zeros[0]
    return Sweep(directions, zeros, row, row != 0, zero, index, none, (zero, zero + jnp.inf), none)


def trial(sweep: Sweep) -> Array:
    """The next probe."""
    return lax.dynamic_index_in_dim(
        sweep.directions, sweep.row, 0, False, allow_negative_indices=False
    )


def observe(sweep: Sweep, at: Candidate, probe: Probe) -> Sweep:
    """The sweep after the evaluation of its trial."""
    rows = jnp.arange(len(sweep.directions), dtype=jnp.int32)
    products = jnp.sum(sweep.directions * probe.y[None], axis=1)
    # Take out of the probe what the measured directions account for.
    overlap = jnp.where(rows < sweep.row, products, 0)
    explained, whole = totals(overlap * overlap, probe.s * probe.y)
    # They account for more than the whole only if f is stiffer at the probe, by that ratio.
    share = jnp.where((explained > whole) & (whole > 0), divide(whole, explained), 1)
    d = probe.s - share * jnp.sum(overlap[:, None] * sweep.directions, axis=0)
    judged = together(_judged(sweep, at, probe, d, explained))

    # Make the later directions conjugate to one that is measured.
    unit, image = judged.norm * d, judged.norm * probe.y
    # One that has no curvature, yet changes their slopes, makes a saddle with them, so they take it
    # in.
    later = jnp.where(
        jnp.abs(products) > judged.coupled, jnp.sign(products), judged.norm * products * judged.norm
    )
    later = jnp.where(rows > sweep.row, later, 0)
    row = jnp.where(judged.again, judged.of_trial * trial(sweep) + judged.of_d * d, unit)
    here = (rows == sweep.row)[:, None]
    # A variable takes part in a flat direction if it moves far, or its effect is one that cancels.
    way = jnp.where(judged.overshot, probe.s, d)
    moves = jnp.abs(way) / at.sizes
    members = (moves > LONG * jnp.max(moves)) | (way * sweep.diagonal * way > judged.felt)
    members &= judged.named
    return Sweep(
        directions=jnp.where(here, row[None], sweep.directions - vec.outer(later, d)),
        images=jnp.where(here, image[None], sweep.images),
        diagonal=sweep.diagonal + image**2,
        undetermined=sweep.undetermined | members,
        noise=judged.noise,
        row=jnp.where(judged.again, sweep.row, _next_row(sweep.directions, sweep.row + 1)),
        bracket=judged.bracket,
        tries=jnp.where(judged.again, sweep.tries + 1, 0),
        finding=judged.finding,
    )


class _Judgement(NamedTuple):
    norm: Scalar  # What gives d a curvature of 1, or 0 if that is not measured.
    again: Array  # Whether to probe this direction again, with these multiples of the trial and d.
    of_trial: Scalar
    of_d: Scalar
    bracket: tuple[Scalar, Scalar]
    coupled: Scalar  # The least change of another direction's slope that shows a saddle.
    named: Array  # Whether f does not determine this direction.
    overshot: Array  # Whether the probe is too long for d to say which direction that is.
    felt: Scalar  # The least effect of a variable that takes part in it.
    noise: Scalar
    finding: Array


def _judged(sweep: Sweep, at: Candidate, probe: Probe, d: Array, explained: Scalar) -> _Judgement:
    """What a probe shows of the direction d, which is its part that is conjugate to the others."""
    s, y = probe.s, probe.y
    effects = s * sweep.diagonal * s
    whole, first_slope, slope, cancelled, stiffness = totals(
        s * y, s * at.g, d * at.g, effects, at.x * sweep.diagonal * at.x
    )
    # The first probes know little of the diagonal, and so add what they see of it themselves.
    own = divide(at.x * y, jnp.maximum(whole, 0)) * at.x * y
    curvature, level = (
        whole - explained,
        levels(at, stiffness + cancelled + jnp.sum(own), sweep.noise),
    )
    # The round-off of the gradient along d grows with the effects that cancel there.
    slope_error = at.eps * jnp.sqrt(cancelled) * jnp.sqrt(jnp.abs(at.fun))
    least = level.least + LEEWAY * slope_error
    seen = shape(level, sweep.noise, first_slope, whole, probe.change)
    length, exhausted = _lengths(sweep, at, d, y, effects * at.eps**FLAT >= level.least)
    # Over a long probe f may take any shape, and a shorter one has shown no noise.
    far_out = (length >= LONG) & (sweep.bracket[0] > 0)
    seen = seen._replace(noise=jnp.where(far_out, sweep.noise, seen.noise))

    conjugate, last = explained <= CONJUGATE * whole, sweep.tries + 1 >= MOST_TRIES
    on_target = (
        ~seen.too_long & (LEEWAY * seen.effect >= level.target) & (seen.noise == sweep.noise)
    )
    sloping = jnp.abs(slope) > LEEWAY * (jnp.abs(curvature) + slope_error)
    flat = (exhausted >= LONG) & ~sloping & (LEEWAY * jnp.abs(probe.change) < level.target)
    flat &= probe.finite & ~seen.lower & ~(seen.quadratic & (curvature >= least))
    # On the floor of a curved valley the gradient feigns a curvature, which f does not confirm.
    confirmed = probe.change - first_slope > curvature / 8
    measured = conjugate & (curvature >= least) & (seen.quadratic | on_target & confirmed) & ~flat
    flat |= last & ~measured
    lower = seen.lower & ~measured
    lower &= (curvature < -least) | (length >= LONG) | last | (probe.change < -level.target)
    promising = slope * divide(slope, 2 * jnp.abs(curvature)) > level.negligible + level.rounding
    drifts = jnp.abs(slope) * length > DRIFT * curvature
    finding = first_true(
        SMOOTH,
        (lower, LOWER),
        (seen.inconsistent, INCONSISTENT),
        (last & ~measured & (sloping | promising | ~probe.finite), UNRESOLVED),
        (measured & seen.kinked, KINKED),
    )

    # The next probe along it: on the other side of an edge or a bound, shorter, more nearly
    # conjugate, or else longer and downhill.
    unresolved = ~seen.too_long & (jnp.abs(curvature) < least)
    goal = jnp.where(unresolved, 3 * LEEWAY * least, level.target)
    have = jnp.where(seen.too_long, seen.effect, jnp.maximum(seen.effect - explained, 0))
    turn = ~seen.too_long & (~probe.finite | probe.clipped)
    shorten = seen.too_long | turn & (sweep.tries % 2 == 1)
    lengthen = ~seen.too_long & ~turn & (conjugate | (LEEWAY * explained <= least))
    # Noise stays as it is over a much longer probe, and the error of a wrong gradient grows.
    strayed = seen.noise != sweep.noise
    # The bracket holds for one direction, and d is another unless the probe was conjugate.
    turned = ~conjugate & ~shorten
    low = jnp.where(lengthen, 1, jnp.where(turned, 0, sweep.bracket[0]))
    high = jnp.where(shorten, 1, jnp.where(strayed | turned, jnp.inf, sweep.bracket[1]))
    # The square of the factor that would meet the goal if f were quadratic, kept inside the
    # bracket.
    square = jnp.where(turn, LONGER**-2, divide(goal, have, jnp.inf))
    longer = jnp.clip(square, vec.either(strayed, LEEWAY**2, 4, square), LONGER**2)
    square = jnp.where(lengthen, longer, jnp.maximum(square, SHORTER**2))
    factor = jnp.sqrt(
        jnp.where(
            lengthen, jnp.minimum(square, high), jnp.where(shorten, jnp.maximum(square, low), 1)
        )
    )
    again = ~(measured | flat) | lower
    return _Judgement(
        norm=jnp.where(measured, lax.rsqrt(jnp.maximum(curvature, least)), 0),
        again=again,
        of_trial=jnp.where(turn, -factor, jnp.where(shorten, factor, 0)),
        of_d=jnp.where(turn | shorten, 0, jnp.where(lengthen & (slope > 0), -factor, factor)),
        bracket=(jnp.where(again, low / factor, 0), jnp.where(again, high / factor, jnp.inf)),
        coupled=jnp.where(flat & (cancelled <= least), level.target, jnp.inf),
        named=flat | measured & drifts,
        overshot=seen.too_long,
        felt=SHARE * cancelled + least,
        noise=seen.noise,
        finding=jnp.maximum(sweep.finding, finding),
    )


def _lengths(
    sweep: Sweep, at: Candidate, d: Array, y: Array, cancelled: Array
) -> tuple[Scalar, Scalar]:
    """The largest relative move in d, and the largest of a variable that can do no more to f.

    A guessed size may be far too small, so length alone proves nothing. A variable can do no more
    if its slope has vanished at the probe, or if it has had a vast effect that the others
    `cancelled`. Only the variables that are new in d count, if there are any.
    """
    moves = jnp.abs(d) / at.sizes
    spent = jnp.where(cancelled | (jnp.abs(at.g + y) <= VANISHED * jnp.abs(at.g)), moves, 0)
    new = jnp.all(sweep.measured == 0, axis=0)
    length, of_any, of_new, has_new = largests(
        moves, spent, jnp.where(new, spent, 0), jnp.where(new, moves, 0)
    )
    return length, jnp.where(has_new > 0, of_new, of_any)


def _slopes(sweep: Sweep, g: Array) -> Array:
    return jnp.sum(sweep.measured * g[None], axis=1)


def newton_step(sweep: Sweep, g: Array) -> Array:
    """−A⁻¹g, within the directions that are measured."""
    return -jnp.sum(_slopes(sweep, g)[:, None] * sweep.directions, axis=0)


def levels_of(sweep: Sweep, at: Candidate) -> Levels:
    return levels(at, dot(at.x * sweep.diagonal, at.x), sweep.noise)


def evidence(sweep: Sweep, at: Candidate) -> Evidence:
    """What the sweep has shown. The decrement is infinite until it has probed every direction."""
    slopes, level = _slopes(sweep, at.g), levels_of(sweep, at)
    # Each entry of the gradient is a rounded sum, and a weak direction magnifies that.
    magnified = vec.total(sweep.measured * sweep.diagonal[None] * sweep.measured)
    magnified *= at.eps**2 * jnp.abs(at.fun)
    complete = (sweep.row >= len(sweep.directions)) & (sweep.finding < UNRESOLVED)
    return Evidence(
        decrement=jnp.where(complete, dot(slopes, slopes) / 2, jnp.inf),
        negligible=level.negligible,
        round_off=level.rounding + magnified,
        noise=sweep.noise,
        undetermined=sweep.undetermined,
        negative_curvature=sweep.found_lower,
        unresolved=magnified > level.target,
        kinked=sweep.finding == KINKED,
        inconsistent=sweep.finding == INCONSISTENT,
    )
