"""The one loop, with one evaluation a trip.

`trip` is the body of a flat `lax.while_loop`. The rare work is in `next_round`, outside that loop,
so that no trip pays for it.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from qnjax._loop.carry import Carry, start
from qnjax._loop.problem import Problem
from qnjax._loop.rounds import next_round
from qnjax._loop.trip import trip
from qnjax._status import RUNNING
from qnjax._vectors import Vector


def running(carry: Carry) -> Array:
    # The second test always holds. It stops XLA from taking the status for a loop counter, and
    # spending a tenth of the compile time on finding its range.
    return (carry.status <= RUNNING) & (carry.nfev >= carry.nit)


def trips(problem: Problem, carry: Carry, going: Callable[[Carry], Array] = running) -> Carry:
    """Trips to the end of the round, or as long as `going` says."""
    storage = problem.model.storage

    def until_full(carry: Carry) -> Carry:
        carry = lax.while_loop(
            lambda c: going(c) & storage.has_room(c.curvature), lambda c: trip(problem, c), carry
        )
        return carry._replace(curvature=storage.flush(carry.curvature))

    return lax.while_loop(going, until_full, carry) if storage.defers else until_full(carry)


def run(problem: Problem, x: Vector) -> Carry:
    return lax.while_loop(
        running, lambda carry: next_round(problem, trips(problem, carry)), start(problem, x)
    )


def run_by_halves(problem: Problem, x: Vector) -> Carry:
    """`run`, with the two halves of a round as branches, of which XLA counts only the longer."""

    def half(state: tuple[Carry, Array]) -> tuple[Carry, Array]:
        carry, due = state
        halves = (functools.partial(f, problem) for f in (next_round, trips))
        return lax.cond(due, *halves, carry), ~due

    first = start(problem, x), jnp.bool(False)
    return lax.while_loop(lambda state: running(state[0]) | state[1], half, first)[0]
