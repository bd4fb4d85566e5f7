"""The compiled programs of eager calls, found again by what the user's functions compute."""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.core import Tracer

from qnjax._host import staging, standard_promotion
from qnjax._inputs.programs import varying
from qnjax._inputs.programs.executables import Executables
from qnjax._inputs.traced import Traced
from qnjax._vectors import flatten

CAPACITY = 32  # A program takes about 5 MB, and so do all the parts of one solver.


class _Cache:
    """The entries used last. Each has a function of its own, whose end frees JAX's caches.

    It is a list, since two keys that are equal now may be told apart later.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity, self._lock = capacity, threading.RLock()
        self._entries: list[tuple[tuple[int, Hashable], Executables]] = []

    def find(self, key: Hashable, make: Callable[[], Executables]) -> Executables:
        hashed = hash(key), key  # The hash is the quicker to compare.
        with self._lock:
            entry = next((e for e in self._entries[::-1] if e[0] == hashed), None)
            entry = entry or (hashed, make())
            others = (e for e in self._entries if e is not entry)
            self._entries = [*others, entry][-self._capacity :]
            return entry[1]


# Inside `jit` an entry holds only a trace, and must not push a compiled program out.
_PROGRAMS, _TRACES = _Cache(CAPACITY), _Cache(CAPACITY)
# Nor must a run of new models push out the solver that they share.
_PARTS = _Cache(4 * CAPACITY)


def _is_traced(node: Any) -> bool:
    return isinstance(node, Traced)


def programs(tree: Any) -> list[Any]:
    """Those of the user's functions in the tree."""
    return [n.program for n in jax.tree.leaves(tree, _is_traced) if _is_traced(n) and n.program]


def _in_shard_map(function: Callable[..., Any], *arguments: Any) -> Any:
    """Calls it with no axis in the types, and puts back those along which the problems differ."""
    nodes, tree = flatten(arguments, is_leaf=_is_traced)
    axes = varying.NOWHERE.union(*(n.axes if _is_traced(n) else varying.of(n) for n in nodes))

    def plain(node: Any) -> Any:
        if not _is_traced(node):
            return varying.retyped(varying.spread(node, axes), varying.NOWHERE)
        varying.check_separate(node.program.jaxpr, axes)
        node = jax.tree.map(lambda a: varying.retyped(a, varying.NOWHERE), node)
        shared = node.shared | axes - node.axes
        return dataclasses.replace(node, axes=varying.NOWHERE, shared=shared)

    outputs = function(*tree.unflatten(map(plain, nodes)))
    return jax.tree.map(lambda a: varying.retyped(a, axes), outputs)


class Bound:
    """`function(*fixed, *others)`, compiled, for many calls with the same first arguments.

    The look-up is done once, here. The first call compiles.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *fixed: Any,
        shared: bool = False,
        donate: bool = False,
        options: dict[str, Any] | None = None,
    ) -> None:
        """A `shared` program holds no function of the user's. `donate` gives up `others[0]`.

        With compiler `options`, even `{}`, it is optimized however small it is.
        """
        self.leaves, tree = flatten(fixed)

        def make() -> Executables:
            @standard_promotion()
            def flat(leaves: list[Any], *others: Any) -> Any:
                call = functools.partial(_in_shard_map, function) if varying.inside() else function
                return call(*tree.unflatten(leaves), *others)

            flat.__name__ = flat.__qualname__ = function.__name__
            jitted = jax.jit(flat, donate_argnums=(1,) if donate else (), compiler_options=options)
            work = sum(program.work for program in programs(fixed))
            return Executables(jitted, work, options, (function, tree, donate) if shared else None)

        shapes = tuple(getattr(leaf, "shape", ()) for leaf in self.leaves)
        cache = _TRACES if staging() else _PARTS if shared else _PROGRAMS
        self.executables = cache.find((function, shapes, donate, options is None, tree), make)
        self._last: Future | None = None

    def begin(self, *others: Any) -> Future:
        """Starts to compile in the background, for a later call with arguments of these types."""
        return self.executables.begin(self.leaves, *others)

    def __call__(self, *others: Any) -> Any:
        if self._last is not None:
            with contextlib.suppress(TypeError):  # The arguments have other types than before.
                return self._last.result()(self.leaves, *others)
        self._last = self.begin(*others)
        return self._last.result()(self.leaves, *others)


def _owned(leaf: Any) -> Any:
    return np.array(leaf) if hasattr(leaf, "shape") and not isinstance(leaf, Array) else leaf


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit`, for a function whose arguments hold one of the user's traced functions.

    JAX reads a NumPy array in place, and in the background. So an eager call waits for its result,
    or else works on copies, and the caller is then free to refill its arrays.
    """

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        bound = Bound(function, *args)
        if staging():
            return bound()
        if not any(isinstance(leaf, Tracer) for leaf in bound.leaves):
            return jax.block_until_ready(bound())
        bound.leaves = list(map(_owned, bound.leaves))
        result = bound()
        # The caller's `grad` may have taken a further derivative, in which the programs differ.
        again = Bound(function, *args).executables
        return result if again is bound.executables else again.jitted(bound.leaves)

    return call
