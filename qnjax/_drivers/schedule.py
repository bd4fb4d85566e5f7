"""How the loop is laid out on the hardware. Every layout takes the same steps.

An accelerator gets the plain loop, and `vmap` runs its lanes in step. On a CPU that makes each lane
wait for the slowest and pushes them all out of cache, so there small solves run one after another
in one kernel, and others in a pool of lanes.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array, lax
from jax.extend import core

from qnjax._branches import in_every_lane
from qnjax._drivers import kernel, loop, pool, reductions
from qnjax._drivers.iteration import Outcome, finish, start
from qnjax._drivers.problem import Problem
from qnjax._host import standard_promotion
from qnjax._inputs.programs import varying
from qnjax._vectors import Vector, flatten

Solve = Callable[..., Outcome]

# The lanes of a pool. A CPU needs only enough to repay the dispatch of each operation.
CPU_LANES, ACCELERATOR_LANES = 64, 8192


def _plain(problem: Problem, x: Vector) -> Outcome:
    return finish(problem, loop.run(problem, x))


def _own_rule(whole: Solve, rule: Callable[..., Outcome]) -> Solve:
    """`whole`, for which `vmap` calls `rule(batched, *leaves)`."""
    scheduled = jax.custom_batching.custom_vmap(whole)

    @scheduled.def_vmap
    @standard_promotion()
    def _(size: int, batched: Sequence[bool], *leaves: Array) -> tuple[Outcome, Any]:
        outcomes = rule(batched, *leaves)
        return outcomes, jax.tree.map(lambda _: True, outcomes)

    return scheduled


def _split(batched: Sequence[bool], leaves: Sequence[Array]) -> tuple[list[Array], Callable]:
    """The arrays that are batched, and what puts a row of each back among the others."""

    def joined(rows: Sequence[Array]) -> list[Array]:
        mine = iter(rows)
        return [next(mine) if b else a for a, b in zip(leaves, batched, strict=True)]

    return [a for a, b in zip(leaves, batched, strict=True) if b], joined


def _in_one_kernel(solve: Solve) -> Solve:
    def in_turn(batched: Sequence[bool], *leaves: Array) -> Outcome:
        own, joined = _split(batched, leaves)
        return lax.map(lambda rows: solve(*joined(rows)), own)

    return _own_rule(
        functools.partial(kernel.call, solve),
        lambda batched, *leaves: _in_one_kernel(functools.partial(in_turn, batched))(*leaves),
    )


def _in_a_pool(solve: Solve, tree: Any, width: int) -> Solve:
    def rule(batched: Sequence[bool], *leaves: Array) -> Outcome:
        own, joined = _split(batched, leaves)
        count = own[0].shape[0]
        if jax.export.is_symbolic_dim(count) or count <= width:
            return jax.vmap(lambda rows: solve(*joined(rows)))(own)
        return pool.solve(lambda i: tree.unflatten(joined([a[i] for a in own])), count, width)

    return _own_rule(solve, rule)


def run(problem: Problem, x: Vector) -> Outcome:
    plan, cpu = problem.plan, jax.default_backend() == "cpu"
    # With several devices the arrays may be sharded, which a trace does not show.
    one_cpu = cpu and (jax.device_count() == 1 or plan.cpu_batch)
    if not (one_cpu or plan.chunked) or plan.reporter.callback or plan.reporter.progress:
        return _plain(problem, x)
    leaves, tree = flatten((problem, x))

    @jax.jit  # Traced once for all its uses below, and forgotten with this solve.
    def solve(*leaves: Array) -> Outcome:
        problem, x = tree.unflatten(leaves)
        return finish(problem, loop.proceed(problem, in_every_lane(start(problem, x), leaves)))

    jaxpr, types = jax.make_jaxpr(solve, return_shape=True)(*leaves)
    if jaxpr.effects or varying.inside():
        return solve(*leaves)
    if not cpu:
        return _in_a_pool(solve, tree, ACCELERATOR_LANES)(*leaves)
    if one_cpu and kernel.suits(jaxpr):
        flat, outcome = core.jaxpr_as_fun(reductions.by_rows(jaxpr)), jax.tree.structure(types)
        laid_out = _in_one_kernel(lambda *leaves: outcome.unflatten(flat(*leaves)))
    else:
        laid_out = _in_a_pool(solve, tree, CPU_LANES)
    return lax.platform_dependent(*leaves, cpu=laid_out, default=solve)
