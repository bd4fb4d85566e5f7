"""The L-BFGS matrix B in the compact form of Byrd, Nocedal and Schnabel (1994).

The rows of S and Y are secant pairs. Each is a vector whose arrays have one more axis in front.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from qnjax import _vectors as vec
from qnjax._vectors import Operator, Vector, each, masked


def products(rows: Vector, v: Vector) -> Array:
    """Sᵀv."""

    def part(a: Array, b: Array) -> Array:
        if vec.by_sums(b):
            return jnp.sum(a * b[None], axis=tuple(range(1, a.ndim)))
        # On a mesh with explicit axes, JAX must be told that a sum over shards is replicated.
        mesh = jax.typeof(b).sharding.mesh
        whole = NamedSharding(mesh, PartitionSpec()) if mesh.explicit_axes else None
        return jnp.tensordot(a, b, b.ndim, precision="highest", out_sharding=whole)

    return jax.tree.reduce(jnp.add, each(part, rows, v))


def combination(rows: Vector, w: Array) -> Vector:
    """Sw."""
    return each(lambda a: jnp.tensordot(w, a, 1, precision="highest"), rows)


def hessian(S: Vector, Y: Vector, D: Vector, numbers: Array, live: Array) -> Operator:
    """The product with B, built on D⁻¹ (Nocedal and Wright, eq. 7.24). It takes O(m²n) to set up.

    `numbers` orders the pairs by age, and those that are not `live` are left out.
    """

    def row(s: Vector) -> tuple[Array, Array]:
        return products(Y, s), products(S, each(jnp.divide, s, D))

    SY, SBS = (jnp.where(live[:, None] & live[None, :], gram, 0) for gram in lax.map(row, S))
    L, E = jnp.where(numbers[:, None] > numbers[None, :], SY, 0), jnp.diagonal(SY)
    over_E = vec.divide(1, E)
    middle = SBS + vec.matmul(L * over_E[None, :], L.T) + jnp.diag((~live).astype(E.dtype))
    factor = jax.scipy.linalg.lu_factor(middle)

    def multiply(v: Vector) -> Vector:
        Sv, Yv = masked(live, products(S, each(jnp.divide, v, D))), masked(live, products(Y, v))
        a = jax.scipy.linalg.lu_solve(factor, Sv + vec.matmul(L, over_E * Yv))
        b = (vec.matmul(a, L) - Yv) * over_E
        return each(lambda v, s, d, y: (v - s) / d - y, v, combination(S, a), D, combination(Y, b))

    return multiply
