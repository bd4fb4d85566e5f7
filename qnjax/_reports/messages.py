"""What happened, with its numbers, and what to try."""

import jax
import numpy as np

from qnjax._host import is_known
from qnjax._inputs.variables import Layout
from qnjax._status import Status
from qnjax._vectors import Vector

MOST_NAMED = 6

_WORK = "{nit} steps and {nfev} evaluations"
_WHERE = "f = {fun:.8g} and the largest gradient entry is {norm:.2g}"

MESSAGES = {
    Status.CONVERGED: f"Converged in {_WORK}: {_WHERE}.",
    Status.MAX_ITERATIONS: (
        f"Stopped at maxiter, after {_WORK}: {_WHERE}. Raise maxiter, or go on with "
        "state=result.state."
    ),
    Status.PRECISION_LIMIT: (
        f"Reached the limit of {{dtype}} precision after {_WORK}: {_WHERE}, above gtol. x is a "
        "minimizer as nearly as {dtype} can tell. Raise gtol or leave it out{wider}."
    ),
    Status.NON_FINITE_START: (
        f"The start is not finite in x, f or the gradient: {_WHERE}. Start inside the function's "
        "domain. If only the gradient is at fault, look for sqrt, abs or norm at 0, or NaN in the "
        "unused branch of a jnp.where. With a `manifold`, x is NaN if it could not be projected."
    ),
    Status.MAX_EVALUATIONS: (
        f"Stopped at maxfun, after {_WORK}: {_WHERE}. Raise maxfun, or go on with "
        "state=result.state."
    ),
    Status.STALLED: (
        f"Stalled after {_WORK}: {_WHERE}, yet no step lowers f as the gradient promises. "
        "Either the gradient is wrong (try "
        "jax.test_util.check_grads), or f has a kink or noise here, and x may still be its minimum."
    ),
    Status.NO_MINIMUM: (
        f"Found no minimum: f kept falling, to {{fun:.3g}} after {_WORK}, as x ran away or out of "
        "digits. Check the sign of the objective, and look for separable data or a variance that "
        "can reach 0. Add bounds or a penalty."
    ),
    Status.DOMAIN_EDGE: (
        f"Stopped at the edge of the region where f is finite, after {_WORK}: {_WHERE}. If the "
        "minimum lies on that edge, give it as `lower` or `upper`, or change the variables. For "
        "`PositiveDefinite`, that edge is the singular matrices."
    ),
    Status.INVALID_BOUNDS: (
        "The bounds enclose no point: an entry of `lower` is above its `upper`, or one is NaN."
    ),
    Status.INVALID_OPTION: (
        "A traced option is senseless: a negative or NaN tolerance or budget, a non-finite `phi`, "
        "a `hess_inv0` that is not positive definite, a weight of `l1` that is negative or not "
        "finite, or a `state` saved by another method."
    ),
    Status.STOPPED: f"Stopped by the callback after {_WORK}: {_WHERE}.",
    Status.INFEASIBLE: (
        f"Found no point that meets the constraints, after {_WORK}: no small move lessens their "
        "violation. Check that they agree with each other and with the bounds, and that `ineq` is "
        "positive where it is met. If they are not linear, another start may meet them."
    ),
}


def message(status: int, nit: int, nfev: int, fun: float, norm: float, dtype: str) -> str:
    wider = "" if dtype == "float64" else ", or work in float64"
    text = MESSAGES[Status(status)]
    text = text.format(nit=nit, nfev=nfev, fun=fun, norm=norm, dtype=dtype, wider=wider)
    return text.replace(" 1 steps", " 1 step").replace(" 1 evaluations", " 1 evaluation")


def undetermined(layout: Layout, units: Vector, lane: tuple[int, ...]) -> str:
    """A sentence that names the variables whose `units` are negated, if there are any."""
    parts = jax.tree.leaves(units)
    if not all(map(is_known, parts)):
        return ""
    flags = np.concatenate([np.asarray(part)[lane].ravel() < 0 for part in parts])
    skeleton = layout.treedef.unflatten(range(layout.treedef.num_leaves))
    paths = [path for path, _ in jax.tree.leaves_with_path(skeleton)]
    names, count = [], 0
    for position, shape, dtype in zip(layout.positions, layout.shapes, layout.dtypes, strict=True):
        own, flags = np.split(flags, [np.prod(shape, dtype=int) * (2 if dtype.kind == "c" else 1)])
        own = np.asarray(own.reshape(-1, *shape).any(0))
        leaf = "x" + jax.tree_util.keystr(paths[position])
        count += int(own.sum())
        names += [leaf + (str(i.tolist()) if shape else "") for i in np.argwhere(own)[:MOST_NAMED]]
    if not names:
        return ""
    listed = ", ".join(names[:MOST_NAMED])
    listed += f" and {count - MOST_NAMED:,} more" if count > MOST_NAMED else ""
    return (
        f" f is at its minimum for practical purposes, but does not determine {listed}: it barely "
        "changes along a move there, and further digits would be dear or meaningless."
    )
