"""Pictures of how well the data determine one parameter of a fit, or a pair."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qnjax._fitting.output.report import percent
from qnjax._fitting.uncertainty import quantiles
from qnjax._inputs import checks
from qnjax._inputs.calls import numpy_call
from qnjax.plot._slices import Slices
from qnjax.plot._solves import RULE, import_pyplot, thin_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = 3
_MARGIN = 0.25  # A profile goes on past each end by this fraction of its distance.


def _level(level: Any, name: str) -> float:
    return 1 - float(quantiles.read_tail(level, np.dtype(float), name))


@numpy_call
def profile(
    call: functools.partial,
    names: Sequence[str] | None = None,
    *,
    level: float = 0.95,
    points: int = 31,
    axes: "Sequence[Axes] | None" = None,
) -> "list[Axes]":
    """Draws the profile of each parameter, its interval, and the parabola that `stderr` assumes.

    The height is the rise of χ² over the variance of the noise, or twice that of the negative
    log-likelihood, with the other parameters at their best.

    Args:
        call: The fit, as `functools.partial(qnjax.curve_fit, model, x, y, ...)` or the same of
            `qnjax.mle`. A `Fit` holds neither the model nor the data.
        names: The parameters to draw; by default, all that are free.
        level: That of the intervals.
        points: How many values of each parameter to solve for.
        axes: One for each name; by default, those of a new figure.
    """
    pyplot, level = import_pyplot(), _level(level, "level")
    points = checks.count("points", points, 3)
    slices = Slices(call)
    names = slices.names if names is None else [names] if isinstance(names, str) else list(names)
    numbers, target = list(map(slices.number, names)), slices.target(level)
    if axes is None:
        rows, columns = -(-len(names) // _COLUMNS), min(len(names), _COLUMNS)
        figure = pyplot.figure(figsize=(3 * columns + 1, 3 * rows), layout="constrained")
        axes = [figure.add_subplot(rows, columns, i + 1) for i in range(len(names))]
    if len(axes) != len(names):
        raise ValueError(
            f"`axes` must have one for each of the {len(names)} names, not {len(axes)}."
        )
    for ax, name, k in zip(axes, names, numbers, strict=True):
        centre, rise, unit = slices.x[k], target.rises[k], slices.variance(k) / 2
        (ends, drawn), limit = slices.ends(target, k, rise), rise / unit
        low, high = np.clip(drawn + _MARGIN * (drawn - centre), target.lower[k], target.upper[k])
        wanted = np.interp(np.linspace(-1, 1, points), [-1, 0, 1], [low, centre, high])
        found = (slices.toward(target, k, value, 3 * rise) for value in wanted)
        values, heights = np.array([(there.x[k], risen / unit) for there, risen in found]).T
        ax.plot(values, heights, "C0", label="profile")
        ax.plot(values, ((values - centre) / slices.errors[k]) ** 2, "C1--", label="parabola")
        ax.axhline(limit, label=percent(1 - level), **RULE)
        ax.vlines(ends[np.isfinite(ends)], 0, limit, **RULE)
        ax.set(xlabel=name, ylim=(np.nanmin(heights, initial=0), 2 * limit))
        thin_ticks(ax)
    axes[0].set(ylabel="−2 Δ log L")
    axes[0].legend(loc="upper center", fontsize="small")
    return list(axes)


@numpy_call
def contour(
    call: functools.partial,
    x: str,
    y: str,
    *,
    levels: Sequence[float] = (0.68, 0.95),
    points: int = 31,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draws the regions that hold a pair of parameters, with the others at their best.

    Args:
        call: As for `profile`.
        x: The name of one parameter.
        y: That of the other.
        levels: The chance that each region holds both true values. It is wider than the intervals
            of the same level, each of which is for one.
        points: How many values of `x` to solve for at each level.
        ax: Where to draw; by default, in a new figure.
    """
    pyplot, points = import_pyplot(), checks.count("points", points, 3)
    levels, slices = [_level(a, "levels") for a in np.atleast_1d(levels).tolist()], Slices(call)
    a, b = slices.number(x), slices.number(y)
    if a == b:
        raise ValueError(f"`x` and `y` must be two parameters, but both are {x}.")
    if slices.fit._sandwich:
        raise ValueError("A contour is the likelihood's own, and cannot go with errors='sandwich'.")
    ax = ax or pyplot.subplots(layout="constrained")[1]
    for number, level in enumerate(levels):
        values, low, high = slices.contour(level, a, b, points).T
        around = np.r_[values, values[::-1], values[0]], np.r_[low, high[::-1], low[0]]
        ax.plot(*around, f"C{number}", label=percent(1 - level))
    ax.plot(slices.x[a], slices.x[b], "k+", label="estimate")
    ax.set(xlabel=x, ylabel=y)
    thin_ticks(ax)
    # Inside the axes it would cover the estimate.
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, fontsize="small")
    return ax
