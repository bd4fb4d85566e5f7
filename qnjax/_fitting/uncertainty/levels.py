"""What is asked of a fit besides its parameters: `derived` quantities, and which `intervals`."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from qnjax._fitting.data import library
from qnjax._fitting.naming import labels
from qnjax._fitting.parameters import Names
from qnjax._fitting.uncertainty import quantiles
from qnjax._inputs import tracing
from qnjax._inputs.variables import Start

Derived = Mapping[str, Callable[[Any], Any]]


class Levels(eqx.Module):
    """The intervals that are wanted, by the rows of the covariance and then the derived ones."""

    tail: Any  # 1 − the level: one for all, or one for each row.
    chosen: tuple[bool, ...] = eqx.field(static=True)
    free: tuple[bool, ...] = eqx.field(static=True)

    @property
    def searched(self) -> np.ndarray:
        return np.logical_and(self.chosen, self.free)


def read_derived(derived: Any, names: Names) -> Derived:
    if derived is None:
        return {}
    if not isinstance(derived, Mapping) or not all(map(callable, derived.values())):
        raise TypeError(
            "`derived` must be a dict from names to functions of the parameters, such as "
            f"{{'ratio': lambda p: p['a'] / p['b']}}; got {derived!r:.100}."
        )
    for name in derived:
        if not isinstance(name, str) or name in names.every:
            raise ValueError(f"`derived` names {name!r}. Each needs a text that is no parameter's.")
    return derived


@np.errstate(all="ignore")  # A ratio need not exist at the start.
def quantities(derived: Derived, params: Any) -> list[Any]:
    """The value of each."""
    found = {name: f(params) for name, f in derived.items()}
    for name, value in found.items():
        if value is None or isinstance(value, Mapping):
            raise TypeError(
                f"derived[{name!r}] must return a number or an array, not {value!r:.60}."
            )
    return [tracing.array(value) * 1.0 for value in found.values()]


def read(
    intervals: Any, derived: Derived, names: Names, types: Sequence[Any], start: Start, args: tuple
) -> dict[str, Any]:
    """The objective's `levels` and `derived`. The first of `args` is the list of fixed values."""
    if intervals is None or isinstance(intervals, Mapping) and not intervals:
        return {"levels": None, "derived": None}

    def outputs(free: list[Any], held: list[Any], *_: Any) -> tuple[list[Any], None]:
        return quantities(derived, names.as_params(names.join(free, held))), None

    free, function, real = names.free_rows(types), None, start.layout.dtype
    if derived:
        function = tracing.trace(outputs, start, args, "A function in `derived`")[0]
        function = dataclasses.replace(function, arguments=[])
        types = [*types, *(jax.ShapeDtypeStruct(*kind) for kind in function.output_types)]
    count, ends = len(free), np.cumsum([0, *map(labels.size, types)])
    free = np.pad(free, (0, ends[-1] - count), constant_values=True)
    if not isinstance(intervals, Mapping):
        tail, chosen = quantiles.read_tail(intervals, real), np.ones_like(free)
    else:
        tail, chosen, every = real.type("nan"), np.zeros_like(free), [*names.every, *derived]
        for name, level in intervals.items():
            rows, own = (
                np.zeros_like(free),
                quantiles.read_tail(level, real, f"intervals[{name!r}]"),
            )
            for k, mask in names.masks(name, types, "intervals", every):
                rows[ends[k] : ends[k + 1]] = mask.ravel()
            if not np.any(rows & free):
                raise ValueError(f"`intervals` names {name!r}, which is fixed and so has none.")
            tail, chosen = library(own, tail).where(rows, own, tail), chosen | rows
    levels = Levels(tail, tuple(chosen.tolist()), tuple(free.tolist()))
    return {"levels": levels, "derived": function if chosen[count:].any() else None}
