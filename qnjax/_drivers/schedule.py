"""How the loop is laid out on the hardware. Every layout takes the same steps.

An accelerator gets the plain loop, and `vmap` runs its lanes in step. On a CPU that makes each lane
wait for the slowest and pushes them all out of cache, so there small solves run one after another
in one kernel, and others in a pool of lanes. A batch that must bound its memory gets a pool on an
accelerator too.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from qnjax import _platforms as platforms
from qnjax._drivers import kernel, loop, memory, pool, reductions
from qnjax._drivers.iteration import Outcome, finish
from qnjax._drivers.problem import Problem
from qnjax._host import standard_promotion
from qnjax._inputs.programs import varying
from qnjax._vectors import Vector, each, flatten

Solve = Callable[..., Outcome]

# The lanes of a pool. A CPU needs only enough to repay the dispatch of each operation.
CPU_LANES = 64
# An accelerator's pool takes this many turns to get through the most problems that could run in
# step. That keeps it full for most of the time, and still gives each launch plenty to do.
TURNS = 16
# A batch of this many small solves is traced again, in a form that runs a fifth faster.
LONG_BATCH = 1024


def _plain(problem: Problem, x: Vector) -> Outcome:
    return finish(problem, loop.run(problem, x))


def _own_rule(whole: Solve, rule: Callable[..., Outcome]) -> Solve:
    """`whole`, for which `vmap` calls `rule(count, own, joined)`.

    `own` are the arrays that are batched, and `joined` puts a row of each back among the others.
    """
    scheduled = jax.custom_batching.custom_vmap(whole)

    @scheduled.def_vmap
    @standard_promotion()
    def _(count: int, batched: list[bool], *leaves: Array) -> tuple[Outcome, Any]:
        own, others = eqx.partition(list(leaves), batched)
        outcomes = rule(count, own, lambda rows: eqx.combine(rows, others))
        return outcomes, jax.tree.map(lambda _: True, outcomes)

    return scheduled


def _exceeds(count: int, most: int) -> bool:
    return not jax.export.is_symbolic_dim(count) and count > most


def _in_one_kernel(solve: Solve, for_many: Callable[[], Solve]) -> Solve:
    """`for_many()` gives the same solve in a form that suits a long batch better."""

    def rule(count: int, own: list, joined: Callable) -> Outcome:
        one = for_many() if _exceeds(count, LONG_BATCH - 1) else solve

        def in_turn(*leaves: Array) -> Outcome:
            mine, others = eqx.partition(list(leaves), [a is not None for a in own])
            return lax.map(lambda rows: one(*eqx.combine(rows, others)), mine)

        block = _in_one_kernel(in_turn, lambda: in_turn)
        row = jax.eval_shape(
            one, *joined(each(lambda a: jnp.empty_like(a, shape=a.shape[1:]), own))
        )
        return kernel.in_blocks(lambda rows: block(*joined(rows)), count, own, row)

    return _own_rule(functools.partial(kernel.call, solve), rule)


def _in_a_pool(solve: Solve, tree: Any, lanes: Callable[[], int]) -> Solve:
    def rule(count: int, own: list, joined: Callable) -> Outcome:
        if not _exceeds(count, width := lanes()):
            return jax.vmap(lambda rows: solve(*joined(rows)))(own)
        return pool.solve(lambda i: tree.unflatten(joined(each(lambda a: a[i], own))), count, width)

    return _own_rule(solve, rule)


def _traced(tree: Any, leaves: Sequence[Any]) -> tuple[Solve, Any]:
    """The solve as a function of the leaves of (problem, x), and its trace."""
    # The `jit` is traced once for all its uses, and forgotten with this solve.
    solve = jax.jit(lambda *leaves: _plain(*tree.unflatten(leaves)))
    return solve, solve.trace(*leaves)


def _for_a_kernel(traced: Any) -> Solve:
    flat = core.jaxpr_as_fun(reductions.by_rows(traced.jaxpr))
    outcome = flatten(traced.out_info)[1]
    return lambda *leaves: outcome.unflatten(flat(*leaves))


def _for_a_long_batch(solve: Solve, tree: Any, types: Sequence[Any]) -> Solve:
    """It is called after the trace has ended, so it takes the problem's types, not its arrays."""
    problem, x = tree.unflatten(types)
    family = problem.family.for_long_batch()
    if family is problem.family:
        return solve
    other = jax.tree.structure((dataclasses.replace(problem, family=family), x))
    return _for_a_kernel(_traced(other, types)[1])


def run(problem: Problem, x: Vector) -> Outcome:
    plan = problem.plan
    # With several devices the arrays may be sharded, which a trace does not show.
    unsharded = jax.device_count() == 1 or plan.one_device
    if not (unsharded or plan.chunked) or plan.reporter.callback or plan.reporter.progress:
        return _plain(problem, x)
    leaves, tree = flatten((problem, x))
    solve, traced = _traced(tree, leaves)
    jaxpr = traced.jaxpr
    if plan.chunked:
        memory.check_fits(jaxpr, plan.max_bytes)
    if jaxpr.effects or varying.inside():
        return solve(*leaves)

    def cpu_lanes() -> int:
        return min(CPU_LANES, memory.lanes(memory.lane_bytes(jaxpr.jaxpr), platforms.cpu_memory()))

    def accelerator_lanes() -> int:
        return memory.lanes(TURNS * memory.lane_bytes(jaxpr.jaxpr), platforms.accelerator_memory())

    if unsharded and kernel.suits(jaxpr):
        one = _for_a_kernel(traced)
        cpu = _in_one_kernel(one, functools.partial(_for_a_long_batch, one, tree, jaxpr.in_avals))
    else:
        cpu = _in_a_pool(solve, tree, cpu_lanes)
    accelerator = _in_a_pool(solve, tree, accelerator_lanes) if plan.chunked else solve
    return platforms.by_platform(*leaves, cpu=cpu, accelerator=accelerator)
