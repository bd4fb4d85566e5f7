"""The parameters as the solver takes them, and a problem that is ready to solve."""

import functools
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from qnjax._api.prepare import Prepared
from qnjax._drivers.eager.outline import replaced
from qnjax._fitting import data
from qnjax._fitting.data import Shape
from qnjax._fitting.fit import Fit
from qnjax._fitting.naming import bounds, labels
from qnjax._fitting.naming.groups import Labels
from qnjax._fitting.output import report
from qnjax._fitting.parameters import Names
from qnjax._fitting.uncertainty import levels
from qnjax._host import is_known, namespace
from qnjax._vectors import replicated


class Lanes(NamedTuple):
    """An array of one curve's problem."""

    one: Any  # The first curve's.
    every: Any = None  # With the curves along one leading axis, or `None` if they share it.


def lanes(array: Any, shape: Shape, batch: Shape, dtype: Any, name: str) -> Lanes:
    """`array` has this `shape` for one curve, after the batch's axes if it has them."""
    if isinstance(array, np.ndarray) and array.dtype.kind in "iu":
        array = array.astype(dtype)  # JAX would wrap it around to 32 bits.
    rank = max(array.ndim - len(shape), 0)
    lead, own = array.shape[:rank], array.shape[rank:]
    if lead and not data.fits(lead, batch):
        wanted = f"the batch has shape {batch}" if batch else "`ydata` is one curve"
        raise ValueError(f"{name} has the leading axes {lead}, but {wanted}.")
    array = np.asarray(array) if is_known(array) and not lead else array
    with np.errstate(over="ignore"):
        one = (replicated(array)[*[0] * rank, ...] if math.prod(lead) else np.zeros(own)).astype(
            dtype
        )
    if math.prod(lead) == 1 and lead != batch or not lead:
        return Lanes(one)
    return Lanes(
        one, namespace(array).broadcast_to(array, batch + own).reshape(math.prod(batch), *own)
    )


class Free(NamedTuple):
    starts: list[Any]  # These two are the first curve's.
    held: list[Any]  # The starts of the parameters that have any fixed number.
    options: dict[str, Any]  # `lower` and `upper`.
    every: list[Any]  # As in `Lanes`: for the starts, the held, and each real part's bounds.

    @property
    def size(self) -> int:
        return sum(map(labels.size, self.starts))


def read(
    names: Names,
    starts: list[Any],
    box: bounds.Sides | None,
    types: Sequence[Any],
    batch: Shape,
    real: np.dtype,
) -> Free:
    """`types` has the shape of each parameter for one curve of the `batch`."""

    def each(entries: list[Any], argument: str, held: bool = False) -> Iterator[Lanes]:
        for name, array, kind in zip(names.every, entries, types, strict=True):
            if not held and (part := names.part(name)):
                array, kind = part.take(array, argument == "bounds"), part.free
            if name in (names.held if held else names.free):
                yield lanes(
                    array, kind.shape, batch, data.kind(array, real), f"{name} in `{argument}`"
                )

    free, held = [*each(starts, "p0")], [*each(starts, "p0", held=True)]
    options: dict[str, list] = {}
    every, parts = [a.every for a in free + held], [1 + np.iscomplexobj(a.one) for a in free]
    for key, side in zip(("lower", "upper"), box or (), strict=False):
        options[key] = []
        for bound, count in zip(each(side, "bounds"), parts, strict=True):
            absent = count > 1 and is_known(bound.one) and np.isinf(bound.one).all()
            options[key].append(None if absent else bound.one)
            every += [bound.every] * count
    for name, *own in zip(names.every, starts, *box, strict=True) if box else ():
        part = names.part(name)
        flags = part.free.reshape(-1, *part.shape).any(axis=0) if part else name in names.free
        bounds.check(name, *own, real, flags)  # type: ignore[call-arg]
    return Free([a.one for a in free], [a.one for a in held], options, every)


class Setup(NamedTuple):
    prepared: Prepared  # For a stack, with the arrays of its first curve.
    own: Sequence[Any] = ()  # The arrays that differ from curve to curve, for `solve_lanes`.

    def finished(
        self, raw: Fit, derived: Any, named: Labels | None = None, verbose: int = 0
    ) -> Fit:
        """The fit for the user, with a warning if it is known to be only a local minimum."""
        fit = replaced(raw, result=self.prepared.assemble(raw.result))
        if named and (np.shape(fit.success) or fit._names.stack) == (len(named.values),):
            fit = replaced(fit, _labels=named)
        if derived:
            found = fit.derive(functools.partial(levels.quantities, derived))
            fit = replaced(fit, _derived=found, _quantities=tuple(derived))
        if verbose:
            fit.result._display()
        if fit._intervals and is_known(fit.found_better) and np.any(fit.found_better):
            warnings.warn(report.better_minimum(jax.device_get(fit)), RuntimeWarning, stacklevel=4)
        return fit
