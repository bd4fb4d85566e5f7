"""The state of JAX around a call: whether Python can read values now, and what may be promoted."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.core import Tracer
from jax.extend import core

GATHER = "gather them with jax.experimental.multihost_utils.process_allgather."

with jax.ensure_compile_time_eval():
    _UNTRANSFORMED = core.get_opaque_trace_state()


def transformed() -> bool:
    """Whether this is inside any of JAX's transformations."""
    return bool(core.get_opaque_trace_state() != _UNTRANSFORMED)


def staging() -> bool:
    """Whether this is inside `jit` or the like, where even a sum of constants is a tracer."""
    return transformed() and isinstance(lax.add(np.int32(0), np.int32(0)), Tracer)


def is_known(array: Any) -> bool:
    """Whether it is not traced, and lies in this process alone."""
    return not isinstance(array, Tracer) and getattr(array, "is_fully_addressable", True)


def namespace(tree: Any) -> Any:
    """`jax.numpy` if the tree holds one of its arrays, and else NumPy."""
    return jax.numpy if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(tree)) else np


def as_array(value: Any) -> Any:
    return namespace(value).asarray(value)


def is_spread(array: Any) -> bool:
    """Whether other processes hold a part of it that this one lacks."""
    concrete = isinstance(array, Array) and not isinstance(array, Tracer)
    return concrete and not (array.is_fully_addressable or array.is_fully_replicated)


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """For the solver's own code. The user's has been traced by then, under the user's rules."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def pure_callback(function: Callable[..., Any], types: Any, *args: Any, **options: Any) -> Any:
    """`jax.pure_callback`, with NumPy's arrays for the function, that keeps 64 bits in any thread.

    A NumPy call turns on 64-bit types in its own thread alone, and in XLA's threads JAX would round
    a callback's arguments and results. So each such number travels as two words of 32 bits.
    """
    args = jax.tree.map(jax.numpy.asarray, args)
    given, types = jax.eval_shape(lambda *trees: trees, args, types)

    def is_wide(dtype: Any) -> bool:
        return dtype.itemsize == 8 and dtype.kind in "fiu"

    def words(a: Array) -> Array:
        return lax.bitcast_convert_type(a, np.uint32) if is_wide(a.dtype) else a

    def numbers(a: Array, kind: Any) -> Array:
        return lax.bitcast_convert_type(a, kind.dtype) if is_wide(kind.dtype) else a

    def read(a: Array, kind: Any) -> np.ndarray:
        dtype = kind.dtype  # Under `vmap` the shape may have more axes.
        return np.ascontiguousarray(a).view(dtype)[..., 0] if is_wide(dtype) else np.asarray(a)

    def write(kind: Any, a: Any) -> np.ndarray:
        a = np.asarray(a, kind.dtype, order="C")
        return a[..., None].view(np.uint32) if is_wide(kind.dtype) else a

    def on_host(*arrays: Any) -> Any:
        return jax.tree.map(write, types, function(*jax.tree.map(read, arrays, given)))

    packed = jax.eval_shape(lambda tree: jax.tree.map(words, tree), types)
    found = jax.pure_callback(on_host, packed, *jax.tree.map(words, args), **options)
    return jax.tree.map(numbers, found, types)
