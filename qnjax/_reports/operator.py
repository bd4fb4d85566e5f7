"""An inverse Hessian that is never formed."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from qnjax._inputs.variables import Layout, as_arrays, is_numeric


def over_batch(function: Callable, axes: int) -> Callable:
    for _ in range(axes):
        function = jax.vmap(function)
    return function


class InverseHessian(eqx.Module):
    """The `hess_inv` of `lbfgs` and `steepest_descent`: an operator that costs O(n) to apply.

    `H @ v` takes a pytree shaped like `x0`, a flat vector, or a matrix with n rows, and returns the
    same. For a batch of results, apply it inside `jax.vmap`.
    """

    _curvature: Any
    _layout: Layout = eqx.field(static=True)

    @property
    def _batch(self) -> tuple[int, ...]:
        return self._curvature.adaptive.shape

    @property
    def shape(self) -> tuple[int, ...]:
        """(n, n), after any batch axes."""
        return (*self._batch, self._layout.size, self._layout.size)

    @property
    def dtype(self) -> jnp.dtype:
        """The dtype in which the solve worked."""
        return self._layout.dtype

    def _flat(self, v: Array) -> Array:
        parts = self._curvature.apply(tuple(self._layout.parts(v.astype(self.dtype))))
        return jnp.concatenate([part.ravel() for part in parts])

    def __matmul__(self, v: Any) -> Any:
        if self._batch:
            raise ValueError("This `hess_inv` is a batch of operators. Apply it inside jax.vmap.")
        layout, array = self._layout, as_arrays(v, "The vector")
        if (
            is_numeric(array)
            and not jnp.iscomplexobj(array)
            and (jnp.shape(array),) != layout.shapes
        ):
            array = jnp.asarray(array)
            if array.ndim in (1, 2) and len(array) == layout.size:
                return self._flat(array) if array.ndim == 1 else jax.vmap(self._flat, 1, 1)(array)
        vector = layout.pack(layout.leaves(array, "The vector after `hess_inv @`"))
        return layout.tree(layout.unpack(self._curvature.apply(vector)))

    def dot(self, v: Any) -> Any:
        """`self @ v`, under SciPy's name."""
        return self @ v

    matvec = dot

    def todense(self) -> Array:
        """The n by n matrix."""

        def one(operator: InverseHessian) -> Array:
            return jax.vmap(operator._flat)(jnp.eye(self._layout.size, dtype=self.dtype))

        return over_batch(one, len(self._batch))(self)

    def __repr__(self) -> str:
        return f"InverseHessian(shape={self.shape}, dtype={self.dtype})"
