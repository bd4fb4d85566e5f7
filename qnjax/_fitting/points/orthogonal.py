"""Errors in x, by orthogonal distance (Boggs, Byrd and Schnabel, 1987).

Each point has its own shift of x, which is found for all points at once at each evaluation. That
leaves a problem in the parameters alone, and takes time in proportion to the number of points.

In units of the errors, let u be a point's shift, ρ(u) its residual in y, and a the gradient of ρ.
Its distance from the curve is the least √(ρ² + uᵀu). At that u it equals (ρ − aᵀu)/√(1 + aᵀa),
which has a sign, and which does not change with u to first order.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qnjax._fitting import data
from qnjax._fitting.data import Shape, known, library, python_loop
from qnjax._fitting.points import usage
from qnjax._fitting.points.xdata import Form
from qnjax._host import standard_promotion
from qnjax._inputs.data import arrays, tables
from qnjax._vectors import flatten

MOST_STEPS = 60
# A shift is found once Newton's step is ε to this power: the next one, which is taken, has twice
# the digits, and the distance twice as many again.
STEP = 0.25
DIFFERENCE = 1e-3  # The step of a difference in u, for a function that JAX cannot trace.

Residual = Callable[[Any], Any]


class Shifts(NamedTuple):
    """Which numbers of xdata are uncertain: for each such leaf, where the points' axes begin."""

    axes: dict[int, int]
    sigma: Any  # The deviations, shaped as for `applied` after any axes of a stack.

    def applied(self, x: Any, shifts: Any) -> Any:
        """`shifts` has an axis for the coordinates of a point, and then those of the curve."""
        (leaves, tree), end, rank = flatten(x), 0, shifts.ndim - 1
        for k, axis in self.axes.items():
            move, points = library(leaves[k], shifts).moveaxis, range(axis, axis + rank)
            a = move(leaves[k], points, range(-rank, 0))
            own = shifts[end : (end := end + a.size // shifts[0].size)]
            leaves[k] = move(a + own.reshape(a.shape), range(-rank, 0), points)
        return tree.unflatten(leaves)


def _by_leaf(sigma_x: Any, form: Form, read: list[int]) -> dict[int, Any]:
    if form.names == ["xdata"] or not (
        isinstance(sigma_x, Mapping | list | tuple) or tables.is_table(sigma_x)
    ):
        return {k: sigma_x for k in read if np.ndim(form.leaves[k])}
    given = tables.columns(sigma_x) if tables.is_table(sigma_x) else sigma_x
    pairs = given.items() if isinstance(given, Mapping) else enumerate(given)
    named = {f"xdata[{key!r}]": value for key, value in pairs if value is not None}
    for name in named.keys() - set(form.names):
        raise ValueError(f"`sigma_x` has an entry for {name}, but `xdata` has no such array.")
    return {form.names.index(name): value for name, value in named.items()}


def read(sigma_x: Any, form: Form, used: list[int], y: Any, curve: Shape) -> Shifts:
    batch, leaves, axes, parts = data.batch_of(y.shape, curve), form.leaves, {}, []
    for k, value in sorted(_by_leaf(sigma_x, form, used).items()):
        sigma, shape, name = arrays.numbers(value, "sigma_x"), np.shape(leaves[k]), form.names[k]
        if not (places := usage.places(shape, curve)) or leaves[k].dtype.kind != "f":
            raise ValueError(
                f"`sigma_x` needs real numbers for each point, but {name} is {leaves[k].dtype} of "
                f"shape {shape}, and a curve has shape {curve}."
            )
        axes[k], xp = places[-1], library(sigma)
        if len(shape) == 2 and places == [1] and sigma.shape == shape[:1]:  # One for each row.
            sigma = sigma[:, None]
        lead = sigma.shape[: max(sigma.ndim - len(shape), 0)]
        fitting = all(a in (1, b) for a, b in zip(sigma.shape[::-1], shape[::-1], strict=False))
        if sigma.dtype.kind == "c" or not fitting or lead and not data.fits(lead, batch):
            raise ValueError(
                f"`sigma_x` is {sigma.dtype} of shape {sigma.shape}. It must be a real number, or "
                f"have the shape of {name}, {shape}, after any axes of the stack."
            )
        if known(sigma):  # A point that is left out needs none.
            gaps = not known(y, leaves[k]) or np.isnan(y).any() or np.isnan(leaves[k]).any()
            bad = np.less(sigma, 0) | np.isinf(sigma) | np.isnan(sigma) & (not gaps)
            arrays.refuse(bad, "sigma_x", sigma, "Each must be finite, and 0 or positive.")
        sigma, first = xp.broadcast_to(sigma, lead + shape), len(lead) + axes[k]
        sigma = xp.moveaxis(sigma, range(first, first + len(curve)), range(-len(curve), 0))
        parts.append(sigma.reshape(*lead, -1, *curve))
    if not parts:
        raise ValueError("`sigma_x` is for no array of `xdata` that the model reads.")
    xp, rank = library(parts), 1 + len(curve)
    lead = np.broadcast_shapes(*(a.shape[:-rank] for a in parts))
    parts = [xp.broadcast_to(a, lead + a.shape[-rank:]) for a in parts]
    return Shifts(axes, xp.concatenate(parts, -rank))


def _slopes(function: Residual, u: Any) -> Any:
    """The derivatives at every point by each of its coordinates, along a new first axis."""
    moves = [(0 * u.T + axis).T for axis in np.eye(len(u), dtype=u.dtype)]
    if isinstance(u, Array):
        return jnp.stack([jax.jvp(function, (u,), (move,))[1] for move in moves])
    changes = [function(u + DIFFERENCE * a) - function(u - DIFFERENCE * a) for a in moves]
    return np.stack(changes) / (2 * DIFFERENCE)


def _gradient(rho: Residual, u: Any) -> Any:
    return rho(u) * _slopes(rho, u) + u


def _step(rho: Residual, u: Any, g: Any, xp: Any) -> Any:
    """Newton's for the gradient g or, where that would not lead down, Gauss and Newton's."""
    a, H = _slopes(rho, u), _slopes(functools.partial(_gradient, rho), u).T
    H = xp.where(xp.isfinite(H), H, -np.eye(len(u), dtype=u.dtype))
    step = (g.T / H[..., 0] if len(u) == 1 else xp.linalg.solve(H, g.T[..., None])[..., 0]).T
    return xp.where((step * g).sum(0) >= 0, step, g - a * (a * g).sum(0) / (1 + (a**2).sum(0)))


def _nearest(rho: Residual, u: Any, xp: Any) -> tuple[Any, Any]:
    """The shifts by Newton's method with backtracking, and where the gradient has vanished."""
    tolerance = float(np.finfo(u.dtype).eps) ** STEP

    def square(u: Any) -> Any:
        return rho(u) ** 2 + (u**2).sum(0)

    def iterate(carry: tuple) -> tuple:
        u, _, alpha, left = carry
        step = _step(rho, u, _gradient(rho, u), xp)
        size, trial = abs(step).max(0), u - alpha * step
        found = size <= tolerance
        lower, going = (square(trial) <= square(u)) | found, ~found & (alpha * size > tolerance**2)
        alpha = xp.where(lower, xp.minimum(3 * alpha, 1), alpha / 3)
        return xp.where(lower, trial, u), found, alpha, (left - 1) * going.any()

    loop: Any = python_loop if xp is np else lax.while_loop
    return loop(lambda carry: carry[3] > 0, iterate, (u, u[0] > 0, u[0] + 1, np.int32(MOST_STEPS)))[
        :2
    ]


@standard_promotion()
def mixes(model: Callable, shifts: Shifts, x: Any, sigma_x: Any) -> Any:
    """Whether a move of every other point changes the value at any of the rest."""
    moved = (np.arange(sigma_x[0].size) % 2 == 1).reshape(sigma_x.shape[1:])
    moves = library(sigma_x).nan_to_num(moved * sigma_x)
    before, after = model(x), model(shifts.applied(x, moves))
    xp = library(before, after)
    change = xp.nan_to_num(abs(~moved * (after - before)), posinf=0).max()
    size = xp.nan_to_num(abs(before), posinf=0).max()
    return change > np.finfo(change.dtype).eps ** 0.75 * size


@standard_promotion()
def values(
    model: Callable, shifts: Shifts, x: Any, y: Any, sigma: Any, sigma_x: Any, check: bool, xp: Any
) -> tuple:
    """The values that lie as far from y as the curve does from each point, and the nearest x.

    With `check` they are NaN if the model mixes the points.
    """
    used = ~xp.isnan(y) & (sigma < np.inf)
    y, sigma, sigma_x = xp.where(used, y, 0), xp.where(used, sigma, 1), xp.where(used, sigma_x, 0)
    zeros = xp.zeros(sigma_x.shape, sigma_x.dtype if xp is jnp else float)

    def rho(u: Any) -> Any:
        # The selection keeps an infinite slope from a coordinate that has no error.
        return (model(shifts.applied(x, xp.where(sigma_x != 0, sigma_x * u, 0))) - y) / sigma

    fixed = rho if xp is np else _fixed(rho, zeros)
    u, found = _nearest(fixed, zeros, xp)
    # One more step, through which u gets its derivative. Second derivatives of the fit need it.
    u -= xp.where(found, _step(fixed, u, _gradient(rho, u), xp), 0)
    r, a = rho(u), xp.where(sigma_x != 0, _slopes(rho, u), 0)
    along = r - (a * u).sum(0)
    # At a kink of the model the gradient does not vanish, and only the distance itself is right.
    direct = xp.sign(along) * xp.sqrt(xp.where(found, 1, r**2 + (u**2).sum(0)))
    distance = xp.where(found, along / xp.sqrt(1 + (a**2).sum(0)), direct)
    distance = xp.where(check and mixes(model, shifts, x, sigma_x), np.nan, distance)
    return y + sigma * distance, shifts.applied(x, sigma_x * u)


def _fixed(rho: Residual, like: Array) -> Residual:
    """The same, with no derivative by anything that it closes over."""
    closed = jax.make_jaxpr(rho)(like)
    constants = lax.stop_gradient(closed.consts)
    return lambda u: jax.core.eval_jaxpr(closed.jaxpr, constants, u)[0]
