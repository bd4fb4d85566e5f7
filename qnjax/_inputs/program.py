"""A traced function that compares equal to any other trace of the same computation.

`jax.jit` knows a function by its identity. A solver that did so would compile again for each new
lambda, and would go on using the old data after a global is rebound. So an eager solve traces its
objective each time, which is cheap, and finds the compiled loop by what the trace says.
"""

import types
import weakref
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend import core


class _Identity:
    """Compares by `is`, and keeps its object alive so that the id is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


class _Reader:
    """Describes a jaxpr as nested tuples. Python functions in it go into `opaque` instead."""

    def __init__(self) -> None:
        self.opaque: list[_Identity] = []
        self.operations: set[str] = set()
        self._seen: dict[int, Hashable] = {}

    def jaxpr(self, jaxpr: Any) -> Hashable:
        if id(jaxpr) in self._seen:
            return self._seen[id(jaxpr)]
        numbers: dict[Any, int] = {}

        def define(variables: Iterable[Any]) -> tuple:
            avals = []
            for variable in variables:
                numbers[variable] = len(numbers)
                avals.append(variable.aval)
            return tuple(avals)

        def use(atoms: Iterable[Any]) -> tuple:
            return tuple(
                (a.aval, self.value(a.val)) if isinstance(a, core.Literal) else numbers[a]
                for a in atoms
            )

        lines: list[Hashable] = [define([*jaxpr.constvars, *jaxpr.invars])]
        for eqn in jaxpr.eqns:
            self.operations.add(eqn.primitive.name)
            settings = tuple((name, self.value(value)) for name, value in eqn.params.items())
            lines.append((eqn.primitive, settings, use(eqn.invars), define(eqn.outvars)))
        self._seen[id(jaxpr)] = description = (*lines, use(jaxpr.outvars))
        return description

    def value(self, value: Any) -> Hashable:
        if value is None or type(value) in (int, bool, str):
            return value
        if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
            constants = tuple(map(_Identity, getattr(value, "consts", ())))
            return self.jaxpr(getattr(value, "jaxpr", value)), constants
        if isinstance(value, tuple | list):
            return tuple(map(self.value, value))
        if (
            isinstance(value, int | float | complex | np.generic)
            or hasattr(value, "__array__")
            and not isinstance(value, type)
        ):
            return np.asarray(value).tobytes() if np.size(value) == 1 else _Identity(value)
        if callable(value) or type(value).__eq__ is object.__eq__ or not _hashable(value):
            self.opaque.append(_Identity(value))
            return id(type(value))
        return value


def _hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def _weak(source: Any) -> Callable[[], Any]:
    """A weak reference, so that a cache of compiled loops keeps no data or tracer alive."""
    try:
        return weakref.ref(source)
    except TypeError:
        return lambda: None


class Program:
    """A jaxpr without its constants.

    Callbacks and custom derivative rules are Python functions, which cannot be compared. Two traces
    with such parts are equal if they share those, or else come from the same `sources`.
    """

    def __init__(self, jaxpr: Any, sources: Iterable[Any]) -> None:
        self._jaxpr, reader = jaxpr, _Reader()
        self._description, self._opaque = reader.jaxpr(jaxpr), reader.opaque
        self._hash = hash(self._description)
        self._sources = [
            _weak(part)
            for source in sources
            for part in (
                (source.__self__, source.__func__)
                if isinstance(source, types.MethodType)
                else [source]
            )
        ]
        self.operations = frozenset(reader.operations)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Program):
            return False
        if self is other or self._description != other._description:
            return self is other
        return self._opaque == other._opaque or (
            len(self._sources) == len(other._sources)
            and all(
                a() is not None and a() is b()
                for a, b in zip(self._sources, other._sources, strict=True)
            )
        )

    def __call__(self, constants: Sequence[Any], *inputs: Any) -> list[Array]:
        return jax.core.eval_jaxpr(self._jaxpr, constants, *inputs)
