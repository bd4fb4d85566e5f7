"""Preconditioned conjugate gradients for Az = b (Nocedal and Wright, Algorithm 5.3).

JAX's `cg` reports neither whether it converged nor a lack of curvature, and that of lineax stops by
a test that depends on the units of z. Here the caller says when to stop.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qnjax import _vectors as vec
from qnjax._vectors import Operator, Scalar, Vector, divide, dot


class Iterate(NamedTuple):
    z: Vector
    r: Vector  # b − Az.
    d: Vector  # The next direction or, unless `curved`, the one that had no curvature.
    norm: Scalar  # rᵀMr.
    gain: Scalar  # bᵀz/2, by which the quadratic has fallen.
    curved: Array
    steps: Array


def begin(b: Vector, M: Operator) -> Iterate:
    norm = dot(b, d := M(b))
    zero, none = jnp.zeros_like(norm), jnp.zeros((), jnp.int32)
    return Iterate(vec.zeros_like(b), b, d, norm, zero, jnp.bool(True), none)


def step(now: Iterate, image: Vector, M: Operator, least: Scalar | float = 0) -> Iterate:
    """The iterate after the product `image` = Ad. Nothing moves unless dᵀAd is above `least`."""
    curvature = dot(now.d, image)
    curved = curvature > least
    alpha = jnp.where(curved, divide(now.norm, curvature), 0)
    r = vec.add(now.r, -alpha, image)
    norm = dot(r, y := M(r))
    d = vec.select(curved, vec.add(y, divide(norm, now.norm), now.d), now.d)
    gain = now.gain + alpha * now.norm / 2
    return Iterate(vec.add(now.z, alpha, now.d), r, d, norm, gain, curved, now.steps + 1)


def solve_compactly(
    A: Operator, b: Vector, M: Operator, going: Callable[[Iterate], Array]
) -> Iterate:
    """As `solve`, with one copy of M to compile. Its first step multiplies zeros by A."""

    def following(now: Iterate) -> Iterate:
        return step(now, A(now.d), M, -(now.steps == 0).astype(now.norm.dtype))

    start = begin(b, vec.zeros_like)
    return lax.while_loop(
        lambda now: now.curved & ((now.steps == 0) | going(now)), following, start
    )


def solve(A: Operator, b: Vector, M: Operator, going: Callable[[Iterate], Array]) -> Iterate:
    """The first iterate for which `going` is false, or that has met no curvature."""
    return lax.while_loop(
        lambda now: now.curved & going(now), lambda now: step(now, A(now.d), M), begin(b, M)
    )
