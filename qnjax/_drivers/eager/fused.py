"""The compiled loop with the objective in it, for eager calls that have come to repay it.

It runs in stages of a fraction of a second, so that Python can answer Ctrl-C between them. Where a
stage ends has no effect on the steps.
"""

import dataclasses
from time import perf_counter

import numpy as np
from jax import Array

from qnjax._drivers import loop
from qnjax._drivers.eager.outline import replaced
from qnjax._drivers.eager.solver import Solver, strong
from qnjax._drivers.iteration import RUNNING, Carry
from qnjax._drivers.problem import Problem
from qnjax._inputs.cache import Bound
from qnjax._objectives.base import Objective

# Python adds about 0.3 ms to an evaluation, so this many cost about as much as a compilation.
EVALUATIONS = 10_000
# Short solves are added up only from this call on, so that the first few never compile again.
CALLS = 10
STAGE = 0.25  # Seconds.
# A stage is at most this many times as long as the last, and the first has this many evaluations.
GROWTH = 64
_MOST = np.iinfo(np.int32).max


@dataclasses.dataclass
class Usage:
    """The work that the Python loop has done for one model, method and set of options.

    It counts and does not time, so that a script takes the same steps whenever it is run.
    """

    calls: int = 0
    evaluations: int = 0
    fused: bool = False

    @property
    def repays(self) -> bool:
        return self.fused or self.calls >= CALLS and self.evaluations >= EVALUATIONS


def _stage(problem: Problem, carry: Carry, until: Array) -> Carry:
    return strong(loop.proceed(problem, carry, lambda c: loop.running(c) & (c.nfev < until)))


def run(solver: Solver, objective: Objective, carry: Carry, nfev: int) -> Carry:
    """The carry at the end of the solve, from one that has had `nfev` evaluations."""
    problem = replaced(solver.problem, objective=objective)
    stage = Bound(_stage, problem, donate=solver.large, options={})
    count = GROWTH
    while True:
        began, nfev = perf_counter(), min(nfev + count, _MOST)
        carry = stage(carry, np.asarray(nfev, np.int32))
        if np.asarray(carry.phase) != RUNNING:
            return carry
        count = max(int(count * min(STAGE / (perf_counter() - began), GROWTH)), 1)
