"""From the user's pytree to the solver's real vector, and back."""

import dataclasses
import math
import numbers
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._host import as_array, namespace
from qnjax._inputs.data import arrays
from qnjax._vectors import Vector, replicated

_ARRAYS = (Array, np.ndarray, np.generic)
Module = TypeVar("Module", bound=eqx.Module)


def unchecked(kind: type[Module], /, **fields: Any) -> Module:
    """A module with all these fields. Equinox's checks of one take as long as a small solve."""
    module = object.__new__(kind)
    vars(module).update(fields)
    return module


def is_typed_array(value: Any) -> bool:
    """Whether this is a list or tuple of numbers, perhaps nested, that stands for one array."""
    if type(value) not in (list, tuple) or not value:
        return False
    return all(isinstance(item, numbers.Number) or is_typed_array(item) for item in value)


def is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, _ARRAYS):
        return arrays.is_number(leaf.dtype)
    return isinstance(leaf, int | float | complex) and not isinstance(leaf, bool)


def as_arrays(tree: Any, name: str) -> Any:
    """`tree` with typed-out arrays and array-likes, such as a pandas Series, made arrays."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, _ARRAYS) and not np.ma.isMaskedArray(leaf):
            return arrays.native(leaf)
        like_array = is_typed_array(leaf) or hasattr(leaf, "__array__")
        return arrays.complete(leaf, name) if like_array else leaf

    return jax.tree.map(convert, tree, is_leaf=lambda n: is_typed_array(n) or _is_module(n))


def _is_module(node: Any) -> bool:
    return isinstance(node, eqx.Module)


def _is_nnx(node: Any, kind: str) -> bool:
    return isinstance(node, getattr(sys.modules.get("flax.nnx"), kind, ()))


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where the variables lie in the user's tree, and in the vector.

    The vector has one real part for each real leaf and two for each complex one, all of one dtype.
    If `flat`, the parts are joined into one array; otherwise they keep their shapes and shardings.
    """

    treedef: Any
    positions: tuple[int, ...]
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    dtype: np.dtype
    flat: bool

    @property
    def part_shapes(self) -> list[tuple[int, ...]]:
        counts = (2 if dtype.kind == "c" else 1 for dtype in self.dtypes)
        return [s for s, count in zip(self.shapes, counts, strict=True) for _ in range(count)]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.part_shapes))

    def join(self, parts: Sequence[Array]) -> Vector:
        if not self.flat:
            return tuple(parts)
        parts = [replicated(part) for part in parts]
        return parts[0].ravel() if len(parts) == 1 else jnp.concatenate([p.ravel() for p in parts])

    def parts(self, vector: Vector) -> Sequence[Array]:
        """The parts of a vector, which may be one flat array whatever the layout."""
        if isinstance(vector, tuple):
            return vector
        shapes = self.part_shapes
        ends = np.cumsum([math.prod(shape) for shape in shapes])[:-1].tolist()
        pieces = namespace(vector).split(vector, ends) if ends else [vector]
        return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]

    def spread(self, parts: Sequence[Any], like: Vector) -> Vector:
        """The vector, sharded as `like` is, whose parts these broadcast to."""
        pairs = zip(self.parts(like), parts, strict=True)
        return self.join([jnp.zeros_like(a) + part for a, part in pairs])

    def pack(self, leaves: Sequence[Array], gradient: bool = False) -> Vector:
        """The vector of these leaves. A `gradient` is conjugated, as `jax.grad` returns it."""
        return self.join([jnp.asarray(a, self.dtype) for a in self.real_parts(leaves, gradient)])

    def real_parts(self, leaves: Sequence[Any], gradient: bool = False) -> list[Any]:
        parts = []
        for leaf, dtype in zip(leaves, self.dtypes, strict=True):
            if dtype.kind == "c":
                parts += [leaf.real, -leaf.imag if gradient else leaf.imag]
            else:
                parts.append(leaf)
        return parts

    def unpack(self, vector: Vector, gradient: bool = False) -> list[Any]:
        """The leaves, which are NumPy's arrays if the vector is one."""
        parts, leaves = iter(self.parts(vector)), []
        for dtype in self.dtypes:
            leaf: Any = next(parts)
            if dtype.kind == "c":
                imag = -next(parts) if gradient else next(parts)
                leaf = jax.lax.complex(leaf, imag) if isinstance(leaf, Array) else leaf + 1j * imag
            leaves.append(leaf.astype(dtype))
        return leaves

    def of_types(self, types: Sequence[tuple[tuple[int, ...], Any]]) -> "Layout":
        """The same, for leaves of these shapes and dtypes."""
        shapes, dtypes = zip(*types, strict=True)
        return dataclasses.replace(self, shapes=shapes, dtypes=dtypes)

    def tree(self, leaves: Sequence[Any], rest: Sequence[Any] | None = None) -> Any:
        """The user's tree with these variables, and `rest` or `None` for its other leaves."""
        every = [None] * self.treedef.num_leaves if rest is None else list(rest)
        for position, leaf in zip(self.positions, leaves, strict=True):
            every[position] = leaf
        return self.treedef.unflatten(every)

    def leaves(self, tree: Any, name: str) -> list[Any]:
        """The variables' places in a tree that must be shaped like the start."""
        try:
            every = self.treedef.flatten_up_to(tree)
            found = [as_array(as_arrays(every[position], name)) for position in self.positions]
        except (ValueError, TypeError) as error:
            raise ValueError(f"{name} must have the structure of x0: {error}") from None
        shapes = tuple(leaf.shape for leaf in found)
        if shapes != self.shapes:
            raise ValueError(f"{name} must have the shapes of x0, {self.shapes}, not {shapes}.")
        return found


def _variable_marks(tree: Any) -> list[bool]:
    marks = []
    for node in jax.tree.leaves(tree, is_leaf=lambda n: _is_module(n) or _is_nnx(n, "Module")):
        if _is_nnx(node, "Module"):
            for part in jax.tree.leaves(node, is_leaf=lambda n: _is_nnx(n, "Variable")):
                own = _variable_marks(jax.tree.leaves(part))
                marks += [mark and _is_nnx(part, "Param") for mark in own]
        elif _is_module(node):
            marks += [
                eqx.is_inexact_array(leaf) and leaf.size > 0 for leaf in jax.tree.leaves(node)
            ]
        else:
            marks.append(is_numeric(node) and np.size(node) > 0)
    return marks


def _own_dtype(leaf: Any) -> np.dtype | None:
    """The dtype that a leaf insists on. Integers and Python numbers follow the others."""
    weak = not isinstance(leaf, _ARRAYS) or getattr(leaf, "weak_type", False)
    if weak or not jnp.issubdtype(leaf.dtype, jnp.inexact):
        return None
    dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
    return dtype if dtype.itemsize >= 4 else np.dtype("float32")  # Half precision holds no Hessian.


class Start(NamedTuple):
    layout: Layout
    leaves: list[Array]  # The variables, each in its final dtype.
    rest: list[Any]  # The other leaves, with `None` for the variables.
    # The lower and the upper bounds of each part, inside which Python may call a function.
    room: tuple[Sequence[Any], Sequence[Any]] | None = None
    traced_only: bool = False  # Whether a function that has no true trace is an error.


def read(x0: Any, flat: bool) -> Start:
    """The user's start, checked and taken apart. Nothing else looks at it."""
    tree = as_arrays(x0, "x0")
    rest, treedef = jax.tree.flatten(tree)
    positions = tuple(i for i, mark in enumerate(_variable_marks(tree)) if mark)
    if not positions:
        raise ValueError(f"x0 holds no numbers to optimize: {x0!r:.200}.")
    own = [_own_dtype(rest[i]) for i in positions]
    reals = [np.finfo(dtype).dtype for dtype in own if dtype is not None]
    real = max(reals, key=lambda d: d.itemsize, default=jax.dtypes.canonicalize_dtype(float))
    leaves = []
    for i, dtype in zip(positions, own, strict=True):
        leaf, rest[i] = rest[i], None
        if dtype is None:
            dtype = np.result_type(real, np.complex64) if jnp.iscomplexobj(leaf) else real
        if not isinstance(leaf, Array):  # A copy, since JAX may go on reading it in place.
            leaf = jnp.asarray(np.array(leaf, dtype))
        elif leaf.dtype != dtype or jax.typeof(leaf).weak_type:
            leaf = jnp.asarray(leaf, dtype)
        leaves.append(leaf)
    shapes, dtypes = tuple(a.shape for a in leaves), tuple(a.dtype for a in leaves)
    return Start(Layout(treedef, positions, shapes, dtypes, real, flat), leaves, rest)
