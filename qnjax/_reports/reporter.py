"""All that a solve reports while it runs: its history, the callback and the progress bar."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax import _vectors as vec
from qnjax._point import Point
from qnjax._reports.history import Recorder
from qnjax._reports.monitor import Callback, Progress
from qnjax._status import RUNNING
from qnjax._steps.base import Move, Verdict
from qnjax._stops.base import Standing, Stop
from qnjax._vectors import Scalar


class Report(NamedTuple):
    history: Any
    wait: Any  # Trips until the progress bar is next drawn.


@dataclasses.dataclass(frozen=True)
class Reporter:
    recorder: Recorder | None = None
    callback: Callback | None = None
    progress: Progress | None = None

    def blank(self, point: Point) -> Report:
        wait = jnp.zeros((), jnp.int32) if self.progress else None
        return Report(self.recorder and self.recorder.blank(point), wait)

    def tell(
        self, report: Report, status: Array, now: Standing, move: Move, verdict: Verdict, stop: Stop
    ) -> tuple[Report, Array | bool]:
        """The report after a trip that began with this `status`, and whether the user halts it."""
        (history, wait), point, accept = report, now.site.point, verdict.accept
        starting, live = now.nfev == 1, status <= RUNNING
        norm = stop.gradient_norm(now.site, now.search)
        halted: Array | bool = False
        if self.recorder:
            length = vec.norm(vec.masked_by(accept, move.s))
            row = self.recorder.row(point, norm, length, move.trial.alpha, now.nfev)
            history = self.recorder.write(history, now.nit, row, accept | starting)
        if self.callback:
            layout = now.objective.layout
            halted = self.callback(layout, accept & live, point, norm, now.nit, now.nfev)
        if self.progress:
            wait = self.progress.tick(wait, live, starting, now.nit, point.fun, norm)
        return Report(history, wait), halted

    def close(self, report: Report, nit: Array, fun: Scalar, norm: Scalar) -> Any:
        """Closes the bar, and returns the history's table."""
        if self.progress:
            # It is handed `wait`, or JAX would drop the calls that draw the bar as unused.
            self.progress.close(nit, fun, norm, report.wait)
        return report.history
