"""What `curve_fit` and `mle` return."""

import sys
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from qnjax._drivers.eager.outline import replaced
from qnjax._fitting.data import known, library
from qnjax._fitting.naming import labels
from qnjax._fitting.naming.groups import Labels
from qnjax._fitting.output import report, stacks
from qnjax._fitting.parameters import Names
from qnjax._fitting.uncertainty import derived
from qnjax._host import GATHER, is_spread, standard_promotion
from qnjax._inputs.calls import numpy_methods

if TYPE_CHECKING:
    import pandas

# What pickles of earlier releases lack.
_LATER: dict[str, Any] = {"_intervals": None, "_rank": None, "_sandwich": False, "_derived": None}
_LATER |= {"_owners": None, "_quantities": (), "_labels": None}


class Estimate(NamedTuple):
    """A derived quantity. Without `intervals`, its ends are `None`."""

    value: Any
    stderr: Any
    lower: Any = None
    upper: Any = None


@numpy_methods
class Fit(eqx.Module):
    """A fit, or a stack of them. It unpacks as `popt, pcov`, and prints as a report.

    Attributes:
        params: The best parameters: in the form of `p0` if that was a dict, and else an array. A
            curve with too few points has NaN.
        stderr: Their standard errors, in the same form. A fixed parameter has 0. One that the data
            do not determine has infinity, as do all those of a fit that failed.
        covariance: Their covariance matrix, in the order of `names`. With `shared` and more than
            1,024 rows it is an operator, with `@`, `diagonal()` and `todense()`.
        dof: The points that were fitted, less the parameters that they determine. It is `None` for
            a likelihood that came as one sum.
        success: Whether the solve converged.
        result: The solve's `Result`, whose `x` lists the free parameters. For a curve, its
            `residuals` are the model less the data, over `sigma`. For a stack from `groups` they
            are in the order of `ydata`, and for one from lists they are joined end to end.
    """

    covariance: Any
    dof: Any
    success: Array
    result: Any
    _params: Any  # A list stands for a dict, whose order JAX would not keep.
    _stderr: Any
    _points: Any
    _at_bound: Array
    _names: Names = eqx.field(static=True)
    _loss: str = eqx.field(static=True)
    _absolute: bool = eqx.field(static=True)
    # These are `None` in a plain fit of a curve, whose leaves are a file format.
    _intervals: report.Intervals | None = None
    _rank: Array | None = None
    _sandwich: bool = eqx.field(static=True, default=False)
    _derived: tuple[list[Any], list[Any]] | None = None  # The values and the errors.
    _quantities: tuple[str, ...] = eqx.field(static=True, default=())  # Their names.
    _labels: Labels | None = eqx.field(static=True, default=None)
    _owners: Any = None  # If the curves have points of their own, the curve of each point.

    def __setstate__(self, saved: dict[str, Any]) -> None:
        vars(self).update(_LATER | saved)

    @property
    def params(self) -> Any:
        return self._like_p0(self._params)

    @property
    def stderr(self) -> Any:
        return self._like_p0(self._stderr)

    @property
    def lower(self) -> Any:
        """With `intervals`, their lower ends, shaped like `params`. A failed fit has NaN."""
        return self._intervals and self._from_rows(self._intervals.lower)

    @property
    def upper(self) -> Any:
        """As `lower`. An end may be a bound, or infinite."""
        return self._intervals and self._from_rows(self._intervals.upper)

    @property
    def found_better(self) -> Any:
        """With `intervals`, whether a profile went below the fit, which is then a local minimum."""
        return self._intervals and self._intervals.found_better

    @property
    def better_params(self) -> Any:
        """With `intervals`, the lowest point that the profiles saw: a start for another fit."""
        return self._intervals and self._from_rows(self._intervals.better)

    @property
    def derived(self) -> dict[str, Estimate]:
        """The quantities in `derived`, each with its `value`, `stderr`, `lower` and `upper`."""
        (values, errors), count = self._with_derived(), len(self._names.every)
        ends = [derived.from_rows(side, values) for side in (self._intervals or ())[1:3]]
        each = list(map(Estimate, values, errors, *ends))
        return dict(zip(self._quantities, each[count:], strict=True))

    @property
    def labels(self) -> tuple[Any, ...] | None:
        """The label of each curve, from `groups` or from the rows of a frame."""
        return self._labels and self._labels.values

    @property
    def correlation(self) -> Array:
        """The correlations, ordered as `covariance`.

        A parameter with no error has none with the others, and an undetermined one has NaN.
        """
        if not eqx.is_array(self.covariance):
            raise ValueError("This matrix is too large. Use fit.at[k].correlation, for one curve.")
        xp = library(self.covariance, self._stderr)
        errors = self._rows(self._stderr)
        finite = xp.isfinite(errors)
        errors = xp.where(finite, errors + (errors == 0), np.nan)
        found = self.covariance / errors[..., None] / errors[..., None, :]
        return xp.where(np.eye(errors.shape[-1], dtype=bool) & finite[..., None], 1, found)

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each row of `covariance`, as the report prints it."""
        pairs = zip(self._names.every, self._each(self._params), strict=True)
        return tuple(label for name, a in pairs for label in labels.of(name, a, self._axes))

    @property
    def chi2(self) -> Array:
        """χ², the sum of the squared residuals. For another `loss` or a likelihood, twice it."""
        return 2 * self.result.fun

    @property
    def aic(self) -> Array:
        """Akaike's criterion, −2 log L + 2k, for the k parameters that the data determine.

        For a curve, −2 log L is `chi2` if the noise is known, and else n log(`chi2`/n).
        """
        return self._penalized(2)

    @property
    def bic(self) -> Array | None:
        """Schwarz's criterion, −2 log L + k log n. It is `None` for a likelihood with no terms."""
        if self._points is None:
            return None
        return self._penalized(library(self._points).log(self._points.clip(1)))

    @standard_promotion()
    @np.errstate(all="ignore")
    def _penalized(self, penalty: Any) -> Array:
        misfit, n = self.chi2, self._points
        misfit = misfit if self._absolute else n * library(misfit, n).log(misfit / n)
        return (misfit + self._determined * penalty).astype(self.chi2.dtype)

    @property
    def _determined(self) -> Array:
        return self._points - self.dof if self._rank is None else self._rank

    @property
    def at(self) -> stacks.Indexer:
        """`fits.at[i, j]` is one fit of a stack, and a slice or a mask gives a smaller stack.

        A text picks the curve with that label. A number is always a position.
        """
        return stacks.Indexer(self)

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each fit or curve, with the columns `name`, `name_stderr` and `success`.

        It also has `chi2`, `dof` and, with `intervals`, `name_lower` and `name_upper`. Its index
        holds the `labels`.
        """
        return stacks.table(self)

    def derive(self, f: Callable[[Any], Any]) -> tuple[Any, Any]:
        """`f(params)` and its standard error, by the first derivatives of `f` and the covariance.

        `f` takes the parameters of one fit, and returns a number, an array or a tree. For a stack
        the results gain its axes. What moves with an undetermined parameter has an infinite error.

        >>> import qnjax
        >>> fit = qnjax.curve_fit(lambda t, a, b: a * t + b, [0, 1, 2, 3], [1.1, 2.9, 5.1, 6.9])
        >>> print("{:.3f} ± {:.3f}".format(*fit.derive(lambda p: -p[1] / p[0])))
        -0.541 ± 0.067
        """
        if not callable(f):
            raise TypeError(f"`f` must be a function of the parameters, not {type(f).__name__}.")
        return derived.derive(
            lambda each: f(self._names.as_params(each)),
            self._each(self._params),
            self._rows(self._stderr),
            self.covariance,
        )

    @property
    def _axes(self) -> int:
        return np.ndim(self.success)

    def _like_p0(self, values: Any) -> Any:
        return self._names.like_p0(values) if self._names.keywords else values

    def _rows(self, values: Any) -> Any:
        """`_params` or `_stderr`, with the rows of the covariance as the last axis."""
        return derived.as_rows(self._each(values), self._axes)

    def _from_rows(self, rows: Array) -> Any:
        each = derived.from_rows(rows, self._each(self._params))
        return self._like_p0(each if self._names.keywords else jnp.stack(each, axis=-1))

    def __iter__(self) -> Iterator[Any]:
        return iter(self._pair())

    def __getitem__(self, index: int) -> Any:
        if not isinstance(index, int | slice):
            raise TypeError("A Fit is indexed as (params, covariance). Did you mean .params[...]?")
        return self._pair()[index]

    def _pair(self) -> tuple[Any, Array]:
        # Code that unpacks a fit never sees `success`.
        if isinstance(self.success, Tracer):
            return self.params, self.covariance
        if not np.all(self.success):
            reason = "Some fits failed." if is_spread(self.success) else self.result.message
            caller = "mle" if self._loss == "likelihood" else "curve_fit"
            warnings.warn(f"{caller}: {reason}", RuntimeWarning, stacklevel=3)
        elif unknown := self._undetermined():
            # Programs written for SciPy catch or silence its own kind of warning.
            kind = getattr(sys.modules.get("scipy.optimize"), "OptimizeWarning", RuntimeWarning)
            text = f"Covariance of the parameters could not be estimated for {', '.join(unknown)}"
            warnings.warn(f"{text}: the data do not determine it.", kind, stacklevel=3)
        return self.params, self.covariance

    def _undetermined(self) -> list[str]:
        errors = self._each(jax.device_get(self._stderr)) if known(self._stderr) else []
        return [
            name for name, a in zip(self._names.every, errors, strict=False) if np.isinf(a).any()
        ]

    def _with_residuals(self, residuals: Any, **changes: Any) -> "Fit":
        return replaced(self, result=replaced(self.result, residuals=residuals), **changes)

    def _full_output(self) -> Any:
        """SciPy's five values. Its `ier` is 1 for a success, and 5 for a failure."""
        result = self.result
        details = {"nfev": result.nfev, "fvec": result.residuals}
        return *self._pair(), details, result.message, jnp.where(self.success, 1, 5)

    def _each(self, values: Any) -> list[Any]:
        """`_params` or `_stderr`, parameter by parameter in the order of `p0`."""
        if self._names.keywords:
            return values
        return [values[..., k] for k in range(len(self._names.every))]

    def _with_derived(self) -> tuple[list[Any], list[Any]]:
        """The values and the errors of each parameter, and then of each derived quantity."""
        values, errors = self._derived or ([], [])
        return [*self._each(self._params), *values], [*self._each(self._stderr), *errors]

    def __repr__(self) -> str:
        if isinstance(self.success, Tracer) or not eqx.is_array(self.success):
            return f"Fit with params={self.params!r:.200}"
        if is_spread(self.success):
            return (
                f"Fits of shape {self.success.shape}, spread over several processes. For a report, "
                + GATHER
            )
        return (report.stack if self._axes else report.single)(jax.device_get(self))
