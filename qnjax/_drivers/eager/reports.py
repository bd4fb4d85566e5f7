"""The history, the callback and the progress bar of a loop that runs in Python."""

from typing import Any

import jax
import numpy as np

from qnjax._drivers.eager.solver import Solver
from qnjax._drivers.iteration import HALTED, Carry
from qnjax._inputs import calls
from qnjax._reports.history import History
from qnjax._reports.monitor import Checkpoint, Iterate, Progress
from qnjax._reports.reporter import Reporter
from qnjax._reports.state import State


def halted(carry: Carry) -> Carry:
    return carry._replace(phase=jax.device_put(np.int32(HALTED)))


class Reports:
    """What `Reporter` does inside a compiled loop."""

    def __init__(self, reporter: Reporter, solver: Solver) -> None:
        self._solver, self._layout = solver, solver.problem.layout
        self._recorder, self._callback = reporter.recorder, reporter.callback
        bar = reporter.progress
        self._bar = bar and Progress(bar.method, bar.total)
        self._rows: list[tuple] = []
        self._nit = self._wait = 0
        self._shown: tuple = ()

    def tell(self, carry: Carry, news: list[float], nfev: int) -> bool:
        """Reports an evaluation, and returns whether the user halts the solve."""
        accepted, fun, norm, length, alpha = news
        self._nit += bool(accepted)
        if self._bar:
            self._shown = self._nit, fun, norm
            due = self._wait <= 1
            self._wait = int(self._bar.draw(nfev == 1, *self._shown)) if due else self._wait - 1
        if self._recorder and (accepted or nfev == 1):
            position = self._position(carry) if self._recorder.full else ()
            self._rows[self._nit :] = [((fun, norm, length, alpha, nfev), *position)]
        if not (self._callback and accepted):
            return False
        (x, jac), solver = self._position(carry), self._solver
        x, jac = self._layout.tree(x, self._callback.rest), self._layout.tree(jac)

        def state() -> State:
            return solver.finish(halted(carry))[0]["state"]

        checkpoint = Checkpoint(calls.current().later(state))
        iterate = Iterate(x, fun, jac, norm, self._nit, nfev).with_state(checkpoint)
        try:
            return self._callback.ask(iterate)
        finally:
            if solver.large:
                checkpoint.expire()

    def _position(self, carry: Carry) -> Any:
        return jax.tree.map(np.array, self._solver.position(carry))

    def close(self) -> None:
        if self._bar and self._shown:
            self._bar.finish(*self._shown)

    def history(self) -> History | None:
        if not (recorder := self._recorder):
            return None

        def table(rows: Any, dtype: np.dtype) -> np.ndarray:
            filler = complex(np.nan, np.nan) if dtype.kind == "c" else np.nan
            whole = np.full((recorder.rows, *np.shape(rows[0])), filler, dtype)
            whole[: len(rows)] = rows[: recorder.rows]
            return whole

        scalars, *positions = zip(*self._rows, strict=True)
        trees = [
            self._layout.tree([table(rows, rows[0].dtype) for rows in zip(*leaves, strict=True)])
            for leaves in positions
        ]
        return History(*jax.device_put([*table(scalars, self._layout.dtype).T, *trees]))
