"""The pattern of an objective's Jacobian: the user's, or the one that its trace shows."""

import functools
import hashlib
import threading
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax import Array

from qnjax._host import is_known
from qnjax._objectives.base import Objective
from qnjax._vectors import flatten

if TYPE_CHECKING:  # SciPy's sparse modules take a third of a second to import.
    from qnjax._linear.sparse.structure import Structure

KEPT = 4  # Patterns, so that a repeated eager call does not look for its own again.


class _Found(NamedTuple):
    key: Any
    read: Sequence[int]  # The leaves of the objective on which the pattern depends.
    digest: bytes
    structure: "Structure | None"


_FOUND: list[_Found] = []
_LOCK = threading.Lock()


def _digest(leaves: Sequence[Any], read: Sequence[int]) -> bytes:
    arrays = (np.asarray(leaves[k]).tobytes() if is_known(leaves[k]) else b"?" for k in read)
    return hashlib.blake2b(b"".join(arrays)).digest()


def is_sharded(tree: Any) -> bool:
    arrays = (a for a in jax.tree.leaves(tree) if isinstance(a, Array))
    return any(
        a.sharding.num_devices > 1 if is_known(a) else jax.typeof(a).sharding.mesh.size > 1
        for a in arrays
    )


def can_factor(objective: Objective, x: Sequence[Any]) -> bool:
    """Whether nothing is sharded. A factor would gather it."""
    return jax.sharding.get_abstract_mesh().empty and not is_sharded((objective, x))


def _blocks(pattern: Any, blocks: tuple[tuple[int, int], ...]) -> Any:
    """The pattern in which a row that has one variable of a block has them all."""
    from scipy import sparse

    parts = [sparse.kron(sparse.eye_array(count), np.ones((size, size))) for count, size in blocks]
    return pattern @ sparse.block_diag(parts, "csr", bool)


def find(
    product: Callable[[Any, Array, Array], Array],
    objective: Objective,
    blocks: tuple[tuple[int, int], ...] = (),
) -> "Structure | None":
    """That of `product(objective, x, v)`, which is Jv, or `None` if it is dense or does not show.

    `blocks` has the number and the size of the manifolds' points in each part of x.
    """
    from qnjax._linear.sparse import patterns
    from qnjax._linear.sparse.structure import Structure

    (leaves, tree), layout = flatten(objective), objective.layout
    key = product, blocks, [np.shape(a) for a in leaves], tree
    with _LOCK:
        for found in _FOUND:
            if found.key == key and found.digest == _digest(leaves, found.read):
                return found.structure
    read: list[int] = []

    def value(k: int) -> Any:
        read.append(k)
        if not is_known(leaves[k]):
            return patterns.unknown()
        return np.asarray(leaves[k], jax.typeof(leaves[k]).dtype)

    x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    closed = jax.make_jaxpr(lambda leaves, *xv: product(tree.unflatten(leaves), *xv))(leaves, x, x)
    data = [functools.partial(value, k) for k in range(len(leaves))]
    structure = None
    if (pattern := patterns.find(closed, [*data, patterns.unknown], layout.size)) is not None:
        structure = Structure.of(_blocks(pattern, blocks) if blocks else pattern)
    read = sorted(set(read))
    with _LOCK:
        _FOUND[:] = [*_FOUND, _Found(key, read, _digest(leaves, read), structure)][-KEPT:]
    return structure


def read(
    given: Any,
    shape: tuple[int, int],
    blocks: tuple[tuple[int, int], ...] = (),
    every_row: bool = False,
    diagonal: bool = False,
) -> Any:
    """The `Structure` of SciPy's `jac_sparsity`.

    Differences need colours for `every_row`. The residuals of a map have the `diagonal` as well.
    """
    from scipy import sparse

    from qnjax._linear.sparse.structure import Structure

    if not is_known(given):
        raise TypeError("`jac_sparsity` cannot be traced: it sets the sizes of arrays.")
    given = given if sparse.issparse(given) else np.atleast_2d(np.asarray(given))
    if given.shape != shape:
        raise ValueError(
            f"`jac_sparsity` must have a row for each residual and a column for each variable, "
            f"shape {shape}, not {given.shape}."
        )
    pattern = sparse.csr_array(given != 0) + diagonal * sparse.eye_array(*shape)
    return Structure.of(_blocks(pattern, blocks) if blocks else pattern, shape[1], every_row)
