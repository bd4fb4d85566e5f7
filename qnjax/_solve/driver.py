"""A whole solve: the start, the loop, the derivative rule, the result."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
from jax import Array, lax

from qnjax._solve import bounds, implicit, loop, schedule, unroll
from qnjax._solve.objective import Point
from qnjax._solve.problem import Method, Prepared, Problem, prepare
from qnjax._solve.result import Result
from qnjax._solve.status import Status


@jax.jit
def run(problem: Problem, leaves: list[Array]) -> Result:
    """A result whose `x`, `jac` and `aux` are still lists of arrays."""
    layout, recorder = problem.layout, problem.plan.recorder
    x = layout.pack(leaves)
    if problem.box is not None:
        problem = eqx.tree_at(lambda p: p.box, problem, bounds.fitted(problem.box, x, layout))
    if problem.plan.unrolled:
        outcome = loop.finish(problem, unroll.run(problem, x))
    else:
        outcome = schedule.run(*lax.stop_gradient((problem, x)))
    state, status = outcome.state, outcome.status
    point = Point(state.x, state.fun, state.jac, outcome.aux)
    if not problem.plan.unrolled:
        point = implicit.attach(
            problem.objective,
            problem.box,
            point,
            problem.model,
            state,
            status,
            (x, problem.H0, problem.state),
        )
    return Result(
        x=layout.unpack(point.x),
        fun=point.fun,
        jac=layout.unpack(point.jac, gradient=True),
        success=status == Status.CONVERGED.value,
        status=status,
        nit=outcome.nit,
        nfev=outcome.nfev,
        aux=point.aux,
        history=recorder.finish(outcome.history, layout) if recorder else None,
        state=state,
        _grad_norm=outcome.grad_norm,
        _layout=layout,
    )


def assemble(prepared: Prepared, raw: Result) -> Result:
    """`run`'s result in the user's structures, with the leaves that are not arrays put back."""
    layout = raw._layout
    trees = {
        "x": layout.tree(raw.x, prepared.rest),
        "jac": layout.tree(raw.jac),
        "aux": prepared.rebuild_aux(raw.aux),
    }
    return Result(**vars(raw) | trees)


def solve(method: Method, fun: Callable, x0: Any, args: Any, given: Mapping[str, Any]) -> Result:
    prepared = prepare(method, fun, x0, args, given)
    return assemble(prepared, run(prepared.problem, prepared.leaves))
