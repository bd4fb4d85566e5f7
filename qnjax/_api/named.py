"""The solvers that `minimize` and `minimize_batch` know by name."""

from collections.abc import Mapping
from typing import Any

from qnjax._api import methods, sqp
from qnjax._api.prepare import Method

CONSTRAINED = "sqp", "interior_point"
NAMES = (*methods.METHODS, *CONSTRAINED)


def choose(name: str, options: Mapping[str, Any]) -> tuple[Method, dict[str, Any]]:
    sides = [side for side in ("eq", "ineq") if options.get(side) is not None]
    if name in CONSTRAINED or name == "lbfgs" and sides:
        return sqp.choose(options, name)
    if name == "lbfgs":
        options = {key: value for key, value in options.items() if key not in ("eq", "ineq")}
    return methods.choose(name, options)
