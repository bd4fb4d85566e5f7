"""The picture of a fitted curve."""

import contextlib
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qnjax._fitting import data
from qnjax._fitting.fit import Fit
from qnjax._fitting.inputs import Model
from qnjax._fitting.points import gaps
from qnjax._fitting.points import xdata as points
from qnjax._inputs import checks
from qnjax._inputs.calls import numpy_call
from qnjax._inputs.data import arrays
from qnjax.plot._solves import RULE, import_pyplot, thin_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID = 400  # Points along the curve.
# An axis is logarithmic if its data span two decades, and half of them lie below its last one.
_DECADE = 10.0
_DOTS: Any = {"fmt": "o", "markersize": 3, "elinewidth": 1}


def _pick(fit: Fit, x: Any, y: Any, sigma: Any, index: Any) -> tuple[Fit, list, Any, Any]:
    """One curve's fit, the forms of its xdata, its ydata, and the deviation of each point."""
    stack, one = fit._names.stack or np.shape(fit.success), fit
    index = () if index is None else tuple(index) if type(index) in (list, tuple) else (index,)
    if fit.labels and any(isinstance(k, str) for k in index):
        index = (fit._labels.position(index),)  # type: ignore[union-attr]
    if len(index) != len(stack) or not all(-n <= k < n for k, n in zip(index, stack, strict=True)):
        raise ValueError(f"`index` must pick one curve from the stack, whose shape is {stack}.")
    if stack:
        one = fit.at[index]
    if listed := fit._owners is not None and isinstance(y, list | tuple) and np.ndim(y[0]):
        own = (isinstance(a, list | tuple) and len(a) == len(y) for a in (x, y, sigma))
        x, y, sigma = (a[index[0]] if o else a for a, o in zip((x, y, sigma), own, strict=True))
        stack = index = ()
    y = np.asarray(arrays.numbers(y, "ydata"))
    table = bool(stack) and fit._owners is not None and len(fit._owners) in y.shape
    if not table and stack and fit._owners is not None and np.shape(x)[:1] == stack:
        x = np.asanyarray(x)[index]
    shape = y.shape if fit._names.shared or listed else fit.result.residuals.shape
    if y.shape != shape:
        raise ValueError(f"`ydata` has shape {y.shape}, but this fit is of data of shape {shape}.")
    batch = () if table else stack
    if sigma is not None:
        sigma, _, correlated = data.read_sigma(sigma, y, batch, y.shape[len(batch) :])
        if correlated:
            sigma = np.sqrt(np.diagonal(sigma, axis1=-2, axis2=-1))
            sigma = sigma.reshape(sigma.shape[:-1] + y.shape[len(batch) :])
        sigma = np.broadcast_to(sigma, y.shape)
    if not table:
        return one, points.forms(x), y[index], None if sigma is None else sigma[index]
    kept = np.flatnonzero(np.asarray(fit._owners) == index[0] % stack[0])
    take = gaps.Remaining((len(fit._owners),), 0, kept).take
    return one, [f._replace(leaves=take(f.leaves)) for f in points.forms(x)], take(y), take(sigma)


def _curve(model: Model, x: Any, fit: Fit) -> list[np.ndarray]:
    """The model's values, and their standard errors."""
    names = fit._names
    found = fit.derive(
        lambda p: model(x, names.leaves(p) if names.keywords else list(p))[0].ravel()
    )
    return list(map(np.asarray, found))


def _scale(values: np.ndarray) -> dict[str, Any]:
    """The arguments of `set_xscale` that suit these values. Zero may be among them."""
    values = values[np.isfinite(values)]
    least, most = values.min(where=values > 0, initial=np.inf), values.max(initial=0)
    if most < _DECADE**2 * least or values.min() < 0 or _DECADE * np.median(values) > most:
        return {"value": "linear"}
    if values.all():
        return {"value": "log"}
    return {"value": "symlog", "linthresh": _DECADE ** np.floor(np.log10(least)), "linscale": 0.5}


def _along(model: Model, form: points.Form, k: int, fit: Fit, at_points: list) -> tuple:
    """Where the curve is drawn along leaf k of xdata, and `_curve` there."""
    places = np.ravel(form.leaves[k])
    # Points that crowd at one end, as on a logarithmic axis, get their share of the grid.
    knots = np.unique(places[np.isfinite(places)])
    even = np.linspace(knots[0], knots[-1], _GRID)
    grid = np.unique(np.r_[knots, even, np.quantile(knots, np.linspace(0, 1, _GRID))])
    with contextlib.suppress(*points.MISUSE):
        shaped = grid.reshape([-1 if n == len(places) else 1 for n in form.leaves[k].shape])
        values, errors = _curve(model, form.with_leaves({k: shaped}).x, fit)
        between = np.interp(places, grid, values) - at_points[0]
        if np.nanmax(abs(between)) <= np.ptp(abs(values)) / _GRID:
            return grid, values, errors
    # The model mixes the points, or holds other data of their number, so it has values only there.
    return tuple(a[np.argsort(places)] for a in (places, *at_points))


def _poisson(counts: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Error bars by Garwood's interval, and pulls: the signed root of each point's deviance."""
    from scipy.special import gammaincinv, kl_div, ndtr

    ends = np.nan_to_num(gammaincinv([counts, counts + 1], ndtr([[-1], [1]])))
    return abs(ends - counts), np.sign(counts - expected) * np.sqrt(
        2 * abs(kl_div(counts, expected))
    )


@numpy_call
def fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    fit: Fit,
    sigma: Any = None,
    *,
    index: int | str | Sequence[Any] | None = None,
    band: float = 2.0,
    axes: "Sequence[Axes] | None" = None,
) -> "tuple[Axes, Axes]":
    """Draws the data, the fitted curve with its confidence band, and below them the residuals.

    An axis is logarithmic if its data span decades. Counts that were fitted with `loss="poisson"`
    get error bars and pulls. Complex data are drawn in the complex plane, with no band, or as their
    two parts on `axes` that share x. Unless the model reads one number of `xdata` for each point,
    the points are drawn in their order. There is no band where an error is infinite.

    Args:
        model: As given to `curve_fit`.
        xdata: As given to `curve_fit`.
        ydata: As given to `curve_fit`.
        fit: What it returned.
        sigma: As given to `curve_fit`. The points get error bars, and divide the residuals.
        index: The position or the label of the curve to draw, if `fit` is of several.
        band: The band's half-width in standard errors of the curve. 2 is about 95%.
        axes: The two axes to draw on; by default, those of a new figure.

    Returns:
        The axes of the curve, and those of the residuals.
    """
    pyplot = import_pyplot()
    if not isinstance(fit, Fit):
        raise TypeError(f"`fit` must be what curve_fit returned, not {type(fit).__name__}.")
    if fit._loss == "likelihood":
        raise TypeError("`fit` must be what curve_fit returned. A fit by mle has no curve.")
    if not checks.scalar("band", band) >= 0:
        raise ValueError(f"`band` must be at least 0; got {band}.")
    fit, forms, y, sigma = _pick(fit, xdata, ydata, sigma, index)
    curve = Model(model, fit._names, fit._each(fit._params), fit.result.aux is not None)
    found = curve.shapes(forms, y, y.shape)
    form, y = found.form.cast(found.real, found.integers), y.ravel()
    sigma = sigma if sigma is None else sigma.ravel()
    read = [k for k in found.read if np.size(form.leaves[k]) > 1]
    with np.errstate(all="ignore"):
        fitted, errors = at_points = _curve(curve, form.x, fit)
        leaf = form.leaves[read[0]] if len(read) == 1 else np.zeros(0)
        if np.isrealobj(leaf) and leaf.size == len(y) == max(leaf.shape):
            name = form.names[read[0]].removeprefix("xdata").strip("[']") or "x"
            places = np.ravel(leaf)
            grid, values, errors = _along(curve, form, read[0], fit, at_points)
        else:
            places = grid = np.arange(len(y))
            values, name = fitted, "point"
        residuals, unit = y - fitted, "data − fit"
        if fit._loss == "poisson":
            (sigma, residuals), unit = _poisson(y, fitted), "pull"
        elif sigma is not None:
            residuals, unit = residuals / sigma, "(data − fit) / σ"

    plane = np.iscomplexobj(y)
    if axes is None:
        options = {"sharex": not plane, "height_ratios": [3, 1], "layout": "constrained"}
        axes = pyplot.subplots(2, **options)[1]
    top, bottom = axes
    plane &= not top.get_shared_x_axes().joined(top, bottom)
    parts: Any = (
        {", real": np.real, ", imaginary": np.imag} if np.iscomplexobj(y) else {"": np.real}
    )
    for k, (suffix, part) in enumerate(parts.items()):
        dots, line = f"C{2 * k}", f"C{2 * k + 1}"
        bottom.plot(places, part(residuals), "o", markersize=3, color=dots, label=suffix[2:])
        if plane:
            continue
        top.errorbar(places, part(y), sigma, color=dots, label=f"data{suffix}", **_DOTS)
        top.plot(grid, part(values), line, label=f"fit{suffix}", zorder=3)
        if band and np.isfinite(part(errors)).any():
            edges = part(values) + np.outer([-band, band], part(errors))
            label = None if k else f"± {band:g} standard errors"
            top.fill_between(grid, *edges, label=label, color=line, alpha=0.3, linewidth=0)
    label = getattr(ydata, "name", None) or "y"
    if plane:
        top.errorbar(y.real, y.imag, sigma, sigma, color="C0", label="data", **_DOTS)
        top.plot(values.real, values.imag, "C1", label="fit", zorder=3)
        top.set(xlabel=f"Re {label}", ylabel=f"Im {label}")
        top.set_aspect("equal", adjustable="datalim")
        bottom.legend(ncols=2, fontsize="small")
    else:
        top.set(ylabel=label)
        if (
            len(parts) == 1
            and (scale := _scale(1.0 * y))["value"] != "linear"
            and np.nanmin(fitted) > 0
        ):
            top.set_yscale(**scale)
            # The band, and the curve among empty bins, may reach down by many more decades.
            top.set_ylim(np.nanmin(y) / 3 or -scale["linthresh"] / 3, 3 * np.nanmax(y))
    for ax in axes:
        if ax is bottom or not plane:
            ax.set_xscale(**_scale(1.0 * places))
        thin_ticks(ax)
    bottom.axhline(0, **RULE)
    bottom.set(xlabel=getattr(xdata, "name", None) or name, ylabel=unit)
    top.legend(title=None if fit.success else "The fit failed")
    return top, bottom
