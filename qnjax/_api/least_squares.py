"""What `least_squares` and `curve_fit` share: the method, its options and its result."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

import jax
import numpy as np
from jax import Array

from qnjax._api import options as shared
from qnjax._api import prepare
from qnjax._api.scipy import squares
from qnjax._host import is_known
from qnjax._inputs.checks import check_names
from qnjax._methods.least_squares import objective
from qnjax._methods.least_squares.dense import Dense
from qnjax._reports.result import Result
from qnjax._status import Cause, Status

OPTIONS = (
    *("has_aux", "jac", "lower", "upper", "gtol", "ftol", "xtol", "maxiter", "maxfun"),
    *("history", "callback", "progress", "state", "warm_start", "starts", "diff", "max_bytes"),
)
Loss = Literal["linear", "soft_l1", "huber", "cauchy", "arctan"] | Callable[[Any], Any]
_ADVICE = {
    Status.NON_FINITE_START: (
        " That means a residual or an entry of its Jacobian, so start where the model is defined. "
        "A curve also ends so if it has too few points, or a `sigma` that is not positive."
    ),
    Status.NO_MINIMUM: " The data may not determine this model. Try another start, or bounds.",
    Status.INVALID_OPTION: "",
}
_UNDERFLOW = (
    " A sum of squares also ends so if the squares underflow. Then change the unit of the "
    "residuals, or give a curve a `sigma` in the unit of its data."
)


class SquaresResult(Result):
    """The `Result` of `least_squares`. Its `fun` is half the sum, and its `hess_inv` is (JᵀJ)⁻¹.

    Attributes:
        residuals: The residuals at `x`, before any loss.
    """

    residuals: Any

    @property
    def cost(self) -> Array:
        """SciPy's name for `fun`."""
        return self.fun

    @property
    def grad(self) -> Any:
        """SciPy's name for `jac`."""
        return self.jac

    @property
    def optimality(self) -> Array:
        """The largest entry of the gradient, among the variables that no bound holds."""
        return self._grad_norm

    def _advice(self, status: Status, cause: Cause) -> str:
        if status == Status.STALLED and cause == Cause.ROUND_OFF:
            return _UNDERFLOW
        return _ADVICE.get(status, super()._advice(status, cause))

    def _message(self, lane: tuple[int, ...]) -> str:
        at_start = np.asarray(self.status)[lane] == Status.NON_FINITE_START
        return super()._message(lane) + (self._fault(lane) if at_start else "")

    def _fault(self, lane: tuple[int, ...]) -> str:
        """A sentence on the first residual that is not finite, if there is one."""
        for path, leaf in jax.tree.leaves_with_path(self.residuals):
            if is_known(leaf) and (bad := ~np.isfinite(values := np.asarray(leaf)[lane])).any():
                index = np.argwhere(bad)[0].tolist()
                place = f"residuals{jax.tree_util.keystr(path)}{index or ''}"
                more = f", the first of {bad.sum():,}" * int(bad.sum() > 1)
                return f" Here {place} is {values[tuple(index)]}{more}."
        return ""


METHOD = prepare.Method(
    "least_squares",
    Dense(),
    objective.trace,
    result=SquaresResult,
    if_too_large="Use qnjax.lbfgs on the sum of squares",
)


UNITLESS = METHOD._replace(family=Dense(unitless_gtol=True))


def checked(name: str, fun: Any, options: Mapping[str, Any]) -> tuple[Any, dict[str, Any], int]:
    """The function, the options that were given in our terms, and `verbose`."""
    fun, options, verbose = squares.translated(fun, options)
    check_names(name, options, OPTIONS)
    if options.get("jac") is True:
        raise ValueError(f"{name} takes a function as `jac`, or 'forward', but not True.")
    given = shared.checked(options)
    if given.get("diff") == "unroll":
        raise ValueError(f"{name} has no diff='unroll'. Leave `diff` out for exact derivatives.")
    return fun, given, verbose
