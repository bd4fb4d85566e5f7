"""The last traces of the functions that have a fingerprint."""

import contextlib
import threading
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from qnjax._host import staging
from qnjax._inputs.programs.purity import MOST_BYTES, Fingerprints, Unknown

CAPACITY = 32


@jax.tree_util.register_static
class _Token:
    pass


_token = jax.jit(_Token)


def _settings() -> Hashable:
    """An object that is new whenever a change of JAX's settings would have `jit` trace again."""
    return _token.eval_shape()


class _Record(NamedTuple):
    trace: Any
    constants: list[Any]  # One of the user's own arrays is given by its place among `arrays`.
    arrays: list[weakref.ref]


_RECORDS: dict[Hashable, _Record] = {}
_LOCK = threading.Lock()


def recalled(
    trace: Callable[[], tuple[Any, list[Any]]],
    *,
    kind: Hashable,
    values: tuple,
    trees: Sequence[Any],
    traced: Sequence[Any],
) -> tuple[Any, list[Any]]:
    """`trace()`, which gives a trace and its constants, or an earlier one that must be the same.

    It may depend only on its `kind`, the `values`, the `trees` and the types of what is `traced`.
    """
    prints, key = Fingerprints(), None
    # Tracing will say what is wrong with an argument that has no type.
    with contextlib.suppress(Unknown, TypeError):
        if not staging():
            inputs = tuple(map(prints.of_tree, trees)), tuple(map(jax.typeof, traced))
            key = kind, prints.of(values), inputs, _settings()
    if key is None:
        return trace()
    if not (found := _recall(key, prints.arrays)):
        _remember(key, prints.arrays, *(found := trace()))
    return found


def _recall(key: Hashable, arrays: Sequence[Any]) -> tuple[Any, list[Any]] | None:
    """The trace and its constants."""
    record = _RECORDS.get(key)
    if record is None or any(old() is not a for old, a in zip(record.arrays, arrays, strict=True)):
        return None
    return record.trace, [arrays[c] if type(c) is int else c for c in record.constants]


def _remember(key: Hashable, arrays: Sequence[Any], trace: Any, constants: Sequence[Any]) -> None:
    """Keeps none of the user's arrays alive, nor much of anything else."""
    places = {id(array): place for place, array in enumerate(arrays) if isinstance(array, Array)}
    others = [c for c in constants if id(c) not in places]
    if any(jax.typeof(c).weak_type for c in others):  # A copy would have another type.
        return
    if sum(c.size * c.dtype.itemsize for c in others) > 2 * MOST_BYTES:
        return
    kept = [places.get(id(c), c if isinstance(c, Array) else np.array(c)) for c in constants]
    with _LOCK:
        _RECORDS[key] = _Record(trace, kept, [weakref.ref(array) for array in arrays])
        if len(_RECORDS) > CAPACITY:
            del _RECORDS[next(iter(_RECORDS))]
