"""Triangular factors that show their rank: a column that depends on earlier ones gets a zero row.

Small ones are written out here, since a call of LAPACK costs more than their arithmetic and rules
out the one-kernel path. Large ones go to LAPACK. `jax.jit` is here only to save tracing them twice.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from qnjax import _vectors as vec
from qnjax._branches import only_if
from qnjax._platforms import by_platform
from qnjax._vectors import Matrix, divide, matmul, root

# A column depends on the earlier ones if they leave less than this many ε of its length. Exactly
# dependent columns of up to a million rows leave 1 to 6.
DEPENDENT = 32
# Among powers of t, the pivot before a lost one is at most about the root of that bound. This is
# the margin on its square.
GAP = 16
FEW, SMALL = 8, 24  # The most columns to unroll over, and to do without LAPACK.
SHORT = 4096  # A longer dot product loses digits in float32, which a sum by halves keeps.


def identity(shape: tuple[int, ...], dtype: Any) -> Any:
    """A small one is a constant, which leaves XLA nothing to compile."""
    return (np if shape[0] <= SMALL else jnp).eye(shape[0], shape[1], dtype=dtype)


def steps(step: Callable[[Any, Array], tuple], carry: Any, count: int) -> tuple:
    """A scan over the columns of a small matrix.

    A CPU compiles a loop the fastest. An accelerator would launch each of its steps by itself, so
    there they are written out, and can be fused.
    """

    def counted(both: Any, _: None) -> tuple[Any, Any]:
        carry, output = step(*both)
        return (carry, both[1] + 1), output

    def scan(unroll: bool, carry: Any) -> tuple:
        (carry, _), outputs = lax.scan(counted, (carry, np.int32(0)), length=count, unroll=unroll)
        return carry, outputs

    rolled, unrolled = (functools.partial(scan, a) for a in (False, count <= SMALL))
    return by_platform(carry, cpu=rolled, accelerator=unrolled)


def _products(rows: Matrix, v: Array) -> Array:
    return matmul(rows, v) if len(v) <= SHORT else jnp.sum(rows * v, axis=1)


def least_square(dtype: Any) -> float:
    return (DEPENDENT * float(jnp.finfo(dtype).eps)) ** 2


def _unrolled(columns: Matrix) -> Matrix:
    n, rows, inverses = len(columns) - 1, [], []
    taken = jnp.zeros_like(columns[:, 0])  # The squared length that each has lost.
    for k in range(n):
        d = _products(columns, columns[0])
        inverses.append(_unless_dependent(d[0], taken[0]))
        rows.append(jnp.pad(d, (k, 0)))
        multipliers = d[1:] * inverses[-1]
        taken = taken[1:] + multipliers * d[1:]
        columns = columns[1:] - vec.outer(multipliers, columns[0])
    return jnp.stack(rows) * root(jnp.stack(inverses))[:, None]


def _rolled(columns: Matrix) -> Matrix:
    n = len(columns) - 1

    def step(carry: tuple[Matrix, Array], k: Array) -> tuple[tuple[Matrix, Array], Array]:
        columns, taken = carry
        q = lax.dynamic_index_in_dim(columns, k, keepdims=False)
        d = jnp.where(jnp.arange(n + 1) >= k, _products(columns, q), 0)
        inverse = _unless_dependent(at(d, k), at(taken, k))
        row = d * root(inverse)
        return (columns - vec.outer(d * inverse, q), taken + row**2), row

    return steps(step, (columns, jnp.zeros_like(columns[:, 0])), n)[1]


def at(a: Array, k: Array) -> Array:
    return lax.dynamic_index_in_dim(a, k, keepdims=False, allow_negative_indices=False)


def _unless_dependent(left: Array, taken: Array) -> Array:
    """1 / `left`, the squared length that remains of a column, or 0. A NaN stays one."""
    least = least_square(left.dtype) * taken + jnp.finfo(left.dtype).tiny
    return divide(1, jnp.where(left <= least, 0, left))


class _Reduction(NamedTuple):
    factor: Matrix  # It is right if the columns that were set aside are the `dependent` ones.
    dependent: Array
    columns: Matrix  # The same columns, in at most n + 1 rotated coordinates.


def _setting_aside(columns: Matrix, aside: Array) -> _Reduction:
    """LAPACK's QR with some columns moved to the end, where they cannot spoil the others' rows."""
    n, kept = len(aside), ~aside
    before = jnp.cumsum(kept) - kept  # The number of earlier columns that are kept.
    place = jnp.append(jnp.where(kept, before, kept.sum() + jnp.arange(n) - before), n)
    T = jnp.linalg.qr(columns[jnp.argsort(place)].T, mode="r")[:, place]
    T = jnp.pad(T, ((0, n + 1 - len(T)), (0, 0)))
    squares = T[:, :n] ** 2
    left = jnp.sum(jnp.where(jnp.arange(n + 1)[:, None] >= before[None], squares, 0), axis=0)
    dependent = left <= least_square(T.dtype) * jnp.sum(squares, axis=0)
    return _Reduction(jnp.triu(jnp.where(kept[:, None], T[before], 0)), dependent, T.T)


def _householder(columns: Matrix) -> Matrix:
    """A dependent column takes a row of noise, so one more pass is made without those that are."""
    zero = jnp.all(columns[:-1] == 0, axis=1)
    first = _setting_aside(columns, zero)

    def again() -> Matrix:
        second = _setting_aside(first.columns, first.dependent)
        wrong = jnp.any(second.dependent != first.dependent)
        return only_if(wrong, lambda: _rolled(first.columns), second.factor)

    return only_if(jnp.any(first.dependent != zero), again, first.factor)


@functools.partial(jax.jit, static_argnames="tall")
def triangulate(columns: Matrix, tall: bool = False) -> Matrix:
    """[R c] with ‖Rp + c‖² = ‖Ap + b‖² less a constant, given the rows [A b]ᵀ.

    Modified Gram–Schmidt on [A b] is as stable as Householder's QR (Björck, 1967). A `tall` matrix
    is the bulk of the work, and so repays a longer compilation.
    """
    n = len(columns) - 1
    factor = _householder if n > SMALL else _unrolled if tall and n <= FEW else _rolled
    if not tall or columns.dtype != jnp.float32:
        return factor(columns)
    # The squares of physical quantities can leave the range of float32.
    peaks = lax.stop_gradient(jnp.max(jnp.abs(columns), axis=1))
    return factor(columns * divide(1, peaks)[:, None]) * peaks


def of_rows(rows: Matrix) -> Matrix:
    """R with RᵀR = `rows`·`rows`ᵀ."""
    return triangulate(jnp.concatenate([rows, rows[:1]]), tall=True)[:, :-1]


def pivots(R: Matrix) -> Array:
    """The diagonal. `jnp.diagonal` would gather it."""
    return jnp.sum(jnp.where(identity(R.shape, bool), R, 0), axis=1)


@functools.partial(jax.jit, static_argnames="transposed")
def substitute(R: Matrix, b: Array, transposed: bool = False) -> Array:
    """R⁻¹b or R⁻ᵀb, for a vector or a matrix b, with 1 in place of each zero on the diagonal."""
    n, diagonal = len(R), pivots(R)
    if n > SMALL:
        regular = R + jnp.diag(diagonal == 0).astype(R.dtype)
        return solve_triangular(regular, b, trans=int(transposed))
    inverse, rows = divide(1, diagonal, 1), R.T if transposed else R
    trailing = (slice(None), *[None] * (b.ndim - 1))

    def step(z: Array, i: Array) -> tuple[Array, None]:
        k = i if transposed else n - 1 - i
        entry = at(z, k) * at(inverse, k)
        column = lax.dynamic_index_in_dim(rows, k, 1, False, allow_negative_indices=False)
        return jnp.where(
            (jnp.arange(n) == k)[trailing], entry[None], z - column[trailing] * entry[None]
        ), None

    return steps(step, b, n)[0]


def times(A: Matrix, v: Array) -> Array:
    """Av, in a form that XLA fuses with its neighbours."""
    return jnp.sum(A * v[None], axis=1)


def total(a: Array, axis: int) -> Array:
    """A sum over an axis of the variables. Under `vmap`, XLA is slow to reduce a short one."""
    return (
        functools.reduce(jnp.add, jnp.unstack(a, axis=axis))
        if a.shape[axis] <= FEW
        else a.sum(axis)
    )


class Inverse(NamedTuple):
    """DWWᵀD is a generalized inverse of RᵀR, for D the diagonal matrix of `scale`."""

    W: Matrix
    scale: Array
    rank: Array
    # The variables that a null vector moves. Every generalized inverse gives the others the same
    # variance (Rao, 1962).
    undetermined: Array
    rank_in_doubt: Array  # A column may seem dependent only for lack of digits.


@jax.jit
def invert(R: Matrix) -> Inverse:
    if R.dtype == "float64":  # A column whose square underflows only seems to depend on others.
        info = jnp.finfo(R.dtype)
        lost = (total(R**2, 0) < info.tiny / info.eps**2) & (pivots(R) == 0)
        R = jnp.where(lost[None], 0, R)
    scale = divide(1, lax.stop_gradient(total(jnp.abs(R), 0)), 1)
    R, error = R * scale[None], DEPENDENT * float(jnp.finfo(R.dtype).eps)
    # With 1 in place of a zero pivot, that column of the inverse is a null vector.
    both = substitute(R, identity(R.shape, R.dtype))
    null, squares = pivots(R) == 0, both**2
    N, W = jnp.where(null[None], squares, 0), jnp.where(null[None], 0, both)
    # The square of the factor by which each variable magnifies an error in the columns.
    inflation = total(jnp.where(null[None], 0, squares), 1)
    moved = error**2 * vec.outer(inflation, total(N, 0)) < N
    undetermined = (error**2 * inflation >= 1) | (total(moved.astype(jnp.int32), 1) > 0)
    # A rank is sure only across a gap in the singular values (Golub, Klema and Stewart, 1976).
    # There is none if a column depends on several that agree to half of their digits themselves,
    # as 1, t and t² do far from t = 0.
    close = (moved & (GAP * error * inflation > 1)[:, None]).astype(jnp.int32)
    in_doubt = total((total(close, 0) > 1).astype(jnp.int32), 0) > 0
    return Inverse(W, scale, total((~null).astype(jnp.int32), 0), undetermined, in_doubt)
