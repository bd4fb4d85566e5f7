"""A fit in words and figures."""

import itertools
import math
import textwrap
from collections.abc import Sequence
from decimal import Decimal
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qnjax._fitting.naming import labels
from qnjax._fitting.output.stacks import Rows, rows_of

if TYPE_CHECKING:
    from qnjax._fitting.fit import Fit

STRONG = 0.8  # The weakest correlation that is listed.
MOST_ROWS, MOST_PAIRS = labels.MOST, 6
WIDTH = 100


class Intervals(NamedTuple):
    """The arrays have `stacks.Rows` as their last axis, and `better` those of the covariance."""

    tail: Any  # 1 − the level: one for all, or one for each row and NaN where none was wanted.
    lower: Any
    upper: Any
    at_limit: Any  # For the lower and the upper ends, whether each is a bound or infinite.
    found_better: Any
    better: Any


def rounded(value: float, error: float) -> tuple[str, str]:
    """The error to two digits, and the value to the same place."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.6g}", f"{error:g}"
    exact, spread = Decimal(value), Decimal(f"{error:.1e}")
    first, last = max(abs(exact), Decimal(error)).adjusted(), spread.adjusted() - 1
    if first - last > 12:
        return f"{value:.13g}", f"{error:.1e}"
    shift, suffix = (0, "") if -4 < first < 6 else (first, f"e{first:+03d}")
    shown = [f"{a.quantize(spread).scaleb(-shift):f}{suffix}" for a in (exact, spread)]
    return shown[0], shown[1]


def _table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Names and notes to the left, figures to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for name, *figures, note in rows[: MOST_ROWS + 1]:
        cells = [cell.rjust(width) for cell, width in zip(figures, widths[1:], strict=False)]
        lines.append("  ".join(["", name.ljust(widths[0]), *cells, note]).rstrip())
    return lines + [f"  and {len(rows) - 1 - MOST_ROWS} more"] * (len(rows) > MOST_ROWS + 1)


def _correlations(fit: "Fit") -> str:
    if not isinstance(fit.covariance, np.ndarray):
        return ""
    matrix, names = np.triu(fit.correlation, 1), fit.names
    pairs = sorted(np.argwhere(np.abs(matrix) >= STRONG), key=lambda at: -abs(matrix[tuple(at)]))
    shown = [f"{names[i]} and {names[j]} {matrix[i, j]:+.3f}" for i, j in pairs[:MOST_PAIRS]]
    more = f", and {len(pairs) - MOST_PAIRS} more" if len(pairs) > MOST_PAIRS else ""
    return f"Strong correlations: {', '.join(shown)}{more}." if pairs else ""


def _source_of_errors(fit: "Fit") -> str:
    along = ", along the constraints that bind" * hasattr(fit.result, "multipliers")
    if fit._sandwich:
        text = "The errors are Huber and White's sandwich, from the scatter of the observations"
        return f"{text}{along}."
    if fit._loss == "likelihood":
        return f"The errors are those of the curvature of the likelihood{along}."
    if fit._loss == "poisson":
        return "The errors are those of Poisson counts."
    source = "sigma as the true size of the noise"
    source = source if fit._absolute else "the size of the noise from the residuals"
    advice = " With a robust loss they can be far off: pass errors='sandwich'."
    return f"The errors take {source}." + advice * (fit._loss != "linear")


def _join(head: str, table: list[str], *sentences: str) -> str:
    return "\n".join(
        [
            textwrap.fill(head, WIDTH),
            *table,
            *(textwrap.fill(text, WIDTH) for text in sentences if text),
        ]
    )


def _interval(value: float, error: float, lower: float, upper: float) -> str:
    """The ends, to two digits of the shortest distance among them and the value."""
    distances = [d for d in (value - lower, upper - value, error) if 0 < d < math.inf]
    return " to ".join(rounded(end, min(distances, default=0))[0] for end in (lower, upper))


def _roles(fit: "Fit", rows: Rows) -> np.ndarray:
    """For each row, "fixed", "derived", or nothing."""
    free = fit._names.free_rows(fit._each(fit._params), fit._axes)
    return np.append(np.where(free, "", "fixed"), ["derived"] * (len(rows.names) - len(free)))


def percent(tail: float) -> str:
    return f"{100 * (1 - float(tail)):.6g}%"


def _cells(fit: "Fit", rows: Rows, k: int, role: str, tail: float, judged: bool) -> list[str]:
    """`tail` is NaN for a row that has no interval to show."""
    value, error, intervals = float(rows.values[k]), float(rows.errors[k]), fit._intervals
    shown, spread = rounded(value, error)
    notes = [
        role,
        "shared" * int(rows.shared[k]),
        "at a bound" * int(fit._at_bound[k : k + 1].sum()),
    ]
    interval, limited = "", False
    if intervals and role != "fixed" and not math.isnan(tail):
        ends = float(intervals.lower[k]), float(intervals.upper[k])
        interval = _interval(value, error, *ends)
        notes.append(
            f"at {percent(tail)}" * bool(np.nanmin(intervals.tail) < np.nanmax(intervals.tail))
        )
        sides = zip(("lower", "upper"), ends, intervals.at_limit[:, k], strict=True)
        for side, end, at_limit in sides:
            limited |= math.isfinite(end) and not at_limit
            notes += [f"{side} end at the bound"] * bool(at_limit and math.isfinite(end))
            notes += [f"no {side} limit"] * math.isinf(end)
            notes += [f"{side} end not found"] * math.isnan(end)
    if judged and math.isinf(error):
        notes.append("only the interval holds" if limited else "not determined by the data")
    cells = [rows.names[k], shown, "" if role == "fixed" else f"± {spread}"]
    return [*cells, *[interval] * bool(intervals and fit.success), ", ".join(filter(None, notes))]


def better_minimum(fit: "Fit") -> str:
    if not (fit._intervals and (count := np.sum(fit.found_better))):
        return ""
    if fit._axes:
        return f"In {count:,} of the fits a profile found a better minimum: see `found_better`."
    each = zip(fit.names, fit._intervals.better, _roles(fit, rows_of(fit)), strict=False)
    places = [f"{name} = {a:.6g}" for name, a, role in each if not role]
    return (
        f"A profile found a better minimum, near {', '.join(places[:MOST_ROWS])}. This fit is only "
        "a local minimum, and its intervals are measured from it. Fit again from "
        "`fit.better_params`, or pass `starts`."
    )


def _name_of_misfit(fit: "Fit") -> str:
    return {"linear": "χ²", "poisson": "deviance"}.get(fit._loss, f"{fit._loss} loss")


def _misfit(fit: "Fit") -> str:
    chi2 = float(fit.chi2)
    if fit._loss == "likelihood":
        pairs = ("Negative log-likelihood", chi2 / 2), ("AIC", fit.aic), ("BIC", fit.bic)
        return ", ".join(f"{name} = {float(a):.8g}" for name, a in pairs if a is not None) + "."
    dof = int(fit.dof)
    misfit = f"{_name_of_misfit(fit)} = {chi2:.6g} with {dof:,} degree{'s' * (dof != 1)} of freedom"
    return misfit + (f", or {chi2 / dof:.4g} for each." if dof > 0 else ".")


def single(fit: "Fit") -> str:
    """For a fit whose arrays are NumPy's."""
    noise_known = fit._absolute and not fit._sandwich or fit.dof is None or fit.dof > 0
    rows, intervals = rows_of(fit), fit._intervals if fit.success else None
    roles, order = _roles(fit, rows), np.arange(len(rows.names))
    if len(order) > MOST_ROWS:  # The shared parameters of a joint fit must not be cut off.
        order = np.argsort(~rows.shared, kind="stable")
    tails = np.broadcast_to(intervals.tail if intervals else np.nan, order.shape)
    levels = set(map(percent, tails[~np.isnan(tails)]))
    titles = [f"{levels.pop()} interval" if len(levels) == 1 else "interval"] * bool(intervals)
    judged = bool(fit.success and noise_known)
    table = [["", "value", "error", *titles, ""]]
    table += [_cells(fit, rows, k, roles[k], tails[k], judged) for k in order.tolist()]
    free = int(np.sum(roles == ""))
    head = f"Fit of {free:,} parameter{'s' * (free != 1)}"
    if fit._points is not None:
        noun = "observations" if fit._loss == "likelihood" else "points"
        curves = f" in {len(rows.by_curve):,} curves" * bool(fit._names.stack)
        head += f" to {int(fit._points):,} {noun}{curves}"
    if not fit.success:
        lacking = fit._points is not None and fit._points < free and fit._loss != "likelihood"
        reason = "It has too few points." if lacking else fit.result.message
        return _join(f"{head}: FAILED", _table(table), reason)
    source = _source_of_errors(fit) if noise_known else "No point is left to show the noise."
    return _join(head, _table(table), better_minimum(fit), _misfit(fit), source, _correlations(fit))


def _summary(fit: "Fit", rows: Rows, k: int, role: str) -> list[str]:
    good, intervals = fit.success, fit._intervals
    errors = rows.errors[good, k]
    counts = {"at a bound": fit._at_bound[good, k : k + 1], "not determined": np.isinf(errors)}
    figures = [f"{a:.5g}" for a in np.quantile(rows.values[good, k], [0.5, 0.05, 0.95])]
    figures.append("" if role == "fixed" else f"{np.sort(errors)[len(errors) // 2]:.2g}")
    tails = np.broadcast_to(intervals.tail[good][0] if intervals else np.nan, len(rows.names))
    if intervals and role != "fixed" and not np.isnan(tails[k]):
        counts["with an end at a bound or infinite"] = intervals.at_limit[good, :, k].any(axis=1)
        counts["with an end not found"] = np.isnan(np.minimum(*intervals[1:3])[good, k])
    notes = [role] * bool(role) + [f"{a.sum():,} {s}" for s, a in counts.items() if a.any()]
    return [rows.names[k], *figures, ", ".join(notes)]


def stack(fit: "Fit") -> str:
    """For a fit whose arrays are NumPy's."""
    good, rows, misfit, failed = fit.success, rows_of(fit), "", ""
    noun = "data sets" if fit._loss == "likelihood" or fit._names.stack else "curves"
    head = f"Fits of {' × '.join(f'{k:,}' for k in good.shape)} {noun}: {fit.result.message}"
    if not good.any():
        return _join(head, [])
    table = [["", "median", "5%", "95%", "median error", ""]]
    table += [_summary(fit, rows, k, role) for k, role in enumerate(_roles(fit, rows))]
    if fit._loss != "likelihood" and (counted := good & (fit.dof > 0)).any():
        middle, most = np.quantile(fit.chi2[counted] / fit.dof[counted], [0.5, 1])
        misfit = f"median {middle:.4g}, largest {most:.4g}"
        misfit = f"{_name_of_misfit(fit)} for each degree of freedom: {misfit}."
    if fit._labels and not fit._names.stack and not good.all():
        names = map(str, itertools.compress(fit._labels.values, ~good))
        failed = textwrap.shorten(f"These failed: {', '.join(names)}.", 2 * WIDTH)
    sentences = failed, better_minimum(fit), misfit, _source_of_errors(fit)
    return _join(head, _table(table), *sentences)
