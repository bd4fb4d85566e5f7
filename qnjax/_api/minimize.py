"""The calls of `scipy.optimize.minimize` and `jax.scipy.optimize.minimize`, in our terms."""

import math
from collections.abc import Callable, KeysView, Mapping
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from qnjax._api.named import CONSTRAINED, NAMES, choose
from qnjax._api.options import MAXITER
from qnjax._api.prepare import Prepared, prepare
from qnjax._api.scipy import bounds as their_bounds
from qnjax._api.scipy import caller
from qnjax._api.scipy import constraints as their_constraints
from qnjax._api.scipy import options as their_options
from qnjax._api.scipy.callback import ScipyCallback
from qnjax._api.scipy.options import ALIASES, LBFGS_B, SLSQP
from qnjax._inputs.calls import numpy_call, numpy_methods
from qnjax._inputs.checks import scalar
from qnjax._inputs.data.arrays import RoundingError
from qnjax._inputs.tracing import array, as_arguments, is_data, pandas_hint
from qnjax._inputs.variables import as_arrays
from qnjax._methods.constrained.interior.objective import Barrier
from qnjax._methods.constrained.sqp import Sqp
from qnjax._reports.result import Result
from qnjax._status import Status
from qnjax._vectors import flatten

_DIFFERENCES = ("2-point", "3-point", "cs")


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
    **more: Any,
) -> Result:
    """Takes the place of `jax.scipy.optimize.minimize`, and of SciPy's BFGS, L-BFGS-B and SLSQP.

    Unlike those, with no tolerance given it runs while digits are cheap, and then tests x.
    It also serves as the `method` of SciPy's `minimize` and of its global optimizers, which then
    get an `OptimizeResult`.

    Args:
        fun: The objective `fun(x, *args)`, written with JAX.
        x0: The start. As in SciPy, a lone number becomes an array of one.
        args: Further arguments of `fun` and `jac`. Anything but a tuple is one argument.
        method: `"BFGS"`, `"L-BFGS-B"`, `"SLSQP"` or the name of any qnjax solver, in any case. The
            default is SLSQP if there are constraints, L-BFGS-B if only bounds, and else BFGS.
            SLSQP means `sqp`, `interior_point` or `lbfgs`, whichever suits the problem.
        jac: A function, or `True` if `fun` returns `(value, gradient)`. Where SciPy would take
            finite differences, the gradient is automatic.
        hess: Refused.
        hessp: Refused.
        bounds: A `(min, max)` pair for each variable, with `None` for no bound, or SciPy's
            `Bounds`.
        constraints: A dict, a `LinearConstraint` or a `NonlinearConstraint`, or a list of them.
            Their Jacobians are automatic.
        tol: The default of `gtol`; for L-BFGS-B of `ftol` too, and for SLSQP of `ftol` alone.
        callback: `callback(xk)` or `callback(intermediate_result)`, called after each step. To
            stop the solve, it raises `StopIteration`.
        options: The keys of SciPy and `jax.scipy` for these methods, and the solver's own options.
        **more: Further options, as SciPy hands them to a `method`.

    >>> import jax.numpy as jnp, qnjax
    >>> f = lambda x: jnp.sum((x - 3) ** 2)
    >>> print(qnjax.minimize(f, [0, 1], method="L-BFGS-B", bounds=[(0, 2), (0, None)]).x)
    [2. 3.]
    """
    _refuse(hess, hessp)
    given = their_options.read(options, more)
    result = solve(fun, x0, args, method, jac, bounds, constraints, tol, callback, options=given)
    return caller.optimize_result(result, bounds) if caller.is_scipy() else result


@numpy_call
def solve(
    fun: Callable[..., Any],
    x0: Any,
    args: Any,
    method: str | None,
    jac: Any,
    bounds: Any,
    constraints: Any,
    tol: ArrayLike | None,
    callback: Callable[..., Any] | None,
    *,
    options: Mapping[str, Any],
) -> Result:
    """`minimize`, for `options` that have been read."""
    constraints, x0, given = their_constraints.listed(constraints), _start(x0), dict(options)
    size = sum(np.size(leaf) for leaf in jax.tree.leaves(x0))
    asked, sides = _method(method, bounds, constraints), their_constraints.sides(constraints)
    sparse = False
    if asked == SLSQP and constraints:
        asked = their_constraints.method(sides, x0, size, given) or asked
        sparse = their_constraints.may_gain_by_hessian(constraints, bounds, size, given)
    name = ALIASES.get(asked, asked)

    their_options.set_tolerances(given, SLSQP if constraints else asked, tol)
    disp, return_all, norm = given.pop("disp", False), False, math.inf
    if name in CONSTRAINED or constraints:
        given |= sides
    else:
        return_all, norm = given.pop("return_all", False), given.pop("norm", norm)
    gtol = given.get("gtol")
    if gtol is not None:
        given["gtol"] = scalar("gtol", gtol) * their_options.largest_entry(norm, size)
    if return_all:
        given["history"] = "full"
        given.setdefault("maxiter", min(200 * size, MAXITER))
    their_options.rename(given, name)
    if bounds is not None:
        given["lower"], given["upper"] = their_bounds.sides(bounds, x0)
    if callback is not None:
        given["callback"] = ScipyCallback.of(callback)
    fun, given["jac"] = _gradient(*caller.unwrapped(fun, jac), x0)

    prepared = _prepare("interior_point" if sparse else asked, fun, x0, as_arguments(args), given)
    if sparse and not cast(Barrier, prepared.problem.objective).is_sparse:
        prepared = _prepare(asked, fun, x0, as_arguments(args), given)
    result = prepared.assemble(prepared.run())
    if gtol is not None and norm != math.inf and bounds is None:
        result = _judged(result, norm, gtol)
    if disp:
        result._display()
    return _ResultWithPath(**vars(result)) if return_all else result


# SciPy's `shgo` takes its method for a string, and knows a function by this name.
minimize.lower = lambda: "_custom"  # type: ignore[attr-defined]


def _refuse(hess: Any, hessp: Any) -> None:
    for name, value in (("hess", hess), ("hessp", hessp)):
        if value is not None:
            raise ValueError(
                f"`{name}` is not supported: a quasi-Newton method builds its own Hessian, and "
                "method='newton' differentiates `fun`. Leave it out."
            )


def _method(method: Any, bounds: Any, constraints: list[Any]) -> str:
    if method is None:
        return SLSQP if constraints else "bfgs" if bounds is None else LBFGS_B
    if not isinstance(method, str) or method.lower() not in (*ALIASES, *NAMES):
        raise ValueError(
            f"`method` {method!r} is not supported. Use 'BFGS', 'L-BFGS-B', 'SLSQP', or one of "
            f"{', '.join(map(repr, NAMES))}."
        )
    if constraints and method.lower() not in (SLSQP, *CONSTRAINED, "lbfgs"):
        raise ValueError(f"{method} takes no `constraints`. Leave `method` out, or use 'SLSQP'.")
    return method.lower()


def _is_scalar(value: Any) -> bool:
    return is_data(value) and np.ndim(value) == 0 or isinstance(value, int)


def _start(x0: Any) -> Any:
    if _is_scalar(x0):
        return jnp.reshape(x0, 1)
    if type(x0) in (list, tuple) and all(map(_is_scalar, x0)):
        return (jnp if any(isinstance(item, Array) for item in x0) else np).asarray(x0)
    return as_arrays(x0, "x0")


def _judged(result: Result, norm: float, gtol: ArrayLike) -> Result:
    """The solver's test was stricter than the one asked for, which it may have met unawares."""
    g = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(result.jac)])
    short = (Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS, Status.PRECISION_LIMIT, Status.STALLED)
    met = jnp.isin(result.status, np.array(short, "int32")) & (jnp.linalg.norm(g, norm) <= gtol)
    verdict = result.success | met, jnp.where(met, Status.CONVERGED.value, result.status)
    return eqx.tree_at(lambda r: (r.success, r.status), result, verdict)


def _gradient(fun: Callable, jac: Any, x0: Any) -> tuple[Callable, Any]:
    """`fun` and `jac` as a solver takes them."""
    if isinstance(jac, str) and jac in _DIFFERENCES:
        return fun, None
    if not eqx.is_array(x0) or x0.shape != (1,) or not (jac is True or callable(jac)):
        return fun, jac

    # With one variable, SciPy lets the gradient be a scalar.
    def as_vector(g: Any) -> Array:
        return array(g).reshape(np.shape(g) or 1)

    def both(*args: Any) -> Any:
        output = fun(*args)
        paired = isinstance(output, tuple | list) and len(output) == 2
        return (output[0], as_vector(output[1])) if paired else output

    return (both, True) if jac is True else (fun, lambda *args: as_vector(jac(*args)))


def _prepare(name: str, fun: Callable, x0: Any, args: tuple, options: dict[str, Any]) -> Prepared:
    """A solver traces `args`, so that new data compiles nothing. The other libraries do not, and
    an objective written for them may branch on its arguments, or hand them to NumPy."""
    method, given = choose(ALIASES.get(name, name), options)
    if name == SLSQP:
        method = method._replace(family=Sqp(absolute_ftol=True))
    if any(is_data(leaf) for leaf in jax.tree.leaves(args)):
        try:
            return prepare(method, fun, x0, args, given, host=False)
        except (TypeError, ValueError, LookupError, AttributeError) as error:
            if isinstance(error, RoundingError):
                raise
    else:
        return prepare(method, fun, x0, args, given)
    if callable(jac := given.get("jac")):
        given = given | {"jac": lambda x, *_: jac(x, *args)}
    named = tuple(a if pandas_hint("", a) else None for a in args)  # For an error to name them.
    return prepare(method, lambda x, *_: fun(x, *args), x0, named, given)


@numpy_methods
class _ResultWithPath(Result):
    def keys(self) -> KeysView[str]:
        return dict.fromkeys([*super().keys(), "allvecs"]).keys()

    @property
    def allvecs(self) -> list[Any]:
        """The start, and the point after each step."""
        assert self.history is not None
        leaves, tree = flatten(jax.device_get(self.history.x))
        return [tree.unflatten([leaf[k] for leaf in leaves]) for k in range(int(self.nit) + 1)]
