"""L-BFGS for noisy gradients: the running means, and the length of a step.

With m the running mean of gradients and x̄ that of the parameters, a step is

    −length · H(βm + (1 − β)g)  −  pull · (x − x̄)

The mix of m and g is Ma and Yarats' (2019) quasi-hyperbolic momentum. The constants come from
a search on small linear models and networks, on the data sets of `benchmarks/training.py`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from qnjax import _vectors as vec
from qnjax._methods.quasi_newton.matrices.limited import PairsState
from qnjax._vectors import Scalar, Vector, divide
from qnjax.optax._arguments import (
    MEMORY,
    check_range,
    check_rate,
    limited_model,
    rate_at,
    trainable,
    whole,
)
from qnjax.optax._conjugates import nearer
from qnjax.optax._parameters import Parameters
from qnjax.optax._preconditioner import Preconditioner, initial_matrix, rms
from qnjax.optax._states import counted, fitted, mappable

VERSION = 2
# Each running mean covers this fraction of the steps so far, up to the longest.
GRADIENT_SPAN, SQUARE_SPAN, POSITION_SPAN = 1 / 11, 1 / 8, 1 / 5
LONGEST_SPAN = 1000
# β over `momentum`. It leaves enough of the newest gradient to damp a stiff direction.
MEAN_SHARE = 0.8
WARM_UP = 50  # Steps over which the length rises to its full size, while the first pairs come in.
# The length is this fraction of the size of the parameters, times the cube root of the rate. Adam's
# best rate follows that size too, and the root widens the range of good rates.
RELATIVE_LENGTH = 0.18
# But at any rate it is at most this many Newton lengths, and half of them at the second constant.
# Longer steps saturate a classifier, which then seems flat and asks for longer steps still.
NEWTON_LENGTHS, HALF_RATE = 30, 0.15
SMALLEST_SIZE = 4  # In Newton lengths. Without it a start at zero would stay there.
# Noise alone gives p a root mean square below this. A longer p is cut back, or else the parameters
# and the steps can feed each other's growth.
LONGEST_DIRECTION = 0.2
FIRST_LENGTH = 0.1  # Before the first pair, at rate 1, as a fraction of the size of the parameters.
# x − x̄ shrinks as this power of the rate. Linear models gain by that, and networks lose by more.
PULL = 0.75
CLEAR = 0.75  # A relative change of ε to this power stands clear of round-off.
DECADES = 20  # Of lengths that are tried for a first pair that does.
PROBE_STEPS = 8  # A pair reaches over this many steps, and so sees past the kinks of a relu.
# A step reads each pair four times, which in a large network soon costs more than the gradient.
# The state keeps the rows that are not used, since their number is part of the file format.
LARGE_MEMORY, LARGE = 2, 20_000


class MinibatchState(NamedTuple):
    """Users save this, so its leaves, in order and by name, are a file format.

    Version 1 had the same leaves, with other meanings.
    """

    format: Array
    count: Array  # type: ignore[assignment]
    momentum: Vector  # m.
    anchor: Vector  # x̄.
    stiffness: Scalar  # See `Preconditioner`.
    pace: Scalar  # The last step's rate.
    curvature: PairsState  # Its diagonal holds v, the running mean of g², from which D is made.


def _blank(params: Parameters, memory_size: Any, like: Any = None) -> MinibatchState:
    none, zero = jnp.int32(0), jnp.zeros((), params.layout.dtype)
    x, curvature = trainable(params).x, None
    if params.layout.size:  # A mask may leave nothing.
        model = limited_model(memory_size, like)
        curvature = model.storage.save(model.start(vec.zeros_like(x), jnp.bool(False)))
    state = MinibatchState(none + VERSION, none, vec.zeros_like(x), x, zero, zero, curvature)  # type: ignore[arg-type]
    return vec.each(jnp.copy, state)  # So that every leaf can be donated.


def _migrated(state: MinibatchState, x: Vector) -> MinibatchState:
    """A state of version 1 keeps its count, and learns the rest anew."""
    old, pairs = state.format == 1, state.curvature
    return state._replace(
        format=jnp.full_like(state.format, VERSION),
        anchor=vec.select(old, x, state.anchor),
        stiffness=jnp.where(old, 0, state.stiffness),
        pace=jnp.where(old, 0, state.pace),
        curvature=pairs._replace(
            diagonal=vec.masked_by(~old, pairs.diagonal),
            first=jnp.where(old, pairs.updates, pairs.first),
            adaptive=jnp.zeros_like(pairs.adaptive),
        ),
    )


def _age(state: MinibatchState, every: Any) -> Scalar:
    """The steps that the means rest on: `count`, unless a migration has emptied them since."""
    pairs, dtype = state.curvature, state.pace.dtype
    since = (pairs.updates - pairs.first).astype(dtype) * jnp.asarray(every, dtype)
    count = state.count.astype(dtype)
    return jnp.where(pairs.first > 0, jnp.minimum(count, since), count)


def _length(x: Vector, p: Vector, stiffness: Scalar, rate: Scalar) -> Scalar:
    """The multiple of the direction p to step by."""
    newton = divide(1, stiffness)
    size = jnp.maximum(rms(x), SMALLEST_SIZE * newton)
    root = jnp.where(rate > 0, jnp.cbrt(jnp.where(rate > 0, rate, 1)), 0)
    relative = RELATIVE_LENGTH * root * size / jnp.maximum(rms(p) / LONGEST_DIRECTION, 1)
    longest = NEWTON_LENGTHS * newton * rate / (rate + HALF_RATE)
    first = FIRST_LENGTH * rate * jnp.where(size > 0, size, 1)
    return jnp.where(stiffness > 0, jnp.minimum(relative, longest), first)


def _pair(
    params: Parameters, p: Vector, length: Scalar, gradient: Callable[[list[Array]], Vector]
) -> tuple[Vector, Vector]:
    """A step s along −p that ends at the parameters, and the gradient where it starts."""
    # Over a shorter step than this, y is mostly round-off.
    shortest = divide(params.eps**CLEAR * rms(params.x), rms(p))
    before = params.moved(vec.scale(jnp.maximum(PROBE_STEPS * length, shortest), p))
    return vec.subtract(params.x, params.pack(before)), gradient(before)


def minibatch_lbfgs(
    learning_rate: optax.ScalarOrSchedule = 0.1,
    memory_size: int | None = None,
    *,
    pair_every: int = 20,
    damping: ArrayLike = 0.01,
    momentum: ArrayLike = 0.9,
) -> optax.GradientTransformationExtraArgs:
    """L-BFGS for minibatches. It needs no line search.

    Call `update(grad, state, params, value_fn=loss, **batch)`, where `loss(params, **batch)` gave
    `grad`. Every few steps it takes one more gradient of that same batch, at nearby parameters, so
    that a pair measures curvature and not the difference between two batches. A gradient that is
    not finite gives a zero update.

    Args:
        learning_rate: A number or a schedule. It has no unit. A schedule that falls to zero does
            best: as it falls, the parameters are drawn to their running mean.
        memory_size: How many pairs of vectors to keep. By default the state has room for ten, and
            a model of more than 20,000 parameters uses two, so that a step stays cheap.
        pair_every: Steps from one pair to the next.
        damping: This fraction of the mean curvature is added in every direction, since one batch
            may show none where the whole data set has some.
        momentum: From 0 up to 1: how much a step rests on earlier gradients, beside the newest.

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
    every = whole("pair_every", pair_every)
    memory = MEMORY if memory_size is None else whole("memory_size", memory_size)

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
        params, like = Parameters.of(params, flat=False), getattr(state, "curvature", None)
        state = fitted(state, lambda: _blank(params, memory, like))
        if not params.layout.size:
            return updates, counted(state)
        loss, g = params.loss(value_fn, extra_args), params.read(updates, "updates")
        x, dtype = params.x, params.layout.dtype
        state = _migrated(state, x)
        sane = jnp.isfinite(vec.dot(g, g))
        if grad is not None:
            sane &= vec.finite(params.read(grad, "grad"))
        g, age = vec.masked_by(sane, g), _age(state, every)

        def blend(mean: Vector, new: Vector, span: float) -> Vector:
            weight = jnp.where(sane, 1 / jnp.minimum(1 + span * age, LONGEST_SPAN), 0)
            return vec.add(vec.scale(1 - weight, mean), weight, new)

        v = blend(state.curvature.diagonal, vec.times(g, g), SQUARE_SPAN)
        large = memory_size is None and vec.size(x) > LARGE
        used = LARGE_MEMORY if large else len(state.curvature.ys)
        H = Preconditioner(state.curvature, initial_matrix(v), state.stiffness, used)
        rate = rate_at(learning_rate, state.count, params)
        ramp = jnp.minimum((age + 1) / WARM_UP, 1)

        def gradient(leaves: list[Array]) -> Vector:
            return params.pack(jax.grad(loss)(leaves), gradient=True)

        def measure() -> tuple[Vector, Vector]:
            # m is of earlier batches, so this one's curvature along s is a fair sample.
            p = H.apply(state.momentum)
            # Until a pair has shown the scale of x, each is ten times as long as the last.
            longer = jnp.where(H.stiffness > 0, 1, 10 ** (jnp.maximum(age - 1, 0) % DECADES))
            length = longer * ramp * _length(x, p, H.stiffness, rate)
            s, before = _pair(params, p, length, gradient)
            # Earlier links of a chain may have changed `updates`; a pair needs the true gradient.
            y = vec.subtract(g if grad is None else nearer(params, grad, before), before)
            lost = (H.stiffness == 0) & (rms(y) <= params.eps**CLEAR * rms(before))
            return s, vec.masked_by(~lost, y)

        m, beta = blend(state.momentum, g, GRADIENT_SPAN), MEAN_SHARE * jnp.asarray(momentum, dtype)
        p = H.apply(vec.add(vec.scale(beta, m), 1 - beta, g))
        length = ramp * _length(x, p, H.stiffness, rate)
        # In a stiff direction x follows the last few batches, however small the rate. Their mean
        # does better (Polyak and Juditsky, 1992), so x nears it as the rate falls.
        anchor = blend(state.anchor, x, POSITION_SPAN)
        pull = 1 - jnp.clip(divide(rate, state.pace, 1), 0, 1) ** PULL
        step = vec.add(vec.scale(-length, p), pull, vec.subtract(anchor, x))
        sane &= jnp.isfinite(length * rms(p))
        step = vec.masked_by(sane, step)

        # The ring is written last, after all that reads it. Otherwise XLA copies it every step.
        due = sane & (state.count > 0) & (((state.count - 1) % every == 0) | (state.stiffness == 0))
        H = H.learn_if(due, measure, jnp.asarray(damping, dtype))
        count, pace = optax.safe_increment(state.count), jnp.where(sane, rate, state.pace)
        pairs = H.pairs._replace(diagonal=v)
        state = MinibatchState(state.format, count, m, anchor, H.stiffness, pace, pairs)
        return params.updates(step, updates), state

    def init(params: Any) -> MinibatchState:
        return _blank(Parameters.of(params, flat=False), memory)

    return optax.GradientTransformationExtraArgs(mappable(init), update)
