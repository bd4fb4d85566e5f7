"""Where the dual method begins: at the free minimizer, or on a guess of the active set.

From the free minimizer each active constraint costs a pivot, which is several passes over the
matrices. One blocked QR factorization brings in a whole guess, and pivots then only mend it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from qnjax._branches import only_if
from qnjax._methods.constrained.quadratic.pivots import DEPENDENT, Tableau, take, with_row_freed
from qnjax._methods.constrained.quadratic.program import NONE, Program, WorkingSet
from qnjax._vectors import Matrix, divide, dot, matmul, matvec

# Up to this many variables a program starts cold. Its pivots are cheap, and a call of LAPACK would
# keep the solve from being one kernel.
MOST_COLD = 40


class Guess(NamedTuple):
    """The first two have an entry for each constraint, then each lower bound, then each upper."""

    active: Array
    elastic: Array  # +1 or −1 where the multiplier is expected at its upper or lower limit.
    # The last program's factorization, and whether this one has the same J and A.
    basis: Matrix
    working: WorkingSet
    reuse: Array


def cold(program: Program) -> Tableau:
    """The free minimizer."""
    n, rows = program.g.size, program.c.size + 2 * program.g.size
    z, none = -matmul(program.g, program.J), jnp.int32(NONE)
    zeros = jnp.zeros(rows, z.dtype)
    return Tableau(
        p=matvec(program.J, z),
        z=z,
        multipliers=zeros,
        basis=jnp.eye(n, dtype=z.dtype),
        owner=jnp.full(n, none),
        lengths=jnp.zeros_like(z),
        place=jnp.full(rows, none),
        implied=jnp.zeros(rows, bool),
        values=zeros,
        entering=none,
        pivots=jnp.int32(0),
    )


def _places(owner: Array, rows: int) -> Array:
    """The row of the basis that each constraint has."""
    index = jnp.where(owner == NONE, rows, owner)
    order = jnp.arange(owner.size, dtype=jnp.int32)
    return jnp.full(rows, NONE, jnp.int32).at[index].set(order, mode="drop")


def _factored(program: Program, active: Array) -> tuple[Matrix, WorkingSet]:
    """The basis for those of the `active` constraints that are independent."""
    J, m, n = program.J, program.c.size, program.g.size
    least = DEPENDENT * jnp.finfo(J.dtype).eps
    normals = jnp.concatenate([matmul(program.A, J), J])

    def attempt(carry: tuple) -> tuple:
        owner = jnp.nonzero(carry[0], size=n, fill_value=NONE)[0].astype(jnp.int32)
        used, upper = owner != NONE, owner >= m + n
        N = normals.at[jnp.where(upper, owner - n, jnp.maximum(owner, 0))].get(mode="clip")
        lengths = jnp.where(used, jnp.linalg.norm(N, axis=1), 0)
        inverse = divide(1, lengths)
        Q, R = jnp.linalg.qr((N * jnp.where(upper, -inverse, inverse)[:, None]).T)
        lost = used & (jnp.abs(jnp.diagonal(R)) <= least)
        R += jnp.diag((lost | ~used).astype(R.dtype))
        basis = solve_triangular(R, Q.T)
        # A normal may be near the span of all the others, though not of those before it.
        lost = jnp.where(lost.any(), lost, used & (least * jnp.linalg.norm(basis, axis=1) >= 1))
        kept = _places(jnp.where(lost, NONE, owner), active.size) != NONE
        basis *= jnp.where(used, inverse, 1)[:, None]
        return kept, lost.any(), basis, WorkingSet(owner, lengths)

    blank = WorkingSet(jnp.zeros(n, jnp.int32), jnp.zeros_like(program.g))
    return lax.while_loop(lambda carry: carry[1], attempt, (active, jnp.bool(True), J, blank))[2:]


def _excess(program: Program, multipliers: Array) -> tuple[Array, Array]:
    """How far each multiplier is beyond its limits, and the nearest value within them."""
    least, most = program.padded(program.least, 0), program.padded(program.most, jnp.inf)
    within = jnp.clip(multipliers, least, most)
    return jnp.where(jnp.isnan(multipliers), 0, multipliers - within), within


def _released(program: Program, now: Tableau) -> Tableau:
    """Lets go of the active constraint whose multiplier is furthest beyond its limits."""
    excess, within = _excess(program, now.multipliers)
    # A wrong inequality can drive other multipliers to their limits, so those go first.
    wrong_sign = (excess != 0) & (within == 0)
    sizes = jnp.where(wrong_sign | ~wrong_sign.any(), jnp.abs(excess), 0)
    sizes = take(sizes, now.owner)
    k = lax.argmax(jnp.where(sizes > 0, sizes * now.lengths, -1), 0, jnp.int32)
    i, row = now.owner[k], now.basis[k]
    dz = -divide(excess[i], dot(row, row)) * row
    multipliers = now.multipliers + take(matvec(now.basis, dz), now.place)
    return now._replace(
        z=now.z + dz,
        multipliers=multipliers.at[i].set(within[i]),
        basis=with_row_freed(now.basis, k, now.owner != NONE),
        owner=now.owner.at[k].set(NONE),
        place=now.place.at[i].set(NONE),
        pivots=now.pivots + 1,
    )


def warm(program: Program, guess: Guess) -> Tableau:
    """The minimizer on the guessed constraints, less those whose multipliers leave their limits."""
    basis, (owner, lengths) = only_if(
        ~guess.reuse, lambda: _factored(program, guess.active), (guess.basis, guess.working)
    )
    place, elastic = _places(owner, guess.active.size), program.split(guess.elastic)[0]
    fixed = jnp.where(elastic > 0, program.most, jnp.where(elastic < 0, program.least, 0))
    fixed = jnp.where(program.split(place)[0] == NONE, fixed, 0)
    z = matmul(matmul(fixed, program.A) - program.g, program.J)
    dz = -matmul(take(program.values(matvec(program.J, z)), owner), basis)
    multipliers = program.padded(fixed, 0) + take(matvec(basis, dz), place)
    start = cold(program)._replace(
        z=z + dz, multipliers=multipliers, basis=basis, owner=owner, lengths=lengths, place=place
    )
    start = lax.while_loop(
        lambda now: (_excess(program, now.multipliers)[0] != 0).any() & (now.pivots < z.size),
        lambda now: _released(program, now),
        start,
    )
    return start._replace(p=matvec(program.J, start.z))
