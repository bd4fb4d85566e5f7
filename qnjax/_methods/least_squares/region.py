"""The shape and the radius of the trust region."""

import jax.numpy as jnp
from jax import Array

from qnjax import _vectors as vec
from qnjax._linear.triangles import pivots
from qnjax._methods.least_squares.linearization import Linearization, decrement
from qnjax._vectors import Scalar, divide

# Of the gain that the model promised: a step is accepted above the first, shrinks the radius below
# the second, and widens it above the third (Moré, 1978).
ACCEPTABLE, POOR, GOOD = 1e-4, 0.25, 0.75
SHRINK, GROW = 0.25, 2.0
# The first radius, as a fraction of x. From 0.1 to 1 solves about as many problems; toward 1 the
# first step overshoots an oscillation, and toward 0.1 an easy fit takes a step more.
FIRST = 0.25
NEARBY = 0.01  # The radius of a restart: far above round-off, yet near enough for the model.
REDUNDANT = 0.125  # Shortens the axis of a variable that only repeats the effect of others.
# Terms between these shares of the residuals are far smaller than the data. Below that the fit is
# only finding its order of magnitude, and no variable is held back.
FAINT = 1e-4, 0.3
FAINTEST = 1e-12  # A smaller share of the largest effect on the residuals counts as this.
# A variable at zero may change the residuals by this many times as much as the model's own step.
REACH = 10


def guess_scales(model: Linearization, earlier: Array, eps: float) -> Array:
    """Each variable's size or, at zero, how far it would have to move to explain the residuals.

    One that has fallen to zero gets no more than its `earlier` scale, which at the start is 0.
    """
    size, columns, tiny = jnp.abs(model.point.x), model.columns, jnp.finfo(model.R.dtype).tiny
    effect, residual = size * columns, jnp.sqrt(2 * model.point.fun)
    # A variable counts as zero if both it and its effect are lost beside those of the others, or
    # if it has no effect and is so small that its powers underflow.
    zero = (size < eps**0.5 * jnp.max(size)) & (effect < eps**0.5 * jnp.max(effect))
    zero |= (size < float(tiny) ** (1 / 3)) & (effect <= eps**0.5 * residual) | (size < tiny)
    explicable = jnp.minimum(residual, REACH * jnp.sqrt(2 * decrement(model.factor)))
    reach = divide(jnp.where(explicable > 0, explicable, residual), columns)
    # A column that is only the round-off of the others says nothing of a scale.
    known = (columns > eps**0.75 * jnp.max(columns)) & (reach > 0)
    reach = jnp.where(known, reach, 1)
    reach = jnp.where(NEARBY * earlier > size, jnp.minimum(reach, earlier), reach)
    return jnp.where(zero, reach, size)


def axes(model: Linearization, sizes: Array, fresh: Array) -> tuple[Array, Scalar]:
    """The axes of the region, and the largest effect that a variable has on the residuals.

    Moré makes each axis 1/‖Jᵢ‖, which lets a variable with little effect jump to where it has none.
    Axes that are the variables' sizes do not, but are slow to move one that is small by chance. So
    an axis lies an eighth of the way from the second to the first, in logarithms.
    """
    # While the model is far smaller than the data, a variable that has fallen below its scale would
    # take the whole of each step, and run through zero before an amplitude has grown.
    terms = vec.norm(model.columns * model.point.x)
    fraction = divide(terms, jnp.sqrt(2 * model.point.fun))
    faint = ~fresh & (FAINT[0] < fraction) & (fraction < FAINT[1])
    sizes = jnp.where(faint, jnp.minimum(sizes, divide(terms, model.columns, jnp.inf)), sizes)
    effect = model.columns * sizes
    largest = jnp.max(effect)
    share = jnp.maximum(divide(effect, largest, 1), FAINTEST)
    # Equal axes would keep the symmetry of a product ab, and lead both factors to the saddle at 0.
    # Where the residuals can all vanish, dependent columns are the rule, and none is held back.
    redundant = (pivots(model.R) == 0) & (effect > 0) & (model.least > model.round_off)
    sizes = jnp.where(redundant, REDUNDANT * sizes, sizes)
    return sizes / jnp.sqrt(jnp.sqrt(jnp.sqrt(share))), jnp.where(largest > 0, largest, 1)


def first_radius(x: Array, axes: Array, starting: Array) -> Scalar:
    """The radius at the start, or else at a restart. From zero, it starts as a whole axis."""
    length = vec.norm(x / axes)
    length = jnp.where(length > NEARBY, length, 1 / FIRST)
    return jnp.where(starting, FIRST * length, NEARBY * length)


def next_radius(radius: Scalar, length: Scalar, ratio: Scalar) -> Scalar:
    """The radius after a step of this `length` has gained this `ratio` of its promise."""
    kept = jnp.where(ratio > GOOD, jnp.maximum(radius, GROW * length), radius)
    return jnp.where(ratio >= POOR, kept, SHRINK * jnp.minimum(radius, length))
