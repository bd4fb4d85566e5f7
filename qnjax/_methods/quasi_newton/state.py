"""What a quasi-Newton method carries from one evaluation to the next."""

from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from qnjax import _vectors as vec
from qnjax._domains.base import Position
from qnjax._methods.family import Event, Setting
from qnjax._methods.quasi_newton.descent import Course, Progress
from qnjax._point import Point
from qnjax._vectors import Scalar, Vector
from qnjax._verdict.evidence import Evidence
from qnjax._verdict.krylov import Krylov
from qnjax._verdict.probe import Candidate
from qnjax._verdict.sweep import Sweep

# What the next evaluation is for. A descent that has ended or diverged asks for none. Nor
# does one that has gone so far that its scales are `OUTGROWN`, and are to be guessed again.
DESCENDING, STARTING, ENDED, DIVERGED, CHECKING_BOUNDS, PROBING, RELEASED, OUTGROWN = range(8)

Curvature = TypeVar("Curvature")
Search = TypeVar("Search")


class Given(NamedTuple):
    """What the caller has supplied. As data, it lets fresh and resumed solves share a program."""

    scales: Array  # Whether a saved state has.
    matrix: Array  # Whether that or `hess_inv0` has.
    fun: Scalar  # Of the saved state.
    radius: Scalar  # Of its trust region, or 0.


class QuasiNewtonState(NamedTuple, Generic[Curvature, Search]):
    point: Point
    p: Vector  # The trial is at x + αp, with the search's α while descending, and else with 1.
    search: Search  # The step rule's state.
    curvature: Curvature  # The model's.
    scales: Vector  # How far each variable was expected to move, at the start.
    margins: Vector | None  # By how much to keep off each bound at which the gradient is false.
    mode: Array
    given: Given
    course: Course
    progress: Progress
    check: Sweep | Krylov
    checks: Array  # How many have been made.
    evidence: Evidence  # From the last, without its vector.
    event: Event  # Of the last evaluation.
    blocked: Array  # Whether f was not finite at some trial of this descent.
    extrapolating: Array  # Whether this descent began by doubling x, since f falls toward 0 there.
    receding: Array  # Whether such a doubling has ever lowered f.

    def position(self, setting: Setting) -> Position:
        domain, point = setting.domain.narrowed(self.margins), self.point
        g, free = domain.gradient(point), domain.free(point)
        return Position(point, g, free, self.scales, domain, setting.unrolled)

    def candidate(self, setting: Setting) -> Candidate:
        here = self.position(setting)
        x = here.domain.sizes(here.x)
        sizes = vec.each(lambda a, u: jnp.maximum(jnp.abs(a), u), x, self.scales)
        fall = jnp.maximum(self.course.first - self.point.fun, 0)
        return Candidate(*lax.stop_gradient((x, self.point.fun, here.g, sizes, fall)), setting.eps)
