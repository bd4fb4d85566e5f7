"""Checks of single arguments, whose errors name them."""

import difflib
import numbers
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from qnjax._inputs.variables import Layout

GIB = 2**30
MAX_BYTES = 4 * GIB

_HINTS = {
    "tol": "Use gtol, ftol or xtol.",
    "bounds": "Use lower and upper, or qnjax.minimize.",
    "max_steps": "Did you mean maxiter?",
}


def check_names(method: str, given: Collection[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            close = difflib.get_close_matches(name, list(known), 1)
            hint = f"Did you mean {close[0]}?" if close else f"It takes {', '.join(known)}."
            raise TypeError(f"{method} has no option `{name}`. {_HINTS.get(name, hint)}")


def choice(name: str, value: Any, allowed: Collection[Any]) -> Any:
    if not isinstance(value, str | bool | np.bool_ | int) or value not in allowed:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, allowed))}; got {value!r}.")
    return value


def count(name: str, value: Any, least: int) -> int:
    """A whole number that must be known while tracing."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be a Python integer, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"`{name}` must be at least {least}; got {value}.")
    return int(value)


def scalar(name: str, value: Any) -> Any:
    """One real number: a Python float if it is known, or else its tracer."""
    array = value if isinstance(value, Array) else np.asarray(value)
    real = jnp.issubdtype(array.dtype, jnp.floating) or jnp.issubdtype(array.dtype, jnp.integer)
    if array.shape != () or not real:
        raise TypeError(f"`{name}` must be one real number, not {value!r}.")
    return value if isinstance(value, Tracer) else float(array)


def gibibytes(count: float) -> str:
    return np.format_float_positional(count / GIB, 3, fractional=False, trim="-") + " GiB"


def check_dense(name: str, layout: Layout, max_bytes: float, cure: str) -> None:
    needed = layout.size**2 * layout.dtype.itemsize
    if needed > max_bytes:
        raise ValueError(
            f"{name} holds a dense matrix, and for {layout.size:,} variables each copy of it takes "
            f"{gibibytes(needed)}, over the limit of {gibibytes(max_bytes)}. {cure}, or raise "
            "`max_bytes`."
        )


def result_bytes(vectors: int, layout: Layout) -> int:
    """The size of one result, whose curvature takes so many vectors."""
    return (vectors + 5) * layout.size * layout.dtype.itemsize


def check_results(count: int, vectors: int, layout: Layout, limit: float) -> None:
    """Refuses so many solves at once if their results would not fit."""
    needed = count * result_bytes(vectors, layout)
    if not jax.export.is_symbolic_dim(count) and needed > limit:
        raise ValueError(
            f"The results of {count:,} problems, with their matrices, take {gibibytes(needed)}, "
            f"over the limit of {gibibytes(limit)}. Solve the batch in parts, use a method that "
            "holds less, such as 'lbfgs', or raise `max_bytes`."
        )
