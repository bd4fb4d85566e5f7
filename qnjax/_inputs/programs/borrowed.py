"""NumPy arrays that a traced function closes over.

JAX converts such an array once, and hands out that conversion for as long as anything holds it,
even after 64-bit types have been turned on or off. A NumPy call that left one behind, in our caches
or in that of a function which the user has jitted, would break the user's next use of the array.
"""

import gc
import sys
import weakref
from typing import Any

import jax
import numpy as np

from qnjax._inputs.programs.rewriting import rewritten

_JITTED: Any = type(jax.jit(abs))


class Borrowed:
    """The conversions that the traces of one call have held.

    Attributes:
        holders: The names of the jitted functions that close over any.
    """

    def __init__(self) -> None:
        self._arrays: list[weakref.ref] = []
        self.holders: set[str] = set()

    def _constant(self, value: Any) -> Any:
        if not isinstance(value, np.ndarray) or type(value) is np.ndarray or not value.ndim:
            return value
        # One that was rounded is a copy. Any other is a view, and so refers to its array once.
        if value.dtype.itemsize != 4 and sys.getrefcount(value.base) <= 2:
            return value
        self._arrays.append(weakref.ref(value))
        whole = getattr(value.base, "__array_interface__", None) == value.__array_interface__
        return value.base.view() if whole else np.array(value)  # type: ignore[union-attr]

    def _equation(self, old: Any, new: Any) -> Any:
        if new is not old:
            self.holders.add(old.params.get("name", ""))
        return new

    def without(self, closed: Any) -> Any:
        """The jaxpr with plain arrays for the conversions."""
        return rewritten(closed, self._equation, self._constant)

    def release(self) -> None:
        """Frees the conversions, from as few of JAX's caches as will do."""
        for function in gc.get_referrers(_JITTED) if self.holders else ():
            if type(function) is _JITTED and getattr(function, "__name__", None) in self.holders:
                function.clear_cache()
        for free in (gc.collect, jax.clear_caches, gc.collect):
            # One of 32 bits was there before the call, and suits the caller.
            if any(getattr(array(), "itemsize", 0) > 4 for array in self._arrays):
                free()
