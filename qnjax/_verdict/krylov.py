"""The curvature at a candidate with too many variables for a probe each.

A few probes move all variables at once, in fixed patterns that share no symmetry with the start,
and find the scale of each by Ruiz's equilibration. The others are the steps of conjugate gradients
in those scales (Nocedal and Wright, Algorithm 5.3), from the gradient and a pattern together. They
give a lower bound on Newton's decrement, and owe nothing to the matrix of the method that is
checked.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qnjax import _vectors as vec
from qnjax._vectors import Scalar, Vector, divide, dot, each, first_true
from qnjax._verdict.evidence import Evidence
from qnjax._verdict.probe import (
    FIRST_LENGTH,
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
    Shape,
    levels,
    shape,
)

# Each pattern takes the root of the error in the scales, so three bring a million down to six.
PATTERNS = 3
# Conjugate gradients end when the square of the residual has fallen by this factor.
SOLVED = 1e-4
# They also end after this many steps if the decrement is under ε to this power of a negligible
# gain. Only a condition number near 1/ε could then hide a gain that matters.
FEWEST_STEPS, FAR_BELOW = 5, 0.75

_GOLDEN, _MIXER = 2654435769, 2246822519  # 2³²/φ, and a prime that scrambles bits.


class Krylov(NamedTuple):
    """The first three vectors have no unit and need few digits, so float32 holds them."""

    shares: Vector  # Moves of the variables that have equal effects on f, over their sizes.
    residual: Vector  # Times those moves.
    newton: Vector  # Newton's step within the directions so far, over those moves.
    undetermined: Vector
    effect: Scalar  # Of one of those moves.
    stiffness: Scalar  # Σ xᵢ²Aᵢᵢ.
    noise: Scalar
    decrement: Scalar
    norm: Scalar  # The square of the residual.
    goal: Scalar  # For that.
    stretch: Scalar  # The probe over the direction of conjugate gradients.
    probes: Array
    left: Array
    finding: Array

    @property
    def is_scaling(self) -> Array:
        return self.probes < PATTERNS

    @property
    def is_over(self) -> Array:
        return (self.left <= 0) | (self.finding >= INCONSISTENT)

    @property
    def found_lower(self) -> Array:
        return self.finding == LOWER


def pattern(like: Vector, number: Array) -> Vector:
    """Sizes from ½ to 1 that differ between neighbours, with scrambled signs."""
    leaves, tree = vec.flatten(like)
    patterns, count = [], 1
    for leaf in leaves:
        index, stride = jnp.zeros_like(leaf, jnp.uint32) + jnp.uint32(count % 2**32), 1
        for axis in reversed(range(leaf.ndim)):
            index += lax.broadcasted_iota(jnp.uint32, leaf.shape, axis) * jnp.uint32(stride % 2**32)
            stride *= leaf.shape[axis]
        count += leaf.size
        spread = index * jnp.uint32(_GOLDEN)
        size = 0.5 + spread.astype(leaf.dtype) * 2.0**-33
        bits = (spread + number.astype(jnp.uint32) * jnp.uint32(_MIXER)) * jnp.uint32(_MIXER)
        bits = (bits ^ spread * spread) * jnp.uint32(_MIXER)
        patterns.append(jnp.where(bits < jnp.uint32(2**31), size, -size))
    return jax.tree.unflatten(tree, patterns)


def _narrowed(v: Vector) -> Vector:
    most = float(jnp.finfo(jnp.float32).max)
    return each(lambda a: jnp.clip(a, -most, most).astype(jnp.float32), v)


def _widened(v: Vector, at: Candidate) -> Vector:
    return each(lambda a, like: a.astype(like.dtype), v, at.g)


def _lengths(check: Krylov, at: Candidate) -> Vector:
    return vec.times(_widened(check.shares, at), at.sizes)


def begin(sizes: Vector, eps: float, most: Array) -> Krylov:
    """A check with at `most` so many steps. A size of 0 holds its variable."""
    shares = each(lambda u: jnp.where(u > 0, jnp.float32(eps**FIRST_LENGTH), 0), sizes)
    zeros = vec.zeros_like(shares)
    zero, none = jnp.zeros((), vec.dtype(sizes)), jnp.zeros((), jnp.int32)
    flags = each(lambda a: jnp.zeros_like(a, bool), sizes)
    left = jnp.where(vec.largest(sizes) > 0, PATTERNS + most, 0)
    return Krylov(
        shares, zeros, zeros, flags, zero, zero, zero, zero, zero, zero, zero, none, left, none
    )


def first_probe(check: Krylov, at: Candidate) -> Vector:
    return vec.times(_lengths(check, at), pattern(at.g, jnp.zeros_like(check.probes)))


def _equilibrated(check: Krylov, at: Candidate, probe: Probe) -> Krylov:
    """The check after a pattern, with lengths that share the target equally among the variables."""
    last, lengths = ~check.is_scaling, _lengths(check, at)
    stiffness = vec.total(
        each(lambda x, y, w: x * jnp.abs(divide(y, w)) * x, at.x, probe.y, lengths)
    )
    # Where f is 0 so is the target, and a probe of √ε of x does best.
    whole = jnp.maximum(levels(at, stiffness, check.noise).target, at.eps * stiffness)
    wanted = whole / vec.size(at.g)

    def share(w: Array, y: Array, share: Array) -> Array:
        square = jnp.clip(divide(wanted, jnp.abs(w * y), jnp.inf), SHORTER**2, LONGER**2)
        # An entry of y may be small by chance, so the last pattern has only half a say. It is the
        # power that is chosen, and not the result, since XLA then needs less memory.
        factor = _narrowed(square) ** vec.either(last, 0.25, 0.5, share)
        factor = jnp.where(probe.finite, factor, 1 / LONGER)
        return jnp.minimum(factor * share, LONG)

    def is_level(s: Array, w: Array, y: Array, share: Array) -> Array:
        far = probe.finite & (LEEWAY * jnp.abs(s) > w) & (share >= LONG)
        return far & (LEEWAY * jnp.abs(w * y) < wanted)

    vectors = lengths, probe.y, check.shares
    return check._replace(
        shares=each(share, *vectors),
        undetermined=each(is_level, probe.s, *vectors),
        effect=wanted,
        stiffness=stiffness,
    )


def _first_residual(lengths: Vector, g: Vector, y: Vector) -> Vector:
    """The gradient, and as much of the Hessian times a pattern, which has no flat part."""
    own, other = (divide(1, vec.largest(vec.times(lengths, v))) for v in (g, y))
    return each(lambda w, g, y: own * w * g + other * w * y, lengths, g, y)


class _Seen(NamedTuple):
    """What a probe shows of f along it."""

    level: Levels
    slope: Scalar
    curvature: Scalar
    shape: Shape
    curved: Array  # The curvature is measured.
    doubtful: Array  # Noise in f can pass for a kink over a short probe, so it is to be repeated.


def _judged(check: Krylov, at: Candidate, probe: Probe) -> tuple[Krylov, _Seen]:
    level = levels(at, check.stiffness, check.noise)
    slope, curvature = jnp.where(probe.finite, dot(probe.s, at.g), 0), dot(probe.s, probe.y)
    seen = shape(level, check.noise, slope, curvature, probe.change)
    doubtful = seen.kinked & (2 * seen.effect < level.target) & (check.left > 1)
    curved = (curvature >= level.least) & ~seen.too_long & ~doubtful
    judged = check.probes > 0  # The round-off is not known before the first pattern.
    finding = first_true(
        SMOOTH,
        (seen.lower & ~curved & judged, LOWER),
        (seen.inconsistent, INCONSISTENT),
        (seen.kinked & ~seen.too_long & ~doubtful & judged, KINKED),
        (~probe.finite & (check.left == 1), UNRESOLVED),
    )
    earlier = jnp.where(seen.noise > check.noise, SMOOTH, check.finding)  # It may have been noise.
    check = check._replace(
        noise=jnp.where(judged, seen.noise, 0),
        probes=check.probes + 1,
        left=check.left - 1,
        finding=jnp.maximum(earlier, finding),
    )
    return check, _Seen(level, slope, curvature, seen, curved, doubtful)


def _after_pattern(check: Krylov, at: Candidate, probe: Probe, p: Vector) -> tuple[Krylov, Vector]:
    """New scales and the next pattern. The last pattern starts conjugate gradients."""
    check = _equilibrated(check, at, probe)
    lengths, last = _lengths(check, at), ~check.is_scaling
    r = _narrowed(_first_residual(lengths, at.g, probe.y))
    norm = dot(r, r).astype(at.fun.dtype)
    stretch = vec.root(divide(vec.size(r), norm))
    move = vec.select(last, vec.scale(-stretch, _widened(r, at)), pattern(p, check.probes))
    left = jnp.where(last & (norm <= 0), 0, check.left)
    check = check._replace(residual=r, norm=norm, goal=SOLVED * norm, stretch=stretch)
    return check._replace(left=left), vec.times(lengths, move)


def _after_step(
    check: Krylov, at: Candidate, probe: Probe, p: Vector, shown: _Seen
) -> tuple[Krylov, Vector]:
    """A step of conjugate gradients, if a curvature was measured."""
    level, slope, curvature, seen, curved, doubtful = shown
    inverse = jnp.where(curved, divide(1, curvature), 0)
    lengths, r = _lengths(check, at), check.residual
    move = each(divide, _narrowed(each(jnp.divide, probe.s, at.sizes)), check.shares)
    alpha = dot(r, move).astype(inverse.dtype) * inverse
    r = _narrowed(vec.add(_widened(r, at), -alpha, vec.times(lengths, probe.y)))
    norm = dot(r, r).astype(inverse.dtype)
    beta = _narrowed(divide(norm, check.norm * check.stretch))
    d = each(lambda move, r: beta * move - r, move, r)
    flat = ~(curved | seen.too_long | doubtful)
    flat &= vec.anywhere(each(lambda p, u: jnp.abs(p) >= LONG * u, p, at.sizes))

    # The next direction gets the length of a pattern. A lost curvature is tried at another length.
    ratio = jnp.sqrt(divide(level.target, seen.effect, jnp.inf))
    again = jnp.where(probe.finite, jnp.clip(ratio, SHORTER, LONGER), 1 / LONGER)
    # No probe follows a flat one. The zero is there only because XLA then needs less memory.
    again = jnp.where(flat, 0, jnp.where(slope > 0, -again, again))
    stretch = vec.root(divide(vec.size(d), dot(d, d).astype(inverse.dtype)))
    following = vec.times(lengths, vec.scale(stretch, _widened(d, at)))

    decrement = check.decrement + slope * inverse * slope / 2
    enough = check.probes >= PATTERNS + FEWEST_STEPS
    enough &= decrement < at.eps**FAR_BELOW * level.negligible
    return check._replace(
        residual=r,
        newton=vec.add(check.newton, _narrowed(-slope * inverse), move),
        decrement=decrement,
        norm=norm,
        stretch=jnp.where(curved, stretch, again * check.stretch),
        left=jnp.where(flat | curved & (enough | (norm <= check.goal)), 0, check.left),
    ), vec.select(curved, following, vec.scale(again, p))


def observe(
    check: Krylov, at: Candidate, probe: Probe, p: Vector, scaling: bool | None = None
) -> tuple[Krylov, Vector]:
    """The check after the evaluation of its probe p, and the next probe.

    A caller that knows whether the check `is_scaling` can say so, which saves half of the work.
    """
    judged, shown = _judged(check, at, probe)
    known = judged, at, probe, p
    if scaling is None:
        return vec.select(check.is_scaling, _after_pattern(*known), _after_step(*known, shown))
    return _after_pattern(*known) if scaling else _after_step(*known, shown)


def newton_step(check: Krylov, at: Candidate) -> Vector:
    return vec.times(_widened(check.newton, at), _lengths(check, at))


def inverse_diagonal(check: Krylov, at: Candidate) -> Vector:
    """About the inverse of the Hessian's diagonal."""
    return each(lambda w: w * divide(w, check.effect), _lengths(check, at))


def evidence(check: Krylov, at: Candidate) -> Evidence:
    level = levels(at, check.stiffness, check.noise)
    return Evidence(
        decrement=jnp.where(
            (check.left <= 0) & (check.finding < UNRESOLVED), check.decrement, jnp.inf
        ),
        # Each step of conjugate gradients gains about what one of the method would.
        negligible=level.negligible * check.probes.astype(at.fun.dtype),
        round_off=level.rounding,
        noise=check.noise,
        undetermined=check.undetermined,
        negative_curvature=check.found_lower,
        kinked=check.finding == KINKED,
        inconsistent=check.finding == INCONSISTENT,
    )
