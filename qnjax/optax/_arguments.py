"""Checks of the arguments that the optimizers share."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.core import Tracer

from qnjax._inputs import checks
from qnjax.optax._parameters import Parameters


def check_range(name: str, value: Any, below: float = float("inf")) -> None:
    """A traced value passes, so that `vmap` and `optax.inject_hyperparams` can set it."""
    value = checks.scalar(name, value)
    if not isinstance(value, Tracer) and not 0 <= value < below:
        raise ValueError(f"`{name}` must be at least 0 and below {below:g}; got {value:g}.")


def check_rate(learning_rate: Any) -> None:
    if not callable(learning_rate):
        check_range("learning_rate", learning_rate)


def rate_at(learning_rate: Any, count: Array, params: Parameters) -> Array:
    # optax's own schedule wrapper would add a second `count`, which `optax.tree.get` refuses.
    rate = learning_rate(count) if callable(learning_rate) else learning_rate
    return jnp.asarray(rate, params.layout.dtype)


def trainable(params: Parameters) -> Parameters:
    if not params.layout.size:
        raise ValueError("`params` holds no floating-point arrays to train.")
    return params
