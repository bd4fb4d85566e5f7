"""The end of a least-squares solve, read from its decrement: what a full step would gain.

Gauss–Newton's decrement has no unit of x in it, and measures the distance to the answer in standard
errors (Bates and Watts, 1981). Where it is small the verdict needs no further evaluation. Where the
region collapses first, or J lacks rank, a second round checks the answer.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax import _vectors as vec
from qnjax._domains.base import Site
from qnjax._objectives.squares.objective import ULPS, floor
from qnjax._objectives.squares.triangles import triangulate
from qnjax._point import Point
from qnjax._status import RUNNING, Status
from qnjax._steps.base import Move, Verdict
from qnjax._steps.marquardt.rule import sizes, unseen
from qnjax._stops.base import Decision, Standing, Stop, first_true
from qnjax._vectors import Scalar, divide, dot

# The solve ends within √(CLOSE ε) standard errors of the answer: 6e-8 in float64, 1e-3 in float32.
CLOSE = 16
# The secant term is believed while JᵀJ alone promises at most this many times as much.
AGREEMENT = 1e3
# A valley is level once the last third of the evaluations, past the first `PATIENCE`, has gained
# less than this fraction of f. It may go on to infinity, and no measurement could tell the rest.
LEVEL, PATIENCE = 1e-8, 30
MOST_ROUNDS = 10


class Watch(NamedTuple):
    decrement: Scalar  # Before the last trip.
    fun: Scalar  # At the last checkpoint.
    due: Array  # The evaluation of the next.
    reached: Array  # Whether the decrement has shown x to be the model's minimizer.
    blocked: Array  # Whether f was not finite at the last trial.
    flat: Array  # Whether it was the same as at x.


def _is_told(now: Standing) -> bool:
    """Whether the user has given a tolerance, which is then pursued as far as round-off allows."""
    return any(tolerance is not None for tolerance in now.limits[:3])


def _negligible(now: Standing) -> Scalar:
    """The decrement that is `CLOSE`, by the variance of what no step could explain."""
    objective: Any = now.objective
    return CLOSE * now.eps * floor(now.site.point) / max(objective.size, CLOSE)


def _is_reached(now: Standing, before: Scalar, local: Array) -> Array:
    site, eps, linear = now.site, now.eps, now.site.point.extra
    decrement, step, x = now.search.decrement, jnp.abs(now.search.full), jnp.abs(site.x)
    negligible = decrement <= _negligible(now)
    # A constant residual makes f large and every decrement negligible, so the step is tested too.
    close = not _is_told(now) and negligible & jnp.all(step <= eps**0.5 * sizes(site))
    # A variable on its way to zero has only its unit to go by.
    still = jnp.all(step <= 2 * eps * x + eps * jnp.where(x < eps**0.5 * site.units, site.units, 0))
    blurred = negligible | (decrement <= linear.blur**2 / 2)
    stagnant = (decrement >= before) | blurred & (decrement > before / 2)
    return close | still | (decrement == 0) | (decrement <= linear.noise) & stagnant & local


def _plain_decrement(site: Site) -> Scalar:
    """That of JᵀJ alone, on the free variables."""
    factor = site.point.extra.factor
    if site.free is not None:
        factor = triangulate((factor * jnp.append(site.free, True)).T)
    return dot(factor[:, -1], factor[:, -1]) / 2


def _units(site: Site, eps: float) -> Array:
    """Each variable's size or, at zero, how far it would have to move to explain the residuals."""
    point, tiny = site.point, float(jnp.finfo(site.x.dtype).tiny)
    size, R = jnp.abs(point.x), point.extra.R
    column = jnp.max(jnp.abs(R), axis=0)
    column *= vec.root(jnp.sum(divide(R, column) ** 2, axis=0))
    effect = size * column
    slight = (size < eps**0.5 * jnp.max(size)) & (effect < eps**0.5 * jnp.max(effect))
    zero = slight | (jnp.max(size) < tiny ** (1 / 3)) & (effect <= eps**0.5 * vec.root(point.fun))
    explicable = jnp.minimum(vec.root(2 * point.fun), 10 * vec.norm(point.extra.c))
    reach = divide(jnp.where(explicable > 0, explicable, vec.root(2 * point.fun)), column)
    seen = (column > eps ** (3 / 4) * jnp.max(column)) & (reach > 0)
    return jnp.where(zero | (size < tiny), jnp.where(seen, reach, 1), size)


def _is_stationary(now: Standing) -> Array:
    """Whether g is slight, beside either f or the columns of J. At a kink it is neither."""
    site, point, slight = now.site, now.site.point, now.eps ** (1 / 3)
    size = sizes(site)
    effect = vec.root(jnp.sum((point.extra.R * size) ** 2, axis=0))
    scale = jnp.maximum(effect * vec.root(2 * point.fun), point.fun)
    allowed = slight * scale + effect * point.extra.blur
    in_range = scale < jnp.finfo(scale.dtype).max * now.eps  # Else overflow may have stopped x.
    return jnp.all((jnp.abs(site.g) * size <= allowed) & in_range)


class Decrement(Stop):
    def blank(self, point: Point) -> Watch:
        no = jnp.bool(False)
        return Watch(point.fun, point.fun, jnp.int32(PATIENCE), no, no, no)

    def observe(self, watch: Watch, now: Standing, move: Move, verdict: Verdict) -> tuple:
        search, point = now.search, now.site.point
        # A long step may fail for its length, however little it was to gain beside f.
        local = jnp.all(jnp.abs(move.s) <= now.eps**0.25 * sizes(now.site))
        reached = _is_reached(now, watch.decrement, local)
        unfelt = local & (search.predicted <= now.eps * point.fun / CLOSE)
        unfelt |= move.trial.size <= ULPS * now.eps
        collapsed = ~verdict.accept & unfelt & ~(search.predicted < 0) | (search.travel == 0)
        due = now.nfev >= watch.due
        worth = jnp.maximum(0 if _is_told(now) else LEVEL * point.fun, point.extra.noise)
        level = due & (watch.fun - point.fun <= worth)
        watch = Watch(
            decrement=jnp.where(search.correcting, watch.decrement, search.decrement),
            fun=jnp.where(due, point.fun, watch.fun),
            due=jnp.where(due, now.nfev + now.nfev // 2, watch.due),
            reached=reached,
            blocked=~move.trial.finite,
            flat=move.new.fun == point.fun,
        )
        return watch, (reached | collapsed) & ~search.correcting | level

    def review(self, watch: Watch, now: Standing, first: Array) -> Decision:
        site, point, eps, limits = now.site, now.site.point, now.eps, now.limits
        f, linear, info = point.fun, point.extra, jnp.finfo(point.fun.dtype)
        plain = _plain_decrement(site)
        believed = ~now.search.augmented | (plain <= AGREEMENT * now.search.decrement)
        # Cancellation inside the residuals can leave far more round-off than x accounts for.
        short = jnp.all(jnp.abs(now.search.full) <= eps**0.5 * jnp.abs(site.x))
        sure = believed & (watch.reached | short) | (plain <= jnp.maximum(LEVEL * f, linear.noise))
        exact = f <= jnp.maximum(linear.blur**2, eps**2 * now.round.fun * eps**2)
        doubt = ~sure | jnp.any(unseen(site)) & ~exact
        gained = now.round.fun - f > jnp.maximum(LEVEL * f, 4 * linear.noise)
        again = doubt & ((now.round.number == 0) | gained) & (now.round.number < MOST_ROUNDS)

        # With no slope here or at the probe, x is on a plateau.
        plateau = jnp.all(linear.R == 0) & (f > 0) & watch.flat
        # The squares underflow, so that f says nothing.
        lost = (f + (linear.blur / eps) ** 2 < info.tiny / eps) & jnp.any(linear.c != 0)
        objective: Any = now.objective
        only_gtol = limits.gtol is not None and limits.ftol is None and limits.xtol is None
        met = limits.gtol is not None and vec.largest(site.g) <= limits.gtol
        status = first_true(
            Status.STALLED,
            (first & (lost | objective.faint), Status.STALLED),
            (met, Status.CONVERGED),
            (first | again, RUNNING),
            (plateau, Status.STALLED),
            (
                sure | _is_stationary(now) & ~watch.blocked,
                Status.PRECISION_LIMIT if only_gtol else Status.CONVERGED,
            ),
            (watch.blocked, Status.DOMAIN_EDGE),
        )
        units = jnp.where(first, _units(site, eps), site.units)
        no, due = jnp.bool(False), now.nfev + jnp.maximum(PATIENCE, now.nfev // 2)
        return Decision(status, units, units, Watch(jnp.full_like(f, info.max), f, due, no, no, no))
