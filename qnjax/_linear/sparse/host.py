"""Solves with a sparse factor that stays on the host.

Each solve names its matrix by its entries, so the call is pure, and the factor is only a cache.
SuperLU frees a factor only on the thread that made it, while XLA calls back on any of its own. So
one thread makes, uses and drops them all.
"""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse import linalg

from qnjax._host import pure_callback

Solve = Callable[[np.ndarray], np.ndarray]

# Several factors are kept, so that solves in several threads do not undo each other's. All but the
# newest must have come from this few bytes of entries.
KEPT, SMALL = 3, 2**20


class _Factor(NamedTuple):
    make: Callable[..., Solve]
    arrays: list[np.ndarray]
    lanes: list[Solve]


_THREAD = ThreadPoolExecutor(1, "qnjax-factors")
_FACTORS: list[_Factor] = []


def without_pivots(A: sparse.csr_array) -> linalg.SuperLU:
    """The factor of a symmetric matrix, in the order that it has."""
    # Narrow panels suit the small supernodes of such factors, and halve the time.
    return linalg.splu(A.T, "NATURAL", 0, 1, 2, {"SymmetricMode": True, "Equil": False})


def _factor(make: Callable[..., Solve], arrays: list[np.ndarray], batch: tuple) -> list[Solve]:
    same = (f for f in _FACTORS if f.make == make and all(map(np.array_equal, f.arrays, arrays)))
    if found := next(same, None):
        return found.lanes
    # The others are freed first, so that the new factor can take their memory.
    _FACTORS[:] = [f for f in _FACTORS if sum(a.nbytes for a in f.arrays) <= SMALL][1 - KEPT :]
    lanes = [make(*(a[lane] for a in arrays)) for lane in np.ndindex(batch)]
    _FACTORS.append(_Factor(make, [a.copy() for a in arrays], lanes))
    return lanes


def _solve(make: Callable[..., Solve], b: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        lanes = _factor(make, list(arrays), b.shape[:-1])
        rows = b.reshape(len(lanes), -1).astype(float)
        return np.reshape([solve(row) for solve, row in zip(lanes, rows, strict=True)], b.shape)


def _on_thread(*arguments: Any) -> np.ndarray:
    return _THREAD.submit(_solve, *arguments).result()


def solve(make: Callable[..., Solve], b: Array, *arrays: Array) -> Array:
    """`make(*arrays)(b)`, in float64. The arrays must be finite."""
    function = functools.partial(_on_thread, make)
    return pure_callback(function, b, b, *arrays, vmap_method="broadcast_all")
