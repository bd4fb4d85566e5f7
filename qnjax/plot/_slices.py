"""The searches for intervals, stopped at given values, for pictures of profiles and contours."""

import dataclasses
import functools
import inspect
import itertools
from typing import Any

import jax
import numpy as np

from qnjax._drivers.eager.outline import replaced
from qnjax._fitting import problem, run
from qnjax._fitting.curve_fit import curve_fit
from qnjax._fitting.inputs import Call
from qnjax._fitting.likelihood import mle
from qnjax._fitting.naming import labels
from qnjax._fitting.output import assembly
from qnjax._fitting.uncertainty import intervals
from qnjax._fitting.uncertainty.intervals import Target

# An end that is infinite is drawn this many of the parabola's half-widths from the estimate.
REACH = 5
# A slice that has less than this fraction of the rise left is the tip of a contour.
TIP = 1e-3


def _setup(call: Any) -> Any:
    if not isinstance(call, functools.partial) or call.func not in (curve_fit, mle.mle):
        raise TypeError(
            "`call` must be the call of the fit, as functools.partial(qnjax.curve_fit, ...) or "
            f"functools.partial(qnjax.mle, ...), not {type(call).__name__}."
        )
    bound = inspect.signature(call.func).bind(*call.args, **call.keywords)
    bound.apply_defaults()
    arguments = Call(**bound.arguments | {"intervals": 0.5, "derived": None})  # Ready for profiles.
    if call.func is mle.mle:
        return mle.read(arguments)
    fits = problem.read(arguments)
    if fits.batch:
        raise ValueError("`call` must fit one curve. Give it one row of the stack.")
    return fits.setups[0]


class Slices:
    """The fit that a `functools.partial` makes, with its free parameters by number."""

    def __init__(self, call: Any) -> None:
        whole, start, _ = _setup(call).prepared
        self._problem, self._facts, solved = run.solved(whole, start.leaves)
        self._solved, self.fit = solved, (fit := assembly.fit(self._facts, solved))
        if not fit.success:
            raise ValueError(f"The fit failed, so it has no profile. {fit.result.message}")
        self.names = list(itertools.compress(fit.names, self._facts.levels.free))
        self.x, self.errors = np.asarray(solved.result.state.x), np.asarray(solved.errors)

    def number(self, name: str) -> int:
        if name not in self.names:
            if name in self.fit.names:
                raise ValueError(f"{name} is fixed, so it has no profile.")
            raise labels.unknown(name, self.names, "names")
        return self.names.index(name)

    def target(self, level: float) -> Target:
        """For the interval of each parameter."""
        levels = replaced(self._facts.levels, tail=np.asarray(1 - level, self.x.dtype))
        facts = dataclasses.replace(self._facts, levels=levels)
        return jax.device_get(run.target(self._problem, facts, self._solved))

    def variance(self, k: int) -> float:
        """Twice the rise of f at one standard error of parameter k, were f a parabola."""
        if self._solved.bread is None:
            return float(self._solved.noise) ** 2
        return float(self.errors[k] ** 2 / np.sum(np.square(self._solved.bread)[:, k]))

    def _searched(self, target: Target, k: int, rise: float) -> Any:
        one = target._replace(wanted=target.wanted[[k]], rises=np.array([rise], self.x.dtype))
        return jax.device_get(intervals.searched(self._problem.objective, one))

    def ends(self, target: Target, k: int, rise: float) -> tuple[np.ndarray, np.ndarray]:
        """Those for this rise of f, and the same with a finite stand-in for any other."""
        ends, reach = self._searched(target, k, rise).value, REACH * target.widths[k]
        return ends, np.where(np.isfinite(ends), ends, self.x[k] + [-reach, reach])

    def toward(self, target: Target, k: int, value: float, rise: float) -> tuple[Target, float]:
        """The best point with parameter k held at this value, and the rise of f there.

        It falls short of the value if f has the given `rise` before, or the domain ends.
        """

        def between(low: float, high: float) -> Target:
            lower, upper = target.lower.copy(), target.upper.copy()
            lower[k], upper[k] = low, high
            return target._replace(lower=lower, upper=upper)

        side = int(value > self.x[k])
        found = self._searched(between(*sorted([value, self.x[k]])), k, rise)
        point = found.point[side]
        return between(point[k], point[k])._replace(x=point), rise * found.height[side]

    def contour(self, level: float, a: int, b: int, count: int) -> np.ndarray:
        """Rows of a value of a, and the two of b at which the region ends there."""
        # Half of χ²'s quantile for two degrees of freedom, or F's own.
        half, target = -np.log1p(-level), self.target(level)
        if not self._facts.absolute and (dof := int(self.fit.dof)) > 0:
            half = dof / 2 * np.expm1(2 * half / dof)
        rise, rows = half * self.variance(a), []
        # The values crowd toward the tips, where the contour turns.
        shares = np.cos(np.linspace(np.pi, 0, count))
        for value in np.interp(shares, [-1, 1], self.ends(target, a, rise)[1]):
            there, risen = self.toward(target, a, value, 2 * rise)
            left = rise - risen
            edges = there.x[[b, b]] if left < TIP * rise else self.ends(there, b, left)[0]
            rows.append([there.x[a], *edges])
        return np.array(rows)
