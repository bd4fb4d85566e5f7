"""What the loop asks of a step rule, and what it tells one."""

import abc
import numbers
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from qnjax._curvature.base import Model, Step
from qnjax._steps.box import Box
from qnjax._vectors import Scalar, Vector


class Site(NamedTuple):
    """Where the solver stands."""

    x: Vector
    g: Vector
    units: Vector
    box: Box | None = None
    unrolled: bool = False  # Reverse mode will go through the rule, so it may use no while_loop.

    @property
    def free(self) -> Vector | None:
        return None if self.box is None else self.box.free(self.x, self.g)


class Trial(NamedTuple):
    """What the objective did at x + αp. Where it is not `finite`, `change` and `slope` are 0."""

    alpha: Scalar
    change: Scalar  # φ(α) − φ(0).
    slope: Scalar  # φ′(α).
    linear: Scalar  # The change that the gradient at x predicts: αφ′(0), unless `bent`.
    size: Scalar  # The largest relative move of any variable.
    finite: Array
    bent: Array | bool  # Whether a bound has turned the path.


class Verdict(NamedTuple):
    """What a rule makes of a trial."""

    accept: Array  # Move there.
    proper: Array  # It meets the rule's conditions, and is not just the best that could be had.
    learn: Array  # Update the model with it.
    failed: Array  # The rule can find no step.


class Rule(eqx.Module):
    """A state machine that is shown one trial at a time. The next is at x + `state.alpha` p."""

    @property
    def _ensures_curvature(self) -> bool:
        """Whether each step that the model learns from has yᵀs > 0."""
        return False

    @abc.abstractmethod
    def _blank(self, zero: Scalar) -> Any:
        """A state whose trial is x itself. Every state has `alpha`, and `slope0`, which is gᵀp."""

    @abc.abstractmethod
    def _begin(self, model: Model, curvature: Any, site: Site, radius: Scalar) -> tuple:
        """(curvature, p, state) for a first step. `radius` is −1 at the start, 0 at a restart."""

    @abc.abstractmethod
    def _judge(self, state: Any, trial: Trial, left: Array) -> tuple[Any, Verdict]:
        """The state and the verdict after a trial, with `left` evaluations still allowed."""

    @abc.abstractmethod
    def _advance(
        self, model: Model, curvature: Any, site: Site, step: Step, p: Vector, state: Any
    ) -> tuple:
        """(curvature, p, state) for the next trial, once the verdict has been carried out."""

    def _radius(self, state: Any) -> Scalar:
        """What a resumed solve must know of the state: a trust region's radius, or else 0."""
        return jnp.zeros_like(state.alpha)


def number(name: str, value: Any) -> float:
    """A rule's constant, which is part of the compiled program and so cannot be traced."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be a Python number, not {type(value).__name__}.")
    return float(value)
