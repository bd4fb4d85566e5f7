"""Many independent problems in one call."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import keystr

from qnjax._api.named import NAMES, choose
from qnjax._api.options import DescentOptions
from qnjax._api.prepare import prepare, single
from qnjax._drivers import solve as driver
from qnjax._drivers.lanes import solve_lanes
from qnjax._drivers.problem import Problem
from qnjax._host import namespace
from qnjax._inputs import variables
from qnjax._inputs.calls import numpy_call
from qnjax._inputs.checks import choice
from qnjax._inputs.data import arrays
from qnjax._inputs.tracing import as_arguments, is_data, pandas_hint
from qnjax._methods.quasi_newton.matrices.secant import Secant
from qnjax._reports.result import Result
from qnjax._reports.state import State
from qnjax._vectors import flatten, replicated

_UNBOUNDED = {"lower": -np.inf, "upper": np.inf}


class _Options(DescentOptions, total=False):
    """The shared options, and those that only some solvers take."""

    eq: Callable[..., Any] | None
    ineq: Callable[..., Any] | None
    l1: Any
    manifold: Any
    memory: int
    form: Literal["inverse", "cholesky"] | None
    secant: Secant | None
    phi: Any
    self_scaling: bool


@numpy_call
def minimize_batch(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    in_axes: Any = 0,
    method: str = "bfgs",
    **options: Unpack[_Options],
) -> Result:
    """Solves a batch of problems, as `jax.vmap` of a solver would, in bounded working memory.

    Called eagerly, it uses every core or device. Under `jit` or `grad` it works through the batch
    in a pool of lanes, wherever JAX runs that computation.

    Args:
        fun: The objective of one problem, `fun(x, *args)`.
        x0: The starts, or one start for all.
        args: Further arguments of `fun`. Anything but a tuple is one argument.
        in_axes: As for `jax.vmap`, over `(x0, *args)`: the batch axis of each, or `None` where all
            problems share it. One integer applies to all of them.
        method: The name of a solver, such as `"lbfgs"` or `"sqp"`.
        **options: That solver's options, which all problems share. But a bound with one more axis
            than its variable has the batch as its first axis, `state` may be that of an earlier
            batch, and `progress` counts finished problems.

    Returns:
        A `Result` whose arrays have the batch as their first axis, in the order of the input.

    >>> import jax.numpy as jnp, qnjax
    >>> misfit = lambda mean, data: jnp.sum((data - mean) ** 2)
    >>> data = jnp.array([[1.0, 3.0], [4.0, 6.0], [7.0, 11.0]])
    >>> print(qnjax.minimize_batch(misfit, 0.0, args=(data,), in_axes=(None, 0)).x)
    [2. 5. 9.]
    """
    name = choice("method", method.lower() if isinstance(method, str) else method, NAMES)
    parts, given = choose(name, options)
    inputs = (variables.as_arrays(x0, "x0"), *arrays.arguments(as_arguments(args)))
    state = given.get("state")
    resumed = isinstance(state, State) and np.ndim(state.fun) > 0
    leaves, tree = flatten((inputs, state))
    axes = _axes(inputs, in_axes) + [0 if resumed else None] * len(jax.tree.leaves(state))
    sizes = _sizes((inputs, state), axes)
    leaves = [a if k is None else _batch_first(a, k) for a, k in zip(leaves, axes, strict=True)]

    # The problem is checked and traced on one lane, whose arrays the batch's then replace.
    one = [a if k is None else _lane(a) for a, k in zip(leaves, axes, strict=True)]
    (start, *arguments), state = tree.unflatten(one)
    given = given if state is None else given | {"state": state}
    bounds = _own_bounds(given, start)
    _check_sizes(sizes | {a.shape[0]: k for k, a in bounds.items() if a.shape[0] not in sizes})
    far = {k: np.full(a.shape[1:], _UNBOUNDED[k[:5]]) for k, a in bounds.items()}
    if any(k is not None for k in axes[: len(jax.tree.leaves(start))]):
        # A bad start is a status, in this lane as in any other.
        parts = parts._replace(checks_start=False)
    prepared = prepare(parts, fun, start, tuple(arguments), _with_bounds(given, start, far))
    variable, first = prepared.start.layout.positions, len(prepared.start.rest)
    if any(k is not None and i not in variable for i, k in enumerate(axes[:first])):
        raise ValueError("`in_axes` maps an array of x0 that is not a variable. Move it to `args`.")

    places = [*variable, *(i for i in range(first, len(one)) if is_data(one[i]))]
    own = [None if axes[i] is None else leaves[i] for i in places]
    layout = prepared.start.layout
    if bounds:
        domains = jax.vmap(lambda own: parts.domain(_with_bounds(given, start, own), layout))
        own += jax.tree.leaves(domains(bounds))
    else:
        own += [None] * len(jax.tree.leaves(prepared.problem.domain))
    raw = solve_lanes(driver.run, single, prepared.problem, prepared.start.leaves, _inputs, own)
    return prepared.assemble(raw)


def _inputs(problem: Problem, leaves: list[Array]) -> list[Array]:
    others = jax.tree.leaves((problem.state, problem.domain))
    return [*leaves, *problem.objective.function.arguments, *others]


def _map_bound(function: Callable[[str, Any, int], Any], side: str, bound: Any, start: Any) -> Any:
    """`function(name, entry, ndim)` for each entry of a bound, whose variables have that `ndim`."""
    layout, leaves = variables.read(start, flat=False).layout, jax.tree.leaves_with_path(start)
    ranks = {keystr(leaves[i][0]): np.ndim(leaves[i][1]) for i in layout.positions}

    def entry(path: tuple, value: Any) -> Any:
        under = [ndim for key, ndim in ranks.items() if key.startswith(keystr(path))]
        return function(side + keystr(path), value, min(under)) if under else value

    return jax.tree.map_with_path(
        entry, bound, is_leaf=lambda path, _: keystr(path) in ranks, is_leaf_takes_path=True
    )


def _own_bounds(given: Mapping[str, Any], start: Any) -> dict[str, Any]:
    """The entries of `lower` and `upper` that differ from problem to problem, by name."""
    found = {}

    def note(name: str, entry: Any, ndim: int) -> None:
        array = variables.as_arrays(entry, name)
        if eqx.is_array(array) and array.ndim == ndim + 1:
            found[name] = array

    for side in _UNBOUNDED.keys() & given.keys():
        _map_bound(note, side, given[side], start)
    return found


def _with_bounds(given: Mapping[str, Any], start: Any, entries: Mapping[str, Any]) -> dict:
    def entry(name: str, shared: Any, ndim: int) -> Any:
        return entries.get(name, shared)

    sides = _UNBOUNDED.keys() & given.keys() if entries else ()
    return {**given, **{side: _map_bound(entry, side, given[side], start) for side in sides}}


def _name(position: int) -> str:
    return f"args[{position - 1}]" if position else "x0"


def _axes(inputs: tuple, in_axes: Any) -> list[int | None]:
    """The batch axis of each leaf."""
    each = in_axes if isinstance(in_axes, tuple | list) else [in_axes] * len(inputs)
    if len(each) != len(inputs):
        raise ValueError(
            f"`in_axes` has {len(each)} entries, but needs {len(inputs)}: one for x0, and one for "
            "each of `args`."
        )
    axes: list[int | None] = []
    for position, (value, prefix) in enumerate(zip(inputs, each, strict=True)):
        name = _name(position)
        given, structure = flatten(prefix, is_leaf=lambda node: node is None)
        try:
            subtrees = structure.flatten_up_to(value)
        except (ValueError, TypeError):
            raise ValueError(f"`in_axes` for {name}, {prefix!r}, does not fit its tree.") from None
        for axis, subtree in zip(given, subtrees, strict=True):
            if axis is not None and (isinstance(axis, bool) or not isinstance(axis, int)):
                raise TypeError(f"`in_axes` for {name} must be an integer or None, not {axis!r}.")
            for leaf in jax.tree.leaves(subtree):
                # Inside a tree, what is no array is a setting, and is shared.
                if axis is None or not eqx.is_array(leaf) and leaf is not subtree:
                    axes.append(None)
                elif is_data(leaf) and -np.ndim(leaf) <= axis < np.ndim(leaf):
                    axes.append(axis)
                elif hint := pandas_hint(name, leaf):
                    raise TypeError(hint)
                else:
                    raise ValueError(
                        f"`in_axes` maps axis {axis} of {name}, which is a {type(leaf).__name__} "
                        f"of shape {np.shape(leaf)}. Write None there if all problems share it."
                    )
    return axes


def _sizes(tree: tuple, axes: Sequence[int | None]) -> dict[int, str]:
    sizes: dict[int, str] = {}
    for (path, leaf), axis in zip(jax.tree.leaves_with_path(tree), axes, strict=True):
        if axis is not None:
            name = "state" if path[0].idx else _name(path[1].idx) + keystr(path[2:])
            sizes.setdefault(leaf.shape[axis], name)
    return sizes


def _check_sizes(sizes: Mapping[int, str]) -> None:
    if not sizes:
        raise ValueError("`in_axes` maps nothing. Give the batch axis of x0 or of one of `args`.")
    if len(sizes) > 1:
        found = " but ".join(f"{name} has {size}" for size, name in sizes.items())
        raise ValueError(
            f"The batch sizes differ: {found}. In `in_axes`, write None for what is shared."
        )


def _batch_first(array: Any, axis: int) -> Any:
    array = arrays.native(array)
    return namespace(array).moveaxis(array, axis, 0) if axis else array


def _lane(array: Any) -> Any:
    return replicated(array)[0] if array.shape[0] != 0 else jnp.zeros(array.shape[1:], array.dtype)
