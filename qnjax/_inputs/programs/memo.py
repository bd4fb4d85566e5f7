"""The last traces of the functions that have a fingerprint."""

import threading
import weakref
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from qnjax._inputs.programs.purity import MOST_BYTES

CAPACITY = 32


@jax.tree_util.register_static
class _Token:
    pass


_token = jax.jit(_Token)


def settings() -> Hashable:
    """An object that is new whenever a change of JAX's settings would have `jit` trace again."""
    return _token.eval_shape()


class _Record(NamedTuple):
    trace: Any
    constants: list[Any]  # One of the user's own arrays is given by its place among `arrays`.
    arrays: list[weakref.ref]


_RECORDS: dict[Hashable, _Record] = {}
_LOCK = threading.Lock()


def recall(key: Hashable, arrays: Sequence[Any]) -> tuple[Any, list[Any]] | None:
    """The trace and its constants."""
    record = _RECORDS.get(key)
    if record is None or any(old() is not a for old, a in zip(record.arrays, arrays, strict=True)):
        return None
    return record.trace, [arrays[c] if type(c) is int else c for c in record.constants]


def remember(key: Hashable, arrays: Sequence[Any], trace: Any, constants: Sequence[Any]) -> None:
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
