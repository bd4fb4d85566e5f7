"""The record of each step."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from qnjax import _vectors as vec
from qnjax._inputs.checks import gibibytes
from qnjax._inputs.variables import Layout
from qnjax._point import Point
from qnjax._vectors import Scalar


class History(eqx.Module):
    """One row for each step, `maxiter + 1` in all. Row 0 is the start; rows after `nit` are NaN.

    While `jax_debug_nans` is on they are infinite instead, so that a healthy solve passes.

    Attributes:
        fun: The value.
        grad_norm: The largest entry of the (projected) gradient, which `gtol` tests.
        step_length: The Euclidean length of the step that led here.
        alpha: That step as a multiple of the search direction; 1 in a trust region.
        nfev: Evaluations so far, as floats so that they can be NaN.
        x: With `history="full"`, the point: shaped like `x0`, with a leading axis.
        jac: With `history="full"`, the gradient.
    """

    fun: Array
    grad_norm: Array
    step_length: Array
    alpha: Array
    nfev: Array
    x: Any = None
    jac: Any = None


def _allowed_filler() -> str:
    """The first of these that JAX's debugging checks, as they are now set, let by."""
    return "nan" if not jax.debug_nans.value else "inf" if not jax.debug_infs.value else "max"


@dataclasses.dataclass(frozen=True)
class Recorder:
    rows: int
    full: bool
    max_bytes: float
    filler: str = dataclasses.field(default_factory=_allowed_filler)

    def bytes(self, layout: Layout) -> int:
        return self.rows * (5 + 2 * self.full * layout.size) * layout.dtype.itemsize

    def check_size(self, layout: Layout, lanes: int = 1) -> None:
        needed = lanes * self.bytes(layout)
        if not jax.export.is_symbolic_dim(needed) and needed > self.max_bytes:
            whose = "This `history`" if lanes == 1 else f"The `history` of {lanes:,} problems"
            raise ValueError(
                f"{whose} would take {gibibytes(needed)}, over the limit of "
                f"{gibibytes(self.max_bytes)}, since it has a row for each of `maxiter` steps. "
                "Lower `maxiter`, use history=True in place of 'full', use a `callback`, or raise "
                "`max_bytes`."
            )

    def row(self, point: Point, norm: Scalar, length: Scalar, alpha: Scalar, nfev: Array) -> tuple:
        scalars = jnp.stack([point.fun, norm, length, alpha, nfev.astype(norm.dtype)])
        return (scalars, point.x, point.jac) if self.full else (scalars,)

    def blank(self, point: Point) -> tuple:
        def rows(leaf: Array) -> Array:
            filler = jnp.finfo(leaf.dtype).max if self.filler == "max" else float(self.filler)
            return jnp.broadcast_to(jnp.full_like(leaf, filler), (self.rows, *leaf.shape))

        return vec.each(rows, self.row(point, *4 * [point.fun]))

    def write(self, table: tuple, index: Array, row: tuple, wanted: Array) -> tuple:
        def write(rows: Array, new: Array) -> Array:
            new = lax.select(wanted, new, lax.dynamic_index_in_dim(rows, index, keepdims=False))
            return lax.dynamic_update_index_in_dim(rows, new, index, 0)

        return vec.each(write, table, row)

    def finish(self, table: tuple, layout: Layout) -> History:
        self._refuse_large_batch(jnp.isnan(table[0][0, 0]), layout)
        if not self.full:
            return History(*table[0].T)
        x = jax.vmap(layout.unpack)(table[1])
        jac = jax.vmap(lambda g: layout.unpack(g, gradient=True))(table[2])
        return History(*table[0].T, x=layout.tree(x), jac=layout.tree(jac))  # type: ignore[misc]

    def _refuse_large_batch(self, flag: Array, layout: Layout, lanes: int = 1) -> Array:
        """Only a batching rule learns how many copies `vmap` makes. `flag` is there to call it."""
        identity = jax.custom_batching.custom_vmap(lambda flag: flag)

        @identity.def_vmap
        def _(size: int, batched: Sequence[bool], flag: Array) -> tuple[Array, bool]:
            self.check_size(layout, lanes * size)
            return self._refuse_large_batch(flag, layout, lanes * size), batched[0]

        return identity(flag)
