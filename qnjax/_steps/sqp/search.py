"""The state of the search."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax._point import Point
from qnjax._steps.sqp.programs import Scales
from qnjax._steps.sqp.quadratic import Solution
from qnjax._vectors import Scalar

# What is to be worked out next.
STEP, CORRECTION, PROBE = 0, 1, 2
# What the trial is, once it has been. A pause evaluates x again.
STEPPING, PROBING, PAUSING, FINISHED = 3, 4, 5, 6


class Progress(NamedTuple):
    """What a round has achieved."""

    fun: Scalar  # At its start.
    steps: Scalar
    idle: Scalar  # Steps since the last that made progress.
    promise: Scalar  # The least decrease that such a step promised.
    extent: Scalar  # The largest variable at such a step, in units.
    credit: Scalar  # By how much the merit may rise in one step, for what earlier ones gained.
    lessons: Scalar  # Refused trials that the model has learnt from since the last step.
    escapes: Scalar  # From saddles.
    blocked: Array  # Whether the last step was cut short by a value that is not finite.


class Search(NamedTuple):
    alpha: Scalar
    slope0: Scalar  # The change of the merit function that the plan predicts.
    task: Array
    p: Array  # The plan's, with any correction.
    z: Array  # J⁻¹p.
    plan: Solution
    broken: Array  # The constraints that the plan leaves to their slacks.
    weights: Array  # Of the violations in the merit function.
    price: Scalar  # Of a slack, for one unit of its constraint.
    scales: Scales
    noise: Scalar  # Of the merit function.
    first: Scalar  # The first α of this plan.
    shift: Array  # The constraints' departure from their tangents, as expected at α, over α.
    fallback: Scalar  # The α to try if the correction is no good.
    corrected: Array
    softening: Scalar  # The factor by which H is yet to follow a new price or a new scale of f.
    stiffness: Array  # What the probe did to the Lagrangian's gradient, for a move of one unit.
    progress: Progress

    @property
    def most(self) -> Array:
        """The limit of each multiplier."""
        return self.price / self.scales.c

    def is_at_ceiling(self, eps: float) -> Array:
        """Whether f is round-off beside the price, even for a constraint that is very far off."""
        return self.price * eps**1.5 >= self.scales.f

    def given(self, task: int | Array) -> "Search":
        return self._replace(task=jnp.asarray(task, jnp.int32))


def blank(point: Point, scales: Scales, price: Scalar) -> Search:
    zero, x, c = jnp.zeros_like(point.fun), jnp.zeros_like(point.x), jnp.zeros_like(scales.c)
    no = jnp.bool(False)
    return Search(
        alpha=zero,
        slope0=zero,
        task=jnp.int32(FINISHED),
        p=x,
        z=x,
        plan=Solution(x, x, c, x, (c, x), no),
        broken=c != 0,
        weights=c,
        price=price,
        scales=scales,
        noise=zero,
        first=zero,
        shift=c,
        fallback=zero,
        corrected=no,
        softening=zero + 1,
        stiffness=x,
        progress=Progress(point.fun, zero, zero, zero + jnp.inf, zero + 1, zero, zero, zero, no),
    )
