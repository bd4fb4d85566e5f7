"""The one loop: a curvature model joined to a step rule, with one evaluation a trip.

`trip` is the body of a flat `lax.while_loop`. The rare work is in `regroup`, outside that loop, so
that no trip pays for it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qnjax._solve.carry import (
    Carry,
    gradient_norm,
    start,
)
from qnjax._solve.problem import Problem
from qnjax._solve.rounds import regroup
from qnjax._solve.state import State, stamp
from qnjax._solve.status import RUNNING
from qnjax._solve.trip import trip
from qnjax._vectors import Scalar, Vector


def run(problem: Problem, x: Vector) -> Carry:
    model = problem.model

    def running(carry: Carry) -> Array:
        # The second test always holds. It stops XLA from taking the status for a loop counter, and
        # spending a tenth of the compile time on finding its range.
        return (carry.status <= RUNNING) & (carry.nfev >= carry.nit)

    def trips(carry: Carry) -> Carry:
        carry = lax.while_loop(
            lambda c: running(c) & model.has_room(c.curvature), lambda c: trip(problem, c), carry
        )
        return carry._replace(curvature=model.settle(carry.curvature))

    def one_round(carry: Carry) -> Carry:
        return regroup(
            problem, lax.while_loop(running, trips, carry) if model.defers else trips(carry)
        )

    return lax.while_loop(running, one_round, start(problem, x))


class Outcome(NamedTuple):
    state: State
    aux: list[Array]
    status: Array
    nit: Array
    nfev: Array
    grad_norm: Scalar
    history: Any


def finish(problem: Problem, carry: Carry) -> Outcome:
    point, before = carry.point, problem.state
    state = State(
        jnp.asarray(stamp(problem.plan.method)),
        point.x,
        point.fun,
        point.jac,
        problem.model.save(carry.curvature),
        carry.round.units,
        problem.rule._radius(carry.search),
        carry.nit + (0 if before is None else before.nit),
        carry.nfev + (0 if before is None else before.nfev),
        problem.plan.method,
    )
    norm = gradient_norm(problem, point)
    if problem.plan.progress:
        # It is handed `wait`, or JAX would drop the calls that draw the bar as unused.
        problem.plan.progress.close(carry.nit, point.fun, norm, carry.wait)
    return Outcome(state, point.aux, carry.status, carry.nit, carry.nfev, norm, carry.history)
