"""Fitting a model to a curve, to each of a stack of them, or to several at once."""

import functools
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, Literal, Unpack

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from qnjax._api import least_squares
from qnjax._api.options import SharedOptions
from qnjax._api.scipy.squares import SciPyOptions
from qnjax._drivers.eager.outline import replaced
from qnjax._drivers.lanes import solve_lanes
from qnjax._drivers.problem import Problem
from qnjax._fitting import problem, retry, run
from qnjax._fitting.curves import Curves, pads
from qnjax._fitting.data import known, library, scattered
from qnjax._fitting.fit import Fit
from qnjax._fitting.free import Setup
from qnjax._fitting.inputs import Call
from qnjax._host import staging
from qnjax._inputs import calls
from qnjax._inputs.calls import numpy_call

# Up to this many curves are fitted from Python, if they need further starts or have a length of
# their own. A model that allows no padding may need a stack for each of very many lengths.
ONE_BY_ONE, ONE_BY_ONE_UNPADDED = 50, 1000


class _Options(SharedOptions, SciPyOptions, total=False):
    """Those of `Options` that apply to a curve."""

    diff: Literal["implicit"]


@numpy_call
def curve_fit(
    model: Callable[..., Any] | None = None,
    xdata: Any = None,
    ydata: Any = None,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = None,
    method: Literal["lm", "trf", "dogbox"] | None = None,
    jac: Callable[..., Any] | str | None = None,
    *,
    nan_policy: Literal["raise", "omit"] | None = None,
    fixed: Collection[str] | None = None,
    loss: least_squares.Loss | Literal["poisson"] = "linear",
    f_scale: ArrayLike = 1.0,
    errors: Literal["standard", "sandwich"] | None = None,
    intervals: ArrayLike | Mapping[str, ArrayLike] | None = None,
    derived: Mapping[str, Callable[[Any], Any]] | None = None,
    groups: Any = None,
    shared: Collection[str] | None = None,
    sigma_x: Any = None,
    full_output: bool = False,
    f: Callable[..., Any] | None = None,
    **options: Unpack[_Options],
) -> Fit:
    """Fits `model(xdata, *params)` to `ydata`, with error bars. A call written for SciPy works.

    Args:
        model: Written with JAX. If `p0` is a dict, it is called as `model(xdata, **params)`.
        xdata: An array, or any pytree. All the curves of a stack share it. If `xdata` and `ydata`
            are both lists of curves, each has its own, of any length.
        ydata: Real or complex, shaped like the model's values. Any axes before those are a stack of
            curves, each fitted by itself. The masked points of a masked array are left out.
        p0: The start: a sequence, or a dict, which may be nested and hold arrays. It may have the
            stack's axes, as may `sigma` and `bounds`. By default it is ones, and other starts are
            tried if the fit from there leaves a parameter undetermined.
        sigma: The noise: a number, a deviation for each point, or a covariance matrix.
        absolute_sigma: Take `sigma` as the true size of the noise. By default it gives only
            relative weights, and the size comes from the residuals.
        check_finite: `False` makes a value that is not finite a status, and not an error.
        bounds: `(lower, upper)`, each a number, a sequence or a dict; or a dict of such pairs.
        method: SciPy's. One method serves for all.
        jac: `jac(xdata, *params)` gives the model's Jacobian. By default it is automatic.
        nan_policy: `"omit"` leaves out the points that are NaN, curve by curve. By default a NaN is
            an error, or a status where the data are traced.
        fixed: The parameters that keep their start, by any name that the report prints, such as
            `"c[0]"`.
        loss: As for `least_squares`, or `"poisson"` to fit counts by their likelihood.
        f_scale: As for `least_squares`, in units of `sigma`.
        errors: `"sandwich"` gives Huber and White's errors (HC0). They hold for noise of uneven or
            unknown size. They are the default with a robust `loss`, and `"standard"` gives SciPy's.
        intervals: A level, such as 0.95, for profile-likelihood intervals in `lower` and `upper`.
            Or a dict from names to levels, for only those parameters or derived quantities.
        derived: A dict from names to functions of `params`. Each joins the report, `to_pandas()`
            and `Fit.derived`, with its error and any interval.
        groups: A label for each point, or a table of them. Each group is a curve of a stack, in the
            order of the sorted labels.
        shared: The parameters that have one value for all the curves. The others gain the stack's
            axes.
        sigma_x: The deviations of `xdata`, for a fit by orthogonal distance: a number, an array of
            its shape, or a dict with some of its keys.
        full_output: Return SciPy's `(popt, pcov, infodict, message, ier)` in place of a `Fit`.
        f: SciPy's name for `model`.
        **options: Those of `least_squares`, such as `starts`. But `gtol` has no unit: it bounds the
            cosine between the residuals and each column of the Jacobian. For a stack, `progress`
            counts curves.

    Returns:
        A `Fit`, which unpacks as `popt, pcov` and prints as a report.

    >>> import qnjax
    >>> fit = qnjax.curve_fit(lambda t, a, b: a * t + b, [0, 1, 2, 3], [1.1, 2.9, 5.1, 6.9])
    >>> print(fit)
    Fit of 2 parameters to 4 points
         value    error
      a  1.960  ± 0.057
      b   1.06   ± 0.11
    χ² = 0.032 with 2 degrees of freedom, or 0.016 for each.
    The errors take the size of the noise from the residuals.
    Strong correlations: a and b -0.802.
    """
    call = Call(**locals())
    fits = problem.read(call)
    setup, own = fits.setups[0], fits.curves
    if not fits.batch:
        raw = run.single(setup.prepared.problem, setup.prepared.start.leaves)
    elif own:
        raw = _in_parts(fits, own, ONE_BY_ONE if pads(call, own.found) else ONE_BY_ONE_UNPADDED)
    else:
        raw = _stack(setup, math.prod(fits.batch))
    if len(fits.batch) > 1:
        raw = jax.tree.map(lambda a: a.reshape(fits.batch + a.shape[1:]), raw)
    raw = replaced(raw, _owners=own and own.owners.astype(np.int32))
    fitted = setup.finished(raw, derived, fits.labels, fits.verbose)
    return fitted._full_output() if full_output else fitted


def _inputs(one: Problem, leaves: list[Array]) -> list[Array]:
    """The arrays that may differ from curve to curve, in the order of `Setup.own`."""
    curve: Any = one.objective
    given, k = curve.function.arguments, len(curve.names.held)
    return jax.tree.leaves(
        [leaves, given[:k], one.domain, one.state, given[k:], curve.y, curve.sigma]
    )


def _stack(setup: Setup, count: int, one_by_one: int = 0) -> Fit:
    """Up to `one_by_one` curves are fitted from Python, which is quicker than compiling a stack."""
    whole, leaves, own = setup.prepared.problem, setup.prepared.start.leaves, setup.own
    curve: Any = whole.objective
    solve = functools.partial(solve_lanes, run.run, run.single, leaves=leaves, where=_inputs)
    if (
        curve.hosts
        or staging()
        or not known(whole, leaves, own)
        or not jax.sharding.get_abstract_mesh().empty
    ):
        return solve(whole, own=own)
    if one_by_one and count <= one_by_one:
        return solve(retry.quiet(whole), own=own, in_turn=True)
    # Only the curves that need further starts pay for them.
    fits = solve(replaced(whole, objective=replaced(curve, retries=False)), own=own)
    if not curve.retries:
        return fits
    values, errors = (fits._rows(jax.device_get(a)) for a in (fits._params, fits._stderr))
    if not len(rows := np.flatnonzero(retry.is_needed(values, errors, fits.result))):
        return fits

    def merged(first: Array, second: Array) -> Array:
        both = np.array(first)
        both[rows] = second
        return jax.device_put(both, first.sharding)

    own = jax.tree.map(lambda a: np.asarray(a)[rows], own)
    return jax.tree.map(
        merged, fits, solve(retry.quiet(whole), own=own, in_turn=len(rows) <= ONE_BY_ONE)
    )


def _in_parts(fits: problem.Fits, curves: Curves, one_by_one: int) -> Fit:
    """The fits of curves of unlike lengths, from those of several stacks."""
    pairs = zip(fits.setups, fits.stacks, strict=True)
    parts = [_stack(setup, len(stack.members), one_by_one) for setup, stack in pairs]
    xp, order = library(parts), np.argsort(np.concatenate([a.members for a in fits.stacks]))
    pieces = ((a.places, b.result.residuals) for a, b in zip(fits.stacks, parts, strict=True))
    # The padding goes to a last place, which is dropped.
    residuals = scattered(math.prod(curves.shape) + 1, *pieces)[:-1]
    parts = [part._with_residuals(None) for part in parts]
    whole = jax.tree.map(lambda *each: xp.concatenate(each)[order], *parts)
    whole = whole._with_residuals(residuals.reshape(curves.shape))
    return whole if calls.current().numpy else jax.device_put(whole)
