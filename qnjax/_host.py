"""Whether Python can read an array's values now."""

from typing import Any

from jax import Array
from jax.core import Tracer

GATHER = "gather them with jax.experimental.multihost_utils.process_allgather."


def is_known(array: Any) -> bool:
    """Whether it is not traced, and lies in this process alone."""
    return not isinstance(array, Tracer) and getattr(array, "is_fully_addressable", True)


def is_spread(array: Any) -> bool:
    """Whether other processes hold a part of it that this one lacks."""
    concrete = isinstance(array, Array) and not isinstance(array, Tracer)
    return concrete and not (array.is_fully_addressable or array.is_fully_replicated)
