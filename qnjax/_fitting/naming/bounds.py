"""The bounds of a fit, by position or by name."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qnjax._fitting import parameters
from qnjax._fitting.data import known, library
from qnjax._fitting.naming import labels, trees
from qnjax._fitting.parameters import Names
from qnjax._inputs.data import arrays

Sides = tuple[list[Any], list[Any]]


def given(options: dict[str, Any], bounds: Any) -> Any:
    """`bounds`, or else `lower` and `upper`, which are taken out of the options."""
    sides = options.pop("lower", None), options.pop("upper", None)
    if all(side is None for side in sides):
        return bounds
    if bounds is not None:
        raise TypeError("Give `bounds`, or `lower` and `upper`, not both.")
    return sides


def _filled(value: Any, unbounded: float) -> Any:
    if isinstance(value, list | tuple):
        return [unbounded if item is None else item for item in value]
    return unbounded if value is None else value


def _named(bound: Mapping, unbounded: float, names: Names, types: Sequence[Any]) -> list[Any]:
    """The bound of an entry overrides that of its array, and that overrides its branch's."""
    found = [np.asarray(unbounded)] * len(names.every)
    for name, value in sorted(trees.by_name(bound).items(), key=lambda item: len(item[0])):
        value = arrays.numbers(_filled(value, unbounded), "bounds")
        for choice in labels.select(name, names.every, "bounds"):
            k = choice.position
            if choice.part:
                raise ValueError(f"`bounds` names {name!r}, but a complex parameter has no bounds.")
            if choice.whole:
                found[k] = value
                continue
            mask = labels.mask(choice, name, types[k], "bounds", names.axes_of(names.every[k]))[0]
            own = value[..., *[None] * len(choice.entry)]
            found[k] = library(own, found[k]).where(mask, own, found[k])
    return found


def _side(bound: Any, unbounded: float, names: Names, types: Sequence[Any]) -> list[Any]:
    if isinstance(bound, Mapping):
        return _named(bound, unbounded, names, types)
    bound = _filled(bound, unbounded)
    if names.tree == trees.Node():  # `p0` is one array.
        bound = arrays.numbers(bound, "bounds")
        entries, shape = [bound.reshape(()) if bound.size == 1 else bound], types[0].shape
        if entries[0].shape not in ((), shape):
            raise ValueError(
                f"Each side of `bounds` must be a number, or have the shape of `p0`, {shape}, not "
                f"{bound.shape}."
            )
    else:
        entries = parameters.entries(bound, "bounds")
    if len(entries) not in (1, len(names.every)):
        raise ValueError(
            f"Each side of `bounds` must be a number, or have an entry for each of the "
            f"{len(names.every)} parameters, not {len(entries)}."
        )
    return entries * (len(names.every) // len(entries))


def _same(a: Any, b: Any) -> bool:
    return a is b or known(a, b) and np.array_equal(a, b)


def read(bounds: Any, names: Names, types: Sequence[Any], p0: Any, model: Any) -> Sides | None:
    """The lower and the upper bound of each parameter, whose shape and dtype are in `types`."""
    if bounds is None:
        return None
    form = "`bounds` must be (lower, upper), or a dict from names to such pairs"
    try:
        if isinstance(bounds, Mapping):
            bounds = trees.by_name(bounds)
            lower = {name: low for name, (low, _) in bounds.items()}
            upper = {name: high for name, (_, high) in bounds.items()}
        else:
            lower, upper = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    except (TypeError, ValueError):
        raise ValueError(f"{form}; got {bounds!r:.200}.") from None
    lows, highs = _side(lower, -np.inf, names, types), _side(upper, np.inf, names, types)
    for side, entries in ((lower, lows), (upper, highs)):
        if not isinstance(side, Mapping) and not all(_same(a, entries[0]) for a in entries):
            parameters.check_order(p0, model, "`bounds` are listed")
    if known(lows, highs) and all(np.all(a == -np.inf) for a in (*lows, *map(np.negative, highs))):
        return None
    return lows, highs


def inside(low: Any, high: Any) -> Any:
    """SciPy's start where there is no `p0`: the middle, or 1 from the only bound, or 1."""
    xp = library(low, high)
    below, above = xp.isfinite(low), xp.isfinite(high)
    low, high = xp.where(below, low, 0), xp.where(above, high, 0)
    one_sided = xp.where(below, low + 1.0, xp.where(above, high - 1.0, 1.0))
    return xp.where(below & above, (low + high) / 2, one_sided)


def check(name: str, start: Any, low: Any, high: Any, real: np.dtype, free: Any) -> None:
    """`free` flags the entries of the parameter that are not fixed."""
    if known(low, high):
        rule = "It must be below the upper bound. To hold a parameter still, use `fixed`."
        arrays.refuse(
            ~np.less(low, high) & free, f"In `bounds`, the lower bound of {name}", low, rule
        )
    if known(start, low, high):
        with np.errstate(over="ignore"):
            start, low, high = (np.asarray(a).real.astype(real) for a in (start, low, high))
        limits = f", {low:g} to {high:g}" if low.ndim == high.ndim == 0 else ""
        rule = f"That is outside its `bounds`{limits}."
        arrays.refuse(((start < low) | (start > high)) & free, f"In `p0`, {name}", start, rule)
