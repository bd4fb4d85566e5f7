"""Many curves as one, whose model gives the values of all."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from qnjax._fitting import data, parameters
from qnjax._fitting.data import Shape, known, library
from qnjax._fitting.inputs import Model, Shapes, Stack
from qnjax._fitting.naming import labels
from qnjax._fitting.parameters import Names
from qnjax._fitting.points import padding
from qnjax._fitting.points.xdata import Form


def _names(model: Model, shared: Any, types: list[Any], batch: Shape) -> tuple[Names, list]:
    names, starts, chosen = model.names, [], set()
    for name in parameters.listed(shared, "shared"):
        for choice in labels.select(name, names.every, "shared"):
            if not choice.whole:
                raise ValueError(
                    f"`shared` takes whole parameters. Make {name} a parameter of its own."
                )
            chosen.add(names.every[choice.position])
    for name, start, kind in zip(names.every, model.starts, types, strict=True):
        lead, own = start.shape[: start.ndim - kind.ndim], () if name in chosen else batch
        if lead and not data.fits(lead, own):
            wanted = f"the curves have the axes {batch}" if own else "it is `shared`"
            raise ValueError(f"{name} in `p0` has the leading axes {lead}, but {wanted}.")
        starts.append(library(start).broadcast_to(start, own + kind.shape))
    return dataclasses.replace(names, keywords=True, stack=batch, shared=frozenset(chosen)), starts


def _values(model: Model, form: Form, count: int, inputs: tuple, axes: tuple) -> Any:
    """Those of some curves. The `inputs` are leaves of xdata and the parameters, as for `vmap`."""

    def one(x: dict[int, Any], params: list[Any]) -> Any:
        return model(form.with_leaves(x).x, params)[0]

    def of_curve(k: int) -> Any:
        return one(*jax.tree.map(lambda a, axis: a if axis is None else a[k], inputs, axes))

    # A model that JAX cannot trace takes one curve at a time.
    if known(inputs) and known(first := of_curve(0)):
        return np.stack([first, *map(of_curve, range(1, count))])
    return jax.vmap(one, axes, axis_size=count)(*inputs)


def of_stack(stack: Stack, found: Shapes) -> Stack:
    """A stack with one xdata, as `joined` takes it."""
    if not (batch := data.batch_of(stack.y.shape, found.output.shape)):
        raise ValueError(
            f"`shared` needs a stack or a list of curves, or `groups`, but `ydata` has shape "
            f"{stack.y.shape} and the model returns shape {found.output.shape}."
        )
    x = dict(zip(stack.form.data, stack.form.arrays, strict=True))
    # With these, each curve needs points of its own, to move or leave out.
    if stack.sigma_x or not known(stack.omitted) or np.any(stack.omitted):
        stack = stack._replace(
            x={k: library(a).broadcast_to(a, batch + np.shape(a)) for k, a in x.items()}
        )
    return stack.marked(batch)._replace(members=np.arange(math.prod(batch)))


def joined(
    model: Model, found: Shapes, shared: Any, whole: Stack, kinds: list[Stack]
) -> tuple[Model, Shapes, Stack]:
    """The `whole` stack as one curve. Its `kinds` are the parts that are evaluated together."""
    y, shifts, rank = whole.y, whole.sigma_x, whole.y.ndim - found.output.ndim
    names, starts = _names(model, shared, found.parameters, y.shape[:rank])
    if shifts:
        if [np.ndim(a) for a in whole.form.leaves] != [found.output.ndim]:
            raise ValueError(
                "With `shared`, `sigma_x` needs an `xdata` with one number for each point."
            )
        own = shifts.sigma.squeeze(-1 - found.output.ndim)
        shifts = shifts._replace(sigma=library(own).broadcast_to(own, y.shape)[None])
    forms = [found.typed(part.form.with_leaves(part.x)) for part in kinds]
    order = np.argsort(np.concatenate([part.members for part in kinds]))
    axes = [0 if names.axes_of(name) else None for name in names.every]

    def each(xs: list[dict], params: list[Any]) -> Iterator[Any]:
        for part, form, x in zip(kinds, forms, xs, strict=True):
            rows = part.members if len(kinds) > 1 else ...
            own = {k: 0 if k in part.x else None for k in x}, axes
            x = {k: flat(a) if k in part.x else a for k, a in x.items()}
            mine = [
                a if axis is None else flat(a)[rows] for a, axis in zip(params, axes, strict=True)
            ]
            values = _values(model, form, len(part.members), (x, mine), own)
            yield padding.padded(values, (len(values), *y.shape[rank:]), 0)

    def flat(a: Any) -> Any:
        return a.reshape(-1, *a.shape[rank:])

    def values(xs: list[dict], /, **params: Any) -> Any:
        parts = list(each(xs, names.leaves(params)))
        return (library(parts).concatenate(parts)[order] if parts[1:] else parts[0]).reshape(
            y.shape
        )

    leaves, tree = jax.tree.flatten([dict(zip(f.data, f.arrays, strict=True)) for f in forms])
    types = [jax.ShapeDtypeStruct(a.shape, data.kind(a, found.real)) for a in starts]
    # Only where the points' axes come first do they go on from those of the curves.
    places = tuple(0 if a == 0 else None for a in (found.axes or ()) * len(kinds))
    found = Shapes(
        types, y, found.jaxpr, None, found.real, range(len(leaves)), (), places if whole.x else ()
    )
    omitted = None if whole.omitted is None else np.zeros(y.shape, bool)
    sigma = whole.sigma and whole.sigma._replace(shape=whole.sigma.values.shape)
    stack = Stack(Form(tree, leaves, [], []), y, sigma, shifts, omitted)
    return Model(values, names, starts), found, stack
