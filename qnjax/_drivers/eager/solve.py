"""A whole solve, driven from Python. It takes the steps of `loop.run`."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.core import Tracer

from qnjax._drivers import starts
from qnjax._drivers.eager import fused
from qnjax._drivers.eager.evaluator import Evaluator
from qnjax._drivers.eager.outline import replaced
from qnjax._drivers.eager.reports import Reports, halted
from qnjax._drivers.eager.solver import Cursor, Solver
from qnjax._drivers.iteration import MET, PAUSED, RUNNING, Carry
from qnjax._drivers.problem import Problem
from qnjax._drivers.solve import fitted
from qnjax._host import is_known, staging
from qnjax._inputs.cache import Bound
from qnjax._inputs.first_matrix import FromHessian
from qnjax._inputs.tracing import refusal
from qnjax._inputs.variables import unchecked
from qnjax._methods.roots.objective import Equations
from qnjax._reports.reporter import Reporter
from qnjax._reports.result import Result
from qnjax._reports.state import State, cause_of, stamped
from qnjax._status import Cause


def _is_plain(leaf: Any) -> bool:
    if not isinstance(leaf, Array):
        return True
    return not isinstance(leaf, Tracer) and leaf.sharding.num_devices == 1


def suits(problem: Problem, leaves: list[Array]) -> bool:
    """Whether the call is eager, with no array traced or sharded."""
    if problem.objective.hosts:
        if problem.plan.unrolled or not all(map(is_known, jax.tree.leaves(problem))):
            raise refusal("The function")
        return True
    # JAX's checks would take the NaN of a rejected trial for an error, as it leaves its program.
    if jax.debug_nans.value or jax.debug_infs.value:
        return False
    if problem.plan.unrolled or staging() or not jax.sharding.get_abstract_mesh().empty:
        return False
    return all(map(_is_plain, jax.tree.leaves((problem, leaves))))


def _solver(problem: Problem, evaluate: Evaluator, leaves: list[Array]) -> Solver:
    if not isinstance(problem.H0, FromHessian):
        return Solver(problem, evaluate.outline, leaves, None)
    # Any matrix serves to find where in the domain the solve starts.
    identity = np.eye(problem.layout.size, dtype=problem.layout.dtype)
    x = Solver(problem, evaluate.outline, leaves, identity).start.trial  # type: ignore[arg-type]
    return Solver(problem, evaluate.outline, leaves, evaluate.hessian(x))


def _restart(solver: Solver, evaluate: Evaluator, carry: Carry) -> Cursor:
    """`iteration.restart`, with the loop of its check in Python."""
    if not solver.problem.family.checks:
        return solver.restart(carry)
    carry, (now, request, going) = solver.begin_check(carry)
    solver.conclude.begin(carry, now)  # It compiles beside the check.
    while np.asarray(going):
        product = evaluate.product(request)
        if (calls := evaluate.calls) is not None:
            now = now._replace(nfev=jax.device_put(np.maximum(now.nfev, np.int32(calls - 1))))
        now, request, going = solver.observe(now, carry, product)
    return solver.conclude(carry, now)


def _iterate(solver: Solver, evaluate: Evaluator, reports: Reports | None) -> Carry:
    """The carry at the end of the solve."""
    usage = evaluate.notes.setdefault(solver.step.executables, fused.Usage())
    (carry, trial), phase, nfev = solver.start, RUNNING, 0
    fusable = not reports and not evaluate.hosts
    while phase == RUNNING:
        if fusable and (nfev >= fused.EVALUATIONS or nfev == 0 and usage.repays):
            usage.fused = True
            return fused.run(solver, evaluate.objective, carry, nfev)
        evaluation = evaluate(trial)
        if (calls := evaluate.calls) is not None and nfev:  # The first step knows itself by nfev.
            nfev = max(nfev, calls - 1)  # A repeated point calls nothing, and still counts.
            carry = carry._replace(nfev=jax.device_put(np.int32(nfev)))
        tried = trial
        (carry, trial), news = solver.step(carry, evaluation)
        phase, *news = np.asarray(news).tolist()
        nfev += 1
        if news[0] and not solver.problem.limits.has_tolerance and evaluate.is_noisy_root(tried):
            carry, phase = carry._replace(phase=jax.device_put(np.int32(MET))), MET
        if reports and reports.tell(carry, news, nfev) and phase != MET:
            return halted(carry)
        if phase == PAUSED:
            carry, trial = _restart(solver, evaluate, carry)
            phase, nfev = (np.asarray(a).item() for a in (carry.phase, carry.nfev))
    usage.calls += 1
    usage.evaluations += nfev
    return carry


def _with_cause(state: State, evaluate: Evaluator) -> State:
    """The state of a solved host function, which names noise only if that has been measured."""
    cause = Cause.NOISE if evaluate.is_noisy else cause_of(state, ())
    if cause == Cause.NOISE and not evaluate.hosts["function"].noises.any():
        cause = Cause.NONE
    code: Any = np.int32(cause)
    return replaced(state, format=jax.device_put(stamped(state.method, code)))


def _starts(problem: Problem, leaves: list[Array]) -> list[Array]:
    problem, x = fitted(problem, leaves)
    return jax.vmap(problem.layout.unpack)(starts.inside(problem.domain, x, problem.plan.starts))


_slack = jax.jit(starts.slack, static_argnums=1)
_best = jax.jit(starts.best, static_argnames=("constrained", "roots"))


class Solve:
    """The solve of a problem that this driver `suits`."""

    def __init__(self, problem: Problem, leaves: list[Array]) -> None:
        self._evaluate = evaluate = Evaluator(problem.objective, leaves, problem.family.checks)
        self._problem = replaced(
            problem, plan=dataclasses.replace(problem.plan, traits=evaluate.traits)
        )
        self._leaves, self._constrained = leaves, False

    def result(self) -> Result:
        """What the compiled driver's `run` returns."""
        problem, evaluate = self._problem, self._evaluate
        if not problem.plan.starts:
            return self._from(self._leaves)
        outlined = replaced(problem, objective=evaluate.outline)
        points = jax.device_get(Bound(_starts, outlined, shared=True)(self._leaves))
        results = []
        for leaves in zip(*points, strict=True):
            results.append(self._from(list(leaves)))
            for host in evaluate.hosts.values():
                host.calls = 0  # Each start has a budget of its own.
        rows = [(r.fun, _slack(r.state, problem.objective.eps), r.status, r.nfev) for r in results]
        *columns, nfev = map(np.array, zip(*rows, strict=True))
        index, n_best = _best(*columns, self._constrained, isinstance(problem.objective, Equations))
        nfev = jax.device_put(nfev.sum(dtype=np.int32))
        return replaced(results[int(index)], nfev=nfev, n_best=n_best)

    def _from(self, leaves: list[Array]) -> Result:
        plan, evaluate = self._problem.plan, self._evaluate
        solver = _solver(self._problem, evaluate, leaves)
        reports = None if plan.reporter == Reporter() else Reports(plan.reporter, solver)
        with contextlib.closing(reports) if reports else contextlib.nullcontext():
            carry = _iterate(solver, evaluate, reports)
        fields, solution, duals = solver.finish(carry)
        self._constrained = duals is not None
        fields |= evaluate.fields(solution, duals)
        # JAX reads the caller's NumPy arrays in place, and the caller may refill them after this.
        jax.block_until_ready(fields)
        history = reports.history() if reports else None
        if evaluate.calls is not None:
            fields["nfev"] = jax.device_put(np.int32(evaluate.calls))
        if "function" in evaluate.hosts and fields["success"]:
            fields["state"] = _with_cause(fields["state"], evaluate)
        fields["_differenced"] = any(host.differenced for host in evaluate.hosts.values())
        fields |= {"history": history, "n_best": None, "_layout": self._problem.layout}
        return unchecked(plan.result, **fields, _curved=self._problem.domain.curved)

    def at_solution(self, function: Callable[[Any, list[Array]], Any], x: list[Array]) -> Any:
        """`function(objective, x)`, which may evaluate the objective at x, the result's leaves."""
        evaluate = self._evaluate
        objective = evaluate.at(self._problem.layout.pack(x)) if evaluate.hosts else None
        bound = Bound(function, objective or evaluate.objective)
        return jax.block_until_ready(bound(x))
