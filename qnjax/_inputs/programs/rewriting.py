"""A jaxpr with some of its equations or constants replaced, at any depth."""

import operator
from collections.abc import Callable, Iterable
from typing import Any

from jax.extend import core


def _same(new: Iterable[Any], old: Iterable[Any]) -> bool:
    return all(map(operator.is_, new, old))


def rewritten(
    program: Any, equation: Callable[[Any, Any], Any], constant: Callable[[Any], Any] = lambda a: a
) -> Any:
    """What does not change stays the same object, so that JAX's caches still know it.

    `equation(old, new)` is given each equation, and that with its inner jaxprs rewritten.
    """

    def replaced(old: Any) -> Any:
        params = {name: within(value) for name, value in old.params.items()}
        same = _same(params.values(), old.params.values())
        return equation(old, old if same else old.replace(params=params))

    def within(value: Any) -> Any:
        if type(value) is tuple:
            parts = tuple(map(within, value))
            return value if _same(parts, value) else parts
        if not isinstance(value, core.ClosedJaxpr | core.Jaxpr):
            return value
        jaxpr: Any = getattr(value, "jaxpr", value)
        consts = getattr(value, "consts", ())
        constants, equations = list(map(constant, consts)), list(map(replaced, jaxpr.eqns))
        if _same(constants + equations, [*consts, *jaxpr.eqns]):
            return value
        jaxpr = jaxpr.replace(eqns=equations)
        return core.ClosedJaxpr(jaxpr, constants) if hasattr(value, "consts") else jaxpr

    return within(program)
