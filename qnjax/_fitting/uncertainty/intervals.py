"""Both ends of the profile-likelihood interval of each parameter, and their derivatives."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qnjax import _vectors as vec
from qnjax._branches import unless_failed
from qnjax._derivatives import implicit, linear
from qnjax._drivers.eager.evaluator import Evaluator
from qnjax._drivers.eager.outline import replaced
from qnjax._fitting import errors
from qnjax._fitting.data import python_loop
from qnjax._fitting.errors import Facts, Solved
from qnjax._fitting.uncertainty import derived, links, profile, quantiles, sandwich
from qnjax._fitting.uncertainty.profile import CROSSING, EDGE, LIMIT, NOT_FOUND, RUNNING, Search
from qnjax._host import standard_promotion
from qnjax._inputs.cache import compiled
from qnjax._platforms import by_platform
from qnjax._vectors import divide, matmul

# A profile has found a better minimum if it falls below the fit by this fraction of the rise.
BETTER = 0.01
# The fits of a stack whose searches run in step on a CPU. All of them wait for the slowest.
CPU_LANES = 32


class Target(NamedTuple):
    """What the searches of one fit start from, for its free parameters and then its `links`."""

    x: Any
    lower: Any
    upper: Any
    widths: Any  # Those of `Search`.
    wanted: Any  # The numbers of the variables that get an interval.
    # For each of those. It is infinite if nothing shows the noise, and NaN if the fit has failed.
    rises: Any


class Ends(NamedTuple):
    lower: Array
    upper: Array
    at_limit: Array  # A row for each side.
    found_better: Array
    better: Array  # The lowest point that was seen.


class Found(NamedTuple):
    value: Array
    status: Array
    point: Array
    tangent: Array
    height: Array
    lowest: Array
    lowest_x: Array


def target(facts: Facts, solved: Solved, linked: Any = None) -> Target:
    """`linked` is the objective, if it has links."""
    result, sizes, levels = solved.result, solved.errors, facts.levels
    x, J = result._layout.pack(result.x), jnp.eye(len(sizes), dtype=sizes.dtype)
    box, guesses = (x, *errors.box(facts.domain, x, result._layout)), abs(x)

    def usable(sizes: Array, guesses: Array) -> Array:
        guesses = jnp.where(guesses > 0, guesses, 1)
        return jnp.where(jnp.isfinite(sizes) & (sizes > 0), sizes, guesses)

    if linked is not None:
        h, A = links.values(linked, x), links.slopes(linked, x)
        box = jax.tree.map(jnp.append, box, links.bounds(linked, result, h))
        # A constraint that binds has no error, and takes its unit from those of the parameters.
        own = jnp.where(
            jnp.isinf(box[1][len(x) :]), derived.standard_errors(A, sizes, solved.covariance), 0
        )
        guesses = jnp.append(guesses, sandwich.lengths(A * usable(sizes, guesses)))
        sizes, J = jnp.append(sizes, own), jnp.vstack([J, A])
    wanted = np.flatnonzero(levels.searched[np.array(levels.free)])
    tail = jnp.asarray(levels.tail)
    tail, noise = tail[levels.searched] if tail.ndim else tail, solved.noise
    reach = quantiles.normal(tail)
    dof = None if facts.absolute else facts.points - solved.rank
    if facts.sandwich:  # The rise is scaled so that a parabola gives its errors (Stafford, 1996).
        plain = sandwich.lengths(matmul(J[wanted], solved.bread.T))
        known = jnp.isfinite(sizes[wanted])
        noise = jnp.where(known, divide(jnp.where(known, sizes[wanted], 1), plain), noise)
    elif dof is not None:
        reach = quantiles.student(tail, dof)
    rises = jnp.broadcast_to((reach * noise) ** 2 / 2, wanted.shape)
    rises = rises if dof is None else jnp.where(dof > 0, rises, jnp.inf)
    rises = jnp.where(errors.has_errors(result), rises, jnp.nan)
    widths = lax.stop_gradient(usable(jnp.mean(reach) * sizes, guesses))
    return Target(*box, widths, wanted.astype(np.int32), rises)


class Local:
    """The objective near a point. Only one that JAX cannot trace differs from point to point."""

    def __init__(self, objective: Any, z: Array) -> None:
        self._objective, self._size, self._evaluate = objective, objective.layout.size, None
        if objective.hosts:
            self._evaluate = Evaluator(
                objective, objective.layout.unpack(np.asarray(z)[: self._size])
            )

    def at(self, z: Array) -> Any:
        return self._evaluate.at(z[: self._size]) if self._evaluate else self._objective

    def hessians(self, z: Array) -> links.Hessians:
        if not (self._evaluate and self._objective.needs_hessian):
            return links.Hessians()
        hosts, x = self._evaluate.hosts, z[: self._size]
        own = self._evaluate.hessian(x) if "function" in hosts else None
        if "constraints" not in hosts:
            return links.Hessians(own)

        def slopes(x: Array) -> Array:
            return compiled(links.slopes)(replaced(self.at(x), derived=None), x)

        steps = self._objective.eps**0.25 * np.where(x == 0, 1, abs(x))
        moves = zip(np.diag(steps), steps, strict=True)
        return links.Hessians(
            own, jnp.stack([(slopes(x + m) - slopes(x - m)) / (2 * h) for m, h in moves], 1)
        )


def _search(target: Target, end: Array) -> Search:
    """End 2k is the lower one of the k-th variable that is wanted, and end 2k + 1 its upper."""
    held = jnp.arange(len(target.x)) == jnp.asarray(target.wanted)[end // 2]
    side, rise = (2 * (end % 2) - 1).astype(target.x.dtype), jnp.asarray(target.rises)[end // 2]
    return Search(*target[:4], held, side, rise)


def _models(
    objective: Any, hessians: links.Hessians, search: Search, z: Array, origin: Any, first: Any
) -> tuple[profile.Quadratic, profile.Quadratic]:
    """The search's model at z, and the objective's own at the estimate, which comes `first`."""
    n = objective.layout.size
    plain = objective.quadratic(z[:n], search.on_bound(z)[:n], hessians.function)
    origin = plain if origin is None else vec.select(first, plain, origin)
    plain = profile.above(origin, plain, (z - search.estimate)[:n])
    return links.extended(objective, search, z, plain, hessians) if len(z) > n else plain, origin


def _advance(
    objective: Any, hessians: links.Hessians, search: Search, carry: tuple, z: Array, met: Any
) -> tuple[profile.State, profile.Quadratic]:
    """The search after the evaluation at z, which is its trial once that has `met` the links."""
    state, origin = carry
    new, origin = _models(objective, hessians, search, z, origin, state.nfev == 0)
    new = new._replace(fun=jnp.where(met, new.fun, jnp.nan))
    return profile.step(search, state._replace(trial=z), new), origin


def _end(local: Local, target: Target, end: Array, loop: Callable = lax.while_loop) -> Found:
    search, x = _search(target, end), target.x
    held = jnp.argmax(search.held)
    objective = local.at(x)
    blank = jax.eval_shape(_models, objective, local.hessians(x), search, x, None, True)
    model, origin = jax.tree.map(jnp.zeros_like, blank)

    def advance(carry: tuple) -> tuple:
        z, met = carry[0].trial, jnp.bool(True)
        if links.functions(objective):
            z, _, met = loop(
                lambda now: ~now[2] & (now[1] < 2 * links.STEPS),
                lambda now: compiled(links.project)(local.at(now[0]), search, *now[:2]),
                (z, jnp.int32(0), ~met),
            )
        return compiled(_advance)(local.at(z), local.hessians(z), search, carry, z, met)

    start = profile.start(search, model), origin
    state, _ = loop(lambda carry: carry[0].status == RUNNING, advance, start)
    value = jnp.where(state.status == LIMIT, search.bound, state.trial)[held]
    value = jnp.where(state.status == NOT_FOUND, jnp.nan, value)
    return Found(
        value,
        state.status,
        state.trial,
        state.last.tangent / jnp.asarray(search.widths)[held],
        state.last.height,
        state.lowest,
        state.lowest_x,
    )


def _every_end(target: Target) -> Array:
    return jnp.arange(2 * len(target.wanted), dtype=jnp.int32)


def _searches(objective: Any, target: Target) -> Found:
    local = Local(objective.rebased(target.x[: objective.layout.size]), target.x)
    return lax.map(functools.partial(_end, local, target), _every_end(target))


_in_groups = jax.custom_batching.custom_vmap(compiled(_searches))


@_in_groups.def_vmap
def _(size: int, batched: list, *arguments: Any) -> tuple[Found, Any]:
    own, others = eqx.partition(list(arguments), batched)

    def lane(rows: Any) -> Found:
        return compiled(_searches)(*eqx.combine(rows, others))

    def grouped(own: Any) -> Found:
        # A last group that is short would be compiled by itself, so it is filled up.
        rows = np.arange(size + -size % CPU_LANES) % size
        found = lax.map(lane, jax.tree.map(lambda a: a[rows], own), batch_size=CPU_LANES)
        return jax.tree.map(lambda a: a[:size], found)

    few = jax.export.is_symbolic_dim(size) or size <= CPU_LANES
    found = (
        jax.vmap(lane)(own) if few else by_platform(own, cpu=grouped, accelerator=jax.vmap(lane))
    )
    return found, jax.tree.map(lambda _: True, found)


@jax.custom_jvp
def _first_order_only(inputs: Array) -> Array:
    """One. As a factor of a derivative it makes the next one NaN, which would else be wrong."""
    return jnp.ones_like(inputs)


_first_order_only.defjvp(
    lambda primals, dots: (_first_order_only(*primals), linear.nan_unless(jnp.bool(False), *dots))
)


@jax.custom_jvp
def _attached(inputs: tuple[Any, Target], found: Found) -> Array:
    """The values of the ends, as functions of the objective's data, the bounds and the rise."""
    return found.value


@standard_promotion()
def _rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # At an end, f less its least value stays equal to the rise. The other parameters are at their
    # best there, so their moves have no effect on that to first order.
    inputs, found = primals
    inputs = unless_failed(jnp.any(found.status != NOT_FOUND), inputs)
    crossed, n = found.status == CROSSING, inputs[0].layout.size
    points, ends = jnp.where(crossed[:, None], found.point, inputs[1].x), _every_end(inputs[1])

    def balanced(end: tuple[Array, Array]) -> tuple[Array, Array]:
        (objective, target), (z, number) = inputs, end
        g = objective.gradient(z[:n])
        return (
            links.balanced(objective, _search(target, number), z, g) if len(z) > n else (g[:0], g)
        )

    multipliers, gradients = lax.map(balanced, (points, ends))
    slopes = jnp.where(crossed, jnp.sum(gradients * found.tangent, axis=1), 1)

    def linearized(inputs: tuple[Any, Target]) -> Array:
        objective, target = inputs
        z = jnp.where(points <= target.lower, target.lower, points)
        z = jnp.where(points >= target.upper, target.upper, z)
        values = lax.map(lambda z: objective.value(z[:n])[0], jnp.concatenate([target.x[None], z]))
        excess = values[1:] - values[0] - target.rises[ends // 2]
        if len(target.x) > n:
            excess = jax.vmap(functools.partial(links.lagrangian, objective))(
                z, excess, multipliers
            )
        side, held = (2 * (ends % 2) - 1).astype(z.dtype), target.wanted[ends // 2]
        bounds = jnp.where(side > 0, target.upper[held], target.lower[held])
        return jnp.where(crossed, -side * excess / slopes, bounds)

    dots = implicit.change(inputs, tangents[0], linearized)
    dots = jax.vmap(linear.nan_unless)((found.status != NOT_FOUND) & (found.status != EDGE), dots)
    return _attached(*primals), dots * _first_order_only(jnp.sum(primals[0][1].x))


_attached.defjvp(_rule, symbolic_zeros=True)


def _ends(values: Array, found: Found) -> Ends:
    best, at_limit = jnp.argmin(found.lowest), (found.status == LIMIT).reshape(-1, 2).T
    better = found.lowest[best] < -BETTER
    return Ends(values[::2], values[1::2], at_limit, better, found.lowest_x[best])


@compiled
def _find(objective: Any, target: Target) -> Ends:
    found = _in_groups(*lax.stop_gradient((objective, target)))
    return _ends(_attached((objective, target), found), found)


@standard_promotion()
def searched(objective: Any, target: Target) -> Found:
    """The searches alone, with no derivatives."""
    if not objective.hosts:
        return compiled(_searches)(objective, target)
    local = Local(objective, target.x)
    every = [_end(local, target, end, python_loop) for end in _every_end(target)]
    return jax.tree.map(lambda *parts: jnp.stack(parts), *every)


def find(objective: Any, target: Target) -> Ends:
    if not objective.hosts:
        return _find(objective, target)
    found = searched(objective, target)
    return _ends(found.value, found)
