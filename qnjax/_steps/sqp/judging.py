"""What a trial shows: whether to move there, and if not, what to try instead."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from qnjax import _roundoff as roundoff
from qnjax import _vectors as vec
from qnjax._point import Point
from qnjax._steps.base import Verdict
from qnjax._steps.sqp import programs
from qnjax._steps.sqp.search import (
    CORRECTION,
    FINISHED,
    PROBE,
    STEP,
    STEPPING,
    Progress,
    Search,
)
from qnjax._vectors import Scalar, divide, dot, matmul

ARMIJO = 1e-4
# A trial is corrected, and not shortened, if the Lagrangian fell by this part of the promise.
WORTH_CORRECTING = 0.1
# The range in which a refusal shortens α, and the factor where the trial was not finite.
SHORTENING, RETREAT = (0.1, 0.5), 0.2
# The part of its earlier gains that a first trial may give back (after Zhang and Hager). Along
# sharply curved constraints that saves a quarter of the evaluations.
CREDIT = 0.5
# A step cut to this part of its first trial counts as idle, whatever it gains.
CREEP = 0.02
# A step that takes x this many times farther out is progress, even if f is too coarse to show it.
OUTWARD = 1.5
# The model learns from a refused trial under this length, if it finds this many times the expected
# curvature. The step that backtracking would leave is too short to teach anything, and so a stiff
# direction would hide the soft ones for good.
LOCAL, STIFFER = 0.02, 8
# The scale of f was small by chance if the first trial changes the gradient this many times over.
SURPRISE = 100
# Curvature is negative if yᵀs is below this part of its terms. A round leaves so many saddles.
NEGATIVE, ESCAPES = 1e-3, 3


def _progress(search: Search, new: Point, change: Scalar) -> Progress:
    was, promise = search.progress, -search.slope0
    extent = vec.largest(new.x / search.scales.x)
    noise = search.noise + roundoff.noise(new.fun, new.extra.eps)
    gains = (-change > noise) | (promise < was.promise / 2) | (extent > OUTWARD * was.extent)
    gains &= search.alpha >= CREEP * search.first
    return was._replace(
        steps=was.steps + 1,
        idle=jnp.where(gains, 0, was.idle + 1),
        promise=jnp.where(gains, jnp.minimum(promise, was.promise), was.promise),
        extent=jnp.where(gains, jnp.maximum(extent, was.extent), was.extent),
        credit=CREDIT * jnp.maximum(was.credit - change, 0),
        lessons=jnp.zeros_like(change),
        blocked=was.blocked & (search.alpha < search.first),
    )


def _change_of_f(search: Search, old: Point, new: Point, size: Scalar) -> Scalar:
    # On the way to the constraints f may rise, so the round's first value is no ceiling.
    highest = jnp.maximum(old.fun, new.fun) + jnp.abs(search.progress.fun - old.fun)
    slopes = dot(old.jac, new.x - old.x), dot(new.jac, new.x - old.x)
    return roundoff.trusted_change(
        old.fun, new.fun, f_round=highest, slopes=slopes, size=size, eps=old.extra.eps
    )


def _shortening(change: Scalar, promise: Scalar) -> Scalar:
    """The minimizer of the parabola with this change and this first slope, within limits."""
    return jnp.clip(divide(-promise, 2 * jnp.maximum(change - promise, 0), 1), *SHORTENING)


def _step(search: Search, old: Point, new: Point, finite: Array) -> tuple[Search, Array, Array]:
    """The search after a trial of the plan, whether to accept it, and whether to learn from it."""
    at, scales, progress, plan = old.extra, search.scales, search.progress, search.plan
    alpha, promise, s = search.alpha, search.alpha * search.slope0, new.x - old.x
    size = alpha * vec.largest(search.p / scales.sizes(old))
    df, growth = _change_of_f(search, old, new, size), new.extra.violations() - at.violations()
    change = df + dot(search.weights, growth)
    # Outside the constraints f may fall without limit, faster than any weight makes up for.
    tame = finite & (growth <= jnp.maximum(scales.c, at.reach(jnp.abs(old.x) + scales.x))).all()
    # Where the merit function has lost its digits, the Lagrangian's slopes still have theirs.
    ys, zz = dot(programs.gradient_change(old, new, plan.multipliers), s), dot(search.z, search.z)
    lost = jnp.abs(change) <= search.noise
    change = jnp.where(lost, ys / 2 - alpha * zz, change)
    credit = jnp.where((alpha == search.first) & ~lost, progress.credit, 0)
    enough = change <= jnp.where(lost, 0, ARMIJO * promise) + credit
    accept = tame & (enough | lost & ~roundoff.is_informative(SHORTENING[0] * size, at.eps))
    accepted = search.given(STEP)._replace(progress=_progress(search, new, change))

    bend = new.extra.c - at.c - matmul(at.A, s)
    # The change that is to be expected once the bend is corrected.
    hoped = df - dot(plan.multipliers, bend) + promise - alpha * dot(old.jac, plan.p)
    again = tame & ~lost & ~search.corrected & (hoped < WORTH_CORRECTING * promise)
    t = jnp.where(again, 1, _shortening(jnp.where(search.corrected | lost, change, hoped), promise))
    t = jnp.where(finite, t, RETREAT)
    task = jnp.where(roundoff.is_informative(t * size, at.eps), CORRECTION, PROBE)
    refused = search.given(task)._replace(
        alpha=t * alpha,
        shift=bend * divide(t, alpha),
        fallback=alpha * jnp.where(again, _shortening(change, promise), t),
        progress=progress._replace(blocked=progress.blocked | ~finite),
    )

    teaches = (ys > STIFFER * alpha**2 * zz) & ~again
    teaches &= (scales.length(old.x, s) <= LOCAL) & (progress.lessons < 2 * s.size + 2)
    taught = search.given(STEP)._replace(progress=progress._replace(lessons=progress.lessons + 1))
    search = vec.select(accept, accepted, vec.select(teaches, taught, refused))
    return search, accept, accept | teaches


def _probe(search: Search, old: Point, new: Point, finite: Array) -> tuple[Search, Array, Array]:
    """As `_step`. A probe is accepted if it has found a way down from a saddle."""
    (multipliers, _), s, eps = search.plan.estimates, new.x - old.x, old.extra.eps
    y = programs.gradient_change(old, new, multipliers)
    noise = roundoff.NOISE * eps * programs.terms(old, multipliers)
    change = new.fun - old.fun - dot(multipliers, new.extra.c - old.extra.c)
    saddle = dot(y, s) < -dot(NEGATIVE * jnp.abs(y) + noise, jnp.abs(s))
    saddle &= (change <= roundoff.noise(old.fun, eps)) & (search.progress.escapes < ESCAPES)
    zero, was = jnp.zeros_like(change), search.progress
    afresh = was._replace(idle=zero, promise=zero + jnp.inf, credit=zero, escapes=was.escapes + 1)
    stiffness = divide(jnp.abs(y), vec.largest(s / search.scales.local))
    search = search.given(jnp.where(saddle, STEP, FINISHED))._replace(
        slope0=zero,
        stiffness=jnp.where(saddle, 0, stiffness),
        progress=vec.select(saddle, afresh, was),
    )
    return search, saddle, jnp.bool(False)


def _rescaled(search: Search, seen: Scalar) -> Search:
    """The search as it would have begun, had it known that a unit of x changes f this much."""
    return search.given(STEP)._replace(
        price=search.price / search.scales.f * seen,
        scales=search.scales._replace(f=seen),
        softening=search.softening * search.scales.f / seen,
    )


@jax.jit
def judged(search: Search, old: Point, new: Point) -> tuple[Search, Verdict]:
    finite = vec.finite((new.fun, new.jac, new.extra.c, new.extra.A))
    new, no = vec.select(finite, new, old), jnp.bool(False)
    cases = (
        lambda: _step(search, old, new, finite),
        lambda: _probe(search, old, new, finite),
        lambda: (search.given(STEP), no, no),
        lambda: (search, no, no),
    )
    after, accept, learn = lax.switch(search.task - STEPPING, cases)

    # A start at the minimum of f, outside the constraints, says nothing of the scale of f.
    seen = vec.largest((new.jac - old.jac) * search.scales.x)
    surprised = (search.progress.steps == 0) & (seen > SURPRISE * search.scales.f) & ~accept
    surprised &= (old.extra.violations() > 0).any() & (search.task < FINISHED)
    after = vec.select(surprised, _rescaled(search, jnp.maximum(seen, search.scales.f)), after)
    proper = accept & learn & (search.alpha == 1) & ~search.broken.any()
    return after, Verdict(accept=accept, proper=proper, learn=learn & ~surprised, failed=no)
