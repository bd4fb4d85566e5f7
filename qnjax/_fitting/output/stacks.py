"""One fit of a stack, one curve of a joint fit, and a table with a row for each."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from qnjax._drivers.eager.outline import replaced
from qnjax._fitting.data import known, scattered
from qnjax._fitting.naming import labels
from qnjax._fitting.uncertainty import derived
from qnjax._host import is_known

if TYPE_CHECKING:
    from qnjax._fitting.fit import Fit


class Rows(NamedTuple):
    """The real numbers of the parameters and then of the derived quantities, along a last axis."""

    values: Any
    errors: Any
    names: list[str]
    shared: np.ndarray  # In a joint fit, whether each has one value for all the curves.
    by_curve: np.ndarray  # For each curve of a joint fit, the numbers of its rows.
    own_names: list[str]  # The names of those.


def _are_own(fit: "Fit") -> list[bool]:
    """For each of `_with_derived`, whether it has the axes of the curves of a joint fit."""
    stack, shapes = fit._names.stack, (a.shape[fit._axes :] for a in fit._with_derived()[0])
    pairs = zip((*fit._names.every, *fit._quantities), shapes, strict=True)
    return [n not in fit._names.shared and shape[: len(stack)] == stack for n, shape in pairs]


def rows_of(fit: "Fit") -> Rows:
    (values, errors), stack, rank = fit._with_derived(), fit._names.stack, fit._axes
    names: list[str] = []
    own_names, shared, columns, curves = [], [], [], math.prod(stack)
    for name, a, own in zip(
        (*fit._names.every, *fit._quantities), values, _are_own(fit), strict=True
    ):
        rows = len(names) + np.arange(labels.size(a, rank))
        names += labels.of(name, a, rank)
        own_names += labels.of(name, a, rank + len(stack) * own)
        shared += [not own] * len(rows)
        rows = np.hstack([*rows.reshape(1 + np.iscomplexobj(a), curves if own else 1, -1)])
        columns.append(rows.repeat(curves // len(rows), axis=0))
    flat = derived.as_rows(values, rank), derived.as_rows(errors, rank)
    return Rows(*flat, names, np.array(shared), np.hstack(columns), own_names)


class Indexer:
    """What `Fit.at` gives."""

    def __init__(self, fit: "Fit") -> None:
        self._fit = fit

    def __getitem__(self, index: Any) -> "Fit":
        fit, index = self._fit, index if isinstance(index, tuple) else (index,)
        shape = np.shape(fit.success) or fit._names.stack
        if not shape:
            raise IndexError("`at` picks from a stack, and this is a single fit.")
        if fit._labels and any(isinstance(k, str) for k in index):
            index = (fit._labels.position(index),)
        index = tuple(
            np.asarray(k) if hasattr(k, "to_numpy") or type(k) is list else k for k in index
        )
        try:  # JAX would take the nearest fit in place of one that is out of range.
            plain = tuple(k if is_known(k) else np.zeros(k.shape, k.dtype) for k in index)
            picked = np.arange(math.prod(shape)).reshape(shape)[plain]
        except IndexError as error:
            raise IndexError(
                f"`at` cannot pick that from a stack of shape {shape}: {error}"
            ) from None
        if not fit._axes:
            if picked.ndim or not known(index):
                raise IndexError("With `shared`, `at` picks one curve, by plain integers.")
            return _one_curve(fit, int(picked))

        def pick(leaf: Any) -> Any:
            if not eqx.is_array(leaf) or leaf.shape[: len(shape)] != shape:
                return leaf
            # The slices keep an ellipsis in the index to the axes of the stack.
            return leaf[*index, *[slice(None)] * (leaf.ndim - len(shape))]

        part, named = jax.tree.map(pick, fit), picked.ndim == 1 and known(index) and fit._labels
        named = named._replace(values=tuple(named.values[k] for k in picked)) if named else None
        if fit._owners is None:
            return replaced(part, _labels=named)
        if not known(fit._owners, index):  # The number of residuals cannot depend on a tracer.
            return part._with_residuals(None, _labels=named, _owners=None)
        # The points of the other curves get the owner −1.
        owners = scattered(shape, (picked.ravel(), np.arange(picked.size, dtype=np.int32) + 1))
        owners, residuals = owners[np.asarray(fit._owners)] - 1, fit.result.residuals
        own = residuals.take(
            np.flatnonzero(owners >= 0), 0 if len(residuals) == len(owners) else -1
        )
        owners = owners[owners >= 0] if picked.ndim == 1 else None
        return part._with_residuals(own, _labels=named, _owners=owners)


def _one_curve(fit: "Fit", number: int) -> "Fit":
    """The parameters and the residuals are that curve's. χ² and `dof` stay those of the whole."""
    names, every, count = fit._names, rows_of(fit).by_curve[number], len(fit._params)
    index, rows = np.unravel_index(number, names.stack), every[every < len(fit._at_bound)]
    values, errors = (
        [a[index] if own else a for a, own in zip(each, _are_own(fit), strict=True)]
        for each in fit._with_derived()
    )
    params = values[:count]
    masks = np.split(names.free_rows(fit._params)[rows], np.cumsum(list(map(labels.size, params))))
    names = names.with_free({k: masks[k].reshape(-1, *a.shape) for k, a in enumerate(params)})
    dense, intervals = eqx.is_array(fit.covariance), fit._intervals
    if intervals:
        own = (a[..., every] if np.ndim(a) else a for a in intervals[:-2])
        intervals = type(intervals)(*own, fit.found_better, intervals.better[rows])  # type: ignore[call-arg]
    return fit._with_residuals(
        fit.result.residuals[index],
        covariance=fit.covariance[np.ix_(rows, rows)] if dense else fit.covariance.part(rows),
        _params=params,
        _stderr=errors[:count],
        _derived=fit._derived and (values[count:], errors[count:]),
        _labels=None,
        _owners=None,
        _at_bound=fit._at_bound[rows],
        _intervals=intervals,
        _names=dataclasses.replace(names, stack=()),
    )


def table(fit: "Fit") -> Any:
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_pandas needs pandas: pip install pandas") from error
    if not known(fit):
        raise TypeError(
            "to_pandas needs values. Return the fit from jit or vmap, and call it then."
        )
    fit = jax.device_get(fit)
    rows, shape = rows_of(fit), np.shape(fit.success) + fit._names.stack
    kinds = {"": rows.values, "_stderr": rows.errors}
    whole = {"success": fit.success, "chi2": fit.chi2, "dof": fit.dof}
    if fit._intervals:
        kinds |= {"_lower": fit._intervals.lower, "_upper": fit._intervals.upper}
        whole["found_better"] = fit.found_better
    columns = {
        name + suffix: values[..., rows.by_curve[:, k]].ravel()
        for k, name in enumerate(rows.own_names)
        for suffix, values in kinds.items()
    }
    for name, values in whole.items():
        if values is not None:  # A parameter may well be called dof.
            columns[f"fit_{name}" if name in columns else name] = np.repeat(
                values, len(rows.by_curve)
            )
    index = pandas.MultiIndex.from_product(list(map(range, shape))) if len(shape) > 1 else None
    if fit._labels and shape == (len(fit._labels.values),):
        index = pandas.Index(list(fit._labels.values))
        index.names = list(fit._labels.names)
    return pandas.DataFrame(columns, index)
