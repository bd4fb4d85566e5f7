"""The judgement of a trial, and Marquardt's damping λ for the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax import _vectors as vec
from qnjax._linear.normal import least_damping
from qnjax._vectors import Scalar, divide

ACCEPTABLE = 0.05  # The share of its promise that a step must gain.
EXACT = 0.1  # A step that gains its promise to within this share shows that λ was not needed.
FASTEST_FALL = 10  # Of λ after any other step. Nielsen (1999) has 3.
RISE = 4
# The weights ρ′ of a robust loss give a model that lies above f, whose steps are safe but converge
# linearly. Its true curvature is quick only near the answer. A step's matrix has a share of the
# difference, which moves by `RISE` if a step gains under or over these parts of its promise.
POOR, AMPLE = 0.5, 1.2
LEAST_SHARE = 1e-3


class Expectation(NamedTuple):
    """What a trial is held to."""

    # Of f at the current point, once each residual has been moved toward 0 by its round-off. So the
    # round-off of one heavy row cannot hide the others.
    value: Scalar
    margins: Array
    slack: Scalar  # A rise of that value that is no sign of a bad step.
    promised: Scalar
    curvature: Scalar  # A λ this large would halve the step, or cut it to the size of x.
    damping: Scalar  # That gave the step.
    forced: Array  # It is taken if it is finite, and the next step has `damping`.
    share: Scalar  # Of a robust loss's excess curvature, in the matrix that gave the step.


def judge(expected: Expectation, value: Scalar, eps: float) -> tuple[Array, Scalar, Scalar]:
    """Whether a trial with this value is accepted, the next λ, and the next share."""
    before, _, slack, promised, curvature, damping, forced, share = expected
    gain = before - value
    # A gain that round-off hides is taken on trust.
    hidden = (promised <= slack) & (gain >= -slack)
    ratio = jnp.where(hidden, 1, divide(gain, promised))
    accepted = jnp.isfinite(value) & (forced | hidden | (promised > 0) & (ratio > ACCEPTABLE))
    factor = jnp.maximum(1 - (2 * ratio - 1) ** 3, 1 / FASTEST_FALL)
    factor = jnp.where(jnp.abs(ratio - 1) < EXACT, FASTEST_FALL**-2, factor)
    following = jnp.where(accepted, factor * damping, RISE * damping + curvature)
    following = jnp.where(forced, damping, jnp.maximum(following, least_damping(eps)))
    changed = jnp.where(ratio > AMPLE, share / RISE, jnp.where(ratio > POOR, share, RISE * share))
    share = jnp.where(forced, share, jnp.clip(changed, LEAST_SHARE, 1))
    return vec.once((accepted, following, share))
