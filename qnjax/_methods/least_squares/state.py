"""What Levenberg–Marquardt asks of its linear algebra, and what it remembers itself."""

from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from qnjax._point import Point
from qnjax._vectors import Scalar, Vector
from qnjax._verdict.evidence import Flag

OwnState = TypeVar("OwnState")


class Standing(NamedTuple):
    """The current point, and what the linear model says of it."""

    point: Point
    value: Scalar  # f, or the part of it that is no round-off.
    round_off: Scalar  # Of that. It is finite only if x, r and J all are.
    columns: Vector  # About the length of each column of J.
    scales: Vector
    sizes: Vector  # Of the variables. Near zero, the scale stands in.
    decrement: Scalar  # What the Gauss–Newton step of the free variables would gain.
    gain: Scalar  # The same for the model in use.
    step: Vector  # To the minimizer of that model.
    dependent: Vector  # Free variables whose columns of J add nothing to the others.
    measured: Flag = True  # The `decrement` and the `dependent` variables are known here.

    @property
    def least(self) -> Scalar:
        """The least value that the model can reach."""
        return self.value - jnp.where(self.measured, self.decrement, self.gain)

    @property
    def vanished(self) -> Array:
        """Whether the residuals are zero, but for round-off."""
        return self.value <= self.round_off


class Outcome(NamedTuple):
    """What came of a trial."""

    size: Scalar  # The largest move of a variable, over its size.
    change: Scalar  # Of f.
    promised: Scalar
    accepted: Array
    failed: Array  # It was meant to lower f, and did not.
    blocked: Array  # It was not finite.
    full: Array  # It went to the model's minimizer, and gained about what that promised.
    underflows: Flag  # If it is the start: the squares are too small for the dtype to hold.
    accuracy: Any  # The steps end when they would gain less than this share of f.
    expanding: Flag = False  # A radius held it back, and has grown.
    unfinished: Flag = False  # The next trial completes this one.
    exhausted: Flag = False  # Nothing is left to try.


class Findings(NamedTuple):
    """What only the verdict asks for."""

    undetermined: Vector  # The variables that a null vector of J moves.
    step: Vector  # Gauss and Newton's.
    # The root of each variable's curvature beyond JᵀJ, and the most that it has lately been.
    secant: Vector
    curved: Vector
    kink_gain: Scalar | None = None  # The decrement for a mix of the gradients across a kink.
    rank_in_doubt: Flag = False
    cancelling: Flag = False  # The terms of the residuals are far larger than their sum.
    wrong_pattern: Flag = False


class Progress(NamedTuple):
    """What the tests for the end remember."""

    decrement: Scalar  # Of the model in use.
    checkpoint: Scalar  # f at the last check for a level valley.
    next_check: Array  # The evaluation at which the next is due.
    restarted_at: Scalar  # f at the last restart, or infinity.
    at_full_rank: Scalar  # f where J last had full rank, or 0.


class State(NamedTuple, Generic[OwnState]):
    own: OwnState  # That of the subclass of `Marquardt`. It has the current `point`.
    progress: Progress
    start: Vector
    first_scales: Vector
    longest_columns: Vector  # Of J, at any point so far.
    blocked: Array  # The last trial was not finite.
    underflows: Array
    done: Array
