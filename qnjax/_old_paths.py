"""The paths under which pickles of earlier releases name what has since moved."""

import importlib
import sys
import types

MOVED = {
    **{f"_{n}": f"_api.{n}" for n in ("batch", "covariance", "minimize", "secant", "solvers")},
    **{
        f"_solve.{n}": f"_reports.{n}"
        for n in ("history", "monitor", "operator", "result", "state")
    },
    **{
        f"_steps.{n}": f"_steps.lines.{n}"
        for n in ("backtracking", "exact", "hager_zhang", "more_thuente", "zoom")
    },
    "_solve.options": "_api.options",
    "_solve.status": "_status",
    "_solve.variables": "_inputs.variables",
}


def register() -> None:
    sys.modules["qnjax._solve"] = types.ModuleType("qnjax._solve")
    for old, new in MOVED.items():
        sys.modules[f"qnjax.{old}"] = importlib.import_module(f"qnjax.{new}")
