"""The evidence for the verdict: the curvature of the Lagrangian in the tangent space.

Nothing here trusts the BFGS matrix. A quadratic program with a diagonal one finds the active
constraints, their least-squares multipliers and a basis of the directions that they leave free. The
sweep then probes along those (Nocedal and Wright, Theorem 12.6).

After a warm start, a probe for each of many directions would cost several times the steps. The
first check then takes only the steepest descent and a few steps of Lanczos's process.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from qnjax import _vectors as vec
from qnjax._branches import only_if
from qnjax._domains.box import Box
from qnjax._methods.constrained.active import irregular
from qnjax._methods.constrained.evaluation import Evaluation
from qnjax._methods.constrained.quadratic.program import Solution
from qnjax._methods.constrained.state import CONCLUDE, PROBE, PROBING, SqpState
from qnjax._roundoff import SHORTEST_USEFUL_STEP, noise
from qnjax._vectors import Matrix, Scalar, divide, dot, matmul, matvec
from qnjax._verdict import sweep as sweeps
from qnjax._verdict.evidence import Evidence
from qnjax._verdict.probe import FIRST_LENGTH, MARGIN, Candidate, Probe

# A point is feasible if moving x by ε to this power would mend each constraint.
FEASIBLE = 2 / 3
# At a solution of 0 that is never so, and the first scales times ε to this power stand in for x.
VANISHED = 1.5
# A constraint is active if a steepest descent of this many scales runs into it.
NEAR = 0.01
# A probe turns round if an inequality or a bound leaves it less than this share of its length.
ROOM = 0.01
# The directions of a short check.
FEW = 5


def is_feasible(state: SqpState) -> Array:
    at = state.at
    floor = at.eps**SHORTEST_USEFUL_STEP * jnp.minimum(state.scales.local, vec.largest(at.x))
    floor += at.eps**VANISHED * state.farthest
    return (at.violations() <= at.sensitivity(at.eps**FEASIBLE * jnp.abs(at.x) + floor)).all()


def residual(state: SqpState) -> Array:
    """The gradient of the Lagrangian, with the bounds among the constraints."""
    multipliers, bound_multipliers = state.plan.estimates
    return state.at.lagrangian_gradient(multipliers) - bound_multipliers


def complementarity(state: SqpState, box: Box) -> Scalar:
    """What f would gain from the room that the active constraints and bounds still leave."""
    (multipliers, bounds), at = state.plan.estimates, state.at
    gaps = jnp.where(bounds > 0, at.x - box.lower, jnp.where(bounds < 0, at.x - box.upper, 0))
    return dot(jnp.abs(multipliers), jnp.where(state.elastic, 0, jnp.abs(at.c))) + dot(bounds, gaps)


def steepest_descent(state: SqpState, box: Box) -> tuple[Matrix, Array, Array]:
    """J and g for a short steepest descent in the scales of x, and whether x is feasible."""
    state = state._replace(feasible=is_feasible(state))
    scales = jnp.where(box.lower < box.upper, state.scales.local, 0)
    broken = state.elastic & ~state.feasible
    pull = vec.largest(state.at.terms(jnp.where(broken, state.most, 0)) * scales)
    scales *= jnp.sqrt(NEAR / jnp.maximum(pull, state.at.eps**2 * state.scales.f))
    g = _counted(state, state.at).g
    return jnp.eye(g.size, dtype=g.dtype) * scales[None], g, state.feasible


def _counted(state: SqpState, at: Evaluation) -> Evaluation:
    """The evaluation, without f once only the violation of the constraints counts."""
    counts = ~state.has_highest_penalty | state.feasible
    point = at.point._replace(fun=jnp.where(counts, at.f, 0), jac=jnp.where(counts, at.g, 0))
    return dataclasses.replace(at, point=point)


def _significant(gradient: Array, at: Evaluation, multipliers: Array) -> Array:
    """The entries that are more than the round-off of the terms that cancel in them."""
    return jnp.where(jnp.abs(gradient) > noise(at.terms(multipliers), at.eps), gradient, 0)


def _candidate(state: SqpState) -> Candidate:
    at, (multipliers, bounds) = _counted(state, state.at), state.plan.estimates
    # The Lagrangian is a sum of terms that cancel, and its round-off is theirs.
    penalty = dot(jnp.abs(multipliers), jnp.where(state.elastic, at.violations(), 0))
    terms = penalty + dot(at.terms(multipliers), jnp.abs(at.x))
    fall = jnp.abs(state.start.f - at.f) + terms
    x = jnp.abs(at.x) + at.eps ** (VANISHED - 1) * state.farthest
    g = _significant(at.lagrangian_gradient(multipliers) - bounds, at, multipliers)
    return Candidate(x, jnp.abs(at.f) + terms, g, state.scales.local, fall, at.eps)


def aimed(state: SqpState, box: Box) -> SqpState:
    """The state whose trial is the next probe, kept inside the inequalities where that can be."""
    at, d = state.at, sweeps.trial(state.sweep)
    rates = matvec(at.A, d)
    crosses = ~state.elastic & (state.plan.estimates[0] == 0) & ~at.equality
    crosses &= jnp.abs(rates) > at.eps**0.5 * at.sensitivity(jnp.abs(d))
    rates = jnp.concatenate([jnp.where(crosses, rates, 0), d, -d])
    gaps = jnp.concatenate([jnp.maximum(at.c, 0), at.x - box.lower, box.upper - at.x])
    ahead = jnp.min(jnp.where(rates < 0, divide(gaps, -rates), 1), initial=1)
    behind = jnp.min(jnp.where(rates > 0, divide(gaps, rates), 1), initial=1)
    alpha = jnp.where((ahead < ROOM) & (behind > ahead), -behind, ahead)
    alpha = jnp.where(jnp.abs(alpha) < at.eps**FIRST_LENGTH, 1, alpha)
    return state.given(PROBING)._replace(search=state.search._replace(p=d, alpha=alpha))


def basis(state: SqpState, box: Box, scales: Array) -> Matrix:
    """The rows of the plan's basis as moves of x, each of one of these `scales`."""
    plan = state.plan
    # One tangent becomes the steepest descent, which alone is sure to have room on its way down.
    parts = jnp.where(plan.tangent, matvec(plan.basis, plan.z), 0)
    steepest = (jnp.arange(parts.size) == jnp.argmax(jnp.abs(parts))) & (parts != 0)
    rows = jnp.where(steepest[:, None], matmul(parts, plan.basis)[None], plan.basis)
    rows *= jnp.where(box.lower < box.upper, state.scales.local, 0)[None]
    longest = jnp.max(jnp.abs(rows / scales[None]), axis=1, keepdims=True)
    return rows * divide(1, longest)


def _with_sweep(state: SqpState, sweep: sweeps.Sweep) -> SqpState:
    return state.given(jnp.where(sweep.is_over, CONCLUDE, PROBE))._replace(sweep=sweep)


def begin(state: SqpState, box: Box, plan: Solution) -> SqpState:
    """The state at the start of a check, given the solution of its quadratic program."""
    at, local, (multipliers, bounds) = state.at, state.scales.local, plan.estimates
    # A multiplier that is only round-off would lend the Lagrangian a curvature that it has not got.
    effects = jnp.abs(multipliers) * at.sensitivity(local)
    real = effects > MARGIN * at.eps * vec.largest(at.terms(multipliers) * local)
    elastic = jnp.abs(plan.multipliers) >= state.most
    plan = plan._replace(estimates=(jnp.where(real | elastic, multipliers, 0), bounds))
    state = state._replace(plan=plan, elastic=elastic)
    free = plan.tangent[:, None] & (plan.bound_multipliers == 0)[None]
    directions = jnp.where(free, at.eps**FIRST_LENGTH * basis(state, box, local), 0)
    if state.brief is not None:
        brief = state.brief & (plan.tangent.sum() > 2 * FEW)
        state = state._replace(brief=brief)
        directions = jnp.where(brief, _few_directions(state), directions)
    return _with_sweep(state, sweeps.begin(directions))


def _tangent_probe(state: SqpState, v: Array) -> Array:
    """A first probe along the steepest ascent of vᵀx, within the tangent space."""
    plan, local = state.plan, state.scales.local
    z = matmul(jnp.where(plan.tangent, matvec(plan.basis, local * v), 0), plan.basis)
    z = jnp.where(plan.bound_multipliers == 0, z, 0)
    return state.at.eps**FIRST_LENGTH * local * z * divide(1, vec.largest(z))


def _few_directions(state: SqpState) -> Matrix:
    """The steepest descent and a pattern. The other rows only hold places for `_with_lanczos`."""
    rows = jnp.arange(state.at.x.size)[:, None]
    descent = _tangent_probe(state, -residual(state))
    pattern = _tangent_probe(state, irregular(descent) / state.scales.local)
    return jnp.where(rows == 0, descent[None], jnp.where(rows < FEW, pattern[None], 0))


def _with_lanczos(state: SqpState, sweep: sweeps.Sweep, y: Array) -> sweeps.Sweep:
    """The sweep whose next direction is the Hessian times the last, made conjugate to all."""
    d = _tangent_probe(state, y)
    d -= matmul(matvec(sweep.images, d), sweep.measured)
    d *= divide(state.at.eps**FIRST_LENGTH, vec.largest(d / state.scales.local))
    rows = jnp.arange(d.size)[:, None]
    due = (sweep.row != state.sweep.row) & (state.sweep.row > 0)
    later = due & (rows > state.sweep.row) & (rows < FEW)
    directions = jnp.where(later, d[None], sweep.directions)
    row = jnp.where(later.any() & d.any(), state.sweep.row + 1, sweep.row)
    return sweep._replace(directions=directions, row=row)


def observe(state: SqpState, new: Evaluation, box: Box) -> SqpState:
    """The state after the evaluation of a probe."""
    old, multipliers, finite = state.at, state.plan.estimates[0], new.is_finite()
    old, new = _counted(state, old), _counted(state, vec.select(finite, new, old))
    y = _significant(old.gradient_change(new, multipliers), new, multipliers)
    y = jnp.where(state.plan.bound_multipliers == 0, y, 0)
    change = new.f - old.f - dot(multipliers, new.exact - old.exact)
    # The probe as it was meant. Rounding x may drop the part of it that keeps it tangent.
    s = jnp.clip(state.search.alpha * state.search.p, box.lower - old.x, box.upper - old.x)
    probe = Probe(jnp.where(finite, s, 0), y, change, finite)
    # A probe that an inequality has cut short is as long as a move that way can be.
    at, cut = _candidate(state), jnp.abs(state.search.alpha) < 1
    at = at._replace(sizes=at.sizes * jnp.where(cut, jnp.minimum(vec.largest(s / at.sizes), 1), 1))
    sweep = sweeps.observe(state.sweep, at, probe)
    if state.brief is not None:
        sweep = only_if(state.brief, lambda: _with_lanczos(state, sweep, y), sweep)
    return _with_sweep(state, sweep)


def evidence(state: SqpState, box: Box) -> Evidence:
    """What a sweep that is over has shown."""
    found, feasible = sweeps.evidence(state.sweep, _candidate(state)), state.feasible
    found = found._replace(decrement=found.decrement + complementarity(state, box))
    return found._replace(
        feasible=feasible,
        least_violation=state.elastic.any() & state.has_highest_penalty,
        at_edge=(found.at_edge | state.progress.blocked) & ~(found.is_minimum & feasible),
    )
