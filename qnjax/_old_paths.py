"""The paths under which pickles of earlier releases name what has since moved."""

import importlib
import sys
import types

_MATRICES, _SEARCHES = "_methods.quasi_newton.matrices", "_methods.quasi_newton.searches"

MOVED = {
    **{f"_{n}": f"_api.{n}" for n in ("batch", "covariance", "minimize", "secant", "solvers")},
    **{
        f"_solve.{n}": f"_reports.{n}"
        for n in ("history", "monitor", "operator", "result", "state")
    },
    **{
        f"{old}.{n}": f"{_SEARCHES}.{n}"
        for old in ("_steps", "_steps.lines")
        for n in ("backtracking", "exact", "hager_zhang", "more_thuente", "zoom")
    },
    **{
        f"_curvature.{n}": f"{_MATRICES}.{n}"
        for n in ("baselines", "custom", "factored", "inverse", "limited", "rank_one")
    },
    **{f"_steps.{n}": f"_methods.quasi_newton.regions.{n}" for n in ("dogleg", "steihaug")},
    "_curvature.family": f"{_MATRICES}.broyden",
    "_curvature.gauss_newton": "_methods.least_squares.gauss_newton",
    "_curvature.product": "_methods.constrained.product",
    "_methods.constrained.large.method": "_methods.constrained.interior.pairs",
    "_methods.constrained.large.model.pairs": "_methods.constrained.interior.pairs",
    "_objectives.constrained": "_methods.constrained.objective",
    "_reports.constrained": "_methods.constrained.result",
    "_solve.options": "_api.options",
    "_solve.status": "_status",
    "_solve.variables": "_inputs.variables",
    "_steps.base": "_methods.quasi_newton.rule",
    "_steps.lines.base": f"{_SEARCHES}.base",
}


# Names that have left a module which still exists.
SPLIT = {
    ("_api.least_squares", "least_squares"): "_api.squares.solver",
    ("_methods.constrained.objective", "Multipliers"): "_methods.constrained.functions",
}


def register() -> None:
    for (old, name), new in SPLIT.items():
        moved = getattr(importlib.import_module(f"qnjax.{new}"), name)
        setattr(importlib.import_module(f"qnjax.{old}"), name, moved)
    large = "_methods.constrained.large"
    for package in ("_curvature", "_solve", "_steps", "_steps.lines", large, f"{large}.model"):
        sys.modules[f"qnjax.{package}"] = types.ModuleType(f"qnjax.{package}")
    for old, new in MOVED.items():
        sys.modules[f"qnjax.{old}"] = importlib.import_module(f"qnjax.{new}")
