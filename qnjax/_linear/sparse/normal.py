"""The factor of JᵀJ for a sparse Jacobian, chosen by its graph.

A band with a border is factored on the device. Any other graph is factored on a CPU, in float64:
by a Schur complement if it has small blocks, and else by SuperLU.
"""

import contextlib
import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from scipy import sparse

from qnjax import _vectors as vec
from qnjax._branches import only_if
from qnjax._linear import band, normal, probes
from qnjax._linear.normal import Gram
from qnjax._linear.sparse import graphs, host
from qnjax._linear.sparse.schur import Blocks
from qnjax._linear.sparse.structure import Structure
from qnjax._linear.triangles import total
from qnjax._platforms import by_platform
from qnjax._vectors import Matrix, Operator, Vector

# The damping rises by this factor, up to so many times, if round-off leaves the matrix indefinite.
STIFFER, TRIES = 100, 4


class _Plan:
    """What the pattern says of the factor.

    Attributes:
        cost: As from `graphs.factor_cost`.
    """

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        products = math.comb(structure.count + 1, 2) * structure.columns.shape[1]
        self.band = graphs.Band.of(structure.graph) if products <= graphs.MOST_ENTRIES else None
        self._blocks = None if self.band else Blocks.of(structure.graph)
        self.cost = 0 if self.band or self._blocks else graphs.factor_cost(structure.graph)

    def squares(self, sums: Matrix) -> Array:
        """The diagonal of JᵀJ."""
        zeros, runs = jnp.zeros(self.structure.shape[1] + 1, sums.dtype), self.structure.runs(sums)
        return zeros.at[self.structure.columns].add(total(runs**2, 2))[:-1]

    @functools.cached_property
    def _slots(self) -> np.ndarray:
        """For each pair of colours and each run of rows, where in the band their product goes."""
        assert self.band is not None
        columns, n = self.structure.columns, self.structure.shape[1]
        i, j = (columns[colours] for colours in np.triu_indices(len(columns)))
        present = (i < n) & (j < n)  # The other products are 0, and may go anywhere.
        return self.band.slots(present * i, present * j).astype(np.int32)

    def banded(self, sums: Matrix, added: Array) -> Operator:
        assert self.band is not None
        (order, width, border), n = self.band, len(added)
        runs = self.structure.runs(sums)
        products = jnp.concatenate([total(runs[k] * runs[k:], 2) for k in range(len(runs))])
        table = jnp.zeros(n * (width + border), sums.dtype)
        table = table.at[self._slots].add(products, mode="promise_in_bounds").reshape(n, -1)
        inner, added = n - border, added[order]

        def factored(stiffer: Array | int) -> band.Symmetric:
            rows = table[:inner, :width].at[:, 0].add(stiffer * added[:inner])
            corner = table[inner:, width:] + jnp.diag(stiffer * added[inner:])
            return band.Symmetric.of(rows, table[:inner, width:], corner)

        def again(carry: tuple[band.Symmetric, Array]) -> tuple[band.Symmetric, Array]:
            return factored(STIFFER ** carry[1]), carry[1] + 1

        start = band.Symmetric.blank(inner, width, border, sums.dtype), jnp.int32(0)
        factor = lax.while_loop(lambda c: ~c[0].is_definite & (c[1] < TRIES), again, start)[0]
        back = np.argsort(order)
        return lambda v: factor.solve(v[order])[back]

    @functools.cached_property
    def _order(self) -> np.ndarray:
        return (
            np.arange(len(self.structure.colours))
            if self._blocks
            else graphs.ordering(self.structure.graph)
        )

    @staticmethod
    def _superlu(A: sparse.csr_array) -> host.Solve:
        return host.without_pivots(A).solve

    def factor(self, sums: np.ndarray, added: np.ndarray) -> host.Solve:
        order, back = self._order, np.argsort(self._order)
        J = self.structure.matrix(sums)[:, order]
        A, factor = J.T.tocsr() @ J, self._blocks.factor if self._blocks else self._superlu
        for k in range(TRIES):
            with contextlib.suppress(np.linalg.LinAlgError, RuntimeError):
                solve = factor(A + sparse.diags_array(STIFFER**k * added[order], dtype=float))
                return lambda b: solve(b[order])[back]  # noqa: B023
        return lambda b: b / (A.diagonal()[back] + added)


def gram(structure: Structure, J: Operator, transpose: Operator, x: Vector, sizes: Vector) -> Gram:
    """Of the Jacobian at a point whose variables have the lengths x, and the positive `sizes`."""
    plan, (flat, unravel) = structure.plan(_Plan), ravel_pytree(x)

    def product(v: Array) -> Array:
        return J(unravel(v))

    def pulled(u: Array) -> Array:
        return ravel_pytree(transpose(u))[0]

    sums = structure.compressed(product, flat)
    wrong = structure.misses_entries(sums, product, ravel_pytree(sizes)[0])
    squares, terms = plan.squares(sums), structure.times(jnp.abs(sums), flat)
    # The factor lacks the long rows. A variable that is only in those keeps their diagonal.
    alone = jnp.zeros_like(squares)
    if len(structure.long):
        rows = structure.long_rows(pulled, terms)
        terms = terms.at[structure.long].set(vec.root(vec.matmul(rows**2, flat**2)))
        alone = jnp.where(squares == 0, jnp.sum(rows**2, axis=0), 0)
        squares = squares + alone
    # A variable that is missing from the pattern must not pass for one without an effect.
    missing = jnp.any((squares == 0) & (pulled(probes.pattern(terms)) ** 2 > 0))
    usable = ~(wrong | missing) & vec.finite(squares)
    columns = only_if(~usable, lambda: normal.estimated_columns(pulled, terms), jnp.sqrt(squares))
    found = Gram(unravel(columns), terms, wrong_pattern=wrong)
    if plan.cost is None:
        return found

    def inverse(free: Vector | None, added: Vector) -> Operator:
        mask = 1 if free is None else structure.spread(ravel_pytree(free)[0])
        kept = (structure.runs(sums) * mask).reshape(sums.shape)
        added = ravel_pytree(added)[0] + alone
        if plan.band:
            solve = plan.banded(kept, added)
            return lambda v: unravel(solve(ravel_pytree(v)[0]))
        return lambda v: unravel(
            by_platform(
                ravel_pytree(v)[0],
                cpu=lambda b: host.solve(plan.factor, b, kept, added),
                accelerator=jnp.zeros_like,
            )
        )

    if not plan.band:
        usable &= by_platform(cpu=lambda: jnp.bool(True), accelerator=lambda: jnp.bool(False))
    shift = normal.least_shift(float(jnp.finfo(flat.dtype if plan.band else np.float64).eps))
    return found._replace(inverse=inverse, shift=shift, cost=plan.cost, usable=usable)
