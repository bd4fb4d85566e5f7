"""The functions of `iteration`, each compiled by itself and without the objective.

They depend on the method, the size and the dtype, and on as few of the options as can be.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qnjax._drivers import iteration, solve
from qnjax._drivers.eager.outline import Outline, replaced
from qnjax._drivers.iteration import Carry, Checking
from qnjax._drivers.problem import Origin, Problem
from qnjax._inputs.cache import Bound, programs
from qnjax._point import Duals, Point, Product, Request
from qnjax._reports.reporter import Reporter
from qnjax._vectors import Matrix, Vector
from qnjax._verdict.tolerances import Limits

# A carry of more bytes than this is updated in place. A smaller one costs nothing to copy.
LARGE = 2**16


class Cursor(NamedTuple):
    """A solve between two evaluations."""

    carry: Carry
    trial: Vector


def strong(tree: Any) -> Any:
    """Arrays with no weak types, which would differ from call to call and compile again."""
    return jax.tree.map(lambda a: lax.convert_element_type(a, jnp.result_type(a)), tree)


def cursor(problem: Problem, carry: Carry) -> Cursor:
    return strong(Cursor(carry, problem.family.trial(problem.setting, carry.state)))


def _begin(problem: Problem, leaves: list[Array], hessian: Matrix | None) -> tuple:
    problem, x = solve.fitted(problem, leaves)
    sensible, *counts = iteration.origin(problem)
    origin = Origin(sensible, *map(jnp.int32, counts))
    at = cursor(problem, iteration.start(problem, x, hessian))
    warm = problem.state if problem.plan.warm else None  # Any other is not worth a copy.
    return at, problem.domain, problem.H0, warm, origin


def _step(problem: Problem, carry: Carry, evaluation: Any) -> tuple[Cursor, Array]:
    """The second output is all that Python reads, in one array since each transfer takes time."""
    carry, now = iteration.advance_and_tell(problem, carry, evaluation)
    news = carry.phase, now.accepted, now.point.fun, now.norm, now.length, now.alpha
    return cursor(problem, carry), jnp.stack([jnp.asarray(a, now.norm.dtype) for a in news])


def _restart(problem: Problem, carry: Carry) -> Cursor:
    return cursor(problem, iteration.resume(problem, carry))


class Probe(NamedTuple):
    """A check between two evaluations."""

    now: Checking
    request: Request
    going: Array


def _probe(problem: Problem, carry: Carry, now: Checking) -> Probe:
    going = iteration.is_checking(problem, carry, now)
    return strong(Probe(now, iteration.request(problem, carry, now), going))


def _begin_check(problem: Problem, carry: Carry) -> tuple[Carry, Probe]:
    carry, now = iteration.begin_check(problem, carry)
    return strong(carry), _probe(problem, carry, now)


def _observe(problem: Problem, now: Checking, carry: Carry, product: Product) -> Probe:
    return _probe(problem, carry, iteration.observe(problem, carry, now, product))


def _conclude(problem: Problem, carry: Carry, now: Checking) -> Cursor:
    return cursor(problem, iteration.conclude(problem, carry, now))


def _finish(problem: Problem, carry: Carry) -> tuple[dict[str, Any], Point, Duals | None]:
    outcome = iteration.finish(problem, carry)
    point = Point(outcome.state.x, outcome.state.fun, outcome.state.jac, outcome.aux)
    return solve.common_fields(problem, outcome, point), point, outcome.duals


def _position(problem: Problem, carry: Carry) -> tuple[list[Array], list[Array]]:
    point, layout = problem.family.point(carry.state), problem.layout
    return layout.unpack(point.x), layout.unpack(point.jac, gradient=True)


def _uniform(limits: Limits, dtype: np.dtype) -> Limits:
    """With any tolerance, all three. Those not given are NaN, which nothing meets."""
    if not limits.has_tolerance:
        return limits
    never = np.asarray(np.nan, dtype)
    gtol, ftol, xtol = (never if tolerance is None else tolerance for tolerance in limits[:3])
    return limits._replace(gtol=gtol, ftol=ftol, xtol=xtol)


class Solver:
    """The programs of one solve.

    Attributes:
        start: The cursor whose trial is the start.
        problem: The problem as the iterations take it, with an `Outline` for its objective.
        large: Whether each step overwrites the carry that it is given.
    """

    def __init__(
        self, problem: Problem, outline: Outline, leaves: list[Array], hessian: Matrix | None
    ) -> None:
        plan = dataclasses.replace(problem.plan, reporter=Reporter(), starts=0)
        problem = replaced(problem, objective=outline, plan=plan)
        # A preconditioner is a function of the user's.
        shared = not programs(problem.family)
        self.start, domain, H0, warm, origin = Bound(_begin, problem, shared=shared)(
            leaves, hessian
        )
        self.large = sum(a.nbytes for a in jax.tree.leaves(self.start.carry)) > LARGE
        limits = _uniform(problem.limits, outline.layout.dtype)
        state = problem.state if warm is None else warm
        fitted = {"domain": domain, "H0": H0, "state": state, "origin": origin, "limits": limits}
        self.problem = replaced(problem, plan=dataclasses.replace(plan, warm=False), **fitted)

        unread = {} if problem.family.steps_read_start else {"state": None, "H0": None}
        later = replaced(self.problem, **unread)
        bind = functools.partial(Bound, shared=shared, donate=self.large)
        self.step = bind(_step, later)
        self.restart = bind(_restart, later)
        parts = (bind(part, later) for part in (_begin_check, _observe, _conclude))
        self.begin_check, self.observe, self.conclude = parts
        last = replaced(later, limits=problem.limits) if problem.limits.only_gtol else later
        self.finish = Bound(_finish, last, shared=shared)
        self.position = Bound(_position, later, shared=shared)  # The leaves of x and the gradient.
        # These compile in the background, beside one another and the objective.
        evaluation = outline.tree.unflatten(jax.ShapeDtypeStruct(*kind) for kind in outline.types)
        self.step.begin(self.start.carry, evaluation)
        if problem.family.pauses:
            (self.begin_check if problem.family.checks else self.restart).begin(self.start.carry)
        self.finish.begin(self.start.carry)
