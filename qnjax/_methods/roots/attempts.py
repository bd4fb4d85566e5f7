"""What is tried, in turn, when the steps stall short of a root.

Steps that must lower a norm end in its local minima, and crawl along its valleys. Newton's full
steps do neither, but may wander. So the two take turns, and the best point so far is kept.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

# The most evaluations in an attempt, whatever it gains. The norm changes with x, so that gains in
# it could go on for ever. Newton's method descends an exponential from overflow in 710.
BUDGET = 1000


class Origin(enum.IntEnum):
    HERE = 0
    START = 1
    BEST = 2


class Attempt(NamedTuple):
    origin: Origin
    shift: float  # Its first point is moved by up to this share of each unknown's size.
    undamped: bool  # It takes any step to a finite point.
    window: int  # It ends when this many steps leave more than `share` of the norm.
    share: float


_FIRST = Attempt(Origin.START, 0, False, 15, 0.8)
_ONWARD = _FIRST._replace(origin=Origin.HERE)
_UNDAMPED = Attempt(Origin.HERE, 0.1, True, 2 * _FIRST.window, 0.5)
# The last is the most patient, since nothing else is left.
_LAST = _FIRST._replace(origin=Origin.BEST, share=0.99)

DENSE = (
    _FIRST,
    _UNDAMPED,
    _ONWARD,
    _UNDAMPED._replace(origin=Origin.START),
    _ONWARD,
    _FIRST._replace(shift=-1),
    _LAST,
)
# Each step of a large system is a long linear solve.
LARGE = (
    _FIRST,
    _UNDAMPED._replace(window=_FIRST.window),
    _FIRST._replace(shift=_UNDAMPED.shift),
    _LAST,
)


def look_up(attempts: tuple[Attempt, ...], k: Array, dtype: np.dtype) -> tuple[Array, ...]:
    """The fields of attempt k, as floats."""
    table = jnp.asarray(np.array(attempts, dtype))
    return tuple(table[jnp.minimum(k, len(attempts) - 1)])
