"""The loop's iterations as nested, checkpointed scans, which reverse mode can go through."""

import math
from collections.abc import Callable

import jax
from jax import Array, lax

from qnjax import _vectors as vec
from qnjax._branches import in_any_lane
from qnjax._drivers import loop
from qnjax._drivers.iteration import PAUSED, RUNNING, Carry, restart, start
from qnjax._drivers.problem import Problem
from qnjax._inputs.programs import varying
from qnjax._vectors import Vector


def _when(wanted: Array, function: Callable[[Carry], Carry], carry: Carry) -> Carry:
    # On the way back, devices sum the gradients of the data that they share, so none may skip.
    anywhere = in_any_lane(varying.on_any_device(wanted))
    return lax.cond(anywhere, lambda c: vec.select(wanted, function(c), c), lambda c: c, carry)


def run(problem: Problem, x: Vector) -> Carry:
    """As `loop.run`. With k levels of scans, the way back holds k·N^(1/k) of N carries."""
    count = problem.plan.unrolled
    levels = max(2, math.ceil(math.log(count, 64)))
    length = math.ceil(count ** (1 / levels))

    def once(carry: Carry) -> Carry:
        carry = loop.iterate(problem, carry)
        return _when(carry.phase == PAUSED, lambda c: restart(problem, c), carry)

    def repeated(function: Callable[[Carry], Carry]) -> Callable[[Carry], Carry]:
        body = jax.checkpoint(
            lambda c, _: (_when(c.phase == RUNNING, function, c), None), prevent_cse=False
        )
        return lambda carry: lax.scan(body, carry, length=length)[0]

    function: Callable[[Carry], Carry] = once
    for _ in range(levels):
        function = repeated(function)
    return function(start(problem, x))
