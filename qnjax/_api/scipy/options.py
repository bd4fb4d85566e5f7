"""The `options` of SciPy and of `jax.scipy`, as ours."""

import math
from collections.abc import Mapping
from typing import Any

from jax.core import Tracer

from qnjax._host import as_array
from qnjax._inputs.checks import scalar
from qnjax._methods.quasi_newton.searches.zoom import Zoom

LBFGS_B, SLSQP = "l-bfgs-b", "slsqp"
ALIASES = dict.fromkeys((LBFGS_B, "l-bfgs", "l-bfgs-experimental-do-not-rely-on-this"), "lbfgs")
ALIASES[SLSQP] = "sqp"
SCIPYS_GTOL = 1e-5  # Its default, for BFGS and L-BFGS-B.
# Gradients are exact, so nothing is left for the first three to tune. The search ends by itself
# when round-off leaves nothing to try, and SciPy too has stopped reading `iprint`.
_NEEDLESS = ("eps", "finite_diff_rel_step", "workers", "maxls", "line_search_maxiter", "iprint")
_ARGUMENTS = {"jac": "jac", "callback": "callback", "lower": "bounds", "upper": "bounds"}
_ARGUMENTS |= {"eq": "constraints", "ineq": "constraints"}


def read(options: Any, more: Mapping[str, Any]) -> dict[str, Any]:
    options = {} if options is None else options
    if not isinstance(options, Mapping):
        raise TypeError(f"`options` must be a dict, not {type(options).__name__}.")
    if twice := options.keys() & more.keys():
        raise TypeError(f"`{twice.pop()}` is given both in `options` and by itself.")
    options = {**options, **more}
    for key, argument in _ARGUMENTS.items():
        if key in options:
            raise TypeError(f"`{key}` does not go in `options`. Use the argument `{argument}`.")
    given = {k: v for k, v in options.items() if v is not None and k not in _NEEDLESS}
    for key in ("maxiter", "maxfun"):  # SciPy goes on while its count is less.
        if isinstance(given.get(key), float) and 0 < given[key] < math.inf:
            given[key] = math.ceil(given[key])
    if "norm" in options:  # To `jax.scipy`, None is the Euclidean norm.
        given["norm"] = scalar("norm", given.get("norm", 2))
        if isinstance(given["norm"], Tracer) or math.isnan(given["norm"]):
            raise TypeError(f"`norm` must be a Python number; got {options['norm']!r}.")
    return given


def set_tolerances(given: dict[str, Any], method: str, tol: Any) -> None:
    """Giving one tolerance must not switch off a test that SciPy would still make."""
    if tol is not None:
        given.setdefault("ftol" if method == SLSQP else "gtol", scalar("tol", tol))
    if "ftol" in given and method != SLSQP:  # Being relative, it is never met where f falls to 0.
        given.setdefault("gtol", SCIPYS_GTOL)
    if method == LBFGS_B:  # There SciPy counts it a success when f stops falling, whatever gtol.
        given.setdefault("ftol", 0.0 if tol is None else tol)


def rename(given: dict[str, Any], method: str) -> None:
    """Replaces the other libraries' keys in `given` by ours."""

    def put(ours: str, theirs: str, value: Any) -> None:
        if ours in given:
            raise TypeError(f"Give `{theirs}` or `{ours}` in `options`, not both.")
        given[ours] = value

    if method == "lbfgs" and "maxcor" in given:
        put("memory", "maxcor", given.pop("maxcor"))
    if "xrtol" in given:
        xrtol = scalar("xrtol", given.pop("xrtol"))
        if isinstance(xrtol, Tracer) or xrtol != 0:  # 0 is SciPy's way to give none.
            put("xtol", "xrtol", xrtol)
    if wolfe := {key: given.pop(key) for key in ("c1", "c2") if key in given}:
        put("line_search", next(iter(wolfe)), Zoom(**wolfe))
    if "maxgrad" in given:  # Each evaluation gives one gradient.
        budgets = [scalar(key, given.pop(key)) for key in ("maxgrad", "maxfun") if key in given]
        given["maxfun"] = as_array(budgets).min()


def largest_entry(norm: float, size: int) -> float:
    """How large the entries of a vector may all be, if its `norm` is to be at most 1."""
    return size ** (-1 / norm) if norm > 0 else float(norm < 0)
