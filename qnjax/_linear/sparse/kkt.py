"""The factor of H + BᵀB for a sparse Jacobian and Hessian, in the letters of `_linear/kkt.py`.

A band with a border is factored on the device, and any other graph by SuperLU on a CPU. The long
rows of B would fill it, so they enter through their Schur complement.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from scipy import sparse

from qnjax import _vectors as vec
from qnjax._linear import band, kkt
from qnjax._linear.kkt import Factoring, Form, Linear, Pair
from qnjax._linear.sparse import graphs, host
from qnjax._linear.sparse.structure import Structure
from qnjax._platforms import by_platform
from qnjax._vectors import Matrix, Operator, Vector, matmul

IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class _Entries(NamedTuple):
    short: Array  # In the order of the pattern's short rows.
    long: Matrix


def _places(structure: Structure) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row and the column of each short entry, and its place among the compressed ones."""
    numbers = structure.numbers.tocoo()
    return numbers.row, numbers.col, numbers.data - 1


def _taken(values: Array, places: np.ndarray) -> Array:
    return values.at[places.astype(np.int32)].get(**IN_BOUNDS)


def _summed(values: Array, places: np.ndarray, size: int) -> Array:
    return jnp.zeros(size, values.dtype).at[places.astype(np.int32)].add(values, **IN_BOUNDS)


def _read(structure: Structure, push: Operator, pull: Operator, x: Vector, c: Vector) -> Linear:
    (x, as_x), (c, as_c) = ravel_pytree(x), ravel_pytree(c)
    i, j, places = structure.plan(_places)
    sums = structure.compressed(lambda v: ravel_pytree(push(as_x(v)))[0], x)
    short = _taken(sums.ravel(), places)
    long = structure.long_rows(lambda w: ravel_pytree(pull(as_c(w)))[0], c)

    def rows(v: Vector) -> Vector:
        v = ravel_pytree(v)[0]
        sums = _summed(jnp.abs(short) * _taken(v, j), i, len(c))
        return as_c(sums.at[structure.long].set(matmul(jnp.abs(long), v)))

    def columns(w: Vector) -> Vector:
        w = ravel_pytree(w)[0]
        sums = _summed(jnp.abs(short) * _taken(w, i), j, len(x))
        return as_x(sums + matmul(w[structure.long], jnp.abs(long)))

    return Linear(push, pull, rows, columns, _Entries(short, long))


class _Plan:
    """Where the terms of the matrix's upper triangle come from, and where they go.

    Attributes:
        pairs: The entries of J that share a short row.
        upper: The entries of W, counted through its short rows and then its long ones.
        slots: The place in a `table` of each of those terms, and `diagonal` that of each variable.
    """

    def __init__(self, jacobian: Structure, hessian: Structure | None) -> None:
        n, (rows, columns, _) = jacobian.shape[1], jacobian.plan(_places)
        of_rows = sparse.csr_array(
            (np.ones(len(rows), bool), (rows, np.arange(len(rows)))), (jacobian.shape[0], len(rows))
        )
        self.pairs = sparse.triu(of_rows.T @ of_rows).nonzero()
        i, j = (columns[entries] for entries in self.pairs)
        if hessian is not None:
            (a, b, _), long = hessian.plan(_places), hessian.long
            first, second = np.triu_indices(len(long))
            kept = np.flatnonzero((a <= b) | np.isin(b, long))
            self.upper = np.append(kept, len(a) + first * n + long[second])
            self.ends = np.append(a[kept], long[first]), np.append(b[kept], long[second])
            i, j = np.append(i, self.ends[0]), np.append(j, self.ends[1])
        every = np.arange(n)
        graph = sparse.csr_array(
            (np.ones(len(i) + n, bool), (np.append(i, every), np.append(j, every)))
        )
        graph = (graph + graph.T).tocsr()
        self.band = graphs.Band.of(graph)
        self.affordable = self.band is not None or graphs.factor_cost(graph) is not None
        if self.band:
            self.order, self.size = self.band.order, n * (self.band.width + self.band.border)
            self.slots, self.diagonal = self.band.slots(i, j), self.band.slots(every, every)
        elif self.affordable:
            self.order, self.size = graphs.ordering(graph), (graph.nnz + n) // 2
            numbers = sparse.triu(graph, format="csr").astype(np.int64)
            numbers.data = np.arange(1, self.size + 1)
            numbers = numbers + sparse.triu(numbers, 1).T
            self.slots, self.diagonal = numbers[i, j] - 1, numbers.diagonal() - 1
            self._numbers = numbers[self.order][:, self.order].sorted_indices()

    def table(self, J: Array, W: _Entries | None, S: Array) -> Array:
        terms = _taken(J, self.pairs[0]) * _taken(J, self.pairs[1])
        table = _summed(terms, self.slots[: len(terms)], self.size)
        if W is None:
            return table
        own = _taken(jnp.append(W.short, W.long), self.upper)
        own = _taken(S, self.ends[0]) * own * _taken(S, self.ends[1])
        return table + _summed(own, self.slots[len(terms) :], self.size)

    def _superlu(self, table: np.ndarray) -> host.Solve:
        """A solve whose last entry is the number of pivots that are not positive."""
        numbers = self._numbers
        A = sparse.csr_array(
            (table[numbers.data - 1], numbers.indices, numbers.indptr), dtype=float
        )
        try:
            factor = host.without_pivots(A)
        except RuntimeError:
            return lambda b: np.full_like(b, len(b))
        count = np.sum(~(factor.U.diagonal() > 0))
        return lambda b: np.append(factor.solve(b[:-1]) if b.any() else b[:-1], count)

    def factor(self, table: Array) -> tuple[Operator, Array]:
        """The product with the inverse, and how many eigenvalues are not positive."""
        order, back, n = self.order, np.argsort(self.order), len(self.order)
        if self.band is None:
            table = jnp.where(jnp.isfinite(table), table, 0)
            count = host.solve(self._superlu, jnp.zeros(n + 1, table.dtype), table)[-1]
            return lambda b: host.solve(self._superlu, jnp.pad(_taken(b, order), (0, 1)), table)[
                back
            ], count
        (_, width, border), table = self.band, table.reshape(n, -1)
        inner = table[: n - border]
        factor = band.Symmetric.of(inner[:, :width], inner[:, width:], table[n - border :, width:])
        count = jnp.where(factor.is_definite, 0, n) if border else jnp.sum(~(factor.pivots > 0))
        return lambda b: _taken(factor.solve(_taken(b, order)), back), count


_plan = functools.lru_cache(4)(_Plan)


def _with_long_rows(inverse: Operator, negative: Array, B: Matrix) -> tuple[Callable, Array]:
    """The solve with these rows added, and whether they make up for each `negative` eigenvalue."""
    if not len(B):
        return lambda a, b: (inverse(a), b), negative == 0
    Z = lax.map(inverse, B)
    sizes = 1 + jnp.sum(jnp.abs(B * Z), axis=1)
    complement, scale = matmul(B, Z.T) + jnp.diag(1 + kkt.allowance(sizes)), lax.rsqrt(sizes)
    values, Q = jnp.linalg.eigh(scale[:, None] * complement * scale[None])
    Q = scale[:, None] * Q

    def solve(a: Array, b: Array) -> tuple[Array, Array]:
        x = inverse(a)
        w = matmul(Q, matmul(matmul(B, x) - b, Q) / values)
        return x - matmul(w, Z), w

    return solve, (jnp.sum(values < 0) == negative) & vec.finite(values)


class Sparse(Form):
    """Without a pattern for the Hessian, only a diagonal stands for it in the factor."""

    def __init__(self, jacobian: Structure, hessian: Structure | None) -> None:
        self.patterns = jacobian, hessian

    @property
    def is_sparse(self) -> bool:
        return self.patterns[1] is not None

    @property
    def is_affordable(self) -> bool:
        return _plan(*self.patterns).affordable

    def jacobian(self, push: Operator, pull: Operator, x: Vector, c: Vector) -> Linear:
        return _read(self.patterns[0], push, pull, x, c)

    def hessian(self, product: Operator, x: Vector) -> Linear:
        if self.patterns[1] is None:
            return super().hessian(product, x)
        return _read(self.patterns[1], product, product, x, x)

    def factoring(self, J: Linear, W: Linear | None, S: Vector, R: Vector) -> Factoring:
        plan = _plan(self.patterns[0], None if W is None else self.patterns[1])
        if plan.band:
            return self._factoring(plan, J, W, S, R)
        # An accelerator would wait for its host at each solve, and takes products instead.
        ways = self._factoring(plan, J, W, S, R), Form.factoring(self, J, W, S, R)

        def factored(G: Vector) -> tuple[Callable[[Pair], Pair], Array]:
            def chosen(use: Callable[[tuple], Any]) -> Any:
                return by_platform(cpu=lambda: use(ways[0](G)), accelerator=lambda: use(ways[1](G)))

            return lambda right: chosen(lambda way: way[0](right)), chosen(lambda way: way[1])

        return factored

    def _factoring(
        self, plan: _Plan, J: Linear, W: Linear | None, S: Vector, R: Vector
    ) -> Factoring:
        structure, long, entries = self.patterns[0], self.patterns[0].long, W and W.entries
        own = ravel_pytree(kkt.stand_in(W, S))[0]
        (S, as_x), (R, as_c), (i, j, _) = ravel_pytree(S), ravel_pytree(R), structure.plan(_places)
        table = plan.table(_taken(R, i) * (J.entries.short * _taken(S, j)), entries, S)
        B, short = R[long, None] * (J.entries.long * S[None]), R.at[long].set(0)
        # A variable that only the long rows hold would have a pivot of 0.
        floor = jnp.finfo(S.dtype).eps ** 0.5 * (len(long) > 0)
        added = kkt.allowance(_taken(table, plan.diagonal)) + floor + own

        def factored(G: Vector) -> tuple[Callable[[Pair], Pair], Array]:
            whole = table + _summed(ravel_pytree(G)[0] + added, plan.diagonal, plan.size)
            inverse, definite = _with_long_rows(*plan.factor(whole), B)

            def solve(right: Pair) -> Pair:
                a, b = (ravel_pytree(v)[0] for v in right)
                x, w = inverse(a + S * ravel_pytree(J.pull(as_c(short * b)))[0], b[long])
                moved = short * ravel_pytree(J.push(as_x(S * x)))[0]
                return as_x(x), as_c((moved - b).at[long].set(w))

            return solve, definite

        return factored
