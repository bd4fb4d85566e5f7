"""From the solution of a quadratic program to the next trial."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from qnjax import _vectors as vec
from qnjax._domains.base import Site
from qnjax._point import Point
from qnjax._roundoff import SHORTEST_USEFUL_STEP
from qnjax._steps.sqp import programs, quadratic
from qnjax._steps.sqp.quadratic import Solution
from qnjax._steps.sqp.search import (
    CORRECTION,
    FINISHED,
    PAUSING,
    PROBE,
    PROBING,
    STEP,
    STEPPING,
    Search,
)
from qnjax._vectors import Matrix, Scalar, divide, dot, matmul

# A trial moves no variable by more than this many times its size and unit together.
LONGEST = 2
# The search has arrived when the step is under ε to this power, or the decrease that it promises
# is under ε to the next, times f. Convergence is superlinear, so each is the error that is left.
LAST_STEP, LAST_DECREASE = 2 / 3, 1.25
# With slacks it has arrived when a step under this length would remove under √ε of the violation.
SHORT = 0.05
# Round-off in the merit function, in units of what rounding x does to its terms.
MERIT_NOISE = 8
# Steps without progress that end a round, and the steps taken for which one more is allowed.
# Twice as many may go to meeting the constraints.
IDLE, PATIENCE = 4, 8
# The price of a slack rises, by a factor in this range, when a step would remove less than `CURE`
# of the violation (as in Byrd, Nocedal and Waltz's steering rules).
RISE, CURE = (10, 1e4), 0.1
# A step under this size is not worth an evaluation, if the price is about to rise.
NEGLIGIBLE = 1e-4


def _onto_bounds(solution: Solution) -> Array:
    """p, so that x + p cannot round to just short of a bound."""
    p = solution.p
    return jnp.where(solution.forces != 0, (1 + 4 * jnp.finfo(p.dtype).eps) * p, p)


def _has_arrived(search: Search, point: Point, size: Scalar, idle: Scalar) -> Array:
    (x, f, g, _, at), plan = point, search.plan
    margins = at.eps**SHORTEST_USEFUL_STEP * at.reach(search.scales.sizes(point))
    feasible = (at.violations() <= margins).all() | search.broken.any()
    # An offset in f must not count, so f is taken to be no more than what x is seen to do to it.
    scale = jnp.minimum(jnp.abs(f), search.progress.fun - f + dot(jnp.abs(g), jnp.abs(x)))
    small = (size <= at.eps**LAST_STEP) | (dot(plan.z, plan.z) <= at.eps**LAST_DECREASE * scale)
    landed = ~((plan.forces != 0) & (plan.p != 0)).any()
    patience = jnp.where(feasible, IDLE, 2 * IDLE) + search.progress.steps / PATIENCE
    return feasible & small & landed | (idle >= patience)


def _cure(search: Search, point: Point) -> tuple[Scalar, Scalar]:
    """The weighted violation that the plan removes, and what it leaves."""
    at, multipliers = point.extra, search.plan.multipliers
    change = matmul(at.A, search.p)
    left = jnp.where(search.broken, at.violations(at.c + change), 0)
    # The difference would lose a small change of a large violation.
    stays = search.broken & (multipliers * at.c < 0)
    cure = jnp.where(stays, jnp.sign(multipliers) * change, at.violations() - left)
    return dot(search.weights, cure), dot(search.weights, left)


def _with_step(search: Search, site: Site, plan: Solution) -> Search:
    """A new plan, with the merit function that it lowers."""
    point, progress, most = site.point, search.progress, search.most
    (x, _, g, _, at), scales = point, search.scales.updated(point)
    p, needed, sizes = _onto_bounds(plan), jnp.abs(plan.multipliers), scales.sizes(point)
    weights = jnp.minimum(jnp.maximum(needed, (search.weights + needed) / 2), most)  # Powell's.
    search = search._replace(p=p, plan=plan, broken=needed >= most, weights=weights, scales=scales)
    cure, left = _cure(search, point)
    slope0 = dot(g, p) - cure
    terms = dot(weights, at.reach(sizes) + at.violations()) + dot(jnp.abs(g), jnp.abs(x))
    noise = MERIT_NOISE * at.eps * terms
    size, length = vec.largest(p / sizes), scales.length(x, p)

    # A step that is long already would gain nothing from a higher price, if it heads the right way.
    futile = cure <= MERIT_NOISE * at.eps * dot(weights, at.reach(jnp.abs(p)))
    slow = (jnp.minimum(-slope0, cure) < CURE * left) & (length < 1) | futile
    relaxed, dearest = search.broken.any(), search.is_at_ceiling(at.eps)
    rises = relaxed & slow & ~dearest
    factor = jnp.clip(divide(CURE * left, jnp.maximum(-slope0, 0), RISE[1]), *RISE)
    factor, idle = jnp.where(rises, factor, 1), jnp.where(rises, 0, progress.idle)
    # The constraints' part of B grows with the price. It matters once they pull harder than f.
    felt = dot(needed, at.reach(scales.x)) > scales.f

    over = _has_arrived(search, point, size, idle)
    over |= relaxed & dearest & (futile | (cure <= at.eps**0.5 * left) & (length < SHORT))
    over |= ~plan.solved | ~(slope0 < noise)
    task = jnp.where(rises & (size < NEGLIGIBLE), STEP, jnp.where(over, PROBE, STEPPING))
    alpha = jnp.minimum(divide(LONGEST, length, 1), 1)
    return search.given(task)._replace(
        alpha=alpha,
        slope0=jnp.minimum(slope0, -jnp.finfo(p.dtype).tiny),
        z=plan.z,
        price=factor * search.price,
        noise=noise,
        first=alpha,
        corrected=jnp.bool(False),
        softening=search.softening / jnp.sqrt(jnp.where(felt, factor, 1)),
        progress=progress._replace(idle=idle, promise=jnp.where(rises, jnp.inf, progress.promise)),
    )


def _with_correction(search: Search, site: Site, bent: Solution) -> Search:
    """The plan bent to follow the constraints, unless that is more than a correction."""
    plan, sizes = search.plan, jnp.abs(site.x) + search.scales.x
    bend = vec.norm((bent.p - plan.p) / sizes)
    useful = bent.solved & (bend > 0) & (bend < vec.norm(plan.p / sizes))
    return search.given(STEPPING)._replace(
        alpha=jnp.where(useful, search.alpha, search.fallback),
        p=jnp.where(useful, _onto_bounds(bent), _onto_bounds(plan)),
        z=jnp.where(useful, bent.z, plan.z),
        corrected=useful,
    )


def _with_probe(search: Search, site: Site, probe: Solution) -> Search:
    """At a vertex there is no direction to probe, and so no evaluation to make."""
    least = site.point.extra.eps**0.5 * programs.PROBE_LENGTH
    room = vec.largest(probe.p / search.scales.local) > least
    return search.given(jnp.where(room, PROBING, FINISHED))._replace(
        alpha=jnp.ones_like(search.alpha), slope0=-room.astype(probe.p.dtype), p=probe.p
    )


# These two are jitted so that problems of one shape share the tracing.


@jax.jit
def first_trial(search: Search, site: Site, J: Matrix) -> Search:
    """The search at the start of a round.

    Where that would take a second program it pauses, since compiling the others once more would
    cost far more than the rare evaluation.
    """
    program = programs.for_step(site, J, search.most, search.shift)
    search = _with_step(search, site, quadratic.solve(program, site.units))
    ready = search.task == STEPPING
    search = search._replace(p=jnp.where(ready, search.p, 0))
    return search.given(jnp.where(ready, STEPPING, PAUSING))


@jax.jit
def next_trial(search: Search, site: Site, J: Matrix) -> Search:
    """The search with its next trial. That takes one program, or more if a step is too small."""

    def work(search: Search) -> Search:
        shift = jnp.where(search.task == CORRECTION, search.shift, 0)
        program = lax.cond(
            search.task == PROBE,
            lambda: programs.for_probe(site, search.scales, search.plan, search.broken),
            lambda: programs.for_step(site, J, search.most, shift),
        )
        solution = quadratic.solve(program, search.scales.x)
        uses = _with_step, _with_correction, _with_probe
        return lax.switch(search.task, uses, search, site, solution)

    return lax.while_loop(lambda search: search.task < STEPPING, work, search)
