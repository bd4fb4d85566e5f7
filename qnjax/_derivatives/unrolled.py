"""The loop's trips as nested, checkpointed scans, which reverse mode can go through."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from qnjax import _vectors as vec
from qnjax._loop.carry import Carry, start
from qnjax._loop.problem import Problem
from qnjax._loop.rounds import next_round
from qnjax._loop.trip import trip
from qnjax._status import RUNNING
from qnjax._vectors import Vector


@jax.custom_batching.custom_vmap
def _in_any_lane(flag: Array) -> Array:
    """Under vmap a `cond` on this stays a branch, so the trips that no lane needs are skipped."""
    return flag


@_in_any_lane.def_vmap
def _(size: int, batched: Sequence[bool], flag: Array) -> tuple[Array, bool]:
    return _in_any_lane(jnp.any(flag, axis=0)), False


def _when(wanted: Array, function: Callable[[Carry], Carry], carry: Carry) -> Carry:
    return lax.cond(
        _in_any_lane(wanted), lambda c: vec.select(wanted, function(c), c), lambda c: c, carry
    )


def run(problem: Problem, x: Vector) -> Carry:
    """As `loop.run`. With k levels of scans, the way back holds k·trips^(1/k) carries."""
    trips = problem.plan.unrolled
    levels = 2 if trips <= 1024 else math.ceil(math.log(trips, 64))
    length = math.ceil(trips ** (1 / levels))

    def once(carry: Carry) -> Carry:
        carry = trip(problem, carry)
        wanted = (carry.status > RUNNING) & (carry.status < 0)
        return _when(wanted, lambda c: next_round(problem, c), carry)

    def repeated(function: Callable[[Carry], Carry]) -> Callable[[Carry], Carry]:
        body = jax.checkpoint(
            lambda c, _: (_when(c.status < 0, function, c), None), prevent_cse=False
        )
        return lambda carry: lax.scan(body, carry, length=length)[0]

    function: Callable[[Carry], Carry] = once
    for _ in range(levels):
        function = repeated(function)
    return function(start(problem, x))
