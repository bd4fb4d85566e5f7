"""One iteration: read the evaluation of a trial, and work out the next.

The next trial takes products with the Jacobian, which cannot be handed on as data. So the
objective runs this as it evaluates, and the family is left to store the result.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax import _vectors as vec
from qnjax._branches import in_place, switch_in_place
from qnjax._domains.box import Box
from qnjax._methods.constrained.large import check, line_search, penalty, scales, steps
from qnjax._methods.constrained.large.jacobian import Jacobian
from qnjax._methods.constrained.large.model.pairs import Memory, Pair, Ring
from qnjax._methods.constrained.large.state import (
    BEGIN,
    CORRECT,
    DONE,
    PROBE,
    STARTING,
    UPDATE,
    Iterate,
    Progress,
    Sample,
)
from qnjax._vectors import Vector, first_true


class Request(NamedTuple):
    """A trial, with all that the next one depends on."""

    state: Iterate
    ring: Ring
    box: Box

    @property
    def x(self) -> Vector:
        return self.state.trial


class Response(NamedTuple):
    state: Iterate
    pair: Pair
    accepted: Array


def _started(state: Iterate, new: Sample) -> Iterate:
    """The state after an evaluation that is taken whatever it gives."""
    finite, first = vec.finite((new.point[:3], new.c, new.r)), state.checks.made == 0
    return state.given(first_true(DONE, (finite, BEGIN)))._replace(
        at=new,
        f_start=jnp.where(first, new.point.fun, state.f_start),
        # With a scale of 0, `_begun` guesses all of them.
        f_scale=jnp.where((state.task == STARTING) & ~first, 0, state.f_scale),
    )


def _begun(state: Iterate, box: Box, A: Jacobian) -> Iterate:
    """The state with its scales. With new ones, or no pair or check yet, its multipliers are 0."""
    fresh = state.f_scale == 0
    guessed = scales.guess(state.at, box, A)
    f_scale = scales.of_f(state.g, guessed)
    afresh = fresh | (state.usable == 0) & (state.checks.made == 0)
    scale = jnp.where(fresh, vec.largest(guessed), vec.largest(state.scales))
    return state._replace(
        first_scale=jnp.where(state.first_scale > 0, state.first_scale, scale),
        at=vec.select(afresh, state.at._replace(r=state.g), state.at),
        scales=vec.select(fresh, guessed, state.scales),
        f_scale=jnp.where(fresh, f_scale, state.f_scale),
        D=vec.select(fresh, scales.diagonal(guessed, f_scale), state.D),
        usable=state.usable * ~fresh,
        penalty=state.penalty._replace(stiffness=state.penalty.stiffness * ~fresh),
        plan=state.plan._replace(multipliers=vec.masked_by(~afresh, state.plan.multipliers)),
        progress=Progress.fresh(state.f),
    )


def respond(
    request: Request, new: Sample, jacobian_at: Callable[[Vector], Jacobian], eps: float
) -> Response:
    """The state after the evaluation `new`, with its next trial."""
    state, ring, box = request
    zeros, no = vec.zeros_like(new.r), jnp.bool(False)

    def start(now: Response) -> Response:
        return now._replace(state=_started(now.state, new))

    def judge(now: Response) -> Response:
        return Response(*line_search.judge(now.state, new, box, ring.memory - 1, eps))

    def probe(now: Response) -> Response:
        return now._replace(state=now.state.given(PROBE))

    case = jnp.maximum(state.task - STARTING - 1, 0)
    response = Response(state, Pair(zeros, zeros, no), no)
    state, pair, accepted = switch_in_place(case, (start, judge, probe), response)
    A = jacobian_at(vec.select(state.task == CORRECT, new.point.x, state.x))

    def plan(state: Iterate) -> Iterate:
        return steps.planned(state, new, box, A, Memory(ring, pair, state.usable), eps)

    # Each stage hands on to a later one, and runs if the task is among its own.
    for first, last, stage in (
        (BEGIN, BEGIN, lambda state: _begun(state, box, A)),
        (BEGIN, UPDATE, lambda state: penalty.updated(state, box, A, eps)),
        (UPDATE + 1, CORRECT, plan),
        (CORRECT + 1, PROBE, lambda state: check.advanced(state, new, box, A, eps)),
    ):
        state = in_place((first <= state.task) & (state.task <= last), stage, state)
    return Response(state, pair, accepted)
