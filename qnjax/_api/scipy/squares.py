"""The arguments of SciPy's `least_squares` and `leastsq`, as our options."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, Literal, TypedDict

import numpy as np

from qnjax._host import as_array
from qnjax._inputs.checks import choice

DIFFERENCES = ("2-point", "3-point", "cs")
# The scales are found, the Jacobian is exact, and `jacobian` says how to solve for a step.
_NEEDLESS = (
    *("x_scale", "diag", "factor", "diff_step", "epsfcn", "workers"),
    *("jac_sparsity", "tr_solver", "tr_options"),
)


class SciPyOptions(TypedDict, total=False):
    max_nfev: int | None
    maxfev: int | None
    verbose: Literal[0, 1, 2]
    kwargs: Mapping[str, Any] | None
    col_deriv: bool
    x_scale: Any
    diag: Any
    factor: float
    diff_step: Any
    epsfcn: float | None
    workers: Any
    tr_solver: str | None
    tr_options: Mapping[str, Any] | None


def sides(bounds: Any) -> tuple[Any, Any]:
    """`lower` and `upper`. One entry serves for all the variables, whatever their shape."""
    try:
        lower, upper = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    except (TypeError, ValueError):
        raise ValueError(f"`bounds` must be (lower, upper); got {bounds!r:.200}.") from None

    def side(a: Any) -> Any:
        return a.reshape(()) if isinstance(a, np.ndarray) and a.size == 1 else a

    return side(lower), side(upper)


def translated(fun: Any, options: Mapping[str, Any]) -> tuple[Any, dict[str, Any], int]:
    """The function, the options that were given, and `verbose`."""
    given = {k: v for k, v in options.items() if v is not None and k not in _NEEDLESS}
    for name in ("maxfev", "max_nfev"):
        count = given.pop(name, None)
        if count is not None and (name == "max_nfev" or count):  # To `leastsq`, 0 is the default.
            given["maxfun"] = count
    if "method" in given:  # One method serves for all three.
        choice("method", given.pop("method"), ("lm", "trf", "dogbox"))
    if isinstance(jac := given.get("jac"), str) and jac in DIFFERENCES:
        del given["jac"]  # The exact Jacobian costs no more.
    if given.pop("col_deriv", False) and callable(jac):
        given["jac"] = transposed(jac)
    if (keywords := given.pop("kwargs", None)) and callable(fun):
        fun = functools.partial(fun, **keywords)
        given |= {"jac": functools.partial(given["jac"], **keywords)} if callable(jac) else {}
    if (verbose := choice("verbose", given.pop("verbose", 0), (0, 1, 2))) == 2:
        given.setdefault("progress", True)
    return fun, given, verbose


def transposed(jac: Callable[..., Any]) -> Callable[..., Any]:
    """For `col_deriv`, with which the function returns a row for each variable."""
    return lambda *args, **kwargs: as_array(jac(*args, **kwargs)).T
