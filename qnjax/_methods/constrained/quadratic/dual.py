"""The dual active-set method, from its start to the solution.

It keeps the multipliers within their limits, and brings in one broken constraint at a time. So it
needs no feasible point, and its active set is exact.
"""

import jax.numpy as jnp
from jax import Array, lax

from qnjax._methods.constrained.quadratic import starts
from qnjax._methods.constrained.quadratic.pivots import pivot, take, with_entering
from qnjax._methods.constrained.quadratic.program import NONE, Program, Solution, WorkingSet
from qnjax._vectors import divide, matmul, matvec

# The most pivots, for each constraint and bound. Random and degenerate programs need under 1.5.
PIVOTS = 4


def solve(program: Program, scales: Array, guess: starts.Guess | None = None) -> Solution:
    """The minimizer. `scales`, one for each variable, only decide which constraint is the worst."""
    rows = program.c.size + 2 * program.g.size
    weights = divide(1, jnp.concatenate([matvec(jnp.abs(program.A), scales), scales, scales]))
    start = starts.cold(program) if guess is None else starts.warm(program, guess)
    end = lax.while_loop(
        lambda now: (now.entering != NONE) & (now.pivots < PIVOTS * rows),
        lambda now: with_entering(program, weights, pivot(program, now)),
        with_entering(program, weights, start),
    )
    dz = -matmul(take(end.values, end.owner), end.basis)
    p, z = end.p + matvec(program.J, dz), end.z + dz
    multipliers, bounds = program.signed(end.multipliers)
    estimates = program.signed(end.multipliers - take(matvec(end.basis, z), end.place))
    p = jnp.where(bounds > 0, program.lower, jnp.where(bounds < 0, program.upper, p))
    solved, tangent = end.entering == NONE, end.owner == NONE
    working = None if guess is None else WorkingSet(end.owner, end.lengths)
    return Solution(p, z, multipliers, bounds, estimates, solved, end.basis, tangent, working)
