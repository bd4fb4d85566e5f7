"""The errors of a joint fit, from the blocks of its Jacobian."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from qnjax._fitting import errors
from qnjax._fitting.errors import Facts, Solved
from qnjax._fitting.joint.covariance import BlockCovariance
from qnjax._fitting.joint.objective import Eliminated, Joint, Places, eliminate, products
from qnjax._fitting.uncertainty import sandwich
from qnjax._linear import triangles
from qnjax._reports.result import Result
from qnjax._vectors import Matrix, matmul, root

# An own parameter is undetermined if an undetermined shared one moves it by ε to this power, in
# the units that give their columns of J one length.
MOVED = 0.25


def _rank(rows: Matrix) -> tuple[Array, Array]:
    """That of a matrix, and the rows that take part in a null vector."""
    if not len(rows):
        return jnp.int32(0), jnp.zeros(0, bool)
    found = triangles.invert(triangles.of_rows(rows))
    return found.rank, found.undetermined


def _undetermined(
    rows: Array, found: Eliminated, places: Places, eps: float
) -> tuple[Array, Array]:
    """The rank of J, and a flag for each free parameter."""
    count, lengths = places.own.shape[1], sandwich.lengths(rows)
    ranks, own = jax.vmap(_rank)(rows[:, :count])
    left = found.left.swapaxes(0, 1).reshape(len(places.shared), rows[:, 0].size)
    # What is left of a shared column may be nothing but the round-off in taking the others away.
    taken = jnp.abs(found.G) * lengths[:, :count, None]
    error = triangles.DEPENDENT * eps * sandwich.lengths((lengths[:, count:] + taken.sum(1)).T)
    rank, shared = _rank(jnp.where((sandwich.lengths(left) > error)[:, None], left, 0))
    own |= jnp.any(shared & (taken > eps**MOVED * lengths[:, None, count:]), axis=2)
    return jnp.sum(ranks, dtype=jnp.int32) + rank, places.join(own, shared)


def _sandwich(rows: Array, r: Array, found: Eliminated, places: Places, parts: int) -> tuple:
    """The blocks and the two factors of low rank."""

    def by_point(rows: Array) -> Array:  # The two parts of a complex point are one observation.
        return (rows * r[:, None]).reshape(*rows.shape[:2], parts, r.shape[1] // parts).sum(axis=2)

    V, G, W, left = found
    # A point moves its own curve's parameters by `own`, and all the parameters by U times `shared`.
    own = products(products(V.mT, V.mT), by_point(rows[:, : G.shape[1]]).mT)
    shared = products(matmul(W.T, W), by_point(left).mT)
    U = places.join(G, jnp.eye(len(W), dtype=W.dtype))
    X = places.join(products(own, shared), jnp.zeros_like(W))
    spread = X + matmul(U, jnp.sum(products(shared, shared), axis=0))
    return products(own, own), jnp.hstack([U, X]), jnp.hstack([spread, U])


def _covariance(
    places: Places, blocks: Array, left: Matrix, right: Matrix, unknown: Array
) -> BlockCovariance:
    (curves, count), size = places.own.shape, places.size
    curve, column = np.zeros(size + 1, np.int32), np.full(size + 1, count, np.int32)
    curve[places.own], column[places.own] = np.indices((curves, count))
    column[size], last = count, ((0, 1), (0, 0))
    padded = jnp.pad(blocks, ((0, 0), (0, 1), (0, 1))), jnp.pad(left, last), jnp.pad(right, last)
    indices = map(jnp.asarray, (curve, column, np.arange(size, dtype=np.int32)))
    return BlockCovariance(*padded, jnp.pad(unknown, (0, 1)), *indices)


def with_errors(joint: Joint, facts: Facts, result: Result) -> Solved:
    x, places = joint.layout.pack(result.x), joint.places
    (output, _, rows), flat = joint.jacobian(x), ravel_pytree(x)[0]
    terms = joint.terms(output, exact=True)
    rows = rows if terms.weights is None else rows * joint.by_curve(terms.weights)[:, None]
    weights = joint.by_curve(sandwich.curvatures(joint, output, terms)) if joint.sandwich else 1
    found = eliminate(rows, places.own.shape[1], weights)
    rank, unknown = _undetermined(*lax.stop_gradient((rows, found)), places, joint.eps)
    effects = jnp.sum((joint.eps * rows * places.columns(flat)[..., None]) ** 2)
    noise, known = errors.noise_of(facts, result, rank, effects)
    unknown |= ~known
    if joint.sandwich:
        blocks, left, right = _sandwich(
            rows, joint.by_curve(terms.r), found, places, joint.size // joint.y.size
        )
    else:
        V, W = noise * found.V.mT, noise * found.W
        blocks = products(V, V)
        left = right = places.join(products(found.G, W), W.T)
    covariance = _covariance(places, blocks, left, right, unknown)
    sizes = jnp.where(unknown, jnp.inf, root(jnp.where(unknown, 1, covariance.diagonal())))
    at_bound = ravel_pytree(errors.at_bound(facts.domain, x, joint.layout))[0]
    return Solved(result, covariance, sizes, rank, at_bound, noise)
