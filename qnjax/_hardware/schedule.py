"""How the loop is laid out on the hardware. Every layout takes the same steps.

An accelerator gets the plain loop, and `vmap` runs its lanes in step. On a CPU that makes each lane
wait for the slowest and pushes them all out of cache, so there small solves run one after another
in one kernel, and others in chunks.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from qnjax._hardware import kernel
from qnjax._inputs.programs import varying
from qnjax._loop import loop
from qnjax._loop.carry import Outcome, finish
from qnjax._loop.problem import Problem
from qnjax._vectors import Vector, flatten

Solve = Callable[..., Outcome]

# Lanes that run in step. A CPU needs only enough to repay the dispatch of each operation.
CPU_CHUNK, ACCELERATOR_CHUNK = 64, 8192


def _plain(problem: Problem, x: Vector) -> Outcome:
    return finish(problem, loop.run(problem, x))


def _over_lanes(solve: Solve, chunk: int, batched: Sequence[bool], *leaves: Array) -> Outcome:
    def lane(own: Sequence[Array]) -> Outcome:
        mine = iter(own)
        return solve(*(next(mine) if b else a for a, b in zip(leaves, batched, strict=True)))

    own = [a for a, b in zip(leaves, batched, strict=True) if b]
    if chunk == 1:
        return lax.map(lane, own)
    size = own[0].shape[0]
    if jax.export.is_symbolic_dim(size) or (chunks := -(-size // chunk)) <= 1:
        return jax.vmap(lane)(own)
    # The last lane is repeated to fill the last chunk, so that the loop is compiled only once.
    lanes = jnp.minimum(jnp.arange(chunks * -(-size // chunks)), size - 1).reshape(chunks, -1)
    outcomes = lax.map(lambda i: jax.vmap(lane)([a[i] for a in own]), lanes)
    return jax.tree.map(lambda a: a.reshape(lanes.size, *a.shape[2:])[:size], outcomes)


def _in_chunks(solve: Solve, chunk: int) -> Solve:
    """`solve`, with its own rule for `vmap`. Chunks of one mean one kernel for all the lanes."""
    whole = functools.partial(kernel.call, solve) if chunk == 1 else solve
    scheduled = jax.custom_batching.custom_vmap(whole)

    @scheduled.def_vmap
    def _(size: int, batched: Sequence[bool], *leaves: Array) -> tuple[Outcome, Any]:
        every = functools.partial(_over_lanes, solve, chunk, batched)
        outcomes = (_in_chunks(every, 1) if chunk == 1 else every)(*leaves)
        return outcomes, jax.tree.map(lambda _: True, outcomes)

    return scheduled


def run(problem: Problem, x: Vector) -> Outcome:
    plan, cpu = problem.plan, jax.default_backend() == "cpu"
    # With several devices the arrays may be sharded, which a trace does not show.
    one_cpu = cpu and (jax.device_count() == 1 or plan.one_device)
    if not (one_cpu or plan.chunked) or plan.reporter.callback or plan.reporter.progress:
        return _plain(problem, x)
    leaves, tree = flatten((problem, x))

    @jax.jit  # Traced once for all its uses below, and forgotten with this solve.
    def solve(*leaves: Array) -> Outcome:
        return _plain(*tree.unflatten(leaves))

    jaxpr = solve.trace(*leaves).jaxpr
    if jaxpr.effects or varying.inside():
        return solve(*leaves)
    if not cpu:
        return _in_chunks(solve, ACCELERATOR_CHUNK)(*leaves)
    chunk = 1 if one_cpu and kernel.suits(jaxpr) else CPU_CHUNK
    return lax.platform_dependent(*leaves, cpu=_in_chunks(solve, chunk), default=solve)
