"""What the user calls the curves: the labels in `groups`, or those of the rows of a frame."""

import contextlib
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from qnjax._host import is_known
from qnjax._inputs.data import arrays, tables


class Labels(NamedTuple):
    """One for each curve. With several `names`, each is a tuple. Pickles name this class."""

    values: tuple[Any, ...]
    names: tuple[Any, ...]

    def position(self, index: tuple[Any, ...]) -> int:
        if (label := index if len(index) > 1 else index[0]) not in self.values:
            raise KeyError(f"No curve has the label {label!r}. See `fit.labels`.")
        return self.values.index(label)

    def aligned(self, tree: Any) -> Any:
        """The tree, with each pandas Series that is indexed by these labels in their order."""
        if isinstance(tree, Mapping):
            return {key: self.aligned(value) for key, value in tree.items()}
        if type(tree) in (list, tuple):
            return type(tree)(map(self.aligned, tree))
        indexed = hasattr(tree, "loc") and tree.index.is_unique
        return tree.loc[list(self.values)] if indexed and {*tree.index} == {*self.values} else tree


def of_rows(ydata: Any) -> Labels | None:
    if tables.is_table(ydata) and hasattr(ydata, "loc"):
        return Labels(tuple(ydata.index), tuple(ydata.index.names))
    return None


def _codes(count: tuple[int, ...], column: Any, name: str) -> tuple[np.ndarray, Any]:
    """For each point, the place of its label among the sorted ones; and those."""
    if not is_known(column):
        raise TypeError(f"`{name}` cannot be traced, since it sets the shapes. Close over it.")
    if isinstance(column, str) or np.shape(column) not in [(k,) for k in count]:
        raise ValueError(
            f"`{name}` must have a label for each point, but it has shape {np.shape(column)}, and "
            f"`ydata` has shape {count}. Give the column itself, such as frame['sample']."
        )
    if not hasattr(column, "factorize"):
        column = np.asanyarray(column, None if hasattr(column, "dtype") else object)
    # Rows mostly come in runs of one label, and text is much quicker to compare than to look up.
    array, first = np.asarray(column), np.ones(len(column), bool)
    with contextlib.suppress(TypeError):  # pandas' NA has no truth value.
        first[1:] = array[1:] != array[:-1]
    runs = np.flatnonzero(first)
    codes, labels = _sorted(column.take(runs), name)
    codes = np.repeat(codes, np.diff(runs, append=len(first)))
    rule = "Each point needs a label. Drop such rows, or fill them in."
    arrays.refuse((codes < 0) | arrays.gaps(column), name, "missing", rule)
    return codes, labels


def _sorted(column: Any, name: str) -> tuple[np.ndarray, Any]:
    """As pandas' `factorize`, in which a missing label has the code −1."""
    if hasattr(column, "factorize"):
        codes, labels = column.factorize(sort=True)
        return codes, labels.tolist()
    if any(missing := [arrays.is_missing(a) or a != a for a in column]):
        return -np.array(missing, int), []
    try:
        labels, codes = np.unique(column, return_inverse=True)
    except TypeError as error:
        raise TypeError(f"The labels in `{name}` must be of one kind: {error}.") from None
    return codes, labels if labels.dtype.kind in "mM" else labels.tolist()


def read(groups: Any, y: tuple[int, ...]) -> tuple[np.ndarray, Labels]:
    """The number of each point's group, in the order of pandas' `groupby`, and their labels."""
    table = (
        tables.columns(groups)
        if tables.is_table(groups)
        else {getattr(groups, "name", None): groups}
    )
    names = [f"groups[{key!r}]" if tables.is_table(groups) else "groups" for key in table]
    codes, labels = zip(*map(functools.partial(_codes, y), table.values(), names), strict=True)
    if not len(codes[0]):
        raise ValueError("`groups` and `ydata` are empty, so there is nothing to fit.")
    if len(codes) == 1:
        return codes[0], Labels(tuple(labels[0]), tuple(table))
    rows, numbers = np.unique(codes, axis=1, return_inverse=True)
    columns = (map(list(own).__getitem__, row) for own, row in zip(labels, rows, strict=True))
    return numbers, Labels(tuple(zip(*columns, strict=True)), tuple(table))
