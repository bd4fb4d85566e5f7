"""Roots of equations, and fixed points."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, Literal, Unpack, cast, get_args

from qnjax._api import options as shared
from qnjax._api import prepare
from qnjax._api.roots import equations, scipy
from qnjax._inputs import checks, variables
from qnjax._inputs.calls import numpy_call
from qnjax._inputs.tracing import RebuildAux
from qnjax._inputs.variables import Start
from qnjax._linear.solvers import LinearSolver
from qnjax._methods.roots.base import RootFamily
from qnjax._methods.roots.dense import Broyden, Newton
from qnjax._methods.roots.large.anderson import Anderson
from qnjax._methods.roots.large.krylov import InexactNewton
from qnjax._methods.roots.large.products import LargeEquations
from qnjax._methods.roots.objective import DenseEquations, Equations
from qnjax._methods.roots.result import RootResult
from qnjax._methods.roots.scalar import OneUnknown
from qnjax._objectives import sparsity

Name = Literal["broyden", "newton", "anderson", "krylov"]
NAMES = get_args(Name)
# The most unknowns for which the default is a dense Jacobian. A map is usually a contraction, and
# then Anderson's method needs few evaluations whatever the size.
DENSE, DENSE_MAP = 500, 32


class RootOptions(shared.SharedOptions, total=False):
    """The keyword arguments of `root` and `fixed_point`. Those not listed are as in `Options`.

    Attributes:
        jac: A function that returns the Jacobian, or `True` if `fun` returns it with its value.
        jac_sparsity: A matrix that is nonzero wherever the Jacobian of `fun` may be. A large
            system needs it only where the trace does not show the pattern.
        ftol: Succeed when no residual is larger than this. `gtol` is the same.
        xtol: Succeed when Newton's step changes every unknown by at most this fraction.
    """

    jac: Callable[..., Any] | bool | None
    jac_sparsity: Any
    diff: Literal["implicit"]


def _product(objective: Equations, x: Any, v: Any) -> Any:
    return objective.product(x)(v)


def _objective(
    family: RootFamily,
    factors: bool,
    is_map: bool,
    fun: Callable,
    start: Start,
    args: Any,
    given: Mapping[str, Any],
) -> tuple[Equations, RebuildAux]:
    n, structure = start.layout.size, None
    if "jac_sparsity" in given:
        structure = sparsity.read(given["jac_sparsity"], (n, n), diagonal=is_map)
    trace = equations.trace if family.needs_matrix else equations.trace_large
    (function, rebuild_aux), supplied = (
        trace(fun, start, args, given, is_map),
        equations.supplies(given),
    )
    if family.needs_matrix:
        return DenseEquations(function, supplied), rebuild_aux
    large = LargeEquations(function, supplied, LinearSolver())
    if not large.hosts and sparsity.can_factor(large, start.leaves):
        if structure is None and factors and not supplied:
            structure = sparsity.find(_product, large)
        if structure is not None:
            from qnjax._linear.sparse import square

            large = LargeEquations(function, supplied, square.solver(structure))
    return large, rebuild_aux


def _family(method: str | None, n: int, is_map: bool) -> RootFamily:
    if n == 1:
        return OneUnknown()
    if method is None and n > (DENSE_MAP if is_map else DENSE):
        method = "anderson" if is_map else "krylov"
    if method == "anderson":
        return Anderson(is_map)
    if method == "krylov":
        return InexactNewton()
    return Broyden() if method == "broyden" else Newton()


def _solve(
    name: str, fun: Any, x0: Any, args: Any, method: str | None, options: Mapping[str, Any]
) -> RootResult:
    checks.check_names(name, options, RootOptions.__annotations__)
    given, is_map = shared.checked(options), name == "fixed_point"
    if given.get("diff") == "unroll":
        raise ValueError(f"{name} has no diff='unroll'. Leave `diff` out for exact derivatives.")
    if "ftol" in given:  # The residuals stand where a minimizer has its gradient.
        if "gtol" in given:
            raise ValueError("Give `ftol` or `gtol`, not both: each bounds the largest residual.")
        given["gtol"] = given.pop("ftol")
    method = None if method is None else checks.choice("method", method, NAMES)
    family = _family(method, variables.read(x0, flat=True).layout.size, is_map)
    objective = functools.partial(_objective, family, method is None and not is_map, is_map)
    cure = "Leave out `method`, or use 'krylov' or 'anderson'"
    parts = prepare.Method("root", family, objective, result=RootResult, if_too_large=cure)
    return cast(RootResult, prepare.solve(parts, fun, x0, args, given))


@numpy_call
def root(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: Name | str | None = None,
    *scipys: Any,
    tol: float | None = None,
    options: Mapping[str, Any] | None = None,
    **others: Unpack[RootOptions],
) -> RootResult:
    """Finds an x at which `fun(x, *args)` is zero. A call written for SciPy's `root` works.

    Success means a root, whatever the units of the equations and of the unknowns. One unknown with
    bounds across which the sign changes always converges.

    Args:
        fun: It returns as many numbers as `x0` has, real or complex, in any pytree.
        x0: The start: a number, an array, a list of numbers, or any pytree.
        args: Further arguments of `fun`. Anything but a tuple is one argument.
        method: `"newton"` or `"broyden"` in a trust region, `"anderson"`, `"krylov"`, or one of
            SciPy's names. The default is Newton's method: dense up to 500 unknowns, and then sparse
            or by products.
        *scipys: SciPy's `jac`, `tol`, `callback` and `options`, by position.
        tol: SciPy's. It sets `xtol`.
        options: SciPy's dict of options.
        **others: See `RootOptions`.

    >>> import qnjax
    >>> result = qnjax.root(lambda x: [x[0] ** 2 + x[1] ** 2 - 5, x[0] * x[1] - 2], [3.0, 0.0])
    >>> print(result.success, result.x.round(4))
    True [2. 1.]
    """
    given = scipy.by_name(scipys, {"tol": tol, "options": options, **others})
    method, given, verbose = scipy.translated(method, given)
    try:
        result = _solve("root", fun, x0, args, method, given)
    except IndexError:
        if not isinstance(x0, int | float):
            raise
        result = _solve("root", fun, [x0], args, method, given)  # SciPy makes a number a vector.
    if verbose:
        result._display()
    return result


@numpy_call
def fixed_point(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: Name | None = None,
    **options: Unpack[RootOptions],
) -> RootResult:
    """Finds an x that `fun(x, *args)` maps to itself.

    Args:
        fun: It returns a pytree shaped like `x0`.
        x0: The start: a number, an array, a list of numbers, or any pytree.
        args: Further arguments of `fun`. Anything but a tuple is one argument.
        method: As for `root`. The default is Newton's method up to 32 unknowns. Beyond that it is
            Anderson's acceleration, which falls back on Newton's method by products.
        **options: See `RootOptions`. `jac` is that of `fun`.

    >>> import jax.numpy as jnp, qnjax
    >>> print(f"{qnjax.fixed_point(jnp.cos, 1.0).x:.4f}")
    0.7391
    """
    return _solve("fixed_point", fun, x0, args, method, options)
