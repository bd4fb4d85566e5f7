"""The calls of `scipy.optimize.minimize` and `jax.scipy.optimize.minimize`, in our terms."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer
from jax.typing import ArrayLike

from qnjax._api.methods import METHODS
from qnjax._api.options import MAXITER
from qnjax._api.scipy_callback import ScipyCallback
from qnjax._api.solvers import solve
from qnjax._inputs.checks import scalar
from qnjax._inputs.tracing import as_arguments, is_data
from qnjax._inputs.variables import as_arrays
from qnjax._reports.result import Result
from qnjax._status import Status
from qnjax._steps.lines.zoom import Zoom
from qnjax._vectors import flatten

_LBFGS_B = "l-bfgs-b"
_ALIASES = dict.fromkeys((_LBFGS_B, "l-bfgs", "l-bfgs-experimental-do-not-rely-on-this"), "lbfgs")
_DIFFERENCES = ("2-point", "3-point", "cs")
# Gradients are exact, so nothing is left for the first three to tune. The search ends by itself
# when round-off leaves nothing to try, and SciPy too has stopped reading `iprint`.
_NEEDLESS = ("eps", "finite_diff_rel_step", "workers", "maxls", "line_search_maxiter", "iprint")
_ARGUMENTS = {"jac": "jac", "callback": "callback", "lower": "bounds", "upper": "bounds"}


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str | None = None,
    jac: Callable[..., Any] | bool | str | None = None,
    hess: None = None,
    hessp: None = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: ArrayLike | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Takes the place of `jax.scipy.optimize.minimize`, and of SciPy's for BFGS and L-BFGS-B.

    Unlike those, with no tolerance given it runs until the working precision allows no progress.

    Args:
        fun: The objective `fun(x, *args)`, written with JAX.
        x0: The start. As in SciPy, a lone number becomes an array of one.
        args: Further arguments of `fun` and `jac`. Anything but a tuple is one argument.
        method: `"BFGS"`, `"L-BFGS-B"` or the name of any qnjax solver, in any case. The default is
            L-BFGS-B if there are bounds, and else BFGS.
        jac: A function, or `True` if `fun` returns `(value, gradient)`. Where SciPy would take
            finite differences, the gradient is automatic.
        hess: Refused.
        hessp: Refused.
        bounds: A `(min, max)` pair for each variable, with `None` for no bound, or SciPy's
            `Bounds`.
        constraints: Refused, unless empty.
        tol: The default of `gtol` and, for L-BFGS-B, of `ftol`.
        callback: `callback(xk)` or `callback(intermediate_result)`, called after each step. To
            stop the solve, it raises `StopIteration`.
        options: The keys of SciPy and `jax.scipy` for these methods, and the solver's own options.

    >>> import jax.numpy as jnp, qnjax
    >>> f = lambda x: jnp.sum((x - 3) ** 2)
    >>> print(qnjax.minimize(f, [0, 1], method="L-BFGS-B", bounds=[(0, 2), (0, None)]).x)
    [2. 3.]
    """
    _refuse(hess, hessp, constraints)
    asked = _method(method, bounds)
    name, x0, given = _ALIASES.get(asked, asked), _start(x0), _given(options)

    if tol is not None:
        given.setdefault("gtol", scalar("tol", tol))
    if asked == _LBFGS_B:  # There SciPy counts it a success when f stops falling, whatever gtol.
        given.setdefault("ftol", 0.0 if tol is None else tol)
    disp, return_all = given.pop("disp", False), given.pop("return_all", False)
    norm, gtol = given.pop("norm", math.inf), given.get("gtol")
    size = sum(np.size(leaf) for leaf in jax.tree.leaves(x0))
    if gtol is not None:
        given["gtol"] = scalar("gtol", gtol) * _largest_entry(norm, size)
    if return_all:
        given["history"] = "full"
        given.setdefault("maxiter", min(200 * size, MAXITER))
    _rename(given, name)
    if bounds is not None:
        given["lower"], given["upper"] = _sides(bounds, x0)
    if callback is not None:
        given["callback"] = ScipyCallback.of(callback)
    fun, given["jac"] = _gradient(fun, jac, x0)

    result = _solve(name, fun, x0, as_arguments(args), given)
    if gtol is not None and norm != math.inf and bounds is None:
        result = _judged(result, norm, gtol)
    if disp:
        _display(result)
    if callback is not None:  # The caller will now read what the callback has collected.
        jax.block_until_ready(result.status)
    return _ResultWithPath(**vars(result)) if return_all else result


def _refuse(hess: Any, hessp: Any, constraints: Any) -> None:
    for name, value in (("hess", hess), ("hessp", hessp)):
        if value is not None:
            raise ValueError(
                f"`{name}` is not supported: a quasi-Newton method builds its own Hessian, and "
                "method='newton' differentiates `fun`. Leave it out."
            )
    if constraints is not None and (
        not isinstance(constraints, tuple | list | dict) or constraints
    ):
        raise ValueError(
            "`constraints` are not supported, only `bounds`. Add a penalty, change the variables, "
            "or use SciPy's SLSQP or trust-constr."
        )


def _method(method: Any, bounds: Any) -> str:
    if method is None:
        return "bfgs" if bounds is None else _LBFGS_B
    if not isinstance(method, str) or method.lower() not in (*_ALIASES, *METHODS):
        raise ValueError(
            f"`method` {method!r} is not supported. Use 'BFGS', 'L-BFGS-B', or one of "
            f"{', '.join(map(repr, METHODS))}."
        )
    return method.lower()


def _is_scalar(value: Any) -> bool:
    return is_data(value) and np.ndim(value) == 0 or isinstance(value, int)


def _start(x0: Any) -> Any:
    if _is_scalar(x0):
        return jnp.reshape(x0, 1)
    if type(x0) in (list, tuple) and all(map(_is_scalar, x0)):
        return (jnp if any(isinstance(item, Array) for item in x0) else np).asarray(x0)
    return as_arrays(x0, "x0")


def _given(options: Any) -> dict[str, Any]:
    options = {} if options is None else options
    if not isinstance(options, Mapping):
        raise TypeError(f"`options` must be a dict, not {type(options).__name__}.")
    for key, argument in _ARGUMENTS.items():
        if key in options:
            raise TypeError(f"`{key}` does not go in `options`. Use the argument `{argument}`.")
    given = {k: v for k, v in options.items() if v is not None and k not in _NEEDLESS}
    if "norm" in options:  # To `jax.scipy`, None is the Euclidean norm.
        given["norm"] = scalar("norm", given.get("norm", 2))
        if isinstance(given["norm"], Tracer) or math.isnan(given["norm"]):
            raise TypeError(f"`norm` must be a Python number; got {options['norm']!r}.")
    return given


def _rename(given: dict[str, Any], method: str) -> None:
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
        traced = any(isinstance(budget, Tracer) for budget in budgets)
        given["maxfun"] = jnp.asarray(budgets).min() if traced else min(budgets)


def _largest_entry(norm: float, size: int) -> float:
    """How large the entries of a vector may all be, if its `norm` is to be at most 1."""
    return size ** (-1 / norm) if norm > 0 else float(norm < 0)


def _judged(result: Result, norm: float, gtol: ArrayLike) -> Result:
    """The solver's test was stricter than the one asked for, which it may have met unawares."""
    g = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(result.jac)])
    short = (Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS, Status.PRECISION_LIMIT, Status.STALLED)
    met = jnp.isin(result.status, np.array(short, "int32")) & (jnp.linalg.norm(g, norm) <= gtol)
    verdict = result.success | met, jnp.where(met, Status.CONVERGED.value, result.status)
    return eqx.tree_at(lambda r: (r.success, r.status), result, verdict)


def _sides(bounds: Any, x0: Any) -> tuple[Any, Any]:
    if not eqx.is_array(x0):
        raise TypeError(
            "`bounds` needs x0 to be one array. For a pytree, give `lower` and `upper` to "
            "qnjax.lbfgs."
        )
    sides: list[Any]
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        sides = [np.asarray(bounds.lb), np.asarray(bounds.ub)]
    elif isinstance(bounds, Array) and bounds.shape[1:] == (2,):
        sides = [bounds[:, 0], bounds[:, 1]]
    else:
        try:
            lows, highs = zip(*bounds, strict=True)
            sides = [_side(lows, -math.inf), _side(highs, math.inf)]
        except (TypeError, ValueError):
            raise ValueError(
                "`bounds` must be a (min, max) pair for each variable, or scipy.optimize.Bounds; "
                f"got {bounds!r:.200}."
            ) from None
    if any(side.size not in (1, x0.size) for side in sides):
        raise ValueError(f"`bounds` has {sides[0].size} entries, but x0 has {x0.size}.")
    lower, upper = (side.reshape(x0.shape if side.size > 1 else ()) for side in sides)
    return lower, upper


def _side(ends: tuple, unbounded: float) -> Any:
    xp = jnp if any(isinstance(end, Tracer) for end in ends) else np
    return xp.asarray([xp.asarray(unbounded if e is None else e, float).reshape(()) for e in ends])


def _gradient(fun: Callable, jac: Any, x0: Any) -> tuple[Callable, Any]:
    """`fun` and `jac` as a solver takes them."""
    if isinstance(jac, str) and jac in _DIFFERENCES:
        return fun, None
    if not eqx.is_array(x0) or x0.shape != (1,) or not (jac is True or callable(jac)):
        return fun, jac

    # With one variable, SciPy lets the gradient be a scalar.
    def as_vector(g: Any) -> Array:
        return jnp.atleast_1d(jnp.asarray(g))

    def both(*args: Any) -> Any:
        output = fun(*args)
        paired = isinstance(output, tuple | list) and len(output) == 2
        return (output[0], as_vector(output[1])) if paired else output

    return (both, True) if jac is True else (fun, lambda *args: as_vector(jac(*args)))


def _solve(name: str, fun: Callable, x0: Any, args: tuple, given: dict[str, Any]) -> Result:
    """A solver traces `args`, so that new data compiles nothing. The other libraries do not, and
    an objective written for them may branch on its arguments, or hand them to NumPy."""
    try:
        return solve(name, fun, x0, args, **given)
    except (TypeError, ValueError, LookupError, AttributeError):
        if not any(is_data(leaf) for leaf in jax.tree.leaves(args)):
            raise
    if callable(jac := given["jac"]):
        given = given | {"jac": lambda x: jac(x, *args)}
    return solve(name, lambda x: fun(x, *args), x0, (), **given)


def _display(result: Result) -> None:
    if isinstance(result.status, Tracer):
        text = "Status {} after {} steps and {} evaluations: f = {}"
        jax.debug.print(text, result.status, result.nit, result.nfev, result.fun)
    else:
        print(result.message)


class _ResultWithPath(Result):
    @property
    def allvecs(self) -> list[Any]:
        """The start, and the point after each step."""
        assert self.history is not None
        leaves, tree = flatten(jax.device_get(self.history.x))
        return [tree.unflatten([leaf[k] for leaf in leaves]) for k in range(int(self.nit) + 1)]
