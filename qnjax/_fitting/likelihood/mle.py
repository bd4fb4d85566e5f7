"""Fitting by maximum likelihood."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, Literal, Unpack

import jax
from jax.typing import ArrayLike

from qnjax._api import methods, sqp
from qnjax._api.options import Options
from qnjax._api.prepare import prepare
from qnjax._fitting import free, parameters, run
from qnjax._fitting.fit import Fit
from qnjax._fitting.free import Setup
from qnjax._fitting.inputs import Call
from qnjax._fitting.likelihood import objective
from qnjax._fitting.naming import bounds as named_bounds
from qnjax._fitting.uncertainty import levels, sandwich
from qnjax._inputs import bounds as boxes
from qnjax._inputs import checks, variables
from qnjax._inputs.calls import numpy_call
from qnjax._inputs.data import arrays
from qnjax._inputs.tracing import as_arguments


@numpy_call
def mle(
    nll: Callable[..., Any],
    p0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    fixed: Collection[str] | None = None,
    errors: Literal["standard", "sandwich"] | None = None,
    intervals: ArrayLike | Mapping[str, ArrayLike] | None = None,
    derived: Mapping[str, Callable[[Any], Any]] | None = None,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    **options: Unpack[Options],
) -> Fit:
    """Minimizes `nll(params, *args)`, a negative log-likelihood, and gives error bars.

    It works under `jit`, `vmap` and `grad`. The errors come from the Hessian, which is a difference
    of gradients where JAX has no second derivative.

    Args:
        nll: It returns one number, or an array with a term for each observation. `params` has the
            form of `p0`. An eager call also takes a function that JAX cannot trace.
        p0: The start: a dict, which may be nested and hold arrays, or an array or any other tree.
        args: Further arguments of `nll`. Anything but a tuple is one argument.
        bounds: As for `curve_fit`.
        fixed: As for `curve_fit`. The entries of a plain array are `p[0]`, `p[1]` and so on.
        errors: `"sandwich"` gives Huber and White's errors, which hold even if the model of the
            noise is wrong. It needs the terms.
        intervals: As for `curve_fit`.
        derived: As for `curve_fit`.
        eq: `eq(params, *args)` returns an array or a pytree, which is to be zero. The errors and
            the intervals are those along the constraints.
        ineq: As `eq`, to be zero or more. One that does not bind has no effect on the errors.
        **options: Those of `bfgs`, such as `starts`, or with constraints those of `sqp`. Without
            them `hess_inv0` is `"hessian"` by default. A `jac` gives the gradient of the sum, in
            the form of `p0`.

    Returns:
        A `Fit`, with `aic` and, given the terms, `bic`.

    >>> import jax.numpy as jnp, qnjax
    >>> def nll(p, waits):
    ...     return waits / p["life"] + jnp.log(p["life"])
    >>> waits = jnp.array([0.3, 2.1, 0.9, 4.0, 1.2])
    >>> print(qnjax.mle(nll, {"life": 1.0}, waits, bounds=(0, None), intervals=0.9))
    Fit of 1 parameter to 5 observations
            value   error  90% interval
      life   1.70  ± 0.76  0.88 to 3.93
    Negative log-likelihood = 7.6531413, AIC = 17.306283, BIC = 16.91572.
    The errors are those of the curvature of the likelihood.
    """
    setup = read(Call(**locals()))
    return setup.finished(run.single(setup.prepared.problem, setup.prepared.start.leaves), derived)


def _is_array(node: Any) -> bool:
    """A list of numbers stands for an array, even where jit has made tracers of them."""
    if type(node) not in (list, tuple):
        return node is None
    return variables.is_typed_array(node) or bool(node) and all(map(_is_number, node))


def _is_number(item: Any) -> bool:
    return isinstance(item, int | float | complex) or getattr(item, "shape", None) == ()


def read(call: Call) -> Setup:
    nll, p0, options = call.nll, call.p0, dict(call.options)
    if not callable(nll):
        raise TypeError(f"`nll` must be a function of the parameters, not {type(nll).__name__}.")
    if p0 is None:
        raise TypeError("mle needs a start, `p0`, such as a dict from names to numbers.")
    checks.check_names("mle", options, [*Options.__annotations__, *vars(call).keys() - {"options"}])
    names, starts = parameters.read_tree(p0, _is_array)
    parameters.check_starts(names, starts)
    real = parameters.precision(jax.tree.leaves(p0))
    (types,) = parameters.types(names, starts, (), real)
    names = parameters.with_fixed(names, call.fixed, types)
    box = named_bounds.read(named_bounds.given(options, call.bounds), names, types, p0, None)
    found = free.read(names, starts, box, types, (), real)
    derived, options = levels.read_derived(call.derived, names), options | found.options

    if call.eq is None and call.ineq is None:
        # With its curvature known at the start, a likelihood seldom strays from the nearest peak.
        first = {"hess_inv0": "hessian"} if options.get("hess_inv0") is None else {}
        method, given = methods.choose("bfgs", options | first)
    else:
        method, given = sqp.choose(options | {"eq": call.eq, "ineq": call.ineq})

    def trace(nll: Any, start: variables.Start, args: Any, given: Mapping[str, Any]) -> tuple:
        fields = levels.read(call.intervals, derived, names, types, start, args)
        fields |= {
            "sandwich": sandwich.read(call.errors),
            "domain": boxes.read(given, start.layout),
        }
        return objective.trace(nll, start, args, given, names, **fields)

    method = method._replace(objective=trace, if_too_large="Use qnjax.lbfgs, which gives no errors")
    args = found.held, *arrays.arguments(as_arguments(call.args))
    return Setup(prepare(method, nll, found.starts, args, given))
