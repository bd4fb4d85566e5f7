"""A probe: one evaluation a short way from a candidate answer, and what it shows.

Over a probe s the gradient changes by y, and sᵀy is the curvature along s. It has the unit of f, so
a probe is too long or too short by what it does to f, whatever the units of the variables.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax import _roundoff as roundoff
from qnjax._vectors import Scalar, Vector
from qnjax._verdict.evidence import Flag, negligible_gain

# A first probe moves a variable by ε to this power of its size. That changes f by √ε of what the
# whole size would: far above round-off, and yet f is as good as quadratic.
FIRST_LENGTH = 0.25
# A curvature is measured, and a gain or noise is outweighed, if it is exceeded by this factor.
MARGIN = 100
# A probe is of the length that it should be if its effect on f is within this factor of the target.
LEEWAY = 10
# Another sample of the noise in f may be this many times as large as those so far.
NOISE_SPREAD = 3
# f does not determine a direction in which it is level over this share of a variable's size.
LONG = 0.3
# One more probe is at most this many times longer or shorter, since f may be far from quadratic.
LONGER, SHORTER = 100, 1e-4

# What a check has found, from the best to the worst. The last three end it at once.
SMOOTH, KINKED, UNRESOLVED, INCONSISTENT, LOWER = range(5)


class Candidate(NamedTuple):
    """The point that is being checked."""

    x: Vector  # Or whatever sets the round-off of each variable.
    fun: Scalar
    g: Vector  # With zeros for the variables that are held.
    sizes: Vector  # How far each variable might be expected to move. Positive, and at least |x|.
    fall: Scalar  # Of f, since the start.
    eps: float


class Probe(NamedTuple):
    """An evaluation at x + s. If it was not finite, y and the change are 0. A sweep needs s = 0."""

    s: Vector
    y: Vector  # The change of the gradient.
    change: Scalar  # Of f.
    finite: Array
    clipped: Flag = False  # A bound has cut s short.


class Levels(NamedTuple):
    """The changes of f that matter at a candidate."""

    negligible: Scalar  # A gain that is of no account.
    rounding: Scalar  # The rise from rounding x, which is also the round-off of a decrement.
    error: Scalar  # Of a value of f.
    least: Scalar  # The least curvature of a probe that round-off cannot feign.
    wrong: Scalar  # Noise beyond this that grows with the probe is a wrong gradient.
    target: Scalar  # That of a probe which is long enough to show a kink, noise or a gain.


def levels(at: Candidate, stiffness: Scalar, noise: Scalar) -> Levels:
    """`stiffness` is Σ xᵢ²Aᵢᵢ for the Hessian A, and `noise` is what f has shown of it."""
    size = jnp.abs(at.fun)
    # |f| may be mostly an offset. What the variables can do to f is not.
    negligible = negligible_gain(jnp.minimum(size, at.fall + stiffness), at.eps)
    rounding = at.eps**2 * stiffness
    # A sum of squares changes by its residuals times their round-off.
    error = roundoff.noise(size, at.eps) + at.eps * jnp.sqrt(stiffness) * jnp.sqrt(size)
    least = MARGIN * rounding + 8 * error + float(jnp.finfo(size.dtype).tiny) / at.eps
    target = jnp.maximum(MARGIN * jnp.maximum(negligible, noise), LEEWAY * least)
    # A gradient that has led f down to almost nothing is right, and what is left is round-off.
    wrong = jnp.where(size > at.eps**1.5 * at.fall, LEEWAY * negligible + least / LEEWAY, jnp.inf)
    return Levels(negligible, rounding, error + NOISE_SPREAD * noise, least, wrong, target)


class Shape(NamedTuple):
    """How f behaves along a probe, by how far its change is from that of the trapezoid rule."""

    effect: Scalar  # The curvature, or what the change of f makes of it if that is more.
    quadratic: Array
    too_long: Array  # It is not quadratic, and there is room to shorten the probe.
    kinked: Array  # A slope that matters changes all at once, near the candidate.
    lower: Array  # f has fallen by something of account, as one of the slopes says that it should.
    noise: Scalar  # As now known.
    inconsistent: Array  # The change grows with the probe where the slopes forbid it.


# The trapezoid rule errs by this share of the curvature when that changes by a tenth over a probe.
QUADRATIC = 0.02


def shape(level: Levels, noise: Scalar, slope: Scalar, curvature: Scalar, change: Scalar) -> Shape:
    """From the `slope` sᵀg, the `curvature` sᵀy and the `change` of f."""
    excess, size = change - slope - curvature / 2, jnp.abs(curvature)
    defect = jnp.abs(excess) - level.error
    effect = jnp.maximum(size, 2 * defect)
    quadratic = defect <= QUADRATIC * size
    too_long = ~quadratic & (effect > LEEWAY * level.target)
    # A monotone slope keeps the defect under half the curvature. Twice that is noise.
    stray = ~too_long & (defect > size)
    # Noise has now set the length of the probes, and the longer ones have strayed further.
    inconsistent = stray & (noise > level.wrong)
    jumps = ~stray & (excess - level.error > size / 4)
    return Shape(
        effect=effect,
        quadratic=quadratic,
        too_long=too_long,
        kinked=jumps & (LEEWAY * jnp.abs(slope) > level.negligible),
        lower=(change < -level.negligible - level.error) & (slope + jnp.minimum(curvature, 0) < 0),
        noise=jnp.where(stray & ~inconsistent, jnp.abs(excess), noise),
        inconsistent=inconsistent,
    )
