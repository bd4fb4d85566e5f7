"""SciPy's `bounds`, as `lower` and `upper`."""

import math
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from qnjax._host import namespace


def sides(bounds: Any, x0: Any) -> tuple[Any, Any]:
    if not eqx.is_array(x0):
        raise TypeError(
            "`bounds` needs x0 to be one array. For a pytree, give `lower` and `upper` to "
            "qnjax.lbfgs."
        )
    sides: list[Any]
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        sides = [np.asarray(bounds.lb), np.asarray(bounds.ub)]
    elif isinstance(bounds, Array) and bounds.shape[1:] == (2,):
        sides = [bounds[:, 0], bounds[:, 1]]
    else:
        try:
            lows, highs = zip(*bounds, strict=True)
            sides = [_side(lows, -math.inf), _side(highs, math.inf)]
        except (TypeError, ValueError):
            raise ValueError(
                "`bounds` must be a (min, max) pair for each variable, or scipy.optimize.Bounds; "
                f"got {bounds!r:.200}."
            ) from None
    if any(side.size not in (1, x0.size) for side in sides):
        raise ValueError(f"`bounds` has {sides[0].size} entries, but x0 has {x0.size}.")
    lower, upper = (side.reshape(x0.shape if side.size > 1 else ()) for side in sides)
    return lower, upper


def _side(ends: tuple, unbounded: float) -> Any:
    xp = namespace(ends)
    return xp.asarray([xp.asarray(unbounded if e is None else e, float).reshape(()) for e in ends])
