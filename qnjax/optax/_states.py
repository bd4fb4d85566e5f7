"""What optax's tree utilities need of a state, and what they may do to one."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array

from qnjax import _vectors as vec
from qnjax._reports.state import types

State = TypeVar("State")


def fitted(state: State, fresh: Callable[[], Any]) -> State:
    """`state`, if its arrays are like those that `fresh` makes."""
    needed = jax.eval_shape(fresh)
    leaves, treedef = vec.flatten(state)
    if len(leaves) == len(jax.tree.leaves(needed)):
        # `optax.tree.set` puts in Python numbers, which `jit` makes weakly typed.
        state = treedef.unflatten(map(typed, leaves, jax.tree.leaves(needed)))
    found = types(jax.eval_shape(lambda: state))
    if found != types(needed):
        raise ValueError(
            "`state` was made for other parameters, or by another optimizer or `memory_size`: it "
            f"holds {found:.300}, but this update needs {types(needed):.300}. Make it with "
            "`init(params)`."
        )
    return state


def counted(state: Any) -> Any:
    """The next state where a mask has left nothing to train."""
    return state._replace(count=optax.safe_increment(state.count))


def typed(leaf: Any, like: Any) -> Array:
    """`leaf`, in the dtype of `like` if it has none of its own."""
    return jnp.asarray(leaf, like.dtype) if jax.typeof(leaf).weak_type else leaf


def expose(kind: Any, name: str) -> None:
    """Lets `optax.tree.get` find a property of a named tuple.

    It asks whether the name is in `_fields`. JAX and the checkpoint libraries iterate over those,
    so they see no new leaf, and a file that was saved without the property still loads.
    """

    class Fields(tuple):
        def __contains__(self, key: object) -> bool:
            return key == name or super().__contains__(key)

    kind._fields = Fields(kind._fields)


@functools.cache
def _placeholder_type() -> type:
    """That of the stand-in for the parameters which `optax.tree.map_params` hands to `init`."""
    seen: list[Any] = []
    optax.tree.map_params(seen.append, lambda leaf: leaf, None)
    return type(seen[0])


def mappable(init: Callable[[Any], State]) -> Callable[[Any], State]:
    """`init`, able to show `optax.tree.map_params` what in the state follows the parameters."""

    def follows(node: Any) -> bool:
        # Made from a list of one array, these are that list, or a vector of one part.
        return type(node) in (list, tuple) and len(node) == 1 and isinstance(node[0], Array)

    def marked(params: Any) -> State:
        if not isinstance(params, _placeholder_type()):
            return init(params)
        sample = init([jnp.zeros(1)])
        return jax.tree.map(lambda n: params if follows(n) else n, sample, is_leaf=follows)

    return marked
