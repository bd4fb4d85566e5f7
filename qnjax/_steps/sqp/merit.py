"""A search on the ℓ₁ merit function f + Σ μᵢ·violationᵢ (Nocedal and Wright, chapter 18).

A step along the tangents of curved constraints breaks them, and the merit function may then refuse
a good step (the Maratos effect). So each refused trial tells the next program how far the
constraints bent, and the search follows an arc. When the steps lead no further, one more trial
probes the curvature along the constraints, which finds a saddle and gives the stop its evidence.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from qnjax import _vectors as vec
from qnjax._curvature.base import Model, Step
from qnjax._domains.base import Site
from qnjax._point import Point
from qnjax._steps.base import Move, Rule, Verdict
from qnjax._steps.sqp import judging, planning, programs
from qnjax._steps.sqp.search import Search, blank
from qnjax._vectors import Scalar

# The price of a slack at the start and at a restart, in scales of f. A multiplier is about 1 in
# those terms, and the first price keeps a far or flat constraint from flinging x away.
FIRST_PRICE, LATER_PRICE = 1e2, 1e4


class Merit(Rule):
    def _blank(self, point: Point) -> Search:
        return blank(point, programs.scales_at(point, jnp.ones_like(point.x)), point.fun)

    def _radius(self, state: Search) -> Scalar:
        return state.price

    def _begin(self, model: Model, curvature: Any, site: Site, radius: Scalar) -> tuple:
        scales = programs.scales_at(site.point, site.units)
        fresh = vec.either(radius < 0, FIRST_PRICE, LATER_PRICE, radius) * scales.f
        search = blank(site.point, scales, jnp.where(radius > 0, radius, fresh))
        search = planning.first_trial(search, site, curvature.J)
        return curvature, search.p, search

    def _judge(self, state: Search, move: Move, left: Array) -> tuple[Search, Verdict]:
        return judging.judged(state, move.old.point, move.new)

    def _advance(
        self, model: Model, curvature: Any, site: Site, step: Step, p: Array, state: Search
    ) -> tuple:
        assert step.ends is not None
        old, new = step.ends
        y = programs.gradient_change(old, vec.select(step.valid, new, old), state.plan.multipliers)
        free = (state.plan.forces == 0) | (step.s != 0)
        curvature = model.update(curvature, step._replace(y=y, p=state.alpha * state.z, free=free))
        curvature = curvature.scaled(state.softening)
        state = state._replace(softening=jnp.ones_like(state.softening))
        search = planning.next_trial(state, site, curvature.J)
        return curvature, search.p, search
