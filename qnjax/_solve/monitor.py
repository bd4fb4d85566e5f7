"""Calls to the host from inside the loop: the user's callback, and the progress bar."""

import dataclasses
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qnjax._solve.objective import Point
from qnjax._solve.variables import Layout
from qnjax._vectors import Scalar

REFRESH = 0.1  # Seconds between two updates of a bar.


@dataclasses.dataclass(frozen=True)
class Iterate:
    """What a callback is told after a step. Its arrays are NumPy's.

    Attributes:
        x: The new point, shaped like `x0`.
        fun: Its value.
        jac: Its gradient.
        grad_norm: The largest entry of the (projected) gradient.
        nit: Steps so far.
        nfev: Evaluations so far.
    """

    x: Any
    fun: float
    jac: Any
    grad_norm: float
    nit: int
    nfev: int


class Callback:
    """Equal for the same function, so that a second solve with it compiles nothing."""

    def __init__(self, function: Callable[[Iterate], Any], rest: Sequence[Any]) -> None:
        self.function = function
        self.rest = [None if isinstance(leaf, jax.core.Tracer) else leaf for leaf in rest]

    def __hash__(self) -> int:
        return len(self.rest)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Callback)
            and self.function == other.function
            and list(map(id, self.rest)) == list(map(id, other.rest))
        )

    def __call__(
        self, layout: Layout, due: Array, point: Point, norm: Scalar, nit: Array, nfev: Array
    ) -> Array:
        """Whether to stop."""

        def host(*values: Any) -> np.bool_:
            due, x, jac, fun, norm, nit, nfev = jax.tree.map(np.array, values)
            if not due:  # Under vmap every lane comes here on every trip.
                return np.False_
            x, jac = layout.tree(x, self.rest), layout.tree(jac)
            try:
                answer = self.function(
                    Iterate(x, float(fun), jac, float(norm), int(nit), int(nfev))
                )
            except StopIteration:
                return np.True_
            # Only a boolean counts: many a callback happens to return what it last computed.
            return np.bool_(
                getattr(answer, "dtype", type(answer)) == np.bool_
                and np.all(answer)
                or answer is True
            )

        def call() -> Array:
            x, jac = layout.unpack(point.x), layout.unpack(point.jac, gradient=True)
            values = (due, x, jac, point.fun, norm, nit, nfev)
            shape = jax.ShapeDtypeStruct((), bool)
            return jax.pure_callback(host, shape, *values, vmap_method="sequential")

        return lax.cond(due, call, lambda: jnp.zeros((), bool))


def new_bar(**settings: Any) -> Any:
    """A tqdm bar that suits a terminal or a notebook."""
    import warnings

    with warnings.catch_warnings():  # Without ipywidgets it warns, and draws a good text bar.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm
    return tqdm(**settings)


class Progress:
    """A bar that the loop calls only now and then: each call says how many trips to the next."""

    def __init__(self, method: str, total: int | None) -> None:
        self.method, self.total = method, total
        self._bar: Any = None
        self._time, self._gap = 0.0, 1

    def __hash__(self) -> int:
        return hash((self.method, self.total))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Progress) and hash(self) == hash(other)

    def _draw(self, first: Any, last: Any, nit: Any, fun: Any, norm: Any) -> np.int32:
        now = time.perf_counter()
        if first or self._bar is None:
            self._bar, self._gap = new_bar(desc=self.method, total=self.total, unit="step"), 1
        else:
            pace = REFRESH / max(now - self._time, 1e-6)
            self._gap = int(np.clip(self._gap * min(pace, 8), 1, 1e6))
        self._time = now
        self._bar.set_postfix_str(f"f={float(fun):.8g}, |g|={float(norm):.2e}", refresh=False)
        self._bar.update(int(nit) - self._bar.n)
        if last:
            self._bar.close()
            self._bar = None
        return np.int32(self._gap)

    def tick(self, wait: Array, live: Array, first: Array, *shown: Array) -> Array:
        """The trips to wait after this one. A batch shares one bar, which shows its worst lane."""

        def tick(wait: Array, live: Array, first: Array, *shown: Array) -> Array:
            def draw() -> Array:
                shape = jax.ShapeDtypeStruct((), jnp.int32)
                return jax.pure_callback(self._draw, shape, first, False, *shown)

            return lax.cond(live & (wait <= 1), draw, lambda: wait - 1)

        return _once_for_a_batch(tick)(wait, live, first, *shown)

    def close(self, *shown: Array) -> None:
        def close(*shown: Array) -> Array:
            jax.debug.callback(self._close, *shown)
            return shown[0]

        _once_for_a_batch(close)(*shown)

    def _close(self, *shown: Any) -> None:
        self._draw(False, True, *shown)


def _once_for_a_batch(function: Callable[..., Array]) -> Callable[..., Array]:
    once = jax.custom_batching.custom_vmap(function)

    @once.def_vmap
    def _(size: int, batched: Sequence[bool], *values: Array) -> tuple[Array, bool]:
        def worst(value: Array) -> Array:
            return jnp.nanmax(value, axis=0).astype(value.dtype)

        return once(*(worst(a) if b else a for a, b in zip(values, batched, strict=True))), False

    return once
