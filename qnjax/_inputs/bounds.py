"""From the user's `lower` and `upper` to a box."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from qnjax._domains.base import Domain
from qnjax._domains.box import Box
from qnjax._inputs.variables import Layout, native


def _array(bound: Any, unbounded: float) -> Any:
    if isinstance(bound, list | tuple):
        items = [_array(item, unbounded) for item in bound]
        return (jnp if any(isinstance(item, Tracer) for item in items) else np).asarray(items)
    if isinstance(bound, Array):
        return bound
    return native(np.asarray(unbounded if bound is None else bound))


def _per_leaf(bound: Any, name: str, unbounded: float, layout: Layout) -> list[Any]:
    """One array for each variable leaf, from a prefix of the start's tree."""
    skeleton = layout.treedef.unflatten(range(layout.treedef.num_leaves))
    paths = [path for path, _ in jax.tree.leaves_with_path(skeleton)]

    def plain(path: tuple) -> str:  # Lists and tuples stand for each other.
        return jax.tree_util.keystr(path)

    ends = set(map(plain, paths))
    given = {
        plain(path): leaf
        for path, leaf in jax.tree.leaves_with_path(
            bound, lambda path, node: node is None or plain(path) in ends, is_leaf_takes_path=True
        )
    }
    known = {plain(path[:depth]) for path in paths for depth in range(len(path) + 1)}
    for key, leaf in given.items():
        if key not in known and leaf is not None:
            raise ValueError(f"`{name}` has an entry {name}{key} that x0 lacks.")

    found = []
    for position, shape, dtype in zip(layout.positions, layout.shapes, layout.dtypes, strict=True):
        path = paths[position]
        where = f"x0{plain(path)}"
        keys = [key for depth in range(len(path) + 1) if (key := plain(path[:depth])) in given]
        if not keys:
            raise ValueError(f"`{name}` has no entry for {where}. Write None for no bound.")
        leaf = given[keys[0]]
        if dtype.kind == "c":
            if leaf is not None:
                raise ValueError(f"{where} is complex, so `{name}` must be None for it.")
            found += 2 * [np.asarray(unbounded, layout.dtype)]
            continue
        try:
            leaf = _array(leaf, unbounded)
            if not jnp.isrealobj(leaf) or not jnp.issubdtype(leaf.dtype, jnp.number):
                raise TypeError
        except (TypeError, ValueError):
            raise TypeError(f"`{name}` for {where} must be real numbers, not {leaf!r}.") from None
        if leaf.ndim > len(shape) or any(
            a not in (1, b) for a, b in zip(leaf.shape[::-1], shape[::-1], strict=False)
        ):
            raise ValueError(f"`{name}` has shape {leaf.shape}, but {where} has shape {shape}.")
        with np.errstate(over="ignore"):  # Rounded as the leaf is, so that it can equal its bound.
            found.append(leaf.astype(dtype).astype(layout.dtype))
    return found


def read(given: Mapping[str, Any], layout: Layout) -> Domain:
    """A box with one array for each part of the vector, not yet broadcast; or all of space."""
    lower, upper = given.get("lower"), given.get("upper")
    if lower is None and upper is None:
        return Domain()
    lows, highs = (
        _per_leaf(lower, "lower", -np.inf, layout),
        _per_leaf(upper, "upper", np.inf, layout),
    )
    for low, high in zip(lows, highs, strict=True):
        if not (_readable(low) and _readable(high)):
            continue
        low, high = np.broadcast_arrays(low, high)
        bad = ~((low <= high) & (low < np.inf) & (high > -np.inf))
        if bad.any():
            raise ValueError(
                f"No number lies between lower={low[bad][0]} and upper={high[bad][0]}. Each of "
                "`lower` must be at most its `upper`, and neither NaN. Use None for no bound."
            )
    return Box(tuple(lows), tuple(highs))


def _readable(array: Any) -> bool:
    return not isinstance(array, Tracer) and getattr(array, "is_fully_addressable", True)
