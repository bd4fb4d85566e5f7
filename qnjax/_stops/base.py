"""What the loop asks of a stop, and what it tells one.

A solve goes in rounds. The stop watches each trip and says when a round is over. It then reviews
the round, and gives either a verdict or the scale with which the next one begins.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from qnjax import _vectors as vec
from qnjax._curvature.base import Model
from qnjax._domains.base import Site
from qnjax._objectives.base import Objective
from qnjax._point import Point
from qnjax._steps.base import Move, Verdict
from qnjax._vectors import Scalar, Vector


class Limits(NamedTuple):
    """Tolerances, `None` if not given, and budgets. As data, a new value compiles nothing."""

    gtol: Any
    ftol: Any
    xtol: Any
    maxiter: Any
    maxfun: Any

    def valid(self) -> Array:
        valid = (self.maxiter >= 0) & (self.maxfun >= 1)
        for tolerance in self[:3]:
            valid &= True if tolerance is None else tolerance >= 0
        return valid


class Round(NamedTuple):
    """What stays fixed from one restart to the next."""

    number: Array
    nit: Array  # At its start.
    fun: Scalar  # At its start.
    first: Scalar  # f at the start of the solve.
    descent: Scalar  # −gᵀp at its start.
    tentative: Array  # Whether its steps may be undone, and so are not counted or reported.
    units: Vector
    snapshot: Any  # Of the last model that led anywhere.


class Standing(NamedTuple):
    """The solve as it stands after a trip."""

    site: Site
    p: Vector  # The next direction.
    search: Any
    curvature: Any
    nit: Array
    nfev: Array
    round: Round
    limits: Limits
    objective: Objective
    model: Model

    @property
    def eps(self) -> float:
        return self.objective.eps


class Detour(NamedTuple):
    """For a stop that tests an answer by leaving it."""

    point: Point  # Where to stand.
    p: Vector
    jump: Array  # Whether the next round is the one step p, taken if finite however f changes.
    tentative: Array


class Decision(NamedTuple):
    """What follows the first evaluation, or the end of a round."""

    status: Array  # RUNNING, to go on.
    units: Vector
    H0: Vector  # The fresh model's diagonal.
    watch: Any
    revert: Array | None = None  # The round taught nothing, so the model before it comes back.
    fresh: Array | bool = True  # Whether to go on with a fresh model.
    adaptive: Array | bool = True  # Whether that may rescale `H0`.
    detour: Detour | None = None


class Stop(eqx.Module):
    """Pure methods over a state, the watch."""

    @abc.abstractmethod
    def blank(self, point: Point) -> Any:
        """The watch before the first evaluation."""

    @abc.abstractmethod
    def observe(self, watch: Any, now: Standing, move: Move, verdict: Verdict) -> tuple[Any, Array]:
        """The watch after a trip, and whether the round is over."""

    @abc.abstractmethod
    def review(self, watch: Any, now: Standing, first: Array) -> Decision:
        """The decision after a round or, if `first`, after the evaluation of the start.

        The loop itself deals with senseless options, a start that is not finite, and the budgets.
        """

    def saved_units(self, watch: Any, units: Vector) -> Vector:
        """`State.units`: negative for each variable that the solve has found f to ignore."""
        return units

    def gradient_norm(self, site: Site, search: Any) -> Scalar:
        """What `gtol` tests, and the reports show."""
        return vec.largest(site.g)

    def meets_tolerance(self, now: Standing, move: Move, verdict: Verdict) -> Any:
        """Whether the user's own tolerances end the solve, as a success."""
        (gtol, ftol, xtol, *_), trial = now.limits, move.trial
        met = False if gtol is None else self.gradient_norm(now.site, now.search) <= gtol
        counts = verdict.proper & (trial.size > now.eps)
        if ftol is not None:
            scale = jnp.maximum(jnp.abs(move.old.point.fun), jnp.abs(now.site.point.fun))
            met |= counts & (-trial.change <= ftol * scale)
        if xtol is not None:
            met |= counts & (trial.size <= xtol)
        return met


def first_true(default: Any, *cases: tuple[Any, Any]) -> Array:
    """The code of the first case that holds."""
    code = jnp.asarray(default, jnp.int32)
    for condition, value in reversed(cases):
        if condition is not False:
            code = lax.select(condition, jnp.asarray(value, jnp.int32), code)
    return code
