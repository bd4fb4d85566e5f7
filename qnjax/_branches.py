"""Branches that stay branches under `vmap`."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import Tracer

from qnjax._platforms import by_platform
from qnjax._vectors import Tree, flatten, select


@jax.custom_batching.custom_vmap
def in_any_lane(flag: Array) -> Array:
    """A `cond` on this skips the work that no lane needs."""
    return flag


@in_any_lane.def_vmap
def _(size: int, batched: Sequence[bool], flag: Array) -> tuple[Array, bool]:
    return in_any_lane(jnp.any(flag, axis=0)), False


def only_if(condition: Array, function: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`function()` if the condition holds. Under `vmap` it is skipped when no lane needs it."""
    anywhere = in_any_lane(condition)
    return lax.cond(anywhere, lambda: select(condition, function(), otherwise), lambda: otherwise)


def in_place(condition: Array, function: Callable[[Tree], Tree], operand: Tree) -> Tree:
    """`function(operand)` if the condition holds, with no copy of an array for that.

    On a CPU a `cond` copies its operands, and a loop that runs at most once does not. An
    accelerator gets the `cond`, since it waits for its host at each test of a loop.
    """
    step = jax.jit(lambda operand: function(operand), inline=True)  # Traced once for both.

    def as_loop(operand: Tree) -> Tree:
        def once(carry: tuple[Array, Tree]) -> tuple[Array, Tree]:
            return jnp.zeros_like(carry[0]), step(carry[1])

        return lax.while_loop(lambda carry: carry[0], once, (condition, operand))[1]

    def as_branch(operand: Tree) -> Tree:
        return only_if(condition, lambda: step(operand), operand)

    return by_platform(operand, cpu=as_loop, accelerator=as_branch)


@jax.custom_batching.custom_vmap
def _from_a_good_lane(good: Array, leaves: list[Array]) -> list[Array]:
    return leaves


@_from_a_good_lane.def_vmap
def _(size: int, batched: Sequence[Any], good: Array, leaves: list[Array]) -> tuple[list, list]:
    def mended(leaf: Array) -> Array:
        flags = good.reshape(-1, *[1] * (leaf.ndim - 1))
        first = flags & (jnp.cumsum(flags, axis=0) == 1)
        return jnp.where(flags, leaf, jnp.sum(jnp.where(first, leaf, 0), axis=0, keepdims=True))

    pairs = zip(leaves, batched[1], strict=True)
    return [mended(a) if own and batched[0] else a for a, own in pairs], list(batched[1])


@jax.custom_jvp
def _borrowed(good: Array, leaves: list[Array]) -> list[Array]:
    return _from_a_good_lane(good, leaves)


_borrowed.defjvp(lambda primals, dots: (_borrowed(*primals), dots[1]), symbolic_zeros=True)


def unless_failed(good: Array, tree: Tree) -> Tree:
    """The tree. But under `vmap`, a lane that is not `good` gets the numbers of one that is.

    Zero times a failed lane's NaN would spoil the gradient by anything that the lanes share.
    """
    leaves, structure = flatten(tree)
    traced = [k for k, a in enumerate(leaves) if isinstance(a, Tracer) and eqx.is_inexact_array(a)]
    for k, leaf in zip(traced, _borrowed(good, [leaves[k] for k in traced]), strict=True):
        leaves[k] = leaf
    return structure.unflatten(leaves)
