"""The state of the search, and how it turns a quadratic program into the next trial."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qnjax import _vectors as vec
from qnjax._domains.base import Site
from qnjax._point import Point
from qnjax._roundoff import SHORTEST_USEFUL_STEP
from qnjax._steps.sqp import programs, quadratic
from qnjax._steps.sqp.programs import Scales
from qnjax._steps.sqp.quadratic import Solution
from qnjax._vectors import Matrix, Scalar, divide, dot, matmul

# What is to be worked out next.
STEP, CORRECTION, PROBE = 0, 1, 2
# What the trial is, once it has been. A pause evaluates x again.
STEPPING, PROBING, PAUSING, FINISHED = 3, 4, 5, 6

# A trial moves no variable by more than this many times its size and unit together.
LONGEST = 2
# The search has arrived when the step is under ε to this power, or the decrease that it promises
# is under ε to the next, times f. Convergence is superlinear, so each is the error that is left.
LAST_STEP, LAST_DECREASE = 2 / 3, 1.25
# Round-off in the merit function, in units of what rounding x does to its terms.
MERIT_NOISE = 8
# Steps without progress that end a round, and the steps taken for which one more is allowed.
IDLE, PATIENCE = 4, 8
# The price of a slack rises, by a factor in this range, when a step would remove less than `CURE`
# of the violation (as in Byrd, Nocedal and Waltz's steering rules).
RISE, CURE = (10, 1000), 0.1
# A step under this size is not worth an evaluation, if the price is about to rise.
NEGLIGIBLE = 1e-4


class Progress(NamedTuple):
    """What the steps of a round have achieved."""

    fun: Scalar  # At its start.
    steps: Scalar
    idle: Scalar  # Steps since the last that made progress.
    promise: Scalar  # The least decrease that such a step promised.
    credit: Scalar  # By how much the merit may rise in one step, for what earlier ones gained.
    escapes: Scalar  # From saddles.
    walled: Array  # Whether the last step was cut short by a value that is not finite.


class Search(NamedTuple):
    alpha: Scalar
    slope0: Scalar  # The change of the merit function that the plan predicts.
    task: Array
    p: Array  # The plan's, with any correction.
    z: Array  # J⁻¹p.
    plan: Solution
    broken: Array  # The constraints that the plan leaves to their slacks.
    weights: Array  # Of the violations in the merit function.
    price: Scalar  # Of a slack, for one unit of its constraint.
    scales: Scales
    noise: Scalar  # Of the merit function.
    first: Scalar  # The first α of this plan.
    shift: Array  # The constraints' departure from their tangents, as expected at α, over α.
    fallback: Scalar  # The α to try if the correction is no good.
    corrected: Array
    softening: Scalar  # The factor by which H is to follow a new scale of f.
    stiffness: Array  # What the probe did to the Lagrangian's gradient, for a move of one unit.
    progress: Progress

    @property
    def most(self) -> Array:
        """The limit of each multiplier."""
        return self.price / self.scales.c

    def ceiling(self, eps: float) -> Scalar:
        """The price beside which f is round-off."""
        return self.scales.f / eps


def blank(point: Point, scales: Scales, price: Scalar, task: int) -> Search:
    zero, x, c = jnp.zeros_like(point.fun), jnp.zeros_like(point.x), jnp.zeros_like(scales.c)
    no = jnp.bool(False)
    return Search(
        alpha=zero,
        slope0=zero,
        task=jnp.int32(task),
        p=x,
        z=x,
        plan=Solution(x, x, c, x, (c, x), no),
        broken=c != 0,
        weights=c,
        price=price,
        scales=scales,
        noise=zero,
        first=zero,
        shift=c,
        fallback=zero,
        corrected=no,
        softening=zero + 1,
        stiffness=x,
        progress=Progress(point.fun, zero, zero, zero + jnp.inf, zero, zero, no),
    )


def _has_arrived(search: Search, site: Site, size: Scalar) -> Array:
    (x, f, g, _, at), plan = site.point, search.plan
    margins = at.eps**SHORTEST_USEFUL_STEP * at.reach(search.scales.sizes(site.point))
    feasible = (at.violations() <= margins).all() | search.broken.any()
    # An offset in f must not count, so f is taken to be no more than what x is seen to do to it.
    scale = jnp.minimum(jnp.abs(f), search.progress.fun - f + dot(jnp.abs(g), jnp.abs(x)))
    small = (size <= at.eps**LAST_STEP) | (dot(plan.z, plan.z) <= at.eps**LAST_DECREASE * scale)
    return feasible & small & ~((plan.forces != 0) & (plan.p != 0)).any()


def _onto_bounds(solution: Solution) -> Array:
    """p, so that x + p cannot round to just short of a bound."""
    return jnp.where(
        solution.forces != 0, (1 + 4 * jnp.finfo(solution.p.dtype).eps) * solution.p, solution.p
    )


def with_step(search: Search, site: Site, plan: Solution) -> Search:
    """A new plan, with the merit function that it lowers."""
    (x, _, g, _, at), progress, most = site.point, search.progress, search.most
    scales = search.scales._replace(
        f=jnp.maximum(search.scales.f, vec.largest(g * search.scales.x))
    )
    p, needed = _onto_bounds(plan), jnp.abs(plan.multipliers)
    broken, sizes = needed >= most, scales.sizes(site.point)
    weights = jnp.minimum(jnp.maximum(needed, (search.weights + needed) / 2), most)  # Powell's.
    left = dot(weights, jnp.where(broken, at.violations(at.c + matmul(at.A, p)), 0))
    cure = dot(weights, at.violations()) - left
    slope0 = dot(g, p) - cure
    noise = MERIT_NOISE * at.eps * (dot(weights, at.reach(sizes)) + dot(jnp.abs(g), jnp.abs(x)))
    size, length = vec.largest(p / sizes), vec.largest(p / (jnp.abs(x) + scales.x))
    search = search._replace(plan=plan, broken=broken, scales=scales)

    # A step that is long already would gain nothing from a higher price.
    slow = (jnp.minimum(-slope0, cure) < CURE * left) & (length < 1) | (cure < 0)
    rises = broken.any() & slow & (search.price < search.ceiling(at.eps))
    factor = jnp.clip(divide(CURE * left, jnp.maximum(-slope0, 0), RISE[1]), *RISE)
    idle = jnp.where(rises, 0, progress.idle)
    over = _has_arrived(search, site, size) | (idle >= IDLE + progress.steps / PATIENCE)
    over |= ~plan.solved | ~(slope0 < noise)
    task = jnp.where(rises & (size < NEGLIGIBLE), STEP, jnp.where(over, PROBE, STEPPING))
    alpha = jnp.minimum(divide(LONGEST, length, 1), 1)
    return search._replace(
        alpha=alpha,
        slope0=jnp.minimum(slope0, -jnp.finfo(p.dtype).tiny),
        task=task.astype(jnp.int32),
        p=p,
        z=plan.z,
        weights=weights,
        price=jnp.where(rises, factor * search.price, search.price),
        noise=noise,
        first=alpha,
        corrected=jnp.bool(False),
        progress=progress._replace(idle=idle, promise=jnp.where(rises, jnp.inf, progress.promise)),
    )


def _with_correction(search: Search, site: Site, bent: Solution) -> Search:
    """The plan bent to follow the constraints, unless that is more than a correction."""
    plan, sizes = search.plan, jnp.abs(site.x) + search.scales.x
    bend = vec.norm((bent.p - plan.p) / sizes)
    useful = bent.solved & (bend > 0) & (bend < vec.norm(plan.p / sizes))
    return search._replace(
        alpha=jnp.where(useful, search.alpha, search.fallback),
        task=jnp.int32(STEPPING),
        p=jnp.where(useful, _onto_bounds(bent), _onto_bounds(plan)),
        z=jnp.where(useful, bent.z, plan.z),
        corrected=useful,
    )


def _with_probe(search: Search, site: Site, probe: Solution) -> Search:
    """At a vertex there is no direction to probe, and so no evaluation to make."""
    room = (
        vec.largest(probe.p / search.scales.x) > site.point.extra.eps**0.5 * programs.PROBE_LENGTH
    )
    return search._replace(
        alpha=jnp.ones_like(search.alpha),
        slope0=-room.astype(probe.p.dtype),
        task=jnp.where(room, jnp.int32(PROBING), FINISHED),
        p=probe.p,
    )


def planned(search: Search, site: Site, J: Matrix) -> Search:
    """The search with its next trial. That takes one program, or two to find a step too small."""

    def work(search: Search) -> Search:
        shift = jnp.where(search.task == CORRECTION, search.shift, 0)
        program = lax.cond(
            search.task == PROBE,
            lambda: programs.for_probe(site, search.scales, search.plan, search.broken),
            lambda: programs.for_step(site, J, search.most, shift),
        )
        solution = quadratic.solve(program, search.scales.x)
        uses = (
            lambda: with_step(search, site, solution),
            lambda: _with_correction(search, site, solution),
            lambda: _with_probe(search, site, solution),
        )
        return lax.switch(search.task, uses)

    return lax.while_loop(lambda search: search.task < STEPPING, work, search)
