"""Whether Python can read an array's values now."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.core import Tracer
from jax.extend import core

GATHER = "gather them with jax.experimental.multihost_utils.process_allgather."

with jax.ensure_compile_time_eval():
    _UNTRANSFORMED = core.get_opaque_trace_state()


def staging() -> bool:
    """Whether this is inside `jit` or the like, where even a sum of constants is a tracer."""
    if core.get_opaque_trace_state() == _UNTRANSFORMED:  # Much the quicker test.
        return False
    return isinstance(jax.lax.add(np.int32(0), np.int32(0)), Tracer)


def is_known(array: Any) -> bool:
    """Whether it is not traced, and lies in this process alone."""
    return not isinstance(array, Tracer) and getattr(array, "is_fully_addressable", True)


def is_spread(array: Any) -> bool:
    """Whether other processes hold a part of it that this one lacks."""
    concrete = isinstance(array, Array) and not isinstance(array, Tracer)
    return concrete and not (array.is_fully_addressable or array.is_fully_replicated)
