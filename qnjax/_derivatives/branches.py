"""Branches that stay branches under `vmap`."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array


@jax.custom_batching.custom_vmap
def in_any_lane(flag: Array) -> Array:
    """A `cond` on this skips the work that no lane needs."""
    return flag


@in_any_lane.def_vmap
def _(size: int, batched: Sequence[bool], flag: Array) -> tuple[Array, bool]:
    return in_any_lane(jnp.any(flag, axis=0)), False
