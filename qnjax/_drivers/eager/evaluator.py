"""The objective compiled by itself. It is all that an edited model compiles."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from qnjax._drivers.eager.outline import Outline, replaced, without_functions
from qnjax._drivers.eager.solver import strong
from qnjax._inputs.cache import Bound
from qnjax._inputs.untraced.function import NOISY, joined
from qnjax._methods.least_squares.objective import Squares
from qnjax._methods.roots.objective import Equations
from qnjax._objectives.base import Objective, Traits, Unreduced
from qnjax._objectives.smooth import SecondOrder, Smooth, WithHessian
from qnjax._point import Duals, Point, Product, Request
from qnjax._vectors import Matrix, Vector
from qnjax._verdict.evidence import negligible_gain

# A model that computes fewer numbers than this takes longer to compile than to solve. Its product
# with the Hessian then serves for every evaluation, so that it compiles one program and not two.
CHEAP = 10**6


def _evaluate(objective: Objective, x: Vector) -> tuple[Any, dict[str, Any] | None]:
    evaluation, fields = objective.alone(x)
    return strong(evaluation), fields


def _reduced(_: None, evaluation: Unreduced) -> Any:
    return strong(evaluation.reduced())


def _mended(objective: Objective, x: Vector) -> Any:
    return strong(objective(x))


def _product(objective: Objective, request: Request) -> Product:
    return strong(objective.second_order(request))


def _aimed(objective: Objective, request: Request) -> Vector:
    return objective.aimed(request)


def _hessian(objective: Objective, x: Array) -> Matrix:
    return objective.hessian(x)


def _fields(objective: Objective, solution: Point, duals: Duals | None) -> dict[str, Any]:
    return objective.fields(solution, duals)


def _point(trial: Any) -> np.ndarray:
    return joined(jax.tree.leaves(getattr(trial, "x", trial)))  # A trial may say more than where.


def _placed(leaf: Any) -> Any:
    """JAX would copy a NumPy array at each call that it is passed to."""
    return jax.device_put(leaf) if isinstance(leaf, np.ndarray) else leaf


class Evaluator:
    """The evaluations of one solve.

    Attributes:
        hosts: The functions that Python evaluates, by the name of their field in the objective.
        is_noisy: Whether noise has limited the last evaluation of residuals.
        notes: What is kept from one solve of this model to the next.
    """

    def __init__(self, objective: Objective, leaves: list[Array], checks: bool = False) -> None:
        """A solve that `checks` its answer will ask for products with the Hessian."""
        self.hosts, self.is_noisy = objective.hosts, False
        for host in self.hosts.values():
            host.use(objective.function.arguments)
        planes = {name: replaced(getattr(objective, name), host=None) for name in self.hosts}
        self.objective = jax.tree.map(_placed, replaced(objective, **planes))
        self._evaluate = Bound(_evaluate, self.objective)
        self._reduced = Bound(_reduced, None, shared=True)
        self.notes = self._evaluate.executables.notes
        if "outline" not in self.notes:
            self.notes["outline"] = Outline.of(self.objective, leaves)
        self.outline: Outline = self.notes["outline"]
        if checks and "traits" not in self.notes:
            self.notes["traits"] = objective.traits(jax.eval_shape(objective.layout.pack, leaves))
        self.traits: Traits = self.notes["traits"] if checks else Traits()
        plain = isinstance(objective, Smooth) and not isinstance(objective, WithHessian)
        self._by_product = (
            checks and plain and (not self.traits.exact or objective.function.program.work < CHEAP)
        )

    @property
    def calls(self) -> int | None:
        """How often Python has called the objective, if it does."""
        return self.hosts["function"].calls if "function" in self.hosts else None

    def at(self, x: Vector) -> Any:
        """An objective that is right at x, with its first derivatives."""
        if not self.hosts:
            return self.objective
        point = _point(x)
        planes = {
            name: replaced(getattr(self.objective, name), constants=host.constants(point))
            for name, host in self.hosts.items()
        }
        self._last = replaced(self.objective, **planes)
        return self._last

    def _alone(self, x: Vector) -> tuple[Any, dict[str, Any] | None]:
        return (Bound(_evaluate, self.at(x)) if self.hosts else self._evaluate)(x)

    @functools.cached_property
    def _product(self) -> Bound:
        return Bound(_product, self.objective)

    def product(self, request: Request) -> Product:
        if not self.hosts:
            return self._product(request)
        x = request.x
        if type(self.objective).aimed is not Objective.aimed:
            x = Bound(_aimed, self._last)(request)
        found = Bound(_product, self.at(x))(request)
        noise = self.hosts["function"].noise if "function" in self.hosts else 0
        return found._replace(noise=np.asarray(noise, found.noise.dtype))

    def __call__(self, x: Any) -> Any:
        if self._by_product:
            return self.product(Request(x, x if self.traits.exact else None)).point
        evaluation, _ = self._alone(x)
        if self.hosts and isinstance(evaluation, SecondOrder):
            return evaluation._replace(hessian=self.hessian(x))
        if isinstance(evaluation, Unreduced):
            evaluation = self._reduced(evaluation)
        if "function" in self.hosts and isinstance(self.objective, Squares):
            return self._with_noise(evaluation, x)
        if not self.hosts and self.objective.lacks_slopes(evaluation):
            return Bound(_mended, self.objective)(x)
        return evaluation

    def _with_noise(self, evaluation: Any, x: Array) -> Any:
        """The evaluation of a sum of squares, with what the noise does to it as more round-off."""
        objective, model, changes = self.objective, evaluation.model, [0.0]
        for constants in self.hosts["function"].shaken(_point(x)):
            other = replaced(objective, function=replaced(objective.function, constants=constants))
            found, _ = Bound(_evaluate, other)(x)
            fun = found.model.point.fun if hasattr(found, "model") else found.fun
            changes.append(abs(float(fun) - float(model.point.fun)))
        self.is_noisy = max(changes) > float(negligible_gain(model.point.fun, objective.eps))
        if not max(changes) > 0:
            return evaluation
        round_off = np.asarray(float(model.round_off) + NOISY * max(changes), model.round_off.dtype)
        return evaluation._replace(model=model._replace(round_off=round_off))

    def is_noisy_root(self, trial: Any) -> bool:
        if "function" not in self.hosts or not isinstance(self.objective, Equations):
            return False
        self.is_noisy = self.hosts["function"].is_noisy_root(_point(trial))
        return self.is_noisy

    def hessian(self, x: Array) -> Matrix:
        if "function" in self.hosts:
            return jax.device_put(self.hosts["function"].hessian(joined([x])))
        return Bound(_hessian, self.objective)(x)

    def fields(self, solution: Point, duals: Duals | None) -> dict[str, Any]:
        """All that the objective adds to the result."""
        objective, kind = self.objective, type(self.objective)
        if kind.fields is Objective.fields:
            return {}
        if not kind.fields_evaluate:
            return Bound(_fields, without_functions(objective), shared=True)(solution, duals)
        fields = None if kind.alone is Objective.alone else self._alone(solution.x)[1]
        return fields or Bound(_fields, self.at(solution.x))(solution, duals)
