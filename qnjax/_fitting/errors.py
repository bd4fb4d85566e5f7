"""The covariance of the parameters of a curve, from its Jacobian."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from qnjax._domains.base import Domain
from qnjax._drivers.eager.outline import replaced
from qnjax._fitting.curve import Curve
from qnjax._fitting.parameters import Names
from qnjax._host import standard_promotion
from qnjax._linear import triangles
from qnjax._linear.triangles import total
from qnjax._reports.result import Result
from qnjax._reports.state import stamped
from qnjax._status import Cause, Status
from qnjax._vectors import Matrix, Vector, divide, each, matmul, outer, root

# A straight line loses its rank where its points span under this many times `DEPENDENT` ε.
MARGIN = 8


class Solved(NamedTuple):
    """A solve, and the errors of its free parameters."""

    result: Any
    covariance: Any
    errors: Array  # They stay in range where their squares, in the covariance, do not.
    rank: Array  # How many parameters the data determine.
    at_bound: Array
    noise: Array  # The size of the noise, over that which f assumes.
    bread: Any = None  # With sandwich errors, W for which WᵀW is the inverse of the Hessian.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Facts:
    """What a `Fit` needs of its problem. The model and the length of the data do not show."""

    points: Any  # `None` for a likelihood that is not given term by term.
    # Whether the points are too few: in a joint fit, for each curve. `None` if they cannot be.
    lacking: Array | None
    fixed: list[Array]
    domain: Domain
    levels: Any  # `None` if no interval is wanted.
    names: Names = dataclasses.field(metadata={"static": True})
    loss: str = dataclasses.field(metadata={"static": True})
    absolute: bool = dataclasses.field(metadata={"static": True})
    sandwich: bool = dataclasses.field(metadata={"static": True})
    eps: float = dataclasses.field(metadata={"static": True})


@jax.custom_jvp
def _known_factor(curve: Curve, x: Array, R: Matrix) -> Matrix:
    """`curve.factor(x)`, which the loop has left as R. Only a derivative computes it again."""
    return R


@_known_factor.defjvp
@standard_promotion()
def _(primals: tuple, tangents: tuple) -> tuple[Matrix, Matrix]:
    return jax.jvp(lambda curve, x: curve.factor(x), primals[:2], tangents[:2])


def factor(curve: Curve, result: Result) -> Matrix:
    x, R = curve.layout.pack(result.x), result.state.curvature.R
    return _known_factor(curve, x, R) if curve.misfit == "linear" else curve.factor(x)


def has_errors(result: Result) -> Array:
    return result.success | (result.status == Status.PRECISION_LIMIT.value)


def unless_unresolved(solved: Solved, xdata: list[Array]) -> Solved:
    """A failure, if J lacks rank and the precision can hardly tell the points apart.

    The columns of a straight line through timestamps then agree like those of a redundant model.
    """
    result, coarse = solved.result, jnp.bool(False)
    for a in (a for a in xdata if jnp.result_type(a).kind == "f" and jnp.size(a) > 1):
        limit = MARGIN * triangles.DEPENDENT * jnp.finfo(a.dtype).eps * jnp.max(abs(a))
        coarse |= (jnp.ptp(a) > 0) & (jnp.ptp(a) < limit)
    coarse &= result.success & (solved.rank < result._layout.size)
    stamp = stamped(result.state.method, jnp.int32(Cause.ROUND_OFF))
    result = replaced(
        result,
        success=result.success & ~coarse,
        status=jnp.where(coarse, Status.STALLED.value, result.status),
        state=replaced(result.state, format=jnp.where(coarse, stamp, result.state.format)),
    )
    return solved._replace(result=result, errors=jnp.where(coarse, jnp.inf, solved.errors))


def box(domain: Domain, x: Vector, layout: Any) -> tuple[Vector, Vector]:
    """The lower and the upper bounds, shaped like x."""
    project, far = domain.fitted(x, layout).project, each(lambda a: jnp.full_like(a, jnp.inf), x)
    return project(each(jnp.negative, far)), project(far)


def at_bound(domain: Domain, x: Vector, layout: Any) -> Vector:
    return each(lambda x, low, high: (x == low) | (x == high), x, *box(domain, x, layout))


def noise_of(facts: Facts, result: Result, rank: Array, effects: Array) -> tuple[Array, Array]:
    """`Solved.noise`, and which parameters have errors as far as the solve knows.

    `effects` is the sum of the squares of εJᵢⱼxⱼ.
    """
    # The solve marks the parameters that run away in its scales.
    known, dof = (ravel_pytree(result.state.units)[0] > 0) & has_errors(result), facts.points - rank
    # Data that the model meets exactly are still no better than their round-off.
    noise = root(divide(jnp.maximum(2 * result.fun, effects), dof.astype(effects.dtype)))
    known &= (dof > 0) | (facts.absolute and not facts.sandwich)
    return jnp.where(facts.absolute, 1, noise), known


def among(known: Array, covariance: Matrix, errors: Array) -> tuple[Matrix, Array]:
    """Both, with infinity for the parameters that are not `known`."""
    return jnp.where(outer(known, known), covariance, jnp.inf), jnp.where(known, errors, jnp.inf)


def with_errors(facts: Facts, result: Result, R: Matrix) -> Solved:
    """R is the triangular factor of the weighted Jacobian at the solution."""
    x, (W, scale, rank, undetermined, _) = result._layout.pack(result.x), triangles.invert(R)
    noise, known = noise_of(facts, result, rank, total(total((facts.eps * R * x) ** 2, 0), 0))
    errors, W = noise * scale * root(total(W**2, 1)), W * (noise * scale)[:, None]
    covariance = total(W[:, None] * W[None], 2) if len(W) <= triangles.FEW else matmul(W, W.T)
    found = among(known & ~undetermined, covariance, errors)
    return Solved(result, *found, rank, at_bound(facts.domain, x, result._layout), noise)
