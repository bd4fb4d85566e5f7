"""Checks of the arguments that the optimizers share."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.core import Tracer

from qnjax._inputs import checks
from qnjax._methods.quasi_newton.matrices.limited import Limited, PairsState
from qnjax.optax._parameters import Parameters

MEMORY = 10  # The pairs that optax keeps by default.


def check_range(name: str, value: Any, below: float = float("inf")) -> None:
    """A traced value passes, so that `vmap` and `optax.inject_hyperparams` can set it."""
    value = checks.scalar(name, value)
    if not isinstance(value, Tracer) and not 0 <= value < below:
        raise ValueError(f"`{name}` must be at least 0 and below {below:g}; got {value:g}.")


def check_positive(name: str, value: Any) -> None:
    value = checks.scalar(name, value)
    if not isinstance(value, Tracer) and not value > 0:
        raise ValueError(f"`{name}` must be positive; got {value:g}.")


def check_rate(learning_rate: Any) -> None:
    if not callable(learning_rate):
        check_range("learning_rate", learning_rate)


def whole(name: str, value: Any) -> Any:
    """A positive count. `optax.inject_hyperparams` makes it an array, or under `jit` a tracer."""
    if isinstance(value, Array) and value.shape == () and jnp.issubdtype(value.dtype, jnp.integer):
        return value if isinstance(value, Tracer) else checks.count(name, int(value), 1)
    return checks.count(name, value, 1)


def limited_model(memory_size: Any, pairs: Any = None, **choices: Any) -> Limited:
    """The model. A traced size is read from `pairs`, the state that was made for it."""
    if not isinstance(memory_size, Tracer):
        return Limited(memory_size, **choices)
    if not isinstance(pairs, PairsState):
        raise TypeError(
            "`memory_size` sets the shapes of the state, so it cannot be traced in `init`. With "
            'optax.inject_hyperparams, pass static_args=("memory_size",).'
        )
    return Limited(len(pairs.ys), **choices)


def rate_at(learning_rate: Any, count: Array, params: Parameters) -> Array:
    # optax's own schedule wrapper would add a second `count`, which `optax.tree.get` refuses.
    rate = learning_rate(count) if callable(learning_rate) else learning_rate
    return jnp.asarray(rate, params.layout.dtype)


def trainable(params: Parameters) -> Parameters:
    """A mask may leave no leaves at all. Leaves that are all integers are a mistake."""
    if params.every and not params.leaves:
        raise ValueError("`params` holds no floating-point arrays to train.")
    return params
