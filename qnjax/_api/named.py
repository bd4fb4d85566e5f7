"""The solvers that `minimize` and `minimize_batch` know by name."""

from collections.abc import Mapping
from typing import Any

from qnjax._api import methods, sqp
from qnjax._api.prepare import Method

NAMES = (*methods.METHODS, "sqp")


def choose(name: str, options: Mapping[str, Any]) -> tuple[Method, dict[str, Any]]:
    return sqp.choose(options) if name == "sqp" else methods.choose(name, options)
