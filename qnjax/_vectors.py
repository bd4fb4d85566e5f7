"""Arithmetic on vectors: one real array, or a tuple of them that is never concatenated."""

import contextlib
import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

Vector = Any
Matrix = Array
Scalar = Array
Operator = Callable[[Vector], Vector]
Tree = TypeVar("Tree")

each = jax.tree.map
flatten: Callable[..., tuple[list[Any], Any]] = jax.tree.flatten  # mypy cannot read its own type.


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` in full precision: by default a GPU rounds float32 factors to 10 bits, a TPU to 7."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def by_sums(v: Array) -> bool:
    """Whether a matrix times v is quicker as a sum of its terms.

    From jax 0.12.2, XLA's product takes one term at a time on a CPU, and the sum is two to ten
    times as fast. Before that, the product is.
    """
    return jax.__version_info__ >= (0, 12, 2) and v.size > 32


def matvec(A: Matrix, v: Array) -> Array:
    """Av, for a matrix that `vmap` does not share among many vectors. That needs `matmul`."""
    return jnp.sum(A * v[None], axis=1) if by_sums(v) else matmul(A, v)


def outer(a: Array, b: Array) -> Matrix:
    return a[:, None] * b[None, :]


def matrix_of(product: Callable[[Array], Array], like: Array) -> Matrix:
    # A few columns at a time, since each needs the memory of a gradient.
    identity = jnp.eye(like.size, dtype=like.dtype)
    return (
        jax.vmap(product)(identity)
        if like.size <= 32
        else jax.lax.map(product, identity, batch_size=32)
    )


def _fold(join: Callable[[Array, Array], Array], parts: Iterable[Array]) -> Array:
    return functools.reduce(join, parts)


def total(v: Vector) -> Scalar:
    return _fold(jnp.add, (jnp.sum(leaf) for leaf in jax.tree.leaves(v)))


def dot(a: Vector, b: Vector) -> Scalar:
    return total(each(jnp.multiply, a, b))


def norm(v: Vector) -> Scalar:
    return root(dot(v, v))


def largest(v: Vector) -> Scalar:
    """The largest absolute entry."""
    return _fold(jnp.maximum, (jnp.max(jnp.abs(leaf)) for leaf in jax.tree.leaves(v)))


def extent(v: Vector) -> Scalar:
    """The sum of the absolute entries."""
    return total(each(jnp.abs, v))


def anywhere(v: Vector) -> Array:
    return _fold(jnp.logical_or, (jnp.any(leaf) for leaf in jax.tree.leaves(v)))


def finite(v: Vector) -> Array:
    return ~anywhere(each(lambda leaf: ~jnp.isfinite(leaf), v))


def times(a: Vector, b: Vector) -> Vector:
    """The product, entry by entry."""
    return each(jnp.multiply, a, b)


def scale(c: ArrayLike, v: Vector) -> Vector:
    return each(lambda leaf: c * leaf, v)


def add(a: Vector, c: ArrayLike, b: Vector) -> Vector:
    """a + c b."""
    return each(lambda u, v: u + c * v, a, b)


def subtract(a: Vector, b: Vector) -> Vector:
    return each(jnp.subtract, a, b)


def zeros_like(v: Vector) -> Vector:
    return each(jnp.zeros_like, v)


def masked(keep: Vector | None, v: Vector) -> Vector:
    """`v` with zeros where `keep` is false. `None` keeps everything."""
    return v if keep is None else each(lambda k, leaf: jnp.where(k, leaf, 0), keep, v)


def masked_by(keep: Array, v: Vector) -> Vector:
    """`v`, or zeros if the one flag `keep` is false."""
    return each(lambda leaf: lax.select(keep, leaf, jnp.zeros_like(leaf)), v)


def size(v: Vector) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(v))


def dtype(v: Vector) -> jnp.dtype:
    return jax.tree.leaves(v)[0].dtype


def select(condition: Array, new: Tree, old: Tree) -> Tree:
    """One of two like pytrees. A leaf that they share is not touched, so it is never copied."""
    return each(lambda a, b: a if a is b else lax.select(condition, a, b), new, old)


def once(values: Tree) -> Tree:
    """The same scalars, computed once. XLA would repeat their arithmetic in each of their users."""
    return each(lambda a: lax.optimization_barrier(a) if isinstance(a, Array) else a, values)


def first_true(default: Any, *cases: tuple[Any, Any]) -> Array:
    """The integer code of the first case that holds."""
    code = jnp.asarray(default, jnp.int32)
    for condition, value in reversed(cases):
        if condition is not False:
            code = lax.select(jnp.asarray(condition), jnp.asarray(value, jnp.int32), code)
    return code


def either(condition: Array, a: float, b: float, like: Array) -> Array:
    """One of two numbers in the dtype of `like`. `jnp.where` would go through float64."""
    return jnp.where(condition, jnp.asarray(a, like.dtype), jnp.asarray(b, like.dtype))


def divide(a: ArrayLike, b: Array, otherwise: ArrayLike = 0.0) -> Array:
    """a / b, or `otherwise` where b is 0, with no NaN in the value or in its derivatives."""
    zero = b == 0
    return jnp.where(zero, otherwise, a / jnp.where(zero, 1, b))


def root(a: Array) -> Array:
    """√a, or 0 where a ≤ 0, with no NaN in the value or in its derivatives."""
    positive = a > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, a, 1)), 0)


def full_precision() -> contextlib.AbstractContextManager:
    """Products keep all their bits inside this, unless the caller has chosen a precision.

    A GPU or TPU would round a float32 product to 10 or 7 bits, and the solver assumes 23.
    """
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


def is_sharded(a: Any) -> bool:
    """Whether its type says that it is split over explicit axes of a mesh."""
    return isinstance(a, Array) and any(jax.typeof(a).sharding.spec)


def replicated(a: Any) -> Any:
    """The array whole on every device, as the dense methods need it."""
    if not is_sharded(a):
        return a
    return jax.sharding.reshard(a, jax.NamedSharding(jax.typeof(a).sharding.mesh, jax.P()))
