"""A search on the ℓ₁ merit function f + Σ μᵢ·violationᵢ (Nocedal and Wright, chapter 18).

A step along the tangents of curved constraints breaks them, and the merit function may then refuse
a good step (the Maratos effect). So each refused trial tells the next program how far the
constraints bent, and the search follows an arc. When the steps lead no further, one more trial
probes the curvature along the constraints, which finds a saddle and gives the stop its evidence.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from qnjax import _roundoff as roundoff
from qnjax import _vectors as vec
from qnjax._curvature.base import Model, Step
from qnjax._domains.base import Site
from qnjax._point import Point
from qnjax._steps.base import Move, Rule, Verdict
from qnjax._steps.sqp import programs, quadratic
from qnjax._steps.sqp import search as tasks
from qnjax._steps.sqp.search import Progress, Search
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
# The price of a slack at the start and at a restart, in scales of f. A multiplier is about 1 in
# those terms, and the first price keeps a far or flat constraint from flinging x away.
FIRST_PRICE, LATER_PRICE = 1e2, 1e4
# The scale of f was small by chance if the first trial changes the gradient this many times over.
SURPRISE = 100
# Curvature is negative if yᵀs is below this part of its terms. A round leaves so many saddles.
NEGATIVE, ESCAPES = 1e-3, 3


def _progressed(search: Search, change: Scalar, noise: Scalar) -> Progress:
    was, promise = search.progress, -search.slope0
    gains = (search.alpha >= CREEP * search.first) & (
        (-change > noise) | (promise < was.promise / 2)
    )
    return was._replace(
        steps=was.steps + 1,
        idle=jnp.where(gains, 0, was.idle + 1),
        promise=jnp.where(gains, jnp.minimum(promise, was.promise), was.promise),
        credit=CREDIT * jnp.maximum(was.credit - change, 0),
        walled=was.walled & (search.alpha < search.first),
    )


class Merit(Rule):
    def _blank(self, point: Point) -> Search:
        scales = programs.scales_at(point, jnp.ones_like(point.x))
        return tasks.blank(point, scales, jnp.zeros_like(point.fun), tasks.FINISHED)

    def _radius(self, state: Search) -> Scalar:
        return state.price

    def _begin(self, model: Model, curvature: Any, site: Site, radius: Scalar) -> tuple:
        scales = programs.scales_at(site.point, site.units)
        fresh = vec.either(radius < 0, FIRST_PRICE, LATER_PRICE, radius) * scales.f
        search = tasks.blank(site.point, scales, jnp.where(radius > 0, radius, fresh), tasks.STEP)
        program = programs.for_step(site, curvature.J, search.most, search.shift)
        search = tasks.with_step(search, site, quadratic.solve(program, site.units))
        # More programs here would be compiled a second time, for the sake of a rare evaluation.
        ready = search.task == tasks.STEPPING
        search = search._replace(task=jnp.where(ready, search.task, tasks.PAUSING))
        return curvature, jnp.where(ready, search.p, 0), search

    def _judge_step(self, search: Search, old: Point, new: Point, finite: Array) -> tuple:
        alpha, promise, at, eps = (
            search.alpha,
            search.alpha * search.slope0,
            old.extra,
            old.extra.eps,
        )
        s, scales, progress = new.x - old.x, search.scales, search.progress
        size = alpha * vec.largest(search.p / scales.sizes(old))
        highest = jnp.maximum(old.fun, new.fun) + jnp.abs(progress.fun - old.fun)
        slopes = dot(old.jac, s), dot(new.jac, s)
        df = roundoff.trusted_change(
            old.fun, new.fun, f_round=highest, slopes=slopes, size=size, eps=eps
        )
        growth = new.extra.violations() - at.violations()
        change = df + dot(search.weights, growth)
        # f may fall without limit outside the constraints, faster than any weight makes up for.
        wild = (growth > jnp.maximum(scales.c, at.reach(jnp.abs(old.x) + scales.x))).any()
        opening = (alpha == search.first) & finite
        allowed = ARMIJO * promise + search.noise + jnp.where(opening, progress.credit, 0)
        accept = finite & ~wild & (change <= allowed)

        bend = new.extra.c - at.c - matmul(at.A, s)
        # The change that is to be expected once the bend is corrected.
        hoped = (
            df - dot(search.plan.multipliers, bend) + promise - alpha * dot(old.jac, search.plan.p)
        )

        def shortening(change: Scalar) -> Scalar:
            excess = jnp.maximum(change - promise, 0)
            t = jnp.clip(divide(-promise, 2 * excess, 1), *SHORTENING)
            return jnp.where(finite, t, RETREAT)

        again = finite & ~wild & ~search.corrected & (hoped < WORTH_CORRECTING * promise)
        t = jnp.where(again, 1, shortening(jnp.where(search.corrected, change, hoped)))
        failed = ~roundoff.is_informative(t * size, eps)
        refused = search._replace(
            alpha=t * alpha,
            task=jnp.where(failed, jnp.int32(tasks.PROBE), tasks.CORRECTION),
            shift=bend * divide(t, alpha),
            fallback=alpha * jnp.where(again, shortening(change), t),
            progress=progress._replace(walled=progress.walled | ~finite),
        )
        noise = search.noise + roundoff.noise(old.fun, eps)
        accepted = search._replace(
            task=jnp.int32(tasks.STEP), progress=_progressed(search, change, noise)
        )
        seen = vec.largest((new.jac - old.jac) * scales.x)
        surprised = (progress.steps == 0) & ~wild & (seen > SURPRISE * scales.f)
        surprised &= (at.violations() > 0).any()
        rescaled = search._replace(
            task=jnp.int32(tasks.STEP),
            price=search.price / scales.f * seen,
            scales=scales._replace(f=seen),
        )
        return vec.select(accept, accepted, vec.select(surprised, rescaled, refused)), accept

    def _judge_probe(self, search: Search, old: Point, new: Point, finite: Array) -> tuple:
        (multipliers, _), s, progress = search.plan.estimates, new.x - old.x, search.progress
        y = programs.gradient_change(old, new, multipliers)
        noise = roundoff.NOISE * old.extra.eps * programs.terms(old, multipliers)
        change = new.fun - old.fun - dot(multipliers, new.extra.c - old.extra.c)
        saddle = dot(y, s) < -dot(NEGATIVE * jnp.abs(y) + noise, jnp.abs(s))
        saddle &= (change <= roundoff.noise(old.fun, old.extra.eps)) & (progress.escapes < ESCAPES)
        zero = jnp.zeros_like(change)
        afresh = progress._replace(
            idle=zero, promise=zero + jnp.inf, credit=zero, escapes=progress.escapes + 1
        )
        search = search._replace(
            slope0=zero,
            task=jnp.where(saddle, jnp.int32(tasks.STEP), tasks.FINISHED),
            z=jnp.zeros_like(
                s
            ),  # The probe is not in the model's coordinates, and teaches nothing.
            stiffness=jnp.where(saddle, 0, divide(jnp.abs(y), vec.largest(s / search.scales.x))),
            progress=vec.select(saddle, afresh, progress),
        )
        return search, saddle

    def _judge(self, state: Search, move: Move, left: Array) -> tuple[Search, Verdict]:
        old, no = move.old.point, jnp.bool(False)
        finite = move.trial.finite & vec.finite((move.new.extra.c, move.new.extra.A))
        new = vec.select(finite, move.new, old)
        cases = (
            lambda: self._judge_step(state, old, new, finite),
            lambda: self._judge_probe(state, old, new, finite),
            lambda: (state._replace(task=jnp.int32(tasks.STEP)), no),
            lambda: (state, no),
        )
        search, accept = lax.switch(state.task - tasks.STEPPING, cases)
        stepped = accept & (state.task == tasks.STEPPING)
        search = search._replace(softening=divide(state.scales.f, search.scales.f, 1))
        proper = stepped & (state.alpha == 1) & ~state.broken.any()
        return search, Verdict(accept=accept, proper=proper, learn=stepped, failed=no)

    def _advance(
        self, model: Model, curvature: Any, site: Site, step: Step, p: Array, state: Search
    ) -> tuple:
        assert step.ends is not None
        old, new = step.ends[0], site.point
        y = vec.masked_by(step.valid, programs.gradient_change(old, new, state.plan.multipliers))
        free = (state.plan.forces == 0) | (step.s != 0)
        step = step._replace(y=y, p=state.alpha * state.z, free=free)
        curvature = model.update(curvature.scaled(state.softening), step)
        search = tasks.planned(state, site, curvature.J)
        return curvature, search.p, search
