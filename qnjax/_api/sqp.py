"""The way in for problems with constraints."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, Unpack, cast

import jax
import numpy as np

from qnjax._api import options as shared
from qnjax._api import prepare
from qnjax._api.options import Options
from qnjax._api.prepare import Method
from qnjax._domains.box import Box
from qnjax._inputs import bounds, checks
from qnjax._inputs.calls import numpy_call
from qnjax._inputs.variables import Layout
from qnjax._methods.constrained import objective
from qnjax._methods.constrained.interior import objective as barrier
from qnjax._methods.constrained.interior.method import Interior
from qnjax._methods.constrained.result import ConstrainedResult
from qnjax._methods.constrained.sqp import Sqp
from qnjax._objectives import sparsity

_REFUSED = {
    "max_step": "bounds are the way to keep it near a point",
    "line_search": "it has its own search, on a merit function or a filter",
    "trust_region": "it has its own search, on a merit function or a filter",
    "hess_inv0": "it finds its own scale. To start from an earlier matrix, pass `state`",
}
_REFUSED_BY_LBFGS = _REFUSED | {
    "secant": "it damps the pairs that need it",
    "l1": "write x as the difference of two parts with lower=0, and add their sum to `fun`",
    "manifold": "add the manifold's equations to `eq`",
}


def _box(given: Mapping[str, Any], layout: Layout) -> Box:
    box = bounds.read(given, layout)
    if isinstance(box, Box):
        return box
    far = (np.asarray(side, layout.dtype) for side in (-np.inf, np.inf))
    return Box(*((side,) * len(layout.part_shapes) for side in far))


SQP = Method(
    name="sqp",
    family=Sqp(),
    objective=objective.trace,
    domain=_box,
    result=ConstrainedResult,
    if_too_large="Use qnjax.interior_point or qnjax.lbfgs, which take `eq` and `ineq` too",
)


def _checked(
    name: str, subject: str, every: Mapping[str, Any], refused: Mapping[str, str], *own: str
) -> dict[str, Any]:
    """The options but for the method's `own`. They include `eq` and `ineq`."""
    for option, reason in refused.items():
        if every.get(option) is not None:
            raise ValueError(f"{subject} takes no `{option}`: {reason}.")
    if "constraints" in every:
        raise TypeError(f"{name} has no option `constraints`. Use eq and ineq, or qnjax.minimize.")
    checks.check_names(name, every, ["eq", "ineq", *own, *Options.__annotations__])
    given = shared.checked({option: value for option, value in every.items() if option not in own})
    if given.get("diff") == "unroll":
        raise ValueError(
            f"{subject} takes no diff='unroll': its steps jump as constraints come and go. Leave "
            "`diff` out, to differentiate the solution."
        )
    return given


def _interior(name: str, given: Mapping[str, Any], memory: int, flat: bool) -> Method:
    state = given.get("state")
    saved = getattr(getattr(state, "curvature", None), "multipliers", None)
    if getattr(state, "method", None) == name and saved is None:
        raise ValueError("This state has no multipliers: its solve had no `eq` or `ineq`.")
    family = Interior(memory, flat, tuple(map(np.shape, jax.tree.leaves(saved))))
    trace = functools.partial(barrier.trace, memory=memory)
    return Method(name, family, trace, _box, ConstrainedResult)


def choose(
    every: Mapping[str, Any], name: str = "sqp", x0: Any = None
) -> tuple[Method, dict[str, Any]]:
    """The parts of a method for constraints, and its checked options."""
    if name == "lbfgs":
        subject, own = "With `eq` or `ineq`, lbfgs", ["memory", *_REFUSED_BY_LBFGS]
        given = _checked(name, subject, every, _REFUSED_BY_LBFGS, *own)
        memory = barrier.MEMORY if every.get("memory") is None else every["memory"]
        return _interior(name, given, checks.count("memory", memory, 1), flat=False), given
    given = _checked(name, name, every, _REFUSED)
    return SQP if name == "sqp" else _interior(name, given, 0, not sparsity.is_sharded(x0)), given


@numpy_call
def interior_point(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    **options: Unpack[Options],
) -> ConstrainedResult:
    """Minimizes `fun(x, *args)` under constraints, by an interior-point method.

    It is for large problems in which each constraint has few variables, such as trajectories and
    meshes. It finds the sparse patterns by itself, and uses the exact Hessian of the Lagrangian.
    It takes and returns what `sqp` does.

    Args:
        fun: As for `sqp`.
        x0: As for `sqp`. Sharded leaves stay sharded.
        args: As for `sqp`.
        eq: `eq(x, *args)` returns an array or a pytree, which is to be zero.
        ineq: `ineq(x, *args)` returns an array or a pytree, which is to be zero or more.
        **options: As for `sqp`.

    >>> import jax.numpy as jnp, qnjax
    >>> y = jnp.array([1.0, 3.0, 2.0, 5.0])
    >>> result = qnjax.interior_point(lambda x: jnp.sum((x - y) ** 2), y, ineq=jnp.diff, upper=4)
    >>> print(result.success, result.x.round(3))
    True [1.  2.5 2.5 4. ]
    """
    method, given = choose({"eq": eq, "ineq": ineq, **options}, "interior_point", x0)
    return cast(ConstrainedResult, prepare.solve(method, fun, x0, args, given))


@numpy_call
def sqp(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    **options: Unpack[Options],
) -> ConstrainedResult:
    """Minimizes `fun(x, *args)` under constraints, by sequential quadratic programming.

    It is for up to a few hundred variables and constraints; `interior_point` takes more. The start
    need not meet them, and nothing is evaluated outside `lower` and `upper`. Whatever the
    tolerances, success means that the constraints hold to round-off.

    Args:
        fun: The objective, written with JAX. It returns a real scalar.
        x0: The start: a number, an array, a list of numbers, or any pytree.
        args: Further arguments of `fun`, `eq` and `ineq`. Anything but a tuple is one argument.
        eq: `eq(x, *args)` returns an array or a pytree, which is to be zero.
        ineq: `ineq(x, *args)` returns an array or a pytree, which is to be zero or more.
        **options: See `Options`, except for `line_search`, `trust_region`, `hess_inv0` and
            `diff="unroll"`. `gtol` tests the gradient of the Lagrangian.

    >>> import jax.numpy as jnp, qnjax
    >>> result = qnjax.sqp(lambda x: x[0] + x[1], [1.0, 0.0], ineq=lambda x: 2 - x @ x)
    >>> print(result.success, result.x.round(3), result.multipliers.ineq.round(3))
    True [-1. -1.] 0.5
    """
    method, given = choose({"eq": eq, "ineq": ineq, **options})
    return cast(ConstrainedResult, prepare.solve(method, fun, x0, args, given))
