"""An eager batch, shared out in pieces among all the cores or devices.

XLA runs a loop on one core. So each worker is a thread, which takes the next piece when it has
finished its last, and a slow piece holds up no other.
"""

import os
import queue
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._solve.schedule import ACCELERATOR_CHUNK
from qnjax._vectors import flatten

CPU_PIECE = 512  # Enough of the smallest problems to outweigh a call from Python.
PIECE_BYTES = 2**26  # Of inputs and results.


def workers() -> list[Any]:
    """The device of each worker."""
    devices = jax.local_devices()
    if devices[0].platform != "cpu":
        return devices
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return [devices[k % len(devices)] for k in range(max(cores or 1, len(devices)))]


def piece_size(count: int, lane_bytes: int, devices: Sequence[Any]) -> int:
    """A power of two, so that a batch of a similar size compiles nothing."""
    cpu = devices[0].platform == "cpu"
    share = count // (4 * len(devices)) if cpu else -(-2 * count // len(devices))
    most = min(share, CPU_PIECE if cpu else ACCELERATOR_CHUNK, PIECE_BYTES // lane_bytes)
    return 1 << max(most.bit_length() - 1, 0)


def share_out(
    function: Any,
    shared: Any,
    own: Sequence[Any],
    lane_bytes: int,
    devices: Sequence[Any],
    finished: Callable[[int], Any],
) -> Any:
    """The jitted `function(shared, own)`, computed in pieces along the first axis of `own`."""
    count = len(own[0])
    size = piece_size(count, lane_bytes, devices)
    if devices[0].platform == "cpu":
        own = [np.asarray(a) for a in own]  # Views, which are quicker to slice.
    starts = range(0, count, size)
    devices = devices[: len(starts)]

    def piece(start: int, device: Any) -> Any:
        lanes = np.minimum(np.arange(start, start + size), count - 1)
        return jax.device_put([a[lanes] for a in own], device)

    # Compiled here, since settings such as `jax.enable_x64` hold only in the caller's thread.
    x64, free = jax.enable_x64.value, queue.SimpleQueue[tuple]()
    ready = {}
    for device in devices:
        if device not in ready:
            placed = jax.device_put(shared, device)
            ready[device] = function.lower(placed, piece(0, device)).compile(), placed, device
        free.put(ready[device])
    shapes, tree = flatten(ready[devices[0]][0].out_info)
    results = [np.empty((count, *a.shape[1:]), a.dtype) for a in shapes]
    lock = threading.Lock()

    def solve(start: int) -> None:
        compiled, placed, device = worker = free.get()
        try:
            with jax.enable_x64(x64):
                parts = jax.tree.leaves(compiled(placed, piece(start, device)))
            for whole, part in zip(results, parts, strict=True):
                whole[start : start + size] = np.asarray(part)[: count - start]
        finally:
            free.put(worker)
        with lock:
            finished(min(size, count - start))

    with ThreadPoolExecutor(len(devices)) as pool:
        list(pool.map(solve, starts))  # On an error or an interrupt, `map` cancels the rest.
    arrays: list[Array] = []
    while results:  # One at a time, so that the results are never held twice.
        arrays.append(jnp.asarray(results.pop(0)))
    return tree.unflatten(arrays)
