"""What a constrained solve returns."""

from collections.abc import KeysView
from typing import Any

import jax
import numpy as np
from jax import Array

from qnjax._methods.constrained.functions import Multipliers
from qnjax._reports.result import Result
from qnjax._status import Status


class ConstrainedResult(Result):
    """The `Result` of a solve with `eq` or `ineq`. Its `jac` is the gradient of `fun` alone.

    Attributes:
        violation: The most by which `x` breaks a constraint, in that constraint's own unit.
        multipliers: The `Multipliers` of the constraints and the bounds.
    """

    violation: Array
    multipliers: Multipliers
    _violations: Any  # Of `(eq, ineq)`.

    @property
    def hess_inv(self) -> Any:
        """The method's inverse Hessian. `interior_point` keeps none."""
        return None if self.state.method == "interior_point" else super().hess_inv

    def keys(self) -> KeysView[str]:
        absent = ["hess_inv"] if self.state.method == "interior_point" else []
        return dict.fromkeys(name for name in super().keys() if name not in absent).keys()  # noqa: SIM118

    def _worst(self, lane: tuple[int, ...]) -> str:
        """The constraint that is broken most, as the user would index it."""
        found = []
        for (side, *path), leaf in jax.tree.leaves_with_path(self._violations):
            if (values := np.asarray(leaf)[lane]).size:
                index = [int(i) for i in np.unravel_index(values.argmax(), values.shape)]
                name = ("eq", "ineq")[side.idx] + jax.tree_util.keystr(tuple(path))
                found.append((np.nan_to_num(values.max(), nan=np.inf), f"{name}{index or ''}"))
        return max(found, key=lambda pair: pair[0])[1]

    def _message(self, lane: tuple[int, ...]) -> str:
        values = self.status, self.violation
        status, violation = (np.asarray(value)[lane].item() for value in values)
        if status in (Status.INVALID_BOUNDS, Status.INVALID_OPTION):
            return super()._message(lane)
        text = (
            super()
            ._message(lane)
            .replace("largest gradient entry", "largest entry of the Lagrangian's gradient")
        )
        if status == Status.NON_FINITE_START:
            text = text.replace("x, f or the gradient", "x, f, the constraints or their gradients")
        if status == Status.CONVERGED or violation == 0:
            return f"{text} The constraints hold to {violation:.2g}." if violation else text
        return f"{text} The worst constraint is {self._worst(lane)}, off by {violation:.3g}."
