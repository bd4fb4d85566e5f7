"""Whether the trace of a function is that function.

Arithmetic on arrays can be traced whoever wrote it, which gives exact derivatives. But the trace
may be false: `except` swallows JAX's error, `-=` does not write through, an index is clamped, a
random number is drawn once, and rounding has no slope. So it is compared with plain calls.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend import core

from qnjax._inputs import calls
from qnjax._inputs.cache import Bound
from qnjax._inputs.program import Program
from qnjax._inputs.traced import Traced, needs_values
from qnjax._inputs.untraced.function import Plain, joined

# A false slope is far off. This fraction leaves room for the round-off of a difference.
SLACK = 0.1
# A function with operations like these is JAX's through and through, and costly to run once more.
_TRUSTED = ("while", "scan", "custom_vjp", "callback", "debug")


class _Called(NamedTuple):
    """A plain call. Made inside a trace, it leaves undone what the function asks of JAX."""

    outputs: list[np.ndarray | None]  # `None` for each that is left to JAX.
    rest: Any  # The jaxpr of those.


def _call(plain: Plain, x: np.ndarray) -> _Called:
    outputs: list[np.ndarray | None] = []

    def call() -> list[Array]:
        leaves = jax.tree.leaves(plain(x, jax.enable_x64.value)[0])
        outputs.extend(None if isinstance(a, Array) else np.array(a) for a in leaves)
        return [a for a in leaves if isinstance(a, Array)]

    return _Called(outputs, calls.current().borrowed.without(jax.make_jaxpr(call)()))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    program: Program


def _lifted(closed: Any) -> tuple[Program, list[Any]]:
    """A jaxpr with its numbers as inputs, so that calls at all points compile one program."""
    inputs, numbers = list(closed.jaxpr.constvars), list(closed.consts)

    def lift(atom: Any) -> Any:
        if isinstance(atom, core.Literal):
            kind: Any = atom.aval
            numbers.append(np.asarray(atom.val, kind.dtype))
            inputs.append(atom := core.Var(kind))
        return atom

    equations = [eqn.replace(invars=list(map(lift, eqn.invars))) for eqn in closed.jaxpr.eqns]
    jaxpr = closed.jaxpr.replace(constvars=[], invars=inputs, eqns=equations)
    return Program(core.ClosedJaxpr(jaxpr, []), 0), numbers


def _run(fixed: tuple[Traced, _Static], numbers: list, leaves: list, move: list | None) -> tuple:
    """The rest of a plain call, the outputs of the trace, and their slopes along any `move`."""
    traced, rest = fixed

    def outputs(leaves: list[Array]) -> list[Array]:
        arrays = traced.program(traced.constants, *leaves, *traced.arguments)
        return arrays[: len(traced.output_types)]

    found = (outputs(leaves), []) if move is None else jax.jvp(outputs, (leaves,), (move,))
    return rest.program(numbers), *found


def _largest(values: np.ndarray) -> float:
    return float(np.max(np.abs(values), where=np.isfinite(values), initial=0))


def _agree(traced: Traced, plain: Plain, x: np.ndarray, here: _Called | None, slopes: bool) -> bool:
    """Whether the values agree at x, and any `slopes` explain their change to a point nearby."""
    step, leaves = traced.eps ** (1 / 3), traced.layout.unpack
    sizes = np.maximum(np.abs(x), np.where(plain.start == 0, 1, np.abs(plain.start)))
    move = step * sizes * np.random.default_rng(0).uniform(0.5, 1, len(x))
    near = plain.inside(np.where(plain.upper - x >= x - plain.lower, x + move, x - move))

    def both(point: np.ndarray, called: _Called) -> tuple:
        program, numbers = _lifted(called.rest)
        run = Bound(_run, (traced, _Static(program)))
        rest, *found = jax.device_get(
            run(numbers, leaves(point), leaves(near - x) if slopes else None)
        )
        return [rest.pop(0) if a is None else a for a in called.outputs], *found

    try:
        here = here or _call(plain, x)
        there = _call(plain, near) if slopes else here
    except Exception:  # If the solve comes to such a point, it raises this itself.
        return False
    (true, first, early), (later, second, late) = both(x, here), both(near, there)
    for k, (a, b) in enumerate(zip(true, later if slopes else second, strict=False)):
        if a.dtype.kind not in "fc":
            continue
        if not a.shape == b.shape == first[k].shape:
            return False
        # A value near zero is as inexact as the terms that cancel in it, which its change shows.
        error = traced.eps**0.5 * (_largest(a) + _largest(b - a) / step)
        if not np.allclose([first[k], second[k]], [a, b], rtol=0, atol=error, equal_nan=True):
            return False
        if slopes:
            # By the mean value theorem, the change lies between those that the two slopes give.
            spread = np.abs(late[k] - early[k]) + SLACK * _largest(b - a) + step * error
            if np.any(np.abs(b - a - late[k]) > spread):
                return False
    return True


def is_true(traced: Traced, plain: Plain, differentiated: bool) -> bool:
    """Whether the trace may be used. If so, it is tested again at the answer."""
    call, operations = calls.current(), traced.program.operations
    try:
        here = _call(plain, plain.start)
    except Exception as error:
        if isinstance(error, AttributeError | TypeError) or needs_values(error):
            return True  # It takes only JAX's arrays, as one that uses `.at` does.
        raise
    if any(word in name for name in operations for word in _TRUSTED):
        return True
    # The slopes of a function that is written with JAX are what its author means them to be.
    slopes = differentiated and bool(here.outputs) and here.outputs[0] is not None

    place = call.traces = call.traces + 1

    def agree(x: np.ndarray, here: _Called | None = None) -> bool:
        with np.errstate(all="ignore"):
            return _agree(traced, plain, plain.inside(x), here, slopes)

    def check(state: Any) -> None:
        if not np.size(state.fun):
            return
        x = joined([np.asarray(a)[(0,) * np.ndim(state.fun)] for a in jax.tree.leaves(state.x)])
        if x.shape == plain.start.shape and np.isfinite(x).all() and not agree(x):
            call.distrusted.add(place)
            raise calls.Again

    # Between two steps of NumPy's rounding, no short move shows what the slope misses.
    rounds = differentiated and "round" in operations
    rounds = rounds and "round" not in Program(here.rest, 0).operations
    if rounds or place in call.distrusted or not agree(plain.start, here):
        return False
    call.checks.append(check)
    return True
