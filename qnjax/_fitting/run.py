"""One fit from its problem: the solve, the errors, any further starts, and the intervals.

In a trace the steps make one program. An eager call compiles each by itself, and all models share
those that do not evaluate the model.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qnjax._api import prepare
from qnjax._branches import only_if
from qnjax._drivers.eager import solve as eager
from qnjax._drivers.eager.outline import replaced, without_functions
from qnjax._drivers.problem import Problem
from qnjax._fitting import errors, retry
from qnjax._fitting.curve import Curve
from qnjax._fitting.data import library
from qnjax._fitting.errors import Facts, Solved
from qnjax._fitting.fit import Fit
from qnjax._fitting.joint import errors as joint
from qnjax._fitting.joint import separate
from qnjax._fitting.joint.objective import Joint
from qnjax._fitting.likelihood import errors as likelihood
from qnjax._fitting.likelihood.objective import Likelihood
from qnjax._fitting.output import assembly
from qnjax._fitting.uncertainty import intervals, links, sandwich
from qnjax._fitting.uncertainty.intervals import Local
from qnjax._host import staging
from qnjax._inputs.cache import Bound, compiled
from qnjax._reports.monitor import raising
from qnjax._reports.reporter import Reporter
from qnjax._vectors import select


def _step(function: Callable[..., Any], *arguments: Any, shared: bool = False) -> Any:
    """`function(*arguments)`. A `shared` step holds no function of the user's."""
    return function(*arguments) if staging() else Bound(function, *arguments, shared=shared)()


def _only_if(needed: Any, function: Callable[[], Any], otherwise: Any) -> Any:
    if staging():
        return only_if(needed, function, otherwise)
    return function() if needed else otherwise


def _bare(result: Any) -> Any:
    """The shapes of these depend on the model and the data, and would make each compile again."""
    return replaced(result, **dict.fromkeys({"residuals", "aux", "history"} & vars(result).keys()))


def _counted(problem: Problem) -> tuple[Problem, Facts]:
    """The problem with the work done that no evaluation should repeat, and its `Facts`."""
    objective: Any = problem.objective
    points, lacking, function = objective.points, None, objective.function
    if isinstance(objective, Curve) and (
        objective.omitted is not None or objective.sigma is not None
    ):
        bare = without_functions(objective)
        arguments, fields, points, lacking = _step(Curve.weighed, bare, function.arguments)
        objective = replaced(objective, function=replaced(function, arguments=arguments), **fields)
    facts = Facts(
        points,
        lacking,
        function.arguments[: len(objective.names.held)],
        problem.domain,
        objective.levels,
        objective.names,
        objective.misfit,
        objective.absolute,
        objective.sandwich,
        objective.eps,
    )
    return replaced(problem, objective=objective), facts


def minimized(problem: Problem, leaves: list[Array]) -> Any:
    """The solve alone."""
    objective: Any = problem.objective
    return prepare.single(replaced(problem, objective=objective.for_solver()), leaves)


def _continued(first: Any, problem: Problem, leaves: list[Array]) -> Any:
    """A solve whose evaluations follow those of the `first`."""
    left = library(first.nfev, problem.limits).maximum(problem.limits.maxfun - first.nfev, 1)
    result = minimized(replaced(problem, limits=problem.limits._replace(maxfun=left)), leaves)
    return replaced(result, nfev=result.nfev + first.nfev)


def _from_the_start(problem: Problem, leaves: list[Array]) -> Any:
    """With errors in x, a fit that takes x as exact comes first.

    A curve that stands upright passes close to every point. So from a poor start the orthogonal
    distance often falls toward the vertical, where the residuals in y alone would be huge.
    """
    curve: Any = problem.objective
    if not isinstance(curve, Curve) or not curve.own_arguments or problem.state is not None:
        return minimized(problem, leaves)
    exact = replaced(problem, objective=curve.with_exact_x())
    first = minimized(*lax.stop_gradient((exact.replanned(reporter=Reporter(), starts=0), leaves)))
    return _continued(first, problem, select(first.success, first.x, leaves))


def _with_errors(objective: Any, facts: Facts, result: Any) -> Solved:
    bare, x = _bare(result), result.state.x
    local = Local(objective.without_intervals(), x)
    if isinstance(objective, Likelihood):
        found = _step(likelihood.with_errors, local.at(x), bare, local.hessians(x))
    elif isinstance(objective, Joint):
        found = _step(joint.with_errors, objective, facts, bare)
    else:
        R = result.state.curvature.R
        if staging() or objective.misfit != "linear":
            R = _step(errors.factor, local.at(x), bare)
        found = _step(errors.with_errors, facts, bare, R, shared=True)
        found = _step(sandwich.of_curve, local.at(x), found) if objective.sandwich else found
    return found._replace(result=result)


def _short_of_bound(domain: Any, result: Any, start: list[Array]) -> Array:
    """Whether a parameter has only crept up to a bound, as it does if its slope is NaN there."""
    layout, x = result._layout, result.state.x
    gaps = abs(jnp.stack(errors.box(domain, x, layout)) - x)
    size = jnp.maximum(abs(x), abs(layout.pack(start)))
    return jnp.any((gaps > 0) & (gaps < jnp.finfo(x.dtype).eps ** 0.75 * size))


def _of_likelihood(problem: Problem, leaves: list[Array]) -> tuple[Problem, Any]:
    """An eager call compiles the mending of slopes only if the solve ends badly without it."""
    objective: Any = problem.objective
    # The mended Hessian holds the terms at about n² points.
    needed = objective.layout.size**2 * objective.function.program.work
    mends = objective.can_mend and needed * objective.layout.dtype.itemsize < problem.plan.max_bytes
    mended = replaced(problem, objective=replaced(objective, mends=mends))
    if staging() or not mends:
        return mended, minimized(mended, leaves)
    first, domain = minimized(problem, leaves), problem.domain
    crept = domain.bounded and _step(_short_of_bound, domain, _bare(first), leaves, shared=True)
    if (crept or not first.success) and int(first.status) not in retry.ASKED_FOR:
        second = minimized(mended, leaves)
        if second.success or not first.success:
            return mended, second
    return problem, first


def _jointly(problem: Problem, leaves: list[Array]) -> Any:
    """A joint solve that fails or is slow goes on curve by curve."""
    limits, xp = problem.limits, library(problem.limits)
    brief = limits._replace(maxfun=xp.minimum(limits.maxfun, retry.EVALUATIONS))
    first = _from_the_start(replaced(problem, limits=brief), leaves)

    def curve_by_curve() -> Any:
        curve: Any = problem.objective
        start, idle, box = _step(
            separate.improved, curve.for_solver(), problem.domain, first.state.x
        )
        held = retry.quiet(replaced(problem, domain=box)).replanned(starts=0)
        result = _continued(first, held, start)
        # The idle parameters are held by the bounds, and count as undetermined.
        units = jax.tree.map(lambda u, flag: jnp.where(flag, -abs(u), u), result.state.units, idle)
        return replaced(
            result, state=replaced(result.state, units=units), nit=result.nit + first.nit
        )

    needed = ~first.success & (first.fun < np.inf) & (first.nfev < limits.maxfun)
    return _only_if(needed & (first.nit < limits.maxiter), curve_by_curve, first)


def solved(problem: Problem, leaves: list[Array]) -> tuple[Problem, Facts, Solved]:
    """The problem as it has been solved, and the fit with its errors."""
    problem, facts = _counted(problem)
    curve: Any = problem.objective
    if isinstance(curve, Likelihood):
        problem, result = _of_likelihood(problem, leaves)
        return problem, facts, _with_errors(problem.objective, facts, result)
    result = (_jointly if curve.separable else _from_the_start)(problem, leaves)
    found = _with_errors(curve, facts, result)

    def from_other_starts() -> Solved:
        second = _from_the_start(retry.problem(problem, needed), leaves)
        return _step(retry.better, found, _with_errors(curve, facts, second), facts)

    if curve.retries:
        needed = retry.is_needed(result.state.x, found.errors, result)
        needed &= facts.lacking is None or ~library(facts).all(facts.lacking)
        found = _only_if(needed, from_other_starts, found)
    if staging() or int(found.rank) < problem.layout.size:
        found = _step(errors.unless_unresolved, found, curve.function.arguments[curve.first_of_x :])
    return problem, facts, found


def target(problem: Problem, facts: Facts, found: Solved) -> intervals.Target:
    """What the searches for the ends of `facts.levels` start from."""
    found, objective = found._replace(result=_bare(found.result)), problem.objective
    if not links.functions(objective):
        return _step(intervals.target, facts, found, shared=True)
    local = Local(objective, found.result.state.x).at(found.result.state.x)
    return _step(intervals.target, facts, found, local)


def _fit(problem: Problem, leaves: list[Array]) -> Fit:
    (problem, facts, found), ends = solved(problem, leaves), None
    if facts.levels:
        ends = intervals.find(problem.objective, target(problem, facts, found))
    bare = found._replace(result=_bare(found.result))
    return replaced(_step(assembly.fit, facts, bare, ends, shared=True), result=found.result)


run = compiled(_fit)


def single(problem: Problem, leaves: list[Array]) -> Fit:
    """As `run`, by the driver that suits the call."""
    if eager.suits(problem, leaves):
        return jax.block_until_ready(_fit(problem, leaves))
    with raising(problem.plan.reporter.callback):
        return run(problem, leaves)
