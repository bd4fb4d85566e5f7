"""When a curve that was given no start is fitted again from others, and which fit is kept."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from qnjax._drivers import starts
from qnjax._drivers.eager.outline import replaced
from qnjax._drivers.problem import Problem
from qnjax._fitting.data import library
from qnjax._fitting.errors import Facts, Solved
from qnjax._status import Status
from qnjax._vectors import select

STARTS = 32
# A start that leads anywhere takes far fewer evaluations than this. One that runs away takes all.
EVALUATIONS = 300
# An error of this many times the parameter's size, or 1, is as good as infinite.
HUGE = 1e3
# After these, the solve has only done as it was told.
ASKED_FOR = (Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS, Status.STOPPED, Status.INVALID_OPTION)


def is_needed(x: Any, errors: Any, result: Any) -> Any:
    """Whether some parameter is undetermined. The last axis is that of the parameters."""
    xp = library(x, errors, result.status)
    huge = xp.asarray(errors) > HUGE * xp.maximum(xp.abs(x), 1)
    return huge.any(axis=-1) & ~xp.isin(result.status, np.array(ASKED_FOR, np.int32))


def quiet(first: Problem) -> Problem:
    """Without its progress bar, which the first solve has had."""
    return first.replanned(reporter=dataclasses.replace(first.plan.reporter, progress=None))


def problem(first: Problem, needed: Any) -> Problem:
    """Under `vmap`, a lane that has no need of it stops at its first evaluation."""
    xp = library(needed, first.limits)
    maxfun = xp.where(needed, xp.minimum(first.limits.maxfun, EVALUATIONS), 1).astype("int32")
    return replaced(quiet(first), limits=first.limits._replace(maxfun=maxfun)).replanned(
        starts=STARTS
    )


def better(first: Solved, second: Solved, facts: Facts) -> Solved:
    """A redundant model is as good from any start, and keeps the fit from the first."""
    old, new, eps = first.result, second.result, facts.eps
    margin = jnp.maximum(starts.slack(old.state, eps), eps**0.5 * old.fun)
    lower = new.success & old.success & (new.fun < old.fun - margin)
    cured = new.success & jnp.isfinite(second.errors).all() & ~(new.fun > old.fun + margin)
    cured &= ~jnp.isfinite(first.errors).all()
    kept = select(lower | cured, second._replace(result=replaced(new, n_best=None)), first)
    return kept._replace(result=replaced(kept.result, nfev=old.nfev + new.nfev))
