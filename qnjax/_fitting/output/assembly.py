"""A `Fit` from the errors of the free parameters, with the fixed ones put back among them."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._fitting.errors import Facts, Solved
from qnjax._fitting.fit import Fit
from qnjax._fitting.joint.covariance import BlockCovariance
from qnjax._fitting.output.report import Intervals
from qnjax._fitting.parameters import Names
from qnjax._fitting.uncertainty.derived import as_rows, from_rows
from qnjax._fitting.uncertainty.intervals import Ends

LARGEST_DENSE = 1024  # The most rows of a joint fit's covariance to hold as a matrix.


def _lacking_rows(names: Names, values: list[Array], lacking: Array) -> Array:
    def rows(name: str, value: Array) -> Array:
        flags = jnp.broadcast_to(lacking.T if names.axes_of(name) else lacking.all(), value.T.shape)
        return jnp.tile(flags.T.ravel(), 1 + jnp.iscomplexobj(value))

    return jnp.concatenate(list(map(rows, names.every, values)))


def _places(mask: np.ndarray) -> np.ndarray:
    return np.maximum(np.cumsum(mask) - 1, 0)


def _among(mask: np.ndarray, rows: Array, others: Any) -> Array:
    return rows if mask.all() else jnp.where(mask, rows[..., _places(mask)], others)


def fit(facts: Facts, solved: Solved, ends: Ends | None = None) -> Fit:
    names, result, covariance = facts.names, solved.result, solved.covariance
    values = names.join(result.x, facts.fixed)
    free = names.free_rows(values)
    place = _places(free)

    if isinstance(covariance, BlockCovariance):
        covariance = dataclasses.replace(covariance, place=jnp.where(free, place, free.sum()))
        covariance = covariance.todense() if len(free) <= LARGEST_DENSE else covariance
    elif names.held:
        covariance = jnp.where(np.outer(free, free), covariance[np.ix_(place, place)], 0)
    intervals = None
    if ends is not None:
        levels, rows = facts.levels, as_rows(values)
        # A fixed parameter's interval is its value.
        own = jnp.where(
            np.array(levels.chosen), jnp.pad(rows, (0, len(levels.free) - len(rows))), jnp.nan
        )
        lower, upper = (_among(levels.searched, side, own) for side in ends[:2])
        at_limit = _among(levels.searched, ends.at_limit, False)
        better = _among(free, ends.better[: free.sum()], rows)
        intervals = Intervals(levels.tail, lower, upper, at_limit, ends.found_better, better)
    if facts.lacking is not None:  # The start would pass for a measurement.
        unknown = free & _lacking_rows(names, values, facts.lacking)
        values = from_rows(jnp.where(unknown, jnp.nan, as_rows(values)), values)
    errors = from_rows(_among(free, jnp.asarray(solved.errors), 0), values)
    return Fit(
        covariance=covariance,
        dof=None if facts.points is None else facts.points - solved.rank,
        success=result.success,
        result=result,
        _params=values if names.keywords else jnp.stack(values),
        _stderr=errors if names.keywords else jnp.stack(errors),
        _points=facts.points,
        _at_bound=_among(free, solved.at_bound, False),
        _names=names,
        _loss=facts.loss,
        _absolute=facts.absolute,
        _intervals=intervals,
        _rank=solved.rank if facts.points is None else None,
        _sandwich=facts.sandwich,
    )
