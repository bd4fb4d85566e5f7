"""The arguments of SciPy's `root`, as our options."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from qnjax._api.scipy.squares import transposed
from qnjax._reports.monitor import Iterate

# SciPy's methods without a counterpart get the default. It does what each is for.
METHODS: dict[str, str | None] = {
    **dict.fromkeys(["hybr", "lm", "df-sane", "linearmixing", "diagbroyden", "excitingmixing"]),
    **dict.fromkeys(["broyden1", "broyden2"], "broyden"),
}
_POSITIONAL = ("jac", "tol", "callback", "options")
_RENAMED = {"maxfev": "maxfun", "maxiter": "maxiter", "nit": "maxiter", "xtol": "xtol"}
_RENAMED |= {"fatol": "ftol"}
# The scales, the differences and the steps need no tuning, and the default test is the stricter.
_NEEDLESS = """band diag eps factor ftol gtol xatol tol_norm line_search jac_options fnorm M
eta_strategy sigma_eps sigma_0"""


def by_name(positional: tuple, named: Mapping[str, Any]) -> dict[str, Any]:
    given = {name: value for name, value in named.items() if value is not None}
    if len(positional) > len(_POSITIONAL):
        raise TypeError("root takes at most 8 positional arguments.")
    for name, value in zip(_POSITIONAL, positional, strict=False):
        if name in given:
            raise TypeError(f"root got `{name}` both by position and by name.")
        given[name] = value
    return given


@dataclasses.dataclass(frozen=True)
class _Callback:
    """SciPy's callback takes x and the residuals."""

    function: Callable[[Any, Any], Any]

    def __call__(self, iterate: Iterate) -> Any:
        return self.function(iterate.x, iterate.jac)


def _needs_two(callback: Any) -> bool:
    try:
        inspect.signature(callback).bind(None)
    except TypeError:
        return callable(callback)
    except ValueError:
        pass
    return False


def translated(method: Any, given: dict[str, Any]) -> tuple[Any, dict[str, Any], bool]:
    """Our method and options, and whether to print the message."""
    if isinstance(method, str):
        method = METHODS.get(method.lower(), method.lower())
    options = dict(given.pop("options", None) or {})
    if (tol := given.pop("tol", None)) is not None:
        given.setdefault("xtol", tol)
    if options.pop("col_deriv", False) and callable(given.get("jac")):
        given["jac"] = transposed(given["jac"])
    if _needs_two(given.get("callback")):
        given["callback"] = _Callback(given["callback"])
    verbose = bool(options.pop("disp", False))
    for name, value in options.items():
        if name in _RENAMED:
            given |= {_RENAMED[name]: value} if value else {}  # To SciPy, 0 is the default.
        elif name not in _NEEDLESS.split():
            warnings.warn(f"root ignores the unknown option {name!r}.", UserWarning, stacklevel=3)
    return method, given, verbose
