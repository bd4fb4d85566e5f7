"""L-BFGS for noisy gradients, after Schraudolph, Yu and Günter (2007) and Byrd et al. (2016)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from qnjax import _vectors as vec
from qnjax._curvature.base import Step
from qnjax._curvature.limited import Limited, PairsState
from qnjax._inputs import checks
from qnjax._vectors import Scalar, Vector, divide, dot
from qnjax.optax._arguments import check_range, check_rate, rate_at, trainable
from qnjax.optax._parameters import Parameters, check_fit

VERSION = 1
FIRST_LENGTH = 0.1  # The first step at rate 1 moves the parameters by this fraction.
GROWTH = 2  # No step is longer than this many times the recent ones, whatever one pair says.


class MinibatchState(NamedTuple):
    """Users save this, so its leaves, in order and by name, are a file format."""

    format: Array
    count: Array  # type: ignore[assignment]
    momentum: Vector
    anchor: Vector  # Where the last pair was taken.
    stiffness: Scalar  # The running mean of ‖y‖/‖s‖, or 0 before the first pair.
    pace: Scalar  # That of the length of a step at rate 1.
    curvature: PairsState


def _running_mean(mean: Scalar, new: Scalar) -> Scalar:
    return jnp.where(mean > 0, 0.9 * mean + 0.1 * new, new)


def minibatch_lbfgs(
    learning_rate: optax.ScalarOrSchedule = 0.1,
    memory_size: int = 10,
    *,
    pair_every: int = 20,
    damping: ArrayLike = 0.01,
    momentum: ArrayLike = 0.9,
) -> optax.GradientTransformationExtraArgs:
    """L-BFGS for minibatches. It needs no line search.

    Call `update(grad, state, params, value_fn=loss, **batch)`, where `loss(params, **batch)` gave
    `grad`. Every few steps it takes one more gradient of that same batch, at earlier parameters, so
    that a pair measures curvature and not the difference between two batches. A gradient that is
    not finite gives a zero update.

    Args:
        learning_rate: A number or a schedule. It has no unit: 1 would be the full Newton step.
        memory_size: How many pairs of vectors to keep.
        pair_every: Steps from one pair to the next. A matrix that changes often adds noise.
        damping: This fraction of the mean curvature is added in every direction, since one batch
            may show none where the whole data set has some.
        momentum: The decay of the mean of gradients that the matrix multiplies.

    >>> import jax, jax.numpy as jnp, optax, qnjax
    >>> loss = lambda x, batch: jnp.mean((x - batch) ** 2)
    >>> optimizer, x = qnjax.optax.minibatch_lbfgs(), jnp.zeros(())
    >>> state, update = optimizer.init(x), jax.jit(optimizer.update, static_argnames="value_fn")
    >>> for batch in jnp.tile(jnp.array([[2.0, 3.9], [3.1, 3.0]]), (100, 1)):
    ...     updates, state = update(jax.grad(loss)(x, batch), state, x, value_fn=loss, batch=batch)
    ...     x = optax.apply_updates(x, updates)
    >>> print(f"{x:.1f}")
    3.0
    """
    check_rate(learning_rate)
    check_range("damping", damping)
    check_range("momentum", momentum, below=1)
    every = checks.count("pair_every", pair_every, 1)
    model = Limited(checks.count("memory_size", memory_size, 1))

    def blank(params: Parameters) -> MinibatchState:
        x = trainable(params).x
        curvature = model.storage.save(model.start(vec.each(jnp.ones_like, x), jnp.bool(True)))
        none, zero = jnp.int32(0), jnp.zeros((), vec.dtype(x))
        state = MinibatchState(none + VERSION, none, vec.zeros_like(x), x, zero, zero, curvature)
        return vec.each(jnp.copy, state)  # So that every leaf can be donated.

    def learn(state: MinibatchState, params: Parameters, g: Vector, loss: Any) -> MinibatchState:
        before = params.pack(jax.grad(loss)(params.unpack(state.anchor)), gradient=True)
        s, y = vec.subtract(params.x, state.anchor), vec.subtract(g, before)
        valid = vec.finite((s, y)) & (vec.norm(s) > params.eps**0.75 * vec.norm(params.x))
        s, y = vec.masked_by(valid, (s, y))
        seen = divide(vec.norm(y), vec.norm(s))
        mean = _running_mean(state.stiffness, seen)
        # Negative curvature is mirrored: far from a minimum, its size still limits the step.
        shift = jnp.asarray(damping, mean.dtype) * mean + 2 * jnp.maximum(
            -divide(dot(y, s), dot(s, s)), 0
        )
        y, zero = vec.add(y, shift, s), jnp.zeros_like(mean)
        pairs = model.update(state.curvature, Step(s, y, valid, zero, zero, zero, y, zero))
        return state._replace(
            anchor=params.x, stiffness=jnp.where(valid, mean, state.stiffness), curvature=pairs
        )

    def update(
        updates: Any,
        state: Any,
        params: Any = None,
        *,
        value_fn: Any = None,
        value: Any = None,
        grad: Any = None,
        **extra_args: Any,
    ) -> tuple[Any, MinibatchState]:
        params = Parameters.of(params, flat=False)
        loss, g = params.loss(value_fn, extra_args), params.read(updates, "updates")
        check_fit(state, lambda: blank(params))
        # Earlier links of a chain may have changed `updates`; a pair needs the true gradient.
        true = g if grad is None else params.read(grad, "grad", gradient=True)
        sane = vec.finite((g, true))
        due = sane & (state.count > 0) & ((state.count - 1) % every == 0)
        state = lax.cond(due, lambda: learn(state, params, true, loss), lambda: state)

        decay = jnp.asarray(momentum, params.layout.dtype)
        mean = vec.add(vec.scale(decay, state.momentum), 1 - decay, g)
        mean = vec.select(sane, mean, state.momentum)
        Hg, size = state.curvature.apply(mean), vec.norm(params.x)
        first = FIRST_LENGTH * jnp.where(size > 0, size, 1)
        limit = jnp.where(state.pace > 0, GROWTH * state.pace, first)
        length = jnp.where(state.curvature.updates > 0, jnp.minimum(vec.norm(Hg), limit), limit)
        rate = rate_at(learning_rate, state.count, params) * divide(length, vec.norm(Hg))
        moves = sane & vec.finite(Hg) & (vec.norm(Hg) > 0)
        step = vec.masked_by(moves, vec.scale(-rate, Hg))
        pace = jnp.where(moves, _running_mean(state.pace, length), state.pace)
        state = state._replace(count=optax.safe_increment(state.count), momentum=mean, pace=pace)
        return params.updates(step, updates), state

    return optax.GradientTransformationExtraArgs(lambda p: blank(Parameters.of(p, False)), update)
