"""Curves that each have points of their own: the items of lists, or the groups of a long table."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qnjax._fitting import inputs
from qnjax._fitting.data import Shape, known, library
from qnjax._fitting.inputs import Call, Model, Shapes, Stack
from qnjax._fitting.naming import labels
from qnjax._fitting.points import gaps, padding, usage
from qnjax._fitting.points import xdata as points
from qnjax._fitting.points.padding import stacked
from qnjax._inputs.data import arrays


class Curves(NamedTuple):
    found: Shapes  # For the longest.
    take: Callable[[np.ndarray], Stack]  # From their numbers. A short y is filled up with NaN.
    sizes: np.ndarray  # How many real numbers each has.
    kinds: np.ndarray  # Curves of one kind can be evaluated as one stack.
    owners: np.ndarray  # The curve of each row of ydata.
    shape: Shape  # Of ydata. Lists count as joined end to end.

    def of_a_kind(self) -> list[np.ndarray]:
        return [np.flatnonzero(self.kinds == kind) for kind in np.unique(self.kinds)]

    def in_stacks(self, unknowns: int) -> list[Stack]:
        """A curve that is too short fails in the stack of a longer one."""
        like = np.where(self.sizes < unknowns, self.sizes.argmax(), np.arange(len(self.sizes)))
        sets = self._replace(kinds=self.kinds[like]).of_a_kind()
        return [self.take(k) for own in sets for k in padding.by_length(own, self.sizes[like])]


def pads(call: Call, found: Shapes) -> bool:
    """Whether the model takes no harm from padding."""
    return bool(found.axes) or call.sigma_x is not None


def _stack(form: points.Form, x: dict, y: Any, sigma: Any, shifts: Any, *rest: Any) -> Stack:
    first = form.with_leaves({k: a[0] for k, a in x.items()})
    return Stack(first, y, sigma, shifts, np.zeros(y.shape[1:], bool), x, *rest)


def from_table(call: Call, model: Model, owners: np.ndarray) -> Curves:
    """`owners` has the number of each row's group."""
    forms, y, count = points.forms(call.xdata), arrays.numbers(call.ydata, "ydata"), len(owners)

    def picked(a: Any, rows: np.ndarray) -> Any:
        """Any first axis of the `rows` comes first."""
        xp, k = library(a), gaps.axis_of(a, count)
        return xp.moveaxis(xp.asarray(a).take(rows, k), k, 0 if rows.ndim > 1 else k)

    def of_rows(form: points.Form, rows: np.ndarray) -> dict[int, Any]:
        own = (k for k in form.data if gaps.axis_of(form.leaves[k], count) is not None)
        return {k: picked(form.leaves[k], rows) for k in own}

    sizes = np.bincount(owners)
    longest = np.flatnonzero(owners == sizes.argmax())
    if not of_rows(forms[-1], longest):
        raise ValueError(f"With `groups`, `xdata` needs an entry for each of the {count} points.")
    samples = [form.with_leaves(of_rows(form, longest)) for form in forms]
    found = model.shapes(samples, y, (len(sizes), *picked(y, longest).shape))
    form = forms[samples.index(found.form)]
    _, y, sigma, sigma_x, omitted, *_ = inputs.checked(call, found, form, y, y.shape).marked()

    # A sort of short integers takes time in proportion to their number.
    order = np.argsort(owners.astype(np.min_scalar_type(len(sizes))), kind="stable")
    others = tuple(k for k in range(y.ndim) if k != gaps.axis_of(y, count))
    if omitted is not None and known(y) and not (lost := np.isnan(y).all(others)).all():
        order, sizes = order[~lost[order]], np.bincount(owners[~lost], minlength=len(sizes))
    starts, flat = np.cumsum(sizes) - sizes, library(y).append(y, np.float32("nan"))

    def take(curves: np.ndarray) -> Stack:
        steps, lengths = np.arange(sizes[curves].max()), sizes[curves, None]
        rows = order[starts[curves, None] + np.minimum(steps, lengths - 1)]
        places = picked(np.arange(y.size).reshape(y.shape), rows) if others else rows
        inside, noise = np.expand_dims(steps < lengths, [k + 1 for k in others]), None
        places = np.where(inside, places, -1)
        if sigma:
            pairs = rows[..., None], rows[:, None]
            own = sigma.values[pairs] if sigma.correlated else picked(sigma.values, rows)
            noise = sigma._replace(values=own)
        shifts = sigma_x and sigma_x._replace(sigma=picked(sigma_x.sigma, rows))
        return _stack(form, of_rows(form, rows), flat[places], noise, shifts, curves, places)

    kinds = sizes * (not pads(call, found))
    return Curves(found, take, sizes * (labels.size(y) // count), kinds, owners, y.shape)


def _rows(value: Any) -> Any:
    """A frame would give its columns."""
    return np.asanyarray(value) if hasattr(value, "shape") and known(value) else value


def _has_rows(value: Any, or_array: bool) -> bool:
    """Whether it is a list of arrays or trees. With `shared`, the rows of an array count too."""
    if isinstance(value, list | tuple):
        return bool(value) and not np.isscalar(value[0]) and getattr(value[0], "ndim", 1) > 0
    return or_array and len(getattr(value, "shape", ())) > 1


def _for_each(value: Any, count: int, curve: Shape) -> Any:
    """Deviations are each curve's own if they come as a list, or have the axis of the curves."""
    shape = (len(value),) if isinstance(value, list | tuple) else getattr(value, "shape", ())
    whole = hasattr(value, "shape") and shape in (curve, (math.prod(curve),) * 2)
    return _rows(value) if shape[:1] == (count,) and not whole else [value] * count


def _own_xdata(call: Call, model: Model, ys: list[Any], first: int) -> tuple[Any, Shapes] | None:
    """The xdata of each curve and the model's shapes for one, unless they are a plain stack."""
    xdata, joint, shape = call.xdata, call.shared is not None, (len(ys), *ys[first].shape)
    own, curve = _has_rows(xdata, joint) and len(xdata) == len(ys), None
    listed = joint and isinstance(call.ydata, list | tuple)  # Then `sigma` may be a list too.
    if len({y.shape for y in ys}) > 1:
        if not own:
            raise ValueError(
                "`ydata` holds rows of different lengths, so `xdata` must be a list too, with an "
                "item for each."
            )
    elif own or listed:
        with contextlib.suppress(*points.MISUSE):
            found = model.shapes(points.forms(xdata), ys[first], shape)
            curve = found.output.shape
    if not own or curve not in (None, shape):  # All share xdata, which may list the predictors.
        return ([xdata] * len(ys), found) if listed and curve == shape[1:] else None
    try:
        found = model.shapes(points.forms(_rows(xdata)[first]), ys[first], shape)
        if found.output.shape != shape[1:]:
            raise ValueError(
                f"Each item of `ydata` must be one curve, of shape {found.output.shape}."
            )
    except points.MISUSE:
        if joint or curve is None:
            raise
        return None  # The model returns all the items of ydata, as one curve.
    return _rows(xdata), found


def from_lists(call: Call, model: Model) -> Curves | None:
    """The curves, unless ydata is one curve or a stack with one xdata."""
    ydata = _rows(call.ydata)
    if model.has_aux or not _has_rows(
        ydata, call.shared is not None and _has_rows(call.xdata, True)
    ):
        return None
    ys = [arrays.numbers(y, "ydata") for y in ydata]
    lengths = np.array([y.size for y in ys])
    if not ys[0].ndim or not (own := _own_xdata(call, model, ys, int(lengths.argmax()))):
        return None
    (xs, found), each, kinds = own, [], []
    first, curve, padded = found.form, found.output.shape, pads(call, found)
    per_point = [k for k in first.data if usage.places(np.shape(first.leaves[k]), curve)]
    noises = (_for_each(sigma, len(ys), curve) for sigma in (call.sigma, call.sigma_x))
    for k, (x, y, sigma, sigma_x) in enumerate(zip(xs, ys, *noises, strict=True)):
        form = next((form for form in points.forms(x) if form.tree == first.tree), None)
        if not form or y.ndim != len(curve):
            raise ValueError(f"`xdata[{k}]` and `ydata[{k}]` must have the form of the others.")
        shapes = {i: np.shape(form.leaves[i]) for i in form.data}
        for i in per_point:
            if not usage.places(shapes[i], y.shape):  # The padding would hide it.
                raise ValueError(
                    f"`xdata[{k}]` has shape {shapes[i]}, but `ydata[{k}]` has shape {y.shape}."
                )
        shapes |= dict.fromkeys(per_point * padded, ())
        kinds.append(repr((form.with_leaves(shapes).leaves, padded or y.shape)))
        one = Call(**vars(call) | {"ydata": ydata[k], "sigma": sigma, "sigma_x": sigma_x})
        try:
            each.append(inputs.checked(one, found, form, y, y.shape).marked())
        except ValueError as error:
            raise ValueError(f"In curve {k}: {error}") from None
    if len({one.sigma and one.sigma.correlated for one in each}) > 1:
        raise ValueError("`sigma` must be a covariance matrix for all curves or none.")
    owners = np.repeat(np.arange(len(ys)), lengths)
    numbers = np.split(np.arange(len(owners)), np.cumsum(lengths))

    def take(curves: np.ndarray) -> Stack:
        forms, values, sigmas, shifts, *_ = zip(*(each[k] for k in curves), strict=True)
        x = {k: stacked([form.leaves[k] for form in forms]) for k in first.data}
        noise = sigmas[0] and sigmas[0]._replace(values=stacked([s.values for s in sigmas], 1))
        shift = shifts[0] and shifts[0]._replace(sigma=stacked([s.sigma for s in shifts], 0))
        places = stacked([numbers[k].reshape(ys[k].shape) for k in curves], -1)
        return _stack(forms[0], x, stacked(values, np.nan), noise, shift, curves, places)

    sizes = np.array(list(map(labels.size, ys)))
    return Curves(found, take, sizes, np.array(kinds), owners, owners.shape)
