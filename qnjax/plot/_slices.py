"""A fit solved again with one parameter held, for the pictures of profiles and contours."""

import dataclasses
import functools
import inspect
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from qnjax._domains.box import Box
from qnjax._drivers.eager.outline import replaced
from qnjax._fitting import problem, run
from qnjax._fitting.curve_fit import curve_fit
from qnjax._fitting.inputs import Call
from qnjax._fitting.likelihood import mle
from qnjax._fitting.naming import labels
from qnjax._fitting.output import assembly
from qnjax._fitting.uncertainty import intervals
from qnjax._fitting.uncertainty.intervals import Target
from qnjax._reports.reporter import Reporter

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
        prepared = _setup(call).prepared
        self._leaves = prepared.start.leaves
        self._problem, self._facts, self._solved = run.solved(prepared.problem, self._leaves)
        solved = self._solved
        self.fit = fit = assembly.fit(self._facts, solved)
        if not fit.success:
            raise ValueError(f"The fit failed, so it has no profile. {fit.result.message}")
        free = self._facts.levels.free
        self.names = [name for name, flag in zip(fit.names, free, strict=True) if flag]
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

    def ends(self, target: Target, k: int) -> np.ndarray:
        one = target._replace(wanted=target.wanted[[k]], rises=target.rises[[k]])
        return np.concatenate(intervals.find(self._problem.objective, self._leaves, one)[:2])

    def drawn(self, target: Target, k: int, ends: np.ndarray) -> np.ndarray:
        """The ends, with a finite stand-in for any other."""
        return np.where(
            np.isfinite(ends), ends, self.x[k] + np.array([-1, 1]) * REACH * target.widths[k]
        )

    def held(
        self, target: Target, k: int, values: np.ndarray
    ) -> Iterator[tuple[int, Target, float]]:
        """For each value, its index, the best point with parameter k there, and the rise of f.

        It walks out from the estimate, and starts each solve where the last one ended.
        """
        layout, order = self._problem.layout, np.argsort(np.abs(values - self.x[k]))
        plain = self._problem.replanned(starts=0, warm=False, reporter=Reporter())
        for side in (values[order] < self.x[k], values[order] >= self.x[k]):
            x, n = target.x, len(self.x)
            for i in order[side]:
                held = np.arange(len(x)) == k
                start, low, high = (
                    np.where(held, values[i], a).astype(x.dtype) for a in (x, *target[1:3])
                )
                box = Box(tuple(layout.parts(low[:n])), tuple(layout.parts(high[:n])))
                problem = replaced(plain, domain=box, state=None)
                result = run.minimized(problem, layout.unpack(start[:n]))
                rise = float(result.fun - self._solved.result.fun)
                # Constraints may leave no point with this value.
                if not np.isfinite(rise) or hasattr(result, "violation") and not result.success:
                    rise = np.nan
                else:  # The slack of an inequality is left for the search to find.
                    x = np.append(result.state.x, np.minimum(high[n:], 1))
                yield i, target._replace(x=x, lower=low, upper=high), rise

    def contour(self, level: float, a: int, b: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Values of a, and for each the two of b at which the region ends."""
        # Half of χ²'s quantile for two degrees of freedom, or F's own.
        half, target = -np.log1p(-level), self.target(level)
        if not self._facts.absolute and (dof := int(self.fit.dof)) > 0:
            half = dof / 2 * np.expm1(2 * half / dof)
        target = target._replace(rises=np.full_like(target.rises, half * self.variance(a)))
        low, high = self.drawn(target, a, self.ends(target, a))
        # They crowd toward the tips, where the contour turns.
        values = low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, count))) / 2
        edges = np.full((count, 2), np.nan)
        for i, there, rise in self.held(target, a, values):
            if (left := float(target.rises[b]) - rise) > TIP * target.rises[b]:
                edges[i] = self.ends(there._replace(rises=np.full_like(target.rises, left)), b)
            elif np.isfinite(rise):
                edges[i] = there.x[b]
        return values, edges
