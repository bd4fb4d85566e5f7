"""How the loop is laid out on the hardware. Every layout takes the same steps.

An accelerator gets the plain loop, and `vmap` runs its lanes in step. On a CPU that makes each lane
wait for the slowest and pushes them all out of cache, so there small solves run one after another,
in one kernel, and others in chunks.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from qnjax._solve import kernel, loop
from qnjax._solve.loop import Outcome
from qnjax._solve.problem import Problem
from qnjax._vectors import Vector

CHUNK = 128  # Lanes that run in step on a CPU.


@jax.jit
def _plain(problem: Problem, x: Vector) -> Outcome:
    return loop.finish(problem, loop.run(problem, x))


def _over_lanes(
    solve: Callable[..., Outcome], small: bool, batched: Sequence[bool], *leaves: Any
) -> Outcome:
    def lane(own: Sequence[Any]) -> Outcome:
        mine = iter(own)
        return solve(*(next(mine) if b else a for a, b in zip(leaves, batched, strict=True)))

    own = [a for a, b in zip(leaves, batched, strict=True) if b]
    size = len(own[0])
    if small:
        return lax.map(lane, own)
    chunks = -(-size // CHUNK)
    if chunks <= 1:
        return jax.vmap(lane)(own)
    # The last lane is repeated to fill the last chunk, so that the loop is compiled only once.
    lanes = jnp.minimum(jnp.arange(chunks * -(-size // chunks)), size - 1).reshape(chunks, -1)
    outcomes = lax.map(lambda i: jax.vmap(lane)([a[i] for a in own]), lanes)
    return jax.tree.map(lambda a: a.reshape(lanes.size, *a.shape[2:])[:size], outcomes)


def _for_cpu(solve: Callable[..., Outcome], small: bool) -> Callable[..., Outcome]:
    """`solve`, which takes arrays, with its own rule for any depth of `vmap`."""
    scheduled = jax.custom_batching.custom_vmap(
        functools.partial(kernel.call, solve) if small else solve
    )

    @scheduled.def_vmap
    def _(size: int, batched: Sequence[bool], *leaves: Any) -> tuple[Outcome, Any]:
        every = functools.partial(_over_lanes, solve, small, batched)
        outcomes = (_for_cpu(every, small) if small else every)(*leaves)
        return outcomes, jax.tree.map(lambda _: True, outcomes)

    return scheduled


def run(problem: Problem, x: Vector) -> Outcome:
    # With several devices the arrays may be sharded, which a trace does not show.
    if jax.default_backend() != "cpu" or jax.device_count() > 1:
        return _plain(problem, x)
    jaxpr = _plain.trace(problem, x).jaxpr
    if jaxpr.effects or problem.plan.callback or problem.plan.progress:
        return _plain(problem, x)
    leaves, tree = jax.tree.flatten((problem, x))

    def solve(*leaves: Any) -> Outcome:
        return _plain(*tree.unflatten(leaves))

    return lax.platform_dependent(*leaves, cpu=_for_cpu(solve, kernel.suits(jaxpr)), default=solve)
