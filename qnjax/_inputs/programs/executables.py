"""A jitted function for eager calls, which compiles with the least wait that its size allows."""

from collections.abc import Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
from jax import Array
from jax.core import Tracer

from qnjax._host import transformed
from qnjax._inputs.programs import disk
from qnjax._platforms import is_cpu, present_devices
from qnjax._vectors import flatten

# A program whose inputs have no more numbers than the first, and whose function computes no more
# than the second, runs in less time than Python takes to call it. So it is not optimized.
SMALL, LIGHT = 2**11, 10**4
QUICK: dict[str, Any] = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):  # Its older emitters compile three times as fast.
    QUICK["xla_cpu_use_fusion_emitters"] = False
# A program with the user's function in it goes to disk if its text is at least as long as the first
# number, and so is slow to compile. None goes that is longer than the second, and so holds data.
LONG, TOO_LONG = 2**15, 2**23
# What belongs to one process: a Python function, and an array that is passed in beside the text.
_LOCAL = ("callback", "jax.const")

_BACKGROUND = ThreadPoolExecutor(2, "qnjax-compile")


def _type(leaf: Any) -> Any:
    if not hasattr(leaf, "dtype"):
        return type(leaf)
    return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)


def _is_placed(leaf: Any) -> bool:
    return isinstance(leaf, Tracer) or isinstance(leaf, Array) and leaf.committed


def _ready(function: Any) -> Future:
    future: Future = Future()
    future.set_result(function)
    return future


class Executables:
    """`jitted`, compiled for each signature that it is called with.

    Attributes:
        notes: What a caller keeps for as long as these are kept.
    """

    def __init__(self, jitted: Any, work: int, options: Any, source: Any) -> None:
        """`work` is the size of the user's functions in it, and `options` are the compiler's.

        If it holds no such function, `source` has all that it was made from.
        """
        self.jitted, self._work, self._options, self._source = jitted, work, options, source
        self._found: dict[Hashable, Future] = {}
        self.notes: dict[Any, Any] = {}

    def begin(self, *args: Any) -> Future:
        """Starts to compile for these arguments. The future has the function to call with them.

        XLA works without Python's lock, so the caller can trace the next program meanwhile.
        """
        leaves, tree = flatten(args)
        settings = jax.config.values
        if (
            transformed()
            or settings["jax_disable_jit"]
            or settings["jax_default_device"] is not None
            or not jax.sharding.get_abstract_mesh().empty
            or any(map(_is_placed, leaves))
        ):
            return _ready(self.jitted)
        key = tree, tuple(map(_type, leaves)), tuple(settings.values())
        if key not in self._found:
            self._found[key] = self._compile(args, key)
        return self._found[key]

    def _compile(self, args: tuple, key: Hashable) -> Future:
        size = sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(args))
        quick = size <= SMALL and self._work <= LIGHT and is_cpu(present_devices()[0])
        options = QUICK if quick and self._options is None else self._options or {}
        place, in_tree = disk.folder(), flatten((args, {}))[1]
        known = place and self._source and disk.by_inputs(place, options, (self._source, key))
        if known and (compiled := disk.read(known, in_tree)):
            return _ready(compiled)
        lowered = self.jitted.lower(*args)
        text = lowered.as_text() if place else ""
        fits = (0 if self._source else LONG) <= len(text) <= TOO_LONG
        if not (place and fits) or any(word in text for word in _LOCAL):
            return _BACKGROUND.submit(lowered.compile, options)
        # Only lowering loads the libraries that a program calls, such as LAPACK.
        known = None if "custom_call" in text else known
        path = known or disk.by_text(place, options, lowered, text)

        def compile() -> Any:
            if not (compiled := disk.read(path, in_tree, lowered.out_tree)):
                compiled = lowered.compile(options)
                disk.write(path, compiled, lowered.out_tree if known else None)
            return compiled

        return _BACKGROUND.submit(compile)
