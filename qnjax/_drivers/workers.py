"""An eager batch, shared out in pieces among all the cores or devices.

XLA runs a loop on one core. So each worker is a thread, which takes the next piece when it has
finished its last, and a slow piece holds up no other.
"""

import contextlib
import os
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax import _platforms as platforms
from qnjax._inputs.cache import Bound

# JAX's settings that are also contexts. As contexts, they hold only in the caller's thread.
_SETTINGS = [s for s in vars(jax).values() if type(s) is type(jax.enable_x64)]


def workers() -> list[Any]:
    """The device of each worker."""
    devices = platforms.present_devices()
    if not platforms.is_cpu(devices[0]):
        return devices
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return [devices[k % len(devices)] for k in range(max(cores or 1, len(devices)))]


@contextlib.contextmanager
def _configured(values: Sequence[Any]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for setting, value in zip(_SETTINGS, values, strict=True):
            if setting.value != value:
                stack.enter_context(setting(value))
        yield


def share_out(
    function: Bound,
    own: Sequence[Any],
    size: int,
    devices: Sequence[Any],
    finished: Callable[[int], Any],
) -> Any:
    """`function(own)`, computed in pieces along the first axis of `own`."""
    count, on_host, several = len(own[0]), platforms.is_cpu(devices[0]), len(set(devices)) > 1
    if on_host:
        own = [a if _is_key(a) else np.asarray(a) for a in own]  # Views are quicker to slice.
    free, lock = queue.SimpleQueue[tuple](), threading.Lock()
    shared = jax.device_put(function.leaves)  # Or each piece would send the shared data again.
    for device in devices:
        free.put((jax.device_put(shared, device) if several else shared, device))
    settings = [setting.value for setting in _SETTINGS]

    def piece(start: int, device: Any) -> list:
        padded = np.minimum(np.arange(start, start + size), count - 1)
        lanes = slice(start, start + size) if start + size <= count else padded
        rows = [a[lanes] for a in own]
        return jax.device_put(rows, device) if several else rows

    def solve(start: int) -> Any:
        placed, device = worker = free.get()
        with _configured(settings):
            try:
                solved = jax.block_until_ready(program(placed, piece(start, device)))
            finally:
                free.put(worker)
        with lock:
            finished(min(size, count - start))
        return solved

    def joined(*parts: Array) -> Any:
        if on_host and not _is_key(parts[0]):  # JAX would compile for each number of parts.
            return np.concatenate(parts)[:count]
        return jnp.concatenate(jax.device_put(parts, devices[0] if several else None))[:count]

    program = function.begin(piece(0, devices[0])).result()
    pool = ThreadPoolExecutor(len(devices))
    try:
        return jax.device_put(jax.tree.map(joined, *pool.map(solve, range(0, count, size))))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # Ctrl-C waits for no piece.


def _is_key(array: Any) -> bool:
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
