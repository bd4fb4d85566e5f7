"""The compiled programs of eager calls."""

from collections.abc import Callable
from typing import Any

import jax


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit`, for a function whose arguments hold one of the user's traced functions."""
    return jax.jit(function)
