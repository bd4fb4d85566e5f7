"""The steps of the dual active-set method (Goldfarb and Idnani, 1983).

With B⁻¹ = JJᵀ and p = Jz, the Hessian in z is the identity, and one square `basis` holds all else.
It has a row for each active constraint, the shortest move that changes that constraint by one and
no other. Its other rows are orthonormal and change none. A pivot is then an update of rank two,
with no triangular solve, which `vmap` and the one-kernel path both need.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qnjax._methods.constrained.quadratic.program import NONE, Program
from qnjax._vectors import Matrix, Scalar, divide, dot, matmul, matvec, norm, outer

# A normal depends on the active ones if no more than this many ε of it lies outside their span.
DEPENDENT = 16


class Tableau(NamedTuple):
    p: Array
    z: Array
    multipliers: Array
    basis: Matrix
    owner: Array  # The constraint of each row of the basis, or NONE.
    lengths: Array  # Of those constraints' normals.
    place: Array  # The row of each constraint, or NONE.
    implied: Array  # The constraints that hold only because the active ones do.
    values: Array
    entering: Array  # The broken constraint that is being brought in, or NONE at the end.
    pivots: Array


def _at(index: Array, like: Array) -> Array:
    return jnp.arange(len(like), dtype=index.dtype) == index


def take(array: Array, index: Array) -> Array:
    """`array[index]`, with 0 for NONE."""
    return jnp.where(index == NONE, 0, array.at[jnp.maximum(index, 0)].get(mode="clip"))


def with_entering(program: Program, weights: Array, now: Tableau) -> Tableau:
    """Chooses the worst constraint whose multiplier can still help, unless one is half way in."""
    values, tolerances = program.values(now.p), program.tolerances(now.p)
    can_rise = now.multipliers < program.padded(program.most, jnp.inf)
    can_fall = now.multipliers > program.padded(program.least, 0)
    broken = (values < -tolerances) & can_rise | (values > tolerances) & can_fall
    # An equality enters even if it holds, so that the basis ends with the true tangent space.
    broken = (broken | can_rise & can_fall) & (now.place == NONE) & ~now.implied
    worst = lax.argmax(jnp.where(broken, jnp.abs(values) * weights, -1), 0, jnp.int32)
    entering = jnp.where(now.entering == NONE, jnp.where(broken.any(), worst, NONE), now.entering)
    return now._replace(values=values, entering=entering)


def _with_row_claimed(basis: Matrix, k: Array, r: Array, d: Array) -> Matrix:
    """The basis once a normal takes row k. Its products are r with active rows, d with the rest."""
    length, move, here = norm(d), matmul(d, basis), _at(k, d)
    unit = divide(move, length * length)
    # A Householder reflection turns the other free rows square to the normal.
    lead = jnp.where(d[k] < 0, -length, length)
    h, reflected = d + here * lead, divide(move + lead * basis[k], lead * (lead + d[k]))
    return jnp.where(here[:, None], unit, basis - outer(h, reflected) - outer(r, unit))


def with_row_freed(basis: Matrix, k: Array, active: Array) -> Matrix:
    unit = divide(basis[k], norm(basis[k]))
    overlap = jnp.where(active, matvec(basis, unit), 0)
    return jnp.where(_at(k, unit)[:, None], unit, basis - outer(overlap, unit))


def _ratio_test(multipliers: Array, rates: Array, least: Array, most: Array) -> tuple:
    """How far the multipliers can move at these rates, which stops first, and at what value."""
    limits = jnp.where(rates > 0, most, least)
    room = jnp.maximum(divide(limits - multipliers, rates, jnp.inf), 0)
    first = lax.argmin(room, 0, jnp.int32)
    return room[first], first, limits[first]


def pivot(program: Program, now: Tableau) -> Tableau:
    """Moves the entering multiplier until its constraint holds, or some multiplier has to stop."""
    eps, i, active = jnp.finfo(now.p.dtype).eps, now.entering, now.owner != NONE
    entering = _at(i, now.values)
    own, lower, upper = program.split(entering.astype(now.p.dtype))
    normal = matmul(matmul(own, program.A) + lower - upper, program.J)
    products, length = matvec(now.basis, normal), norm(normal)
    r, d = jnp.where(active, products, 0), jnp.where(active, 0, products)
    dependent = norm(d) <= DEPENDENT * eps * (length + dot(jnp.abs(r), now.lengths))

    # The active constraints drift by round-off. Each pivot takes that out, and so refines p.
    drift, tolerances = take(now.values, now.owner), program.tolerances(now.p)
    sign = jnp.where(now.values[i] < 0, 1, -1).astype(r.dtype)
    gap = jnp.maximum(sign * (dot(r, drift) - now.values[i]), 0)
    implied = dependent & (gap <= tolerances[i] + dot(jnp.abs(r), take(tolerances, now.owner)))

    significant = jnp.where(jnp.abs(r) * now.lengths > DEPENDENT * eps * length, r, 0)
    rates = sign * (entering - take(significant, now.place))
    limits = program.padded(program.least, 0), program.padded(program.most, jnp.inf)
    room, blocker, limit = _ratio_test(now.multipliers, rates, *limits)
    full: Scalar = jnp.where(dependent, jnp.inf, divide(gap, dot(d, d)))
    t = jnp.minimum(full, room)
    implied |= ~(t < jnp.inf)
    t = jnp.where(implied, 0, t)
    joins, blocked = ~implied & (full <= room), ~implied & (full > room)
    leaves = blocked & (blocker != i)

    dz = matmul(jnp.where(dependent, 0, t * sign) * d - drift, now.basis)
    stopped = blocked & _at(blocker, rates)
    k = jnp.where(joins, lax.argmax(jnp.abs(d), 0, jnp.int32), now.place[blocker])
    basis = lax.cond(
        joins,
        lambda: _with_row_claimed(now.basis, k, r, d),
        lambda: jnp.where(leaves, with_row_freed(now.basis, k, active), now.basis),
    )
    row = (joins | leaves) & _at(k, d)
    return Tableau(
        p=now.p + matvec(program.J, dz),
        z=now.z + dz,
        multipliers=jnp.where(stopped, limit, now.multipliers + t * rates),
        basis=basis,
        owner=jnp.where(row, jnp.where(joins, i, NONE), now.owner),
        lengths=jnp.where(row, length, now.lengths),
        place=jnp.where(joins & entering, k, jnp.where(stopped, NONE, now.place)),
        implied=(now.implied | implied & entering) & ~leaves,
        values=now.values,
        entering=jnp.where(leaves, i, NONE),
        pivots=now.pivots + 1,
    )
