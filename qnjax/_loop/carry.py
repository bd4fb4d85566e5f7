"""What the loop carries: how it starts, and what is read off it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from qnjax import _vectors as vec
from qnjax._curvature.baselines import definite_factor
from qnjax._loop.problem import Problem
from qnjax._point import Point
from qnjax._reports.reporter import Report
from qnjax._reports.state import State, stamp
from qnjax._status import JUMPING, Status
from qnjax._stops.base import Round, Standing
from qnjax._vectors import Scalar, Vector


class Carry(NamedTuple):
    point: Point
    p: Vector
    search: Any  # The rule's state.
    curvature: Any  # The model's.
    watch: Any  # The stop's.
    status: Array
    nit: Array
    nfev: Array
    round: Round
    report: Report


def standing(problem: Problem, carry: Carry) -> Standing:
    return Standing(
        site=problem.site(carry.point, carry.round.units),
        p=carry.p,
        search=carry.search,
        curvature=carry.curvature,
        nit=carry.nit,
        nfev=carry.nfev,
        round=carry.round,
        limits=problem.limits,
        objective=problem.objective,
        model=problem.model,
    )


def out_of_budget(now: Standing) -> list[tuple[Array, Status]]:
    return [
        (now.nit >= now.limits.maxiter, Status.MAX_ITERATIONS),
        (now.nfev >= now.limits.maxfun, Status.MAX_EVALUATIONS),
    ]


def _first_curvature(problem: Problem, x: Vector) -> Any:
    model, H0 = problem.model, problem.H0
    if problem.state is not None:
        return model.storage.load(problem.state.curvature)
    if problem.plan.from_hessian:
        L, _ = definite_factor(problem.objective.hessian(x))
        H0 = cho_solve((L, True), jnp.eye(x.size, dtype=x.dtype))
    if H0 is None:
        return model.blank(vec.each(jnp.ones_like, x))
    return model.start(H0, jnp.bool(False))


def start(problem: Problem, x: Vector) -> Carry:
    """A carry whose first trial is x itself, so that the objective is traced only once."""
    state = problem.state
    x = problem.domain.project(x if state is None else state.x)
    point, none = problem.objective.blank(x), jnp.zeros((), jnp.int32)
    curvature = _first_curvature(problem, x)
    units = vec.each(jnp.ones_like, x) if state is None else vec.each(jnp.abs, state.units)
    snapshot = problem.model.storage.snapshot(curvature)
    return Carry(
        point=point,
        p=vec.zeros_like(x),
        search=problem.rule._blank(point),
        curvature=curvature,
        watch=problem.stop.blank(point),
        status=none + JUMPING,
        nit=none,
        nfev=none,
        round=Round(none, none, point.fun, point.fun, point.fun, jnp.bool(False), units, snapshot),
        report=problem.plan.reporter.blank(point),
    )


class Outcome(NamedTuple):
    state: State
    aux: list[Array]
    extra: Any
    status: Array
    nit: Array
    nfev: Array
    grad_norm: Scalar
    history: Any


def finish(problem: Problem, carry: Carry) -> Outcome:
    point, before, method = carry.point, problem.state, problem.plan.method
    state = State(
        format=jnp.asarray(stamp(method)),
        x=point.x,
        fun=point.fun,
        jac=point.jac,
        curvature=problem.model.storage.save(carry.curvature),
        units=problem.stop.saved_units(carry.watch, carry.round.units),
        radius=problem.rule._radius(carry.search),
        nit=carry.nit + (0 if before is None else before.nit),
        nfev=carry.nfev + (0 if before is None else before.nfev),
        method=method,
    )
    norm = problem.stop.gradient_norm(problem.site(point, carry.round.units), carry.search)
    history = problem.plan.reporter.close(carry.report, carry.nit, point.fun, norm)
    extra = problem.objective.kept(point, carry.curvature, carry.search)
    return Outcome(state, point.aux, extra, carry.status, carry.nit, carry.nfev, norm, history)
