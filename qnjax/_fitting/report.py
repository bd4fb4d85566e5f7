"""A fit in words and figures."""

import math
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

STRONG = 0.8  # The weakest correlation that is listed.
MOST_ROWS, MOST_PAIRS = 40, 6


class Row(NamedTuple):
    name: str
    value: np.ndarray
    error: np.ndarray
    fixed: bool


class Facts(NamedTuple):
    rows: list[Row]
    covariance: np.ndarray
    at_bound: np.ndarray
    points: np.ndarray
    dof: np.ndarray
    chi2: np.ndarray
    success: np.ndarray
    message: str
    loss: str
    absolute: bool

    @property
    def errors(self) -> np.ndarray:
        return np.stack([row.error for row in self.rows], axis=-1)

    @property
    def misfit(self) -> str:
        return {"linear": "χ²", "poisson": "deviance"}.get(self.loss, f"{self.loss} loss")


def rounded(value: float, error: float) -> tuple[str, str]:
    """The error to two digits, and the value to the same place."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.6g}", f"{error:g}"
    last = int(f"{error:.1e}".partition("e")[2]) - 1
    first = int(f"{max(abs(value), error):e}".partition("e")[2])
    if first - last > 12:
        return f"{value:.13g}", f"{error:.1e}"
    if -4 < first < 6:
        return (
            f"{round(value, -last):.{max(-last, 0)}f}",
            f"{round(error, -last):.{max(-last, 0)}f}",
        )
    shown = (f"{a / 10.0**first:.{max(first - last, 0)}f}e{first:+03d}" for a in (value, error))
    return next(shown), next(shown)


def _table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Names and notes to the left, figures to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for name, *figures, note in rows[: MOST_ROWS + 1]:
        cells = [cell.rjust(width) for cell, width in zip(figures, widths[1:], strict=False)]
        lines.append("  ".join(["", name.ljust(widths[0]), *cells, note]).rstrip())
    return lines + [f"  and {len(rows) - 1 - MOST_ROWS} more"] * (len(rows) > MOST_ROWS + 1)


def _correlations(facts: Facts) -> str:
    variances = np.diagonal(facts.covariance)
    known = np.flatnonzero(np.isfinite(variances) & (variances > 0))
    errors = np.sqrt(variances[known])
    matrix = np.triu(facts.covariance[np.ix_(known, known)] / errors / errors[:, None], 1)
    pairs = sorted(np.argwhere(np.abs(matrix) >= STRONG), key=lambda at: -abs(matrix[tuple(at)]))
    names = [facts.rows[k].name for k in known]
    shown = [f"{names[i]} and {names[j]} {matrix[i, j]:+.3f}" for i, j in pairs[:MOST_PAIRS]]
    more = f", and {len(pairs) - MOST_PAIRS} more" if len(pairs) > MOST_PAIRS else ""
    return f"Strong correlations: {', '.join(shown)}{more}." if pairs else ""


def _source_of_errors(facts: Facts) -> str:
    if facts.loss == "poisson":
        return "The errors are those of Poisson counts."
    if facts.absolute:
        return "The errors take sigma as the true size of the noise."
    return "The errors take the size of the noise from the residuals."


def _join(head: str, table: list[str], *sentences: str) -> str:
    return "\n".join([head, *table, *(textwrap.fill(text, 100) for text in sentences if text)])


def single(facts: Facts) -> str:
    rows, dof, chi2 = [("", "value", "error", "")], int(facts.dof), float(facts.chi2)
    judged = facts.success and (facts.absolute or dof > 0)
    for row, error, at_bound in zip(facts.rows, facts.errors, facts.at_bound, strict=True):
        value, shown = rounded(float(row.value), float(error))
        notes = ["fixed"] * row.fixed + ["at a bound"] * int(at_bound)
        notes += ["not determined by the data"] * bool(judged and np.isinf(error))
        rows.append((row.name, value, "" if row.fixed else f"± {shown}", ", ".join(notes)))
    free = sum(not row.fixed for row in facts.rows)
    head = f"Fit of {free} parameter{'s' * (free != 1)} to {int(facts.points):,} points"
    if not facts.success:
        return _join(f"{head}: FAILED", _table(rows), facts.message)
    misfit = f"{facts.misfit} = {chi2:.6g} with {dof:,} degree{'s' * (dof != 1)} of freedom"
    misfit += f", or {chi2 / dof:.4g} for each." if dof > 0 else "."
    source = _source_of_errors(facts) if judged else "No point is left to show the noise."
    return _join(head, _table(rows), misfit, source, _correlations(facts))


def stack(facts: Facts) -> str:
    good, shape = facts.success, facts.success.shape
    head = f"Fits of {' × '.join(f'{k:,}' for k in shape)} curves: {facts.message}"
    if not good.any():
        return textwrap.fill(head, 100)
    rows, every = [("", "median", "5%", "95%", "median error", "")], facts.errors[good]
    for k, row in enumerate(facts.rows):
        counts = {"at a bound": facts.at_bound[good][:, k], "not determined": np.isinf(every[:, k])}
        notes = ["fixed"] * row.fixed + [f"{a.sum():,} {s}" for s, a in counts.items() if a.any()]
        figures = (f"{a:.5g}" for a in np.quantile(row.value[good], [0.5, 0.05, 0.95]))
        error = "" if row.fixed else f"{np.sort(every[:, k])[len(every) // 2]:.2g}"
        rows.append((row.name, *figures, error, ", ".join(notes)))  # type: ignore[arg-type]
    misfit, counted = "", good & (facts.dof > 0)
    if counted.any():
        middle, most = np.quantile(facts.chi2[counted] / facts.dof[counted], [0.5, 1])
        misfit = (
            f"{facts.misfit} for each degree of freedom: median {middle:.4g}, largest {most:.4g}."
        )
    return _join(textwrap.fill(head, 100), _table(rows), misfit, _source_of_errors(facts))
