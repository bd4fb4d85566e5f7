"""The evidence for the verdict: the curvature of the Lagrangian in the tangent space.

Nothing here trusts the BFGS matrix. A quadratic program with a diagonal one finds the active
constraints, their least-squares multipliers and a basis of the directions that they leave free. The
Hessian is then measured along those (Nocedal and Wright, Theorem 12.6).

After a warm start, a product for each of many directions would cost several times the steps. The
basis then comes from the matrix, which shortens the measurement if it is good, and cannot sway it.
"""

import jax.numpy as jnp
from jax import Array

from qnjax import _vectors as vec
from qnjax._branches import only_if
from qnjax._domains.base import Position
from qnjax._domains.box import Box
from qnjax._hessian import directions
from qnjax._hessian.base import MARGIN
from qnjax._linear import probes
from qnjax._methods.constrained.functions import under_constraints
from qnjax._methods.constrained.quadratic.program import Solution
from qnjax._methods.constrained.state import CHECKING, SqpState
from qnjax._objectives.base import Traits
from qnjax._point import Point
from qnjax._roundoff import SHORTEST_USEFUL_STEP, noise
from qnjax._vectors import Matrix, Scalar, divide, dot, matmul, matvec
from qnjax._verdict import check as checks
from qnjax._verdict.check import Candidate, Check
from qnjax._verdict.evidence import Evidence

# At a solution of 0 the first scales times ε to this power stand in for the round-off of x.
VANISHED = 1.5
# A constraint is active if a steepest descent of this many scales runs into it.
NEAR = 0.01


def is_feasible(state: SqpState) -> Array:
    """Whether a move that is too short to be told from round-off would mend each constraint."""
    at = state.at
    sizes = jnp.abs(at.x) + jnp.minimum(state.scales.local, vec.largest(at.x))
    moves = at.eps**SHORTEST_USEFUL_STEP * sizes / 2 + at.eps**VANISHED * state.farthest
    return (at.violations() <= at.sensitivity(moves)).all()


def residual(state: SqpState) -> Array:
    """The gradient of the Lagrangian, with the bounds among the constraints."""
    multipliers, bound_multipliers = state.plan.estimates
    return state.at.lagrangian_gradient(multipliers) - bound_multipliers


def complementarity(state: SqpState, box: Box) -> Scalar:
    """What f would gain from the room that the active constraints and bounds still leave."""
    (multipliers, bounds), at = state.plan.estimates, state.at
    gaps = jnp.where(bounds > 0, at.x - box.lower, jnp.where(bounds < 0, at.x - box.upper, 0))
    return dot(jnp.abs(multipliers), jnp.where(state.elastic, 0, jnp.abs(at.c))) + dot(bounds, gaps)


def _weight(state: SqpState) -> Scalar:
    """That of f in the Lagrangian: 0 once only the violation of the constraints counts."""
    return (~state.has_highest_penalty | state.feasible).astype(state.at.f.dtype)


def steepest_descent(state: SqpState, box: Box) -> tuple[Matrix, Array, Array]:
    """J and g for a short steepest descent in the scales of x, and whether x is feasible."""
    state = state._replace(feasible=is_feasible(state))
    scales = jnp.where(box.lower < box.upper, state.scales.local, 0)
    broken = state.elastic & ~state.feasible
    pull = vec.largest(state.at.terms(jnp.where(broken, state.most, 0)) * scales)
    J = directions.axes(
        scales * jnp.sqrt(NEAR / jnp.maximum(pull, state.at.eps**2 * state.scales.f))
    )
    if state.warm is not None:
        J = jnp.where(state.warm, state.matrix.J, J)
    return J, _weight(state) * state.at.g, state.feasible


def prepared(state: SqpState, plan: Solution) -> SqpState:
    """The state for a check, given the solution of its quadratic program."""
    at, local, (multipliers, bounds) = state.at, state.scales.local, plan.estimates
    # A multiplier that is only round-off would lend the Lagrangian a curvature that it has not got.
    effects = jnp.abs(multipliers) * at.sensitivity(local)
    real = effects > MARGIN * at.eps * vec.largest(at.terms(multipliers) * local)
    elastic = jnp.abs(plan.multipliers) >= state.most
    plan = plan._replace(estimates=(jnp.where(real | elastic, multipliers, 0), bounds))
    return state.given(CHECKING)._replace(plan=plan, elastic=elastic)


def _free(state: SqpState, box: Box) -> Array:
    return (state.plan.bound_multipliers == 0) & (box.lower < box.upper)


def candidate(state: SqpState, box: Box, traits: Traits, nfev: Array) -> Candidate:
    at, multipliers, weight = state.at, state.plan.estimates[0], _weight(state)
    point = Point(
        at.x,
        weight * at.f - dot(multipliers, at.exact),
        weight * at.g - matmul(multipliers, at.A),
        [],
    )
    # The Lagrangian is a sum of terms that cancel, and its round-off is theirs.
    terms = at.terms(multipliers) - (1 - weight) * jnp.abs(at.g)
    penalty = dot(jnp.abs(multipliers), jnp.where(state.elastic, at.violations(), 0))
    size = penalty + dot(terms, jnp.abs(at.x))
    free = _free(state, box)
    g = jnp.where(free & (jnp.abs(point.jac) > noise(terms, at.eps)), point.jac, 0)

    def allows(new: Point) -> Array:
        growth = at.violations(new.aux[0]) - at.violations(at.exact)
        rounding = noise(at.sensitivity(jnp.abs(new.x)), at.eps)
        return (at.equality | (multipliers != 0) | (growth <= rounding)).all()

    return Candidate(
        here=Position(
            point, g, free, jnp.maximum(state.scales.local, state.scales.x), box, unrolled=False
        ),
        x=jnp.abs(at.x) + at.eps ** (VANISHED - 1) * state.farthest,
        size=weight * jnp.abs(at.f) + size,
        fall=weight * jnp.abs(state.start.f - at.f) + size,
        spent=nfev,
        eps=at.eps,
        exact=traits.exact,
        # A feasible point is often asked for with an f of 0.
        constant=traits.constant | (at.c.size > 0) & ((at.f == 0) | (size > 0)),
        allows=allows,
        multipliers=(weight, multipliers),
    )


def basis(state: SqpState, box: Box, scales: Array) -> Matrix:
    """The rows of the plan's basis as moves of x, each of one of these `scales`."""
    rows = state.plan.basis * jnp.where(box.lower < box.upper, state.scales.local, 0)[None]
    longest = jnp.max(jnp.abs(rows / scales[None]), axis=1, keepdims=True)
    return rows * divide(1, longest)


def begin(state: SqpState, box: Box, at: Candidate) -> Check:
    plan, rows = state.plan, basis(state, box, state.scales.local)
    free = plan.tangent[:, None] & _free(state, box)[None]
    if state.warm is None:
        return checks.begin(at, directions.begin(jnp.where(free, rows, 0)), state.task == CHECKING)

    def from_matrix() -> tuple[Matrix, Array]:
        J, weights = state.matrix.J, jnp.where(plan.tangent, probes.pattern(at.x), 0)
        return matmul(plan.basis, J.T), jnp.linalg.solve(J.T, matmul(weights, plan.basis))

    rows, pattern = only_if(state.warm, from_matrix, (rows, jnp.zeros_like(at.x)))
    begun = directions.begin(jnp.where(free, rows, 0))
    begun = directions.with_pattern(begun, pattern, checks.flat_model(at))
    return checks.begin(at, begun, state.task == CHECKING)


def _is_balanced(state: SqpState, box: Box, at: Candidate) -> Array:
    """Whether the multipliers leave no slope across the constraints. In poor scales they may."""
    plan, rows = state.plan, basis(state, box, state.scales.local)
    terms = jnp.where(_free(state, box), state.at.terms(plan.estimates[0]), 0)
    least = at.eps**0.5 * (matvec(jnp.abs(rows), terms) + at.eps**0.5 * at.size)
    steep = ~plan.tangent & (jnp.abs(matvec(rows, at.here.g)) > least)
    return plan.solved & (~steep.any() | (state.warm is not None and state.warm))


def evidence(state: SqpState, box: Box, check: Check, at: Candidate) -> Evidence:
    """What a check that is over has shown."""
    found, feasible = checks.evidence(check, at), state.feasible
    decrement = jnp.where(
        _is_balanced(state, box, at), found.decrement + complementarity(state, box), jnp.inf
    )
    found = found._replace(decrement=decrement, stationary=False)
    found = under_constraints(
        found,
        at,
        _weight(state) * (jnp.abs(state.at.f) + jnp.abs(state.start.f - state.at.f)),
        state.feasible,
    )
    return found._replace(
        feasible=feasible,
        least_violation=state.elastic.any() & state.has_highest_penalty,
        at_edge=state.progress.blocked & ~(found.is_minimum & feasible),
    )
