"""Pictures of a solve, drawn from its `history`."""

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import equinox as eqx
import jax
import numpy as np

from qnjax._fitting.naming import labels
from qnjax._fitting.uncertainty.derived import as_rows
from qnjax._inputs import checks, variables
from qnjax._inputs.tracing import as_arguments
from qnjax._reports.history import History
from qnjax._reports.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID = 200  # Points along each side of a contour plot.
RULE: Any = {"color": "0.5", "linewidth": 1, "zorder": 1}  # The style of a line that marks a value.
_LABELS = {
    "nit": "steps",
    "nfev": "evaluations",
    "fun": "f",
    "grad_norm": "largest gradient entry",
    "step_length": "step length",
}


def thin_ticks(ax: "Axes") -> None:
    """Keeps the labels of the x axis short and few enough for its width."""
    if ax.get_xscale() == "linear":
        ax.ticklabel_format(axis="x", scilimits=(-3, 4), useMathText=True)
        ax.xaxis.labelpad = 14 if ax.bbox.width < 4 * ax.figure.dpi else 4  # Below any offset.
        ax.locator_params(axis="x", nbins=int(1.3 * ax.bbox.width / ax.figure.dpi) + 1)
    else:
        ax.tick_params(axis="x", which="minor", labelbottom=False)


def import_pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "qnjax.plot needs matplotlib. Install the `plot` extra, or: pip install matplotlib"
        ) from error
    return pyplot


def _lanes(result: Result) -> list[History]:
    """The history of each solve in NumPy, without the unused rows."""
    history = jax.device_get(result.history)
    rows = ((*lane, slice(nit + 1)) for lane, nit in np.ndenumerate(result.nit))
    return [jax.tree.map(operator.itemgetter(index), history) for index in rows]


def _groups(results: Any, full: bool) -> tuple[list[tuple[str, list[History]]], Any]:
    """A label for each result and its solves, several if it is a batch; and the first one's x."""
    named = isinstance(results, Mapping)
    every = list(results.values()) if named else results
    every = every if isinstance(every, list | tuple) else [every]
    if not every:
        raise ValueError("`results` is empty.")
    for result in every:
        if not isinstance(result, Result):
            raise TypeError(
                f"`results` takes a Result, or a list or dict of them, not {type(result).__name__}."
            )
        if result.history is None or full and result.history.x is None:
            option = "history='full'" if full else "history=True"
            raise ValueError(f"This result has no record to draw. Solve with {option}.")
    titles = map(str, results) if named else (result.state.method for result in every)
    return list(zip(titles, map(_lanes, every), strict=True)), every[0].x


def _draw(ax: "Axes", label: str, curves: Sequence[Any], **style: Any) -> None:
    """The curves of a batch share a colour and an entry in the legend."""
    style["alpha"] = max(len(curves), 1) ** -0.2
    for number, curve in enumerate(curves):
        (line,) = ax.plot(*curve, label=None if number else label, **style)
        style["color"] = line.get_color()


def convergence(
    results: Result | Sequence[Result] | Mapping[Any, Result],
    *,
    y: Literal["grad_norm", "fun", "step_length"] = "grad_norm",
    x: Literal["nit", "nfev"] = "nit",
    minimum: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draws how one or several solves converged, and returns the axes.

    Args:
        results: A result of a solve with `history`, a list of them, or a dict from labels to them.
            A batch gives a curve for each problem, all in one colour.
        y: The field of the history to draw. The scale is logarithmic, unless f is ever negative.
        x: `"nit"` counts steps and `"nfev"` evaluations.
        minimum: With `y="fun"`, draw f less this value.
        ax: The axes to draw on; by default, those of a new figure.
    """
    pyplot = import_pyplot()
    checks.choice("y", y, ("grad_norm", "fun", "step_length"))
    checks.choice("x", x, ("nit", "nfev"))
    if minimum is not None and y != "fun":
        raise ValueError("`minimum` is subtracted from f, so it needs y='fun'.")
    floor = 0.0 if minimum is None else checks.scalar("minimum", minimum)
    groups, _ = _groups(results, full=False)
    ax = ax or pyplot.subplots(layout="constrained")[1]

    def curve(history: History) -> tuple[Any, Any]:
        counts = history.nfev if x == "nfev" else np.arange(len(history.fun))
        return counts, np.asarray(getattr(history, y), float) - floor

    for label, runs in groups:
        _draw(ax, label, list(map(curve, runs)))
    low, high = ax.dataLim.intervaly
    if high > 0 and (minimum is not None or low >= 0):
        ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel=_LABELS[x], ylabel=_LABELS[y] if minimum is None else "f − minimum")
    ax.locator_params(axis="x", integer=True)
    ax.legend()
    return ax


def _frame(points: np.ndarray) -> np.ndarray:
    """Limits for both axes that hold all the points, with a margin."""
    points = points[np.isfinite(points).all(axis=1)]
    if not len(points):
        raise ValueError("The path has no finite point. Read result.message.")
    low, high = points.min(axis=0), points.max(axis=0)
    margin = 0.15 * np.where(high > low, high - low, abs(high) + (high == 0))
    return np.stack([low - margin, high + margin], axis=1)


def _contours(ax: "Axes", value: Callable, frame: np.ndarray, levels: int) -> None:
    grid = np.stack(np.meshgrid(*(np.linspace(a, b, _GRID) for a, b in frame)), axis=-1)
    # A row at a time, since each point needs the memory of one evaluation.
    heights = np.ma.masked_invalid(np.asarray(jax.lax.map(jax.vmap(value), grid), float))
    if heights.count():
        # Quantiles suit any range of f. They crowd toward the bottom, where the path ends.
        shares = np.linspace(0, 1, levels + 2)[1:-1] ** 2
        lines = np.unique(np.quantile(heights.compressed(), shares))
        ax.contour(*grid.transpose(2, 0, 1), heights, lines, colors="0.75", linewidths=0.5)


def path(
    fun: Callable[..., Any],
    results: Result | Sequence[Result] | Mapping[Any, Result],
    args: Any = (),
    *,
    limits: Sequence[Sequence[float]] | None = None,
    levels: int = 15,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draws the steps of solves in two variables over the contours of `fun`, and returns the axes.

    A ring marks each start, and a star each end.

    Args:
        fun: The objective, as given to the solver.
        results: As for `convergence`, from solves with `history="full"`.
        args: Further arguments of `fun`. Anything but a tuple is one argument.
        limits: `((left, right), (bottom, top))`; by default, a little more than the paths need.
        levels: How many contours to draw.
        ax: The axes to draw on; by default, those of a new figure.
    """
    pyplot = import_pyplot()
    if not callable(fun):
        raise TypeError(f"`fun` must be the objective, not {type(fun).__name__}.")
    levels, (groups, x) = checks.count("levels", levels, 1), _groups(results, full=True)
    paths = [
        (label, [as_rows(jax.tree.leaves(run.x), 1) for run in runs]) for label, runs in groups
    ]
    every = [steps for _, batch in paths for steps in batch]
    for steps in every:
        if len(steps.T) != 2:
            raise ValueError(
                f"A path needs 2 variables, and this solve has {len(steps.T)}. Use "
                "qnjax.plot.convergence."
            )
    # Only x has the leaves that are not arrays.
    first = jax.tree.map(operator.itemgetter(0), groups[0][1][0].x)
    start = variables.read(eqx.combine(first, x), flat=True)

    def value(point: jax.Array) -> jax.Array:
        output = fun(start.layout.tree(start.layout.unpack(point), start.rest), *as_arguments(args))
        return jax.tree.leaves(output)[0].reshape(())  # Any aux or gradient comes after the value.

    frame = _frame(np.vstack(every)) if limits is None else np.asarray(limits, float)
    if frame.shape != (2, 2) or not np.isfinite(frame).all() or np.any(np.diff(frame) <= 0):
        raise ValueError(f"`limits` must be ((left, right), (bottom, top)); got {limits!r}.")

    ax = ax or pyplot.subplots(layout="constrained")[1]
    _contours(ax, value, frame, levels)
    for label, batch in paths:
        _draw(ax, label, [steps.T for steps in batch], marker=".", linewidth=1)
    for row, marker, colour in (0, "o", "white"), (-1, "*", "black"):
        ends = np.array([steps[row] for steps in every])
        ax.scatter(
            ends[:, 0],
            ends[:, 1],
            60,
            marker=marker,
            facecolors=colour,
            edgecolors="black",
            zorder=3,
        )
    pairs = jax.tree.leaves_with_path(first)
    across, up = (s for keys, a in pairs for s in labels.of(f"x{jax.tree_util.keystr(keys)}", a))
    ax.set(xlim=frame[0], ylim=frame[1], xlabel=across, ylabel=up)
    ax.legend()
    return ax
