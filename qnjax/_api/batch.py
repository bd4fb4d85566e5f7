"""Many independent problems in one call."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax import _driver
from qnjax._api.methods import METHODS, choose
from qnjax._api.prepare import prepare
from qnjax._hardware.lanes import solve_lanes
from qnjax._inputs import variables
from qnjax._inputs.checks import choice
from qnjax._inputs.tracing import as_arguments, is_data
from qnjax._loop.problem import Problem
from qnjax._reports.result import Result
from qnjax._reports.state import State
from qnjax._vectors import flatten


def minimize_batch(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    in_axes: Any = 0,
    method: str = "bfgs",
    **options: Any,
) -> Result:
    """Solves a batch of problems, as `jax.vmap` of a solver would, in bounded working memory.

    Called eagerly, it uses every core or device. Under `jit` or `grad` it works through the batch
    in chunks, wherever JAX runs that computation.

    Args:
        fun: The objective of one problem, `fun(x, *args)`.
        x0: The starts, or one start for all.
        args: Further arguments of `fun`. Anything but a tuple is one argument.
        in_axes: As for `jax.vmap`, over `(x0, *args)`: the batch axis of each, or `None` where all
            problems share it. One integer applies to all of them.
        method: The name of a solver, such as `"lbfgs"`.
        **options: That solver's options, which all problems share. `state` may be that of an
            earlier batch, and `progress` counts finished problems.

    Returns:
        A `Result` whose arrays have the batch as their first axis, in the order of the input.

    >>> import jax.numpy as jnp, qnjax
    >>> misfit = lambda mean, data: jnp.sum((data - mean) ** 2)
    >>> data = jnp.array([[1.0, 3.0], [4.0, 6.0], [7.0, 11.0]])
    >>> print(qnjax.minimize_batch(misfit, 0.0, args=(data,), in_axes=(None, 0)).x)
    [2. 5. 9.]
    """
    name = choice("method", method.lower() if isinstance(method, str) else method, METHODS)
    parts, given = choose(name, options)
    inputs = (variables.as_arrays(x0, "x0"), *as_arguments(args))
    state = given.get("state")
    resumed = isinstance(state, State) and np.ndim(state.fun) > 0
    leaves, tree = flatten((inputs, state))
    axes = _axes(inputs, in_axes) + [0 if resumed else None] * len(jax.tree.leaves(state))
    _check_sizes((inputs, state), axes)
    leaves = [a if k is None else _batch_first(a, k) for a, k in zip(leaves, axes, strict=True)]

    # The problem is checked and traced on one lane, whose arrays the batch's then replace.
    one = [a if k is None else _lane(a) for a, k in zip(leaves, axes, strict=True)]
    (start, *arguments), state = tree.unflatten(one)
    given = given if state is None else given | {"state": state}
    prepared = prepare(parts, fun, start, tuple(arguments), given)
    variable, first = prepared.start.layout.positions, len(prepared.start.rest)
    if any(k is not None and i not in variable for i, k in enumerate(axes[:first])):
        raise ValueError("`in_axes` maps an array of x0 that is not a variable. Move it to `args`.")

    places = [*variable, *(i for i in range(first, len(one)) if is_data(one[i]))]
    own = [None if axes[i] is None else leaves[i] for i in places]
    raw = solve_lanes(_driver.run, prepared.problem, prepared.start.leaves, _inputs, own)
    return prepared.assemble(raw)


def _inputs(problem: Problem, leaves: list[Array]) -> list[Array]:
    return [*leaves, *problem.objective.function.arguments, *jax.tree.leaves(problem.state)]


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
                else:
                    raise ValueError(
                        f"`in_axes` maps axis {axis} of {name}, which is a {type(leaf).__name__} "
                        f"of shape {np.shape(leaf)}. Write None there if all problems share it."
                    )
    return axes


def _check_sizes(tree: tuple, axes: Sequence[int | None]) -> None:
    sizes: dict[int, str] = {}
    for (path, leaf), axis in zip(jax.tree.leaves_with_path(tree), axes, strict=True):
        if axis is not None:
            name = "state" if path[0].idx else _name(path[1].idx) + jax.tree_util.keystr(path[2:])
            sizes.setdefault(leaf.shape[axis], name)
    if not sizes:
        raise ValueError("`in_axes` maps nothing. Give the batch axis of x0 or of one of `args`.")
    if len(sizes) > 1:
        found = " but ".join(f"{name} has {size}" for size, name in sizes.items())
        raise ValueError(
            f"The batch sizes differ: {found}. In `in_axes`, write None for what is shared."
        )


def _batch_first(array: Any, axis: int) -> Any:
    array = variables.native(array)
    return (jnp if isinstance(array, Array) else np).moveaxis(array, axis, 0) if axis else array


def _lane(array: Any) -> Any:
    return array[0] if len(array) else np.zeros(array.shape[1:], array.dtype)
