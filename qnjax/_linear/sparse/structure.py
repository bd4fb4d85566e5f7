"""A pattern, and the few products that give every entry in it (Curtis, Powell and Reid, 1974)."""

import functools
import hashlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from qnjax._linear import probes
from qnjax._linear.sparse import graphs
from qnjax._linear.triangles import DEPENDENT, total
from qnjax._vectors import Matrix, Operator

MOST_COLOURS = 256  # Each costs a product.
# A row of more entries than the first would need a colour for each. If there are no more such rows
# than the second, they are left out, and the iterations make up for them.
LONG, MOST_LONG = 64, 16

Plan = TypeVar("Plan")


def _colours(pattern: sparse.csr_array, most: int) -> np.ndarray | None:
    """Greedy colouring, in which columns that share a row differ."""
    if np.diff(pattern.indptr).max(initial=0) > most:
        return None
    columns = pattern.tocsc()
    starts, colours = columns.indptr.tolist(), np.zeros(pattern.shape[1], np.int32)
    taken = [0] * pattern.shape[0]  # A bit for each colour in a row.
    for j in np.argsort(-np.diff(columns.indptr), kind="stable").tolist():
        rows, used = columns.indices[starts[j] : starts[j + 1]].tolist(), 0
        for i in rows:
            used |= taken[i]
        bit = ~used & (used + 1)
        if bit >> most:
            return None
        for i in rows:
            taken[i] |= bit
        colours[j] = bit.bit_length() - 1
    return colours


def _long_rows(pattern: sparse.csr_array, longest: int) -> np.ndarray:
    long = np.flatnonzero(np.diff(pattern.indptr) > longest)
    return long if len(long) <= min(MOST_LONG, pattern.shape[0] - 1) else long[:0]


def _without(pattern: sparse.csr_array, rows: np.ndarray) -> sparse.csr_array:
    kept = ~np.isin(np.arange(pattern.shape[0]), rows)
    return (sparse.diags_array(kept, dtype=bool) @ pattern).sorted_indices()


def _agree(runs: np.ndarray, n: int) -> bool:
    return bool(np.all((runs == runs.min(axis=2, keepdims=True)) | (runs == n)))


class Structure:
    """A coloured pattern. Two are equal if their patterns are, and then share compiled programs.

    Attributes:
        long: The rows that the colours do not serve.
        short: The pattern without them.
    """

    def __init__(self, pattern: sparse.csr_array, colours: np.ndarray, long: Any = ()) -> None:
        self.pattern, self.colours, self.count = pattern, colours, int(colours.max()) + 1
        self.long = np.asarray(long, np.int32)
        self.short = _without(pattern, self.long) if len(long) else pattern
        digest = hashlib.blake2b(pattern.indptr.tobytes() + pattern.indices.tobytes())
        self._key = pattern.shape, len(long), digest.digest()
        self._plans: dict[Any, Any] = {}

    @staticmethod
    def of(pattern: Any, most: int = MOST_COLOURS, every_row: bool = False) -> "Structure | None":
        """`None` if it takes more than `most` colours."""
        pattern = sparse.csr_array(pattern, dtype=bool, copy=True)
        pattern.sum_duplicates()
        pattern.eliminate_zeros()
        if pattern.nnz < np.iinfo(np.int32).max:
            pattern.indices, pattern.indptr = (
                a.astype(np.int32) for a in (pattern.indices, pattern.indptr)
            )
        long = np.zeros(0, int) if every_row else _long_rows(pattern, LONG)
        colours = _colours(_without(pattern, long), most)
        return None if colours is None else Structure(pattern, colours, long)

    def without_last_row(self) -> "Structure":
        """A row that would by itself be too wide for a band counts as long here."""
        long = np.union1d(self.long, _long_rows(self.pattern, graphs.WIDEST // 2))
        colours = _colours(_without(self.pattern, long), MOST_COLOURS)
        return Structure(self.pattern[:-1], self.colours if colours is None else colours, long)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self._key == other._key

    def __reduce__(self) -> tuple:
        return Structure, (self.pattern, self.colours, self.long)

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    def plan(self, kind: Callable[["Structure"], Plan]) -> Plan:
        """What a kind of solver works out from the pattern, once."""
        if kind not in self._plans:
            self._plans[kind] = kind(self)
        return self._plans[kind]

    @functools.cached_property
    def graph(self) -> sparse.csr_array:
        """The pattern of JᵀJ + I, for the short rows."""
        return (self.short.T @ self.short + sparse.eye_array(self.shape[1], dtype=bool)).tocsr()

    @functools.cached_property
    def numbers(self) -> sparse.csr_array:
        """The short rows, with the place of each entry among the `compressed` ones, from 1."""
        (m, _), short = self.shape, self.short
        rows = np.repeat(np.arange(m), np.diff(short.indptr))
        places = self.colours[short.indices].astype(np.int64) * m + rows
        return sparse.csr_array((places + 1, short.indices, short.indptr), self.shape)

    @functools.cached_property
    def columns(self) -> np.ndarray:
        """For each colour and each run of rows, the column of its entries, or n if it has none.

        A run is as long as can be while its rows agree on those, as the rows of one term do.
        """
        (m, n), numbers = self.shape, self.numbers
        columns = np.full((self.count, m), n, np.int32)
        columns.flat[numbers.data - 1] = numbers.indices
        for height in (k for k in range(min(LONG, m), 0, -1) if m % k == 0):
            runs = columns.reshape(self.count, -1, height)
            if _agree(runs[:, :LONG], n) and _agree(runs, n):
                break
        return runs.min(axis=2)

    def runs(self, compressed: Matrix) -> Array:
        return compressed.reshape(*self.columns.shape, -1)

    def compressed(self, product: Operator, like: Array) -> Matrix:
        """The sum of the columns of each colour, as a row. It is 0 for the long rows."""
        colours = jnp.asarray(self.colours)

        def one(colour: Array) -> Array:
            return self._short_part(product((colours == colour).astype(like.dtype)))

        # One by one they need less memory, and XLA lays them out better than under `vmap`.
        return jax.lax.map(one, jnp.arange(self.count, dtype=colours.dtype))

    def _short_part(self, image: Array) -> Array:
        return image.at[self.long].set(0) if len(self.long) else image

    def long_rows(self, transpose: Operator, like: Array) -> Matrix:
        """Those of J, from products with Jᵀ. `like` is shaped like a residual."""
        return jax.vmap(transpose)(jax.nn.one_hot(self.long, len(like), dtype=like.dtype))

    def matrix(self, compressed: Any) -> sparse.csr_array:
        """The short rows of the Jacobian in float64, on the host."""
        values = np.take(np.asarray(compressed), self.numbers.data - 1).astype(float, copy=False)
        return sparse.csr_array((values, self.short.indices, self.short.indptr), self.shape)

    def spread(self, v: Array) -> Array:
        """The entry of v that each of the `runs` multiplies."""
        return jnp.pad(v, (0, 1)).at[self.columns].get(mode="promise_in_bounds")[..., None]

    def times(self, compressed: Matrix, v: Array) -> Array:
        """Jv, for the short rows."""
        return total(self.runs(compressed) * self.spread(v), 0).ravel()

    def misses_entries(self, compressed: Matrix, product: Operator, sizes: Array) -> Array:
        """Whether the true Jacobian has entries outside the pattern, which spoil the others."""
        v, eps = probes.pattern(sizes) * sizes, float(jnp.finfo(sizes.dtype).eps)
        error = jnp.abs(self.times(compressed, v) - self._short_part(product(v)))
        terms = self.times(jnp.abs(compressed), jnp.abs(v))
        # A row that is all cancellation is measured against the others.
        return jnp.any(error > eps ** (1 / 3) * terms + DEPENDENT * eps * jnp.mean(terms))
