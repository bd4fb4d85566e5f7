"""Many independent problems in one call."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from qnjax._methods import METHODS, choose
from qnjax._solve import driver, monitor, variables, workers
from qnjax._solve.objective import as_arguments, is_data
from qnjax._solve.options import choice
from qnjax._solve.problem import Problem, check_history, prepare
from qnjax._solve.result import Result
from qnjax._solve.state import State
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
    count = _count((inputs, state), axes)
    leaves = [a if k is None else _batch_first(a, k) for a, k in zip(leaves, axes, strict=True)]

    # The problem is checked and traced on one lane, whose arrays the batch's then replace.
    one = [a if k is None else _lane(a) for a, k in zip(leaves, axes, strict=True)]
    (start, *arguments), state = tree.unflatten(one)
    given = given if state is None else given | {"state": state}
    prepared = prepare(parts, fun, start, tuple(arguments), given)
    problem, layout, first = prepared.problem, prepared.problem.layout, len(prepared.rest)
    if any(k is not None and i not in layout.positions for i, k in enumerate(axes[:first])):
        raise ValueError("`in_axes` maps an array of x0 that is not a variable. Move it to `args`.")
    if problem.plan.recorder:
        check_history(count * problem.plan.recorder.bytes(layout), given["max_bytes"])

    places = [*layout.positions, *(i for i in range(first, len(one)) if is_data(one[i]))]
    mapped = tuple(j for j, i in enumerate(places) if axes[i] is not None)
    own, shared = [leaves[places[j]] for j in mapped], (problem, prepared.leaves)
    if count and not any(isinstance(a, Tracer) for a in jax.tree.leaves((shared, own, _probe()))):
        raw = _eagerly(problem, prepared.leaves, mapped, own)
    else:
        raw = _solver(mapped)((_replanned(problem, chunked=True), prepared.leaves), own)
    return driver.assemble(prepared, raw)


def _probe() -> Array:
    """A tracer inside `jit`, even where no input is one."""
    return jax.lax.add(np.int32(0), np.int32(0))


def _replanned(problem: Problem, **changes: Any) -> Problem:
    return dataclasses.replace(problem, plan=dataclasses.replace(problem.plan, **changes))


@functools.cache
def _solver(mapped: tuple[int, ...]) -> Any:
    """A batched solve. `mapped` counts through the variables, the data in `args`, and the state."""

    def inputs(shared: tuple[Problem, list[Array]]) -> list[Array]:
        problem, leaves = shared
        return [*leaves, *problem.objective.arguments, *jax.tree.leaves(problem.state)]

    def lane(shared: tuple[Problem, list[Array]], own: Sequence[Array]) -> Result:
        old = inputs(shared)
        new = [a.astype(old[j].dtype) for a, j in zip(own, mapped, strict=True)]
        return driver.run(*eqx.tree_at(lambda s: [inputs(s)[j] for j in mapped], shared, new))

    return jax.jit(jax.vmap(lane, (None, 0)))


def _eagerly(problem: Problem, leaves: list[Array], mapped: tuple[int, ...], own: list) -> Result:
    plan, layout, devices = problem.plan, problem.layout, workers.workers()
    columns = layout.size if layout.flat else 2 * getattr(problem.model, "memory", 0)
    lane_bytes = sum(a.nbytes // len(a) for a in own)
    lane_bytes += (columns + 5) * layout.size * layout.dtype.itemsize
    lane_bytes += plan.recorder.bytes(layout) if plan.recorder else 0
    with contextlib.ExitStack() as stack:
        finished: Callable[[int], Any] = int
        if plan.progress:
            bar = monitor.new_bar(desc=plan.method, total=len(own[0]), unit="problem")
            finished = stack.enter_context(bar).update
        shared = _replanned(problem, one_device=True, progress=None), leaves
        devices = devices[:1] if plan.callback else devices  # It need not be safe in threads.
        return workers.share_out(_solver(mapped), shared, own, lane_bytes, devices, finished)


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


def _count(tree: tuple, axes: Sequence[int | None]) -> int:
    """The size of the batch."""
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
    return next(iter(sizes))


def _batch_first(array: Any, axis: int) -> Any:
    array = variables.native(array)
    return (jnp if isinstance(array, Array) else np).moveaxis(array, axis, 0) if axis else array


def _lane(array: Any) -> Any:
    return array[0] if len(array) else np.zeros(array.shape[1:], array.dtype)
