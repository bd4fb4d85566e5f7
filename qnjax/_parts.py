"""Arithmetic on two vectors joined into one, so that a formula for both is written once.

Two flat arrays are concatenated. Tuples of arrays become `Parts`, which keeps their shardings.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from qnjax import _vectors as vec
from qnjax._vectors import Vector


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Parts:
    """Its operators work entry by entry."""

    arrays: tuple[Array, ...]


def lifted(function: Callable[..., Any]) -> Callable[..., Any]:
    """An entrywise function of arrays and scalars, as one that takes `Parts` too."""

    def apply(*operands: Any) -> Any:
        if not any(isinstance(a, Parts) for a in operands):
            return function(*operands)
        columns = (a.arrays if isinstance(a, Parts) else itertools.repeat(a) for a in operands)
        return Parts(tuple(map(function, *columns)))

    return apply


_OPERATORS = "add radd sub rsub mul rmul truediv rtruediv neg abs invert lt le gt ge and or"
for _name in _OPERATORS.split():
    setattr(Parts, f"__{_name}__", lifted(lambda a, *b, n=_name: getattr(a, f"__{n}__")(*b)))

where, divide = lifted(jnp.where), lifted(vec.divide)
minimum, maximum = lifted(jnp.minimum), lifted(jnp.maximum)


def join(first: Vector, second: Vector) -> Vector:
    return Parts(first + second) if isinstance(first, tuple) else jnp.concatenate([first, second])


def split(joined: Vector, like: Vector) -> tuple[Vector, Vector]:
    """The two vectors, of which the first is shaped as `like`."""
    whole = joined.arrays if isinstance(joined, Parts) else joined
    return whole[: len(like)], whole[len(like) :]
