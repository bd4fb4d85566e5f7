"""What the loop carries, how it starts, and what is read off it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qnjax import _vectors as vec
from qnjax._solve import initial, stopping
from qnjax._solve.objective import Point
from qnjax._solve.problem import Problem
from qnjax._solve.status import STARTING, Status
from qnjax._solve.stopping import Watch
from qnjax._steps.base import Site
from qnjax._vectors import Scalar, Vector


class Round(NamedTuple):
    """What stays fixed from one restart to the next."""

    number: Array
    nit: Array
    fun: Scalar
    descent: Scalar  # −gᵀp at its start.
    units: Vector
    snapshot: Any  # Of the last model that led anywhere.


class Carry(NamedTuple):
    point: Point
    p: Vector
    search: Any
    curvature: Any
    status: Array
    nit: Array
    nfev: Array
    watch: Watch
    round: Round
    doubted: Any  # For a supplied gradient: whether f has contradicted it.
    history: Any
    wait: Any  # Trips until the progress bar is next drawn.


def first_true(default: Any, *cases: tuple[Any, Any]) -> Array:
    """The code of the first case that holds."""
    code = jnp.asarray(default, jnp.int32)
    for condition, value in reversed(cases):
        if condition is not False:
            code = lax.select(condition, jnp.asarray(value, jnp.int32), code)
    return code


def site_of(problem: Problem, point: Point, units: Vector) -> Site:
    return Site(point.x, point.jac, units, problem.box, problem.plan.unrolled > 0)


def gradient_norm(problem: Problem, point: Point) -> Scalar:
    return vec.largest(vec.masked(site_of(problem, point, None).free, point.jac))


def out_of_budget(problem: Problem, nit: Array, nfev: Array) -> list[tuple[Array, Status]]:
    return [
        (nit >= problem.limits.maxiter, Status.MAX_ITERATIONS),
        (nfev >= problem.limits.maxfun, Status.MAX_EVALUATIONS),
    ]


def start(problem: Problem, x: Vector) -> Carry:
    """A carry whose first trial is x itself, so that the objective is traced only once."""
    model, state, plan = problem.model, problem.state, problem.plan
    x = x if state is None else state.x
    x = x if problem.box is None else problem.box.project(x)
    zero, none, zeros = jnp.zeros((), vec.dtype(x)), jnp.zeros((), jnp.int32), vec.zeros_like(x)
    ones = vec.each(jnp.ones_like, x)
    if state is not None:
        curvature = model.load(state.curvature)
    elif plan.from_hessian:
        curvature = model.start(initial.inverse_hessian(problem.objective, x), jnp.bool(False))
    elif problem.H0 is not None:
        curvature = model.start(initial.fitted(problem.H0, x, problem.layout), jnp.bool(False))
    else:
        curvature = model.blank(ones)
    point = Point(x, zero, zeros, [jnp.zeros(*kind) for kind in problem.objective.aux_types])
    units = ones if state is None else state.units
    return Carry(
        point,
        zeros,
        problem.rule._blank(zero),
        curvature,
        none + STARTING,
        none,
        none,
        stopping.new_watch(zero),
        Round(none, none, zero, zero, units, model.snapshot(curvature)),
        jnp.bool(False) if problem.objective.mode == "given" else None,
        plan.recorder and plan.recorder.blank(point),
        none if plan.progress else None,
    )
