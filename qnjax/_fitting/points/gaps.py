"""The points that are left out, and how they are kept from the model.

A model that is pointwise is given a copy of a good point in their place, which changes no other
value and keeps the shapes, so that new gaps compile nothing. Any other model is given only the
points that remain, as in SciPy, if those are known and the same for all curves. Failing that it
sees xdata as it is, and a NaN that reaches a good point ends the fit with a status.
"""

import contextlib
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._fitting.data import known, library, scattered
from qnjax._fitting.points import usage
from qnjax._fitting.points.usage import Shape
from qnjax._fitting.points.xdata import MISUSE, Form
from qnjax._host import is_known
from qnjax._inputs.data.arrays import refuse


def _check_finite(array: Any, name: str, masked: Any, policy: str, stack: bool = False) -> bool:
    """Whether the array may have gaps. Those that were not asked for are an error."""
    omit = policy == "omit"
    if not is_known(array):
        return omit
    if policy == "unchecked" and masked is False:
        return False
    array = np.asarray(array)
    if array.dtype.kind not in "fc" or np.isfinite(array).all():
        return False
    if not omit:
        rule = "To leave such points out, pass nan_policy='omit'."
        refuse(np.isnan(array) & ~np.asarray(masked), name, array, rule)
    if not (omit and stack):  # There, the curve gets a status.
        rule = "To leave such points out, make them NaN and pass nan_policy='omit'."
        refuse(np.isinf(array), name, array, rule)
    return True


def _missing(a: Any, name: str, curve: Shape) -> Any:
    """The points for which this array of xdata holds a NaN."""
    nan = library(a).isnan(a)
    if places := usage.places(a.shape, curve):
        own = range(places[-1], places[-1] + len(curve))
        return nan.any(tuple(k for k in range(a.ndim) if k not in own))
    if a.ndim == 1 and curve.count(len(a)) == 1:  # The model has several values at each point.
        return nan.reshape([k if k == len(a) else 1 for k in curve])
    if is_known(a):
        raise ValueError(
            f"`{name}` has NaN in an array of shape {a.shape}, whose entries cannot be matched "
            f"with the points of a curve of shape {curve}."
        )
    return False


def read(form: Form, used: Collection[int], y: Any, mask: Any, policy: str, curve: Shape) -> Any:
    """The points that xdata leaves out, or `None` if neither it nor ydata can have a gap.

    The `policy` for what is not finite and not masked is "raise", "omit" or "unchecked".
    """
    missing, possible = np.zeros(curve, bool), policy == "omit"
    for k in used:
        a, name = form.leaves[k], form.names[k]
        if eqx.is_inexact_array(a) and _check_finite(a, name, form.masks[k], policy):
            missing, possible = missing | _missing(a, name, curve), True
    possible |= _check_finite(y, "ydata", mask, policy, y.shape != curve)
    return missing if possible else None


def replaced(a: Array, axis: int, used: Array) -> Array:
    """An array of xdata, with the first point that is `used` in place of those that are not."""
    axes, shape = range(axis, axis + used.ndim), used.shape + (1,) * (a.ndim - axis - used.ndim)
    first = used.ravel() & (jnp.cumsum(used, dtype=jnp.int32) == 1)
    good = jnp.sum(a, axes, a.dtype, keepdims=True, where=first.reshape(shape))
    return jnp.where(used.reshape(shape), a, good)


def axis_of(a: Any, count: int) -> int | None:
    """That along which an array has this many points: its last, or else its first."""
    shape = a.shape if isinstance(a, np.ndarray | Array) else ()
    return len(shape) - 1 if shape[-1:] == (count,) else 0 if shape[:1] == (count,) else None


class Remaining(NamedTuple):
    """The points that remain along one axis of a curve."""

    curve: Shape
    axis: int
    kept: np.ndarray

    @property
    def shape(self) -> Shape:
        return tuple(len(self.kept) if k == self.axis else n for k, n in enumerate(self.curve))

    def take(self, x: Any) -> Any:
        def leaf(a: Any) -> Any:
            axis = axis_of(a, self.curve[self.axis])
            return a if axis is None else a.take(self.kept, axis)

        return jax.tree.map(leaf, x)

    def spread(self, values: Any) -> Any:
        """Values at the points that remain, with any further axes, among zeros for the others."""
        where = *[slice(None)] * self.axis, self.kept
        return scattered(self.curve + values.shape[len(self.curve) :], (where, values))


def absent(omitted: Any, y: Any) -> Any:
    """The points that are known to be left out of every curve."""
    if omitted is None or not known(omitted):
        return np.False_
    return np.asarray(omitted) | (y.shape == omitted.shape and known(y) and np.isnan(y))


def remaining(absent: Any, shape_at: Callable[[Remaining], Shape]) -> Remaining | None:
    """The points to give a model that may mix them, if it gives values of the right shape there."""
    for axis in range(absent.ndim):
        others = tuple(k for k in range(absent.ndim) if k != axis)
        found = Remaining(absent.shape, axis, np.flatnonzero(~absent.all(others)))
        with contextlib.suppress(*MISUSE):  # The model may hold other data of the full length.
            if 0 < len(found.kept) < absent.shape[axis] and shape_at(found) == found.shape:
                return found
    return None
