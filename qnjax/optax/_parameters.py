"""From optax's trees of parameters, gradients and updates to the models' vectors, and back."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from qnjax._inputs.variables import Layout
from qnjax._vectors import Scalar, Vector


def _marks(params: Any) -> list[bool]:
    """Which leaves are trained. Unlike a solver's start, an update cannot promote an integer."""
    marks = []
    for node in jax.tree.leaves(params, is_leaf=lambda node: isinstance(node, eqx.Module)):
        number = isinstance(node, float | complex)  # Inside a module, a number is a setting.
        marks += [number or eqx.is_inexact_array(leaf) for leaf in jax.tree.leaves(node)]
    return marks


def _is_hidden(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)


@dataclasses.dataclass(frozen=True)
class Parameters:
    """The user's parameters. Their vector is at least float32: half precision holds no Hessian."""

    layout: Layout
    leaves: list[Array]  # The trained ones.
    every: list[Any]

    @classmethod
    def of(cls, params: Any, flat: bool) -> "Parameters":
        if params is None:
            raise ValueError(
                "A quasi-Newton update needs the parameters: call update(grad, state, params)."
            )
        every, treedef = jax.tree.flatten(params)
        positions = tuple(i for i, mark in enumerate(_marks(params)) if mark)
        leaves = [jnp.asarray(every[i]) for i in positions]
        shapes, dtypes = tuple(a.shape for a in leaves), tuple(a.dtype for a in leaves)
        wide = any(jnp.finfo(dtype).bits == 64 for dtype in dtypes)
        dtype = np.dtype("float64" if wide else "float32")
        return cls(Layout(treedef, positions, shapes, dtypes, dtype, flat), leaves, every)

    @property
    def eps(self) -> float:
        """Of the coarsest leaf."""
        return max(float(jnp.finfo(dtype).eps) for dtype in self.layout.dtypes)

    @property
    def is_complex(self) -> bool:
        return any(dtype.kind == "c" for dtype in self.layout.dtypes)

    @property
    def x(self) -> Vector:
        return self.pack(self.leaves)

    def pack(self, leaves: list[Array], gradient: bool = False) -> Vector:
        vector = self.layout.pack(leaves, gradient)
        # An empty leaf has no largest entry, and nothing to learn.
        return vector if self.layout.flat else tuple(part for part in vector if part.size)

    def unpack(self, vector: Vector, gradient: bool = False) -> list[Array]:
        if not self.layout.flat:
            parts, dtype = iter(vector), self.layout.dtype
            shapes = self.layout.part_shapes
            vector = tuple(jnp.zeros(s, dtype) if 0 in s else next(parts) for s in shapes)
        return self.layout.unpack(vector, gradient)

    def read(self, tree: Any, name: str, gradient: bool = False) -> Vector:
        """The vector of a tree that must be shaped like the parameters."""
        try:
            every = self.layout.treedef.flatten_up_to(self._masked(tree))
        except (ValueError, TypeError) as error:
            raise ValueError(f"`{name}` must have the structure of `params`: {error}") from None
        found = [every[position] for position in self.layout.positions]
        shapes = tuple(None if leaf is None else jnp.shape(leaf) for leaf in found)
        if shapes != self.layout.shapes:
            raise ValueError(
                f"`{name}` must have the shapes of `params`, {self.layout.shapes}, not {shapes}."
            )
        return self.pack(found, gradient)

    def _masked(self, tree: Any) -> Any:
        """optax's masks hide leaves of the parameters, but by default not of further arguments."""
        own = self.layout.treedef.unflatten(self.every)
        if not any(map(_is_hidden, jax.tree.leaves(own, _is_hidden))):
            return tree
        return jax.tree.map(lambda a, b: a if _is_hidden(a) else b, own, tree, is_leaf=_is_hidden)

    def updates(self, vector: Vector, like: Any) -> Any:
        """A vector as a tree `like` the gradient: what is not trained gets `None` or zeros."""
        given = self.layout.treedef.flatten_up_to(like)
        rest = [
            jnp.zeros_like(leaf) if eqx.is_array(leaf) and other is not None else None
            for leaf, other in zip(self.every, given, strict=True)
        ]
        return self.layout.tree(self.unpack(vector), rest)

    def moved(self, step: Vector) -> list[Array]:
        """The leaves after a step, rounded exactly as `optax.apply_updates` will round them."""
        return [a + b for a, b in zip(self.leaves, self.unpack(step), strict=True)]

    def loss(self, value_fn: Any, extra_args: dict[str, Any]) -> Callable[[list[Array]], Scalar]:
        """`value_fn` as a function of the trained leaves."""
        if not callable(value_fn):
            raise TypeError(
                "This optimizer evaluates the loss itself, so `update` needs `value_fn`, a "
                f"function of the parameters; got {value_fn!r}."
            )

        def loss(leaves: list[Array]) -> Scalar:
            value = value_fn(self.layout.tree(leaves, self.every), **extra_args)
            if not eqx.is_inexact_array(value) or value.shape != ():
                raise TypeError(
                    "`value_fn` must return one floating-point scalar, without auxiliary outputs; "
                    f"got {jax.tree.map(jnp.shape, value)} as its shape."
                )
            return value

        return loss
