"""The parameters of a fit: their names and starts, and which of them are fixed."""

import dataclasses
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._fitting.data import Shape, kind, library
from qnjax._fitting.naming import labels, trees
from qnjax._fitting.points.xdata import is_array
from qnjax._host import is_known
from qnjax._inputs import calls
from qnjax._inputs.data import arrays


class Partly(NamedTuple):
    """An array with some entries fixed. The solver has the others, as one real vector."""

    name: str
    shape: Shape
    flags: bytes  # Whether each real number is free, in the order of `labels.of`.

    @property
    def free(self) -> np.ndarray:
        return np.frombuffer(self.flags, bool)

    def take(self, array: Any, is_bound: bool = False) -> Any:
        """The free numbers, after any axes of a stack. A bound holds for both complex parts."""
        xp = library(array)
        lead = array.shape[: max(array.ndim - len(self.shape), 0)]
        flat = xp.broadcast_to(array, lead + self.shape).reshape(*lead, -1)
        if len(self.free) > flat.shape[-1]:
            flat = xp.concatenate([flat.real, flat.real if is_bound else flat.imag], axis=-1)
        return flat[..., np.flatnonzero(self.free)]

    def put(self, free: Any, whole: Any) -> Any:
        xp = library(free, whole)
        spread = free[np.maximum(np.cumsum(self.free) - 1, 0)].reshape(-1, *self.shape)
        flags = self.free.reshape(spread.shape)
        real = xp.where(flags[0], spread[0], whole.real)
        if len(flags) == 1:
            return real
        imaginary = xp.where(flags[1], spread[1], whole.imag)
        return real + 1j * imaginary if xp is np else jax.lax.complex(real, imaginary)


@dataclasses.dataclass(frozen=True)
class Names:
    """The parameters, in the order of `p0`. The solver's x is a list of the free ones.

    Pickles of earlier releases have only the first three fields.
    """

    every: tuple[str, ...]
    fixed: frozenset[str]
    keywords: bool  # Whether each is an array of its own, and not an entry of a sequence.
    tree: trees.Node | None = None  # The form of `p0`, unless that is a flat dict or a sequence.
    partly: tuple[Partly, ...] = ()
    # In a joint fit, the axes of the curves. All parameters but the shared ones begin with them.
    stack: Shape = ()
    shared: frozenset[str] = frozenset()

    @property
    def free(self) -> list[str]:
        return [name for name in self.every if name not in self.fixed]

    @property
    def held(self) -> list[str]:
        """Those with any fixed number. Their starts are arguments of the objective."""
        return [name for name in self.every if name in self.fixed or self.part(name)]

    def part(self, name: str) -> Partly | None:
        return next((part for part in self.partly if part.name == name), None)

    def join(self, free: Sequence[Any], held: Sequence[Any]) -> list[Any]:
        values = dict(zip(self.held, held, strict=True))
        for name, value in zip(self.free, free, strict=True):
            values[name] = part.put(value, values[name]) if (part := self.part(name)) else value
        return [values[name] for name in self.every]

    def free_rows(self, types: Sequence[Any], rank: int = 0) -> np.ndarray:
        """For each row of the covariance, whether it is free. A stack has `rank` axes."""
        pairs = ((name, labels.size(a, rank)) for name, a in zip(self.every, types, strict=True))
        return np.concatenate(
            [p.free if (p := self.part(n)) else np.full(k, n not in self.fixed) for n, k in pairs]
        )

    def masks(self, name: Any, types: Sequence[Any], argument: str, every: Any = None) -> Iterator:
        """For each parameter that the name stands for, its position and its `labels.mask`."""
        every = every or self.every
        for choice in labels.select(name, every, argument):
            k = choice.position
            yield k, labels.mask(choice, name, types[k], argument, self.axes_of(every[k]))

    def with_free(self, masks: dict[int, np.ndarray]) -> "Names":
        """For some parameters by position, the flags of their free numbers as in `labels.mask`."""
        named = [(self.every[k], mask) for k, mask in sorted(masks.items())]
        fixed = frozenset(name for name, mask in named if not mask.any())
        partly = (Partly(n, m.shape[1:], m.tobytes()) for n, m in named if m.any() != m.all())
        return dataclasses.replace(self, fixed=fixed, partly=tuple(partly))

    def like_p0(self, values: Sequence[Any]) -> Any:
        if self.tree is not None:
            return self.tree.build(values)
        return dict(zip(self.every, values, strict=True))

    def as_params(self, values: Sequence[Any]) -> Any:
        """In the form of `Fit.params`, for one fit."""
        if self.keywords:
            return self.like_p0(values)
        return library(values).stack(values)

    def axes_of(self, name: str) -> int:
        """How many of a parameter's axes are those of the curves."""
        return len(self.stack) * (name not in self.shared)

    def leaves(self, params: Any) -> list[Any]:
        """The inverse of `like_p0`."""
        return [params[n] for n in self.every] if self.tree is None else self.tree.leaves(params)

    def call(self, model: Callable, x: Any, values: Sequence[Any]) -> Any:
        return model(x, **self.like_p0(values)) if self.keywords else model(x, *values)


def _signature(model: Callable) -> inspect.Signature | None:
    try:
        return inspect.signature(model)
    except (TypeError, ValueError):
        return None


def _positional(model: Callable) -> list[str]:
    signature = _signature(model)
    every = signature.parameters.values() if signature else ()
    return [p.name for p in every if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)][1:]


def entries(value: Any, name: str) -> list[Any]:
    """One array for each parameter: the items of a list, or else along an array's last axis."""
    if isinstance(value, list | tuple) and not any(isinstance(v, list | tuple) for v in value):
        return [arrays.numbers(item, name) for item in value]
    array = arrays.numbers(value, name)
    array = np.asarray(array) if is_known(array) else array
    return [array[..., k] for k in range(array.shape[-1])] if array.ndim else [array]


def read_tree(p0: Any, is_leaf: Callable[[Any], bool]) -> tuple[Names, list[Any]]:
    """The names and the starts, for a `p0` in which each array is a parameter."""
    tree, pairs = trees.read(p0, is_leaf)
    every = tuple(name for name, _ in pairs)
    if len(set(every)) < len(every):
        twice = next(name for name in every if every.count(name) > 1)
        raise ValueError(f"`p0` has two parameters by the name of {twice}.")
    starts = [arrays.numbers(value, f"p0[{name!r}]") for name, value in pairs]
    return Names(every, frozenset(), True, None if tree.keys == every else tree), starts


def read(model: Callable, p0: Any) -> tuple[Names, list[Any]]:
    """The names, and the start of each parameter, for a model of a curve."""
    if not callable(model):
        raise TypeError(f"`model` must be a function of xdata, not {type(model).__name__}.")
    every = _positional(model)
    if isinstance(p0, Mapping):
        names, starts = read_tree(p0, lambda node: node is None or is_array(node))
    else:
        if p0 is None and not every:
            raise ValueError("The model's signature does not show its parameters. Pass `p0`.")
        starts = [np.ones(())] * len(every) if p0 is None else entries(p0, "p0")
        every = [every[k] if k < len(every) else f"p[{k}]" for k in range(len(starts))]
        names = Names(tuple(every), frozenset(), False)
    if signature := _signature(model):
        try:
            signature.bind(None, **p0) if names.keywords else signature.bind(None, *starts)
        except TypeError as error:
            raise TypeError(
                f"`p0`, of length {len(starts)}, does not suit the model{signature}: {error}."
            ) from None
    check_starts(names, starts)
    return names, starts


def check_starts(names: Names, starts: Sequence[Any]) -> None:
    if not starts:
        raise ValueError(_NONE_LEFT)
    for name, start in zip(names.every, starts, strict=True):
        if is_known(start) and not start.ndim:  # In a stack it is a status.
            arrays.refuse(~np.isfinite(start), f"In `p0`, {name}", start, "A start must be finite.")


def listed(names: Any, argument: str) -> list[Any]:
    """The names in `fixed` or `shared`."""
    if isinstance(names, Mapping):
        raise TypeError(f"`{argument}` takes only names. Give the values in `p0`.")
    if names is not None and not hasattr(names, "__iter__"):
        raise TypeError(f"`{argument}` must be a name or a list of names, not {names!r}.")
    return [] if names is None else [names] if isinstance(names, str) else list(names)


_NONE_LEFT = "No parameter is left to fit: `p0` is empty, or all of it is `fixed`."


def with_fixed(names: Names, fixed: Any, types: Sequence[Any]) -> Names:
    """`types` has the shape and the dtype of each parameter."""
    masks: dict[int, np.ndarray] = {}
    for name in listed(fixed, "fixed"):
        for k, mask in names.masks(name, types, "fixed"):
            masks[k] = ~mask & masks.get(k, True)
    names = names.with_free(masks)
    if not names.free:
        raise ValueError(_NONE_LEFT)
    return names


def precision(p0: Any, data: Sequence[Any] = ()) -> np.dtype:
    """float32 if that is the widest float given and holds every integer type; else JAX's widest."""
    typed = (
        jax.tree.leaves(dict(p0)) if isinstance(p0, Mapping) else p0 if type(p0) is list else [p0]
    )
    data = () if calls.current().numpy else data  # In a NumPy call the start alone decides.
    given = [a for a in (*typed, *data) if isinstance(a, np.ndarray | Array)]
    dtypes = [a.dtype for a in given if not getattr(a, "weak_type", False)]
    dtypes = list(filter(arrays.is_number, dtypes))
    bits = [jnp.finfo(d.newbyteorder("=")).bits for d in dtypes if d.kind in "fc"]
    long = any(d.kind in "iu" and d.itemsize >= 4 for d in dtypes)
    return jnp.result_type(np.float32 if max(bits, default=64) <= 32 and not long else float)


def check_order(p0: Any, model: Callable | None, what: str) -> None:
    """Refuses to match by position with a dict whose keys JAX may have sorted.

    The signature of a `model` shows whether they are in the order in which they were written.
    """
    if type(p0) is not dict or len(p0) < 2 or list(p0) != sorted(p0):
        return
    written = [name for name in _positional(model) if name in p0] if model else None
    kind = Array if model else jax.core.Tracer
    if written != list(p0) and all(isinstance(value, kind) for value in jax.tree.leaves(p0)):
        raise ValueError(
            f"{what} in the order of `p0`, but jit, vmap and grad sort the keys of a dict, and "
            f"these are now {', '.join(p0)}. Give `bounds` as dicts, or `p0` as a list or an "
            "OrderedDict."
        )


def types(names: Names, starts: Sequence[Any], y: Shape, real: np.dtype) -> list[list[Any]]:
    """The shapes and dtypes that the parameters of one curve might have, the likeliest first.

    An array in a dict is one parameter, or the starts of a batch. Only the model can tell which.
    """

    def after(rank: int, a: Any) -> Any:
        shape = a.shape[rank:] if a.shape[:rank] == y[:rank] else a.shape
        return jax.ShapeDtypeStruct(shape if names.keywords else (), kind(a, real))

    found = (tuple(after(rank, a) for a in starts) for rank in range(len(y) or 1))
    return list(map(list, dict.fromkeys(found)))
