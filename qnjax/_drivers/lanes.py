"""A batch of problems that differ in some of their arrays, on all the hardware there is."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from qnjax import _platforms as platforms
from qnjax._drivers import kernel, memory, pieces, workers
from qnjax._drivers.problem import Problem
from qnjax._host import is_known, staging
from qnjax._inputs import checks
from qnjax._inputs.cache import Bound, compiled
from qnjax._inputs.tracing import refusal
from qnjax._reports import monitor
from qnjax._vectors import flatten, is_sharded, replicated

Run = Callable[[Problem, list[Array]], Any]


def solve_lanes(
    run: Run,
    single: Run,
    problem: Problem,
    leaves: list[Array],
    where: Run,
    own: Sequence[Any],
    in_turn: bool = False,
) -> Any:
    """`run(problem, leaves)` for each lane, with the batch as the first axis of every result.

    The problem and its start are those of one lane. `where(problem, leaves)` lists some of their
    arrays, and `own` gives for each its batch of values, or `None` if all lanes share it. `run`
    must be the same function from call to call, or each call compiles. `single` does what it does,
    lane by lane: for a function that JAX cannot trace, or if an eager caller asks for `in_turn`.
    """
    every, tree = flatten((problem, leaves))
    places = where(*tree.unflatten(range(len(every))))
    mapped = tuple(place for place, a in zip(places, own, strict=True) if a is not None)
    own = [a for a in own if a is not None]
    count = own[0].shape[0]  # It is symbolic under `jax.export`.
    _check_size(problem, count)
    known = count != 0 and not staging() and all(map(is_known, (*every, *own)))
    if problem.objective.hosts or in_turn:
        if not known:
            raise refusal("The function")
        rows = ([np.asarray(a)[k, ...] for a in own] for k in range(count))
        results = [single(*_lane(mapped, (problem, leaves), row)) for row in rows]
        return jax.tree.map(lambda *parts: jax.device_put(np.stack(parts)), *results)
    if known and jax.sharding.get_abstract_mesh().empty:
        return _eagerly(_batched(run, mapped), problem, leaves, own)
    shared, batched = (problem.replanned(chunked=True), leaves), compiled(_batched(run, mapped))
    if split := next((jax.typeof(a).sharding for a in own if is_sharded(a)), None):
        # JAX cannot map a loop over an explicit axis, so every device solves the whole batch.
        results = batched(shared, list(map(replicated, own)))
        return jax.sharding.reshard(results, jax.NamedSharding(split.mesh, jax.P(split.spec[0])))
    return batched(shared, own)


def _check_size(problem: Problem, count: int) -> None:
    if recorder := problem.plan.reporter.recorder:
        recorder.check_size(problem.layout, count)
    vectors = problem.family.stored_vectors(problem.layout.size)
    checks.check_results(count, vectors, problem.layout, problem.plan.max_bytes)


def _lane(mapped: tuple[int, ...], shared: tuple, own: Sequence[Any]) -> tuple[Problem, list]:
    every, tree = flatten(shared)
    for place, a in zip(mapped, own, strict=True):
        every[place] = a if a.dtype == every[place].dtype else a.astype(every[place].dtype)
    return tree.unflatten(every)


@functools.cache
def _batched(run: Run, mapped: tuple[int, ...]) -> Any:
    def lane(shared: tuple[Problem, list[Array]], own: Sequence[Array]) -> Any:
        return run(*_lane(mapped, shared, own))

    def batch(shared: tuple[Problem, list[Array]], own: Sequence[Array]) -> Any:
        # A pool bounds only its loop. This bounds the errors, further starts and derivatives too.
        count, row = own[0].shape[0], [jax.ShapeDtypeStruct(a.shape[1:], a.dtype) for a in own]
        one: Callable[..., Any] = functools.partial(lane, shared)
        jaxpr = jax.make_jaxpr(one)(row)
        room = min(platforms.cpu_memory(), platforms.accelerator_memory())
        size = memory.lanes(memory.lane_bytes(jaxpr.jaxpr), room)
        if jax.export.is_symbolic_dim(count) or count <= size:
            return jax.vmap(one)(own)
        # Reverse mode solves each part again, or it would keep what all of them computed.
        return jax.lax.map(one if jaxpr.effects else jax.checkpoint(one), own, batch_size=size)

    return batch


def _eagerly(batched: Any, problem: Problem, leaves: list[Array], own: list) -> Any:
    reporter, layout, devices = problem.plan.reporter, problem.layout, workers.workers()
    count = len(own[0])
    stored = checks.result_bytes(problem.family.stored_vectors(layout.size), layout)
    stored += reporter.recorder.bytes(layout) if reporter.recorder else 0
    work = problem.objective.function.program.work + sum(a.size for a in own) // count
    work += stored // layout.dtype.itemsize
    with contextlib.ExitStack() as stack:
        stack.enter_context(monitor.raising(reporter.callback))
        finished: Callable[[int], Any] = int
        if reporter.progress:
            bar = monitor.new_bar(desc=problem.plan.method, total=count, unit="problem")
            finished = stack.enter_context(bar).update
        quiet = dataclasses.replace(reporter, progress=None)
        shared = problem.replanned(chunked=True, one_device=True, reporter=quiet), leaves
        bound = Bound(batched, shared, options=kernel.compiler_options())
        if reporter.callback:  # It need not be safe in threads, and would hear of any padding.
            devices = devices[:1]
            size = pieces.best_size(count, work, devices, padded=False)
        else:
            sizes = bound.executables.notes.setdefault("sizes", pieces.Sizes())
            size = sizes.choose(count, work, devices)
            if platforms.is_cpu(devices[0]):  # A core has a piece at hand while one is stored.
                devices = 2 * devices
        return workers.share_out(bound, own, size, devices, finished)
