"""Everything that a solve needs besides its start, checked and in the loop's terms."""

import dataclasses
from typing import Any

import equinox as eqx

from qnjax._curvature.base import Model
from qnjax._domains.base import Domain, Site
from qnjax._inputs.variables import Layout
from qnjax._objectives.base import Objective
from qnjax._point import Point
from qnjax._reports.reporter import Reporter
from qnjax._reports.result import Result
from qnjax._reports.state import State
from qnjax._steps.base import Rule
from qnjax._stops.base import Limits, Stop
from qnjax._vectors import Vector


@dataclasses.dataclass(frozen=True)
class Plan:
    """The choices that shape the compiled program."""

    method: str
    result: type[Result]
    reporter: Reporter
    from_hessian: bool
    unrolled: int  # The most evaluations to differentiate through, or 0 for implicit derivatives.
    chunked: bool = False  # Under `vmap`, bound the working memory on any hardware.
    one_device: bool = False  # No array is sharded.


class Problem(eqx.Module):
    objective: Objective
    domain: Domain
    model: Model
    rule: Rule
    stop: Stop
    limits: Limits
    H0: Any
    state: State | None
    plan: Plan = eqx.field(static=True)

    @property
    def layout(self) -> Layout:
        return self.objective.layout

    def replanned(self, **changes: Any) -> "Problem":
        return dataclasses.replace(self, plan=dataclasses.replace(self.plan, **changes))

    def evaluate(self, x: Vector, fallback: Vector) -> Point:
        point = self.objective.guarded(x, fallback) if self.plan.unrolled else self.objective(x)
        return point._replace(fun=self.domain.penalized(x, point.fun))

    def site(self, point: Point, units: Vector) -> Site:
        domain, unrolled = self.domain, self.plan.unrolled > 0
        return Site(point, domain.gradient(point), domain.free(point), units, domain, unrolled)
