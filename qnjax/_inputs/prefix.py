"""From an option that is a prefix of the start's tree to its entry for each variable leaf."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qnjax._host import as_array
from qnjax._inputs.data.arrays import complete
from qnjax._inputs.variables import Layout


class Entry(NamedTuple):
    """What an option says of one part of the vector. A complex leaf has two."""

    value: Any
    where: str  # The leaf, as the user would write it.
    shape: tuple[int, ...]
    dtype: np.dtype


def entries(option: Any, name: str, none: str, layout: Layout, atoms: Any = ()) -> list[Entry]:
    """`none` says what `None` stands for. An instance of `atoms` is an entry, and not a tree."""
    skeleton = layout.treedef.unflatten(range(layout.treedef.num_leaves))
    paths = [path for path, _ in jax.tree.leaves_with_path(skeleton)]

    plain = jax.tree_util.keystr  # As text, the paths in a list and in a tuple are the same.

    def is_entry(path: tuple, node: Any) -> bool:
        return node is None or isinstance(node, atoms) or plain(path) in ends

    ends = set(map(plain, paths))
    given = {
        plain(path): leaf
        for path, leaf in jax.tree.leaves_with_path(option, is_entry, is_leaf_takes_path=True)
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
            raise ValueError(f"`{name}` has no entry for {where}. Write None for {none}.")
        if dtype.kind == "c" and given[keys[0]] is not None:
            raise ValueError(f"{where} is complex, so `{name}` must be None for it.")
        found += (2 if dtype.kind == "c" else 1) * [Entry(given[keys[0]], where, shape, dtype)]
    return found


def _array(value: Any, default: float, name: str) -> Any:
    if isinstance(value, list | tuple):
        return as_array([_array(item, default, name) for item in value])
    return complete(default if value is None else value, name)


def numbers(option: Any, name: str, none: str, default: float, layout: Layout) -> list[Any]:
    """For each part of the vector, an array that broadcasts against it. `None` gives `default`."""
    found = []
    for leaf, where, shape, dtype in entries(option, name, none, layout):
        try:
            leaf = _array(leaf, default, name)
            if not jnp.isrealobj(leaf) or not jnp.issubdtype(leaf.dtype, jnp.number):
                raise TypeError
        except (TypeError, ValueError):
            raise TypeError(f"`{name}` for {where} must be real numbers, not {leaf!r}.") from None
        if leaf.ndim > len(shape) or any(
            a not in (1, b) for a, b in zip(leaf.shape[::-1], shape[::-1], strict=False)
        ):
            raise ValueError(f"`{name}` has shape {leaf.shape}, but {where} has shape {shape}.")
        with np.errstate(over="ignore"):  # Rounded as the leaf is, so that it can equal its bound.
            found.append(leaf.astype(np.finfo(dtype).dtype).astype(layout.dtype))
    return found
