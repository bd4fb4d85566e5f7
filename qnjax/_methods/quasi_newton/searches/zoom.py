"""The bracket-and-zoom search (Nocedal and Wright, Algorithms 3.5 and 3.6)."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from qnjax._methods.quasi_newton.rule import Trial
from qnjax._methods.quasi_newton.searches import conditions as line
from qnjax._methods.quasi_newton.searches.base import LineSearch, LineState, Proposal, growth
from qnjax._methods.quasi_newton.searches.conditions import Sample
from qnjax._vectors import Scalar, divide, either, select

# The c1 of a solve's first search. Half the size of a logarithm may be three decades, and such a
# step can cross the basin and land on a plateau, lower than the start but far above its tangent.
FIRST_DECREASE = 0.3


class Bracket(NamedTuple):
    lo: Sample  # The lowest point with sufficient decrease.
    hi: Sample  # The other end or, until there is one, the `lo` before this.
    bracketed: Array
    c1: Scalar


class Zoom(LineSearch):
    """The default line search: it tries the unit step, brackets, and zooms by cubic interpolation.

    Args:
        c1: The constant of sufficient decrease.
        c2: The constant of the curvature condition. Smaller is more exact, and dearer.
        strong: Whether to ask for the strong Wolfe conditions. The weak ones suit kinks, and
            are what `bfgs`, `lbfgs` and `broyden` use if given no search.
    """

    c1: float = eqx.field(static=True)
    c2: float = eqx.field(static=True)
    strong: bool = eqx.field(static=True)

    ensures_curvature: ClassVar[bool] = True

    def __init__(self, c1: float = 1e-4, c2: float = 0.9, *, strong: bool = True) -> None:
        self.c1, self.c2 = line.wolfe_constants(c1, c2)
        self.strong = bool(strong)

    def start(self, slope0: Scalar) -> Bracket:
        return Bracket(
            line.origin(slope0),
            line.origin(slope0),
            jnp.zeros((), bool),
            jnp.full_like(slope0, self.c1),
        )

    def _distrust(self, state: LineState, guessed: Array) -> LineState:
        wary = max(self.c1, min(FIRST_DECREASE, self.c2 / 2))
        c1 = either(guessed, wary, self.c1, state.slope0)
        return state._replace(inner=state.inner._replace(c1=c1))

    def propose(
        self, state: Bracket, trial: Trial, slope0: Scalar, count: Array
    ) -> tuple[Bracket, Proposal]:
        lo, hi, bracketed, c1 = state
        new = line.sample(trial)
        decreased = line.sufficient_decrease(trial, c1)
        lower = decreased & (trial.change <= lo.change)
        # Inside a bracket the weak conditions are enough, as in Lewis and Overton's search. To beat
        # `lo` as well, a trial would have to come ever closer to a kink.
        accept = lower if self.strong else lower | decreased & bracketed
        accept &= line.flat_enough(trial, slope0, self.c2, self.strong)
        turned = new.slope * (new.alpha - lo.alpha) > 0
        hi = select(lower, select(turned | ~bracketed, lo, hi), new)
        lo = select(lower, new, lo)
        bracketed = bracketed | ~lower | turned

        t, exists = line.cubic(lo, hi)
        inside = line.at(lo, hi, _safeguarded(lo, hi, jnp.where(exists, t, 0.5)))
        farthest = lo.alpha * growth(count, t)
        beyond = jnp.where(exists & (t < 0), line.at(lo, hi, t), farthest)
        alpha = jnp.where(bracketed, inside, jnp.clip(beyond, 2 * lo.alpha, farthest))
        return Bracket(lo, hi, bracketed, c1), Proposal(
            accept, alpha, line.width(lo, hi, bracketed)
        )


def _safeguarded(lo: Sample, hi: Sample, t: Scalar) -> Scalar:
    """The cubic's minimizer t, improved where φ is far from cubic, and kept off both ends."""
    # Against a steep wall a cubic shrinks the step by only a third a trial. There the model is
    # φ(lo) + d t + rise tᵐ, whose order m follows from the slope at `hi`.
    h = hi.alpha - lo.alpha
    d = lo.slope * h
    rise = hi.change - lo.change - d
    m = divide(hi.slope * h - d, rise)
    steep = (hi.change > lo.change) & (m > 3) & (d < 0)
    base = jnp.where(steep, divide(-d, hi.slope * h - d), 1)
    t = jnp.where(steep, base ** (1 / jnp.where(steep, m - 1, 1)), t)
    # Until a lower point is known, the step may be wrong by orders of magnitude.
    least = either(lo.alpha == 0, 1e-3, 0.1, t)
    return jnp.where(t > least, jnp.minimum(t, 0.9), least)
