"""From xdata to the tree of arrays that the model is given."""

from collections.abc import Callable, Collection
from numbers import Number
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._fitting import data
from qnjax._fitting.points import usage
from qnjax._inputs.data import arrays, tables

# Rounding xdata to the working precision is an error if it moves a point by this fraction of
# the range, as it does with timestamps in float32.
COARSE = 1e-4
# What a model raises when it is given something that it cannot use.
MISUSE = (TypeError, ValueError, IndexError, KeyError, AttributeError)


class Form(NamedTuple):
    """One way to read xdata. Text and dates inside a tree stay, as constants of the model."""

    tree: Any
    leaves: list[Any]
    names: list[str]
    masks: list[Any]

    @property
    def data(self) -> list[int]:
        """The positions of the leaves that are traced."""
        return [k for k, leaf in enumerate(self.leaves) if arrays.is_data(leaf)]

    @property
    def arrays(self) -> list[Any]:
        return list(filter(arrays.is_data, self.leaves))

    @property
    def x(self) -> Any:
        return self.tree.unflatten(self.leaves)

    def with_leaves(self, leaves: dict[int, Any]) -> "Form":
        """With these in place of some of its leaves."""
        return self._replace(leaves=[leaves.get(k, a) for k, a in enumerate(self.leaves)])

    def cast(self, real: np.dtype, integers: Collection[int] = ()) -> "Form":
        """In the working precision, but for the leaves that are to stay `integers`."""
        # In a tree, flags and keys stay too.
        kinds = "iufc" + "b" * (self.names == ["xdata"])
        pairs = (
            (k, a) for k, a in enumerate(self.leaves) if k not in integers and _kind(a) in kinds
        )
        return self.with_leaves({k: a.astype(data.kind(a, real)) for k, a in pairs})


def _kind(a: Any) -> str:
    """NumPy's letter for an array, in which bfloat16 counts as a float."""
    if not isinstance(a, np.ndarray | Array):
        return "O"
    return "f" if jnp.issubdtype(a.dtype, jnp.floating) else getattr(a.dtype, "kind", "O")


def is_array(node: Any) -> bool:
    if not isinstance(node, list | tuple):
        return hasattr(node, "__array__") or isinstance(node, Array | range)
    if type(node) not in (list, tuple) or not node:
        return False
    if not all(isinstance(a, Number) or arrays.is_missing(a) or is_array(a) for a in node):
        return False
    return len({np.shape(item) for item in node}) == 1


def _form(xdata: Any, by_name: bool) -> Form:
    if by_name:
        xdata = jax.tree.map(lambda a: tables.columns(a) if tables.is_table(a) else a, xdata)
    pairs, tree = jax.tree.flatten_with_path(xdata, is_array)
    names = ["xdata" + jax.tree_util.keystr(path) for path, _ in pairs]

    def leaf(node: Any, name: str) -> Any:
        try:
            return arrays.numbers(node, name) if is_array(node) else node
        except TypeError:
            if node is xdata or tables.is_table(node):
                raise
            return np.asarray(node)

    nodes = [node for _, node in pairs]
    return Form(tree, list(map(leaf, nodes, names)), names, list(map(arrays.gaps, nodes)))


def forms(xdata: Any) -> list[Form]:
    """An array, as in SciPy, or a tree. A table is a matrix, or else its columns by name."""
    if not any(map(tables.is_table, jax.tree.leaves(xdata))):
        return [_form(xdata, False)]
    try:
        return [_form(xdata, False), _form(xdata, True)]
    except TypeError:
        return [_form(xdata, True)]


def _explain(form: Form, error: Exception, suits: Callable[[Form], bool]) -> None:
    """Names what holds no numbers, if the model would have worked with numbers in its place."""
    if form.leaves and not form.data and isinstance(error, TypeError) and not error.__cause__:
        raise arrays.not_numbers(np.array(form.leaves[:1], object), "xdata") from error
    others = [k for k, a in enumerate(form.leaves) if type(a) is np.ndarray and k not in form.data]
    for k in others:
        if suits(form.with_leaves({k: np.ones(form.leaves[k].shape)})):
            raise arrays.not_numbers(form.leaves[k], form.names[k]) from error
    if others:
        error.add_note(f"These hold no numbers: {', '.join(form.names[k] for k in others)}.")


def typed(form: Form, real: np.dtype, trace: Callable[[Any], Any]) -> tuple[Any, Any]:
    """The leaves that stay integers, and the shapes that `trace` finds for xdata.

    Integers become floats, which cannot overflow. They stay if the model needs them, as it does an
    index, or if it only shifts or compares ones that a float would round, such as timestamps.
    """
    leaves = enumerate(form.leaves)
    whole = {k for k, a in leaves if _kind(a) in "iu" and arrays.fits_integer(a)}

    def attempt(integers: Collection[int], form: Form = form) -> Any:
        try:
            return trace(form.cast(real, integers).x)
        except MISUSE:
            return None

    kept: set[int] = set()
    try:
        traced = trace(form.cast(real).x)
    except MISUSE as error:
        if not (traced := whole and attempt(whole)):
            _explain(form, error, lambda other: attempt((), other) or attempt(whole, other))
            raise
        kept = whole
        for k in sorted(whole):
            if fewer := attempt(kept - {k}):
                traced, kept = fewer, kept - {k}
    for k in sorted(whole - kept):
        a = form.leaves[k]
        rounded = form.names != ["xdata"] and type(a) is np.ndarray and np.any(a.astype(real) != a)
        exact = rounded and attempt(kept | {k})
        if exact and exact.jaxpr and usage.is_exact_in_integers(exact.jaxpr, form.data.index(k)):
            traced, kept = exact, kept | {k}
    return kept, traced
