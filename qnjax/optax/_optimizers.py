"""Whole optimizers for full batches: a direction from `_scaling`, and a length for it."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from qnjax import _vectors as vec
from qnjax._api.methods import broyden_member
from qnjax._methods.quasi_newton.matrices.broyden import BroydenStep
from qnjax._methods.quasi_newton.matrices.secant import Secant
from qnjax._methods.quasi_newton.searches.base import LineSearch
from qnjax._methods.quasi_newton.searches.zoom import Zoom
from qnjax._vectors import Scalar, Vector
from qnjax.optax import _scaling
from qnjax.optax._arguments import MEMORY, check_positive, check_rate, rate_at, trainable
from qnjax.optax._conjugates import oriented
from qnjax.optax._parameters import Parameters
from qnjax.optax._scaling import Scaling, ScalingState, Searched
from qnjax.optax._search import Searcher, Start, differs
from qnjax.optax._states import counted, expose, mappable, typed

Search: TypeAlias = LineSearch | optax.GradientTransformation | None
_ZOOM = Zoom()
# A short run converges superlinearly, by unit steps. In a long one the self-scaled matrix stays
# about twice too large, and half of those are refused. Then a search aims for the last one's gain.
UNIT_STEPS = 100


class SearchState(NamedTuple):
    """What the last search found, under the names that `optax.tree.get` is asked for."""

    learning_rate: Scalar
    value: Scalar  # Infinity tells `optax.value_and_grad_from_state` to evaluate afresh.
    grad: Any
    num_linesearch_steps: Array

    @property
    def stalled(self) -> Array:
        """Whether it found no lower point, from a value and gradient that were fresh."""
        return (self.learning_rate == 0) & jnp.isfinite(self.value)


expose(SearchState, "stalled")


class OptimizerState(NamedTuple):
    """Users save this, so its leaves, in order and by name, are a file format."""

    scaling: ScalingState
    search: Any  # A `SearchState`, or the state of an optax line search.


def _check(state: Any) -> None:
    if not isinstance(state, OptimizerState):
        raise TypeError(f"`state` must come from this optimizer, not be a {type(state).__name__}.")


def _value_dtype(state: OptimizerState, value: Scalar) -> Any:
    """That of the stored value, unless `optax.tree.set` has put a Python number in its place."""
    stored = jax.typeof(state.search.value)
    return value.dtype if stored.weak_type else stored.dtype


def _rate(learning_rate: Any, count: Array, params: Parameters) -> Scalar:
    return rate_at(1.0 if learning_rate is None else learning_rate, count, params)


def _was_altered(state: ScalingState, params: Parameters, alpha: Scalar) -> Array:
    """Whether the parameters have moved otherwise than the last update said.

    The state does not hold that step, but it does hold its product with the gradient.
    """
    x, eps = params.x, params.eps
    s, expected = vec.subtract(x, state.x), alpha * state.gHg
    rounding = eps * (vec.extent(vec.times(state.jac, x)) + vec.extent(vec.times(state.jac, s)))
    error = jnp.abs(vec.dot(state.jac, s) + expected)
    return (state.gHg > 0) & (error > rounding + eps**0.25 * expected)


def _last_gain(state: ScalingState, params: Parameters, g: Vector) -> Scalar:
    """By the trapezoid rule, since the state does not hold the earlier value."""
    return vec.dot(vec.add(state.jac, 1, g), vec.subtract(state.x, params.x)) / 2


def _searched(ascent: Vector, g: Vector, stored: Vector, wanted: Array, length: Scalar) -> Searched:
    """The end of the last search, if that is `wanted` and can be had.

    Its gradient has not been through the earlier transformations. Only a mask can be applied here.
    """
    same = vec.each(jnp.equal, ascent, g)
    wanted &= ~vec.anywhere(vec.each(lambda same, a: ~same & (a != 0), same, ascent))
    return Searched(
        vec.select(wanted, vec.masked(same, stored), ascent), vec.masked(wanted, length)
    )


def _with_own_search(
    scaling: Scaling, learning_rate: Any, rule: LineSearch, value_dtype: Any, max_step: Any
) -> optax.GradientTransformationExtraArgs:
    def init(params: Any) -> OptimizerState:
        params = trainable(scaling.parameters(params))
        layout = params.layout
        dtype = jnp.finfo(jnp.result_type(*layout.dtypes or [layout.dtype])).dtype
        value = jnp.full((), jnp.inf, dtype if value_dtype is None else value_dtype)
        grad = layout.tree([jnp.zeros_like(a, a.dtype) for a in params.leaves])
        searched = SearchState(jnp.ones((), layout.dtype), value, grad, jnp.int32(0))
        return OptimizerState(scaling.init(params), searched)

    def update(
        updates: Any,
        state: Any,
        params: Any = None,
        *,
        value: Any = None,
        grad: Any = None,
        value_fn: Any = None,
        **extra_args: Any,
    ) -> tuple[Any, OptimizerState]:
        if value is None or grad is None or value_fn is None:
            raise TypeError(
                "The line search needs the loss: call update(grad, state, params, value=value, "
                "grad=grad, value_fn=loss). To do without a search, pass linesearch=None."
            )
        params, value = scaling.parameters(params), jnp.asarray(value)
        if value.shape != () or not jnp.issubdtype(value.dtype, jnp.floating):
            raise TypeError(
                f"`value` must be a floating-point scalar, not {value.dtype}{list(value.shape)}."
            )
        _check(state)
        if not params.layout.size:
            return updates, state._replace(scaling=counted(state.scaling))
        loss, last = params.loss(value_fn, extra_args), state.search
        before, dtype = scaling.checked(state.scaling, params), _value_dtype(state, value)
        ascent, g = oriented(params, updates, grad, loss, last.grad)

        # The state's value and gradient are those of the last call's loss, where its step ended.
        # Since then a later transformation may have changed the step, or the caller the loss.
        stored = params.read(last.grad, "state", gradient=True)
        remembered = value.astype(dtype) == last.value
        remembered &= ~vec.anywhere(vec.each(jnp.not_equal, g, stored))
        altered = _was_altered(before, params, last.learning_rate)
        outdated = (before.count > 0) & differs(g, stored, params.eps)

        # Then the matrix learns from the search itself, whose two ends do belong together.
        # The state's gHg includes the rate, which `optax.inject_hyperparams` may have changed.
        rate = _rate(learning_rate, before.count, params)
        last_rate = _rate(learning_rate, jnp.maximum(before.count - 1, 0), params)
        length = vec.masked(altered, last.learning_rate * last_rate)
        end = _searched(ascent, g, stored, altered | outdated, length)
        before = before._replace(gHg=vec.divide(before.gHg, last_rate, before.gHg))
        Hg, scaled = scaling.direction(before, params, ascent, end)

        usable = vec.finite((g, ascent)) & ~(remembered & altered)
        gain = jnp.zeros_like(rate)
        if scaling.overshoots and rule.ensures_curvature:
            wanted = (before.count >= UNIT_STEPS) & ~altered & ~outdated
            gain = vec.masked(wanted, _last_gain(before, params, ascent))
        start = Start(params, jnp.where(usable, value, jnp.inf), g, scaled.units, remembered, gain)
        step, found, fell_back = Searcher(rule, loss, max_step).step(
            start, vec.scale(-rate, Hg), lambda: vec.scale(-rate, scaling.restarted(scaled, params))
        )
        gHg = jnp.where(fell_back, 0, jnp.where(rate == 0, 1, rate) * scaled.gHg)

        # While the state's gradient keeps turning out wrong, the caller is to compute each one.
        distrusted = found.stale | outdated & ~jnp.isfinite(last.value) & (found.alpha > 0)
        finite = vec.finite((found.fun, found.jac))
        searched = SearchState(
            found.alpha,
            jnp.where(finite & ~distrusted, found.fun, jnp.inf).astype(dtype),
            params.layout.tree(params.unpack(vec.masked_by(finite, found.jac), gradient=True)),
            found.trials,
        )
        return params.updates(step, updates), OptimizerState(scaled._replace(gHg=gHg), searched)

    return optax.GradientTransformationExtraArgs(mappable(init), update)


def _with_optax_search(
    scaling: Scaling, learning_rate: Any, given: optax.GradientTransformation | None, max_step: Any
) -> optax.GradientTransformationExtraArgs:
    linesearch = optax.with_extra_args_support(given or optax.identity())

    def init(params: Any) -> OptimizerState:
        params = trainable(scaling.parameters(params))
        if not params.layout.size:  # optax's searches cannot start on nothing.
            return OptimizerState(scaling.init(params), optax.EmptyState())
        searched = linesearch.init(params.layout.tree(params.leaves))
        # A weak type that the first update replaces would cost a second compilation.
        searched = vec.each(lambda a: jnp.asarray(a, jnp.result_type(a)), searched)
        return OptimizerState(scaling.init(params), searched)

    def update(
        updates: Any, state: Any, params: Any = None, **extra_args: Any
    ) -> tuple[Any, OptimizerState]:
        params = scaling.parameters(params)
        layout = params.layout
        _check(state)
        if not layout.size:
            return updates, state._replace(scaling=counted(state.scaling))
        ascent = params.read(updates, "updates")
        if given is not None and "value_fn" in extra_args:
            # optax takes only arrays, so it sees only the trained leaves.
            named = {name: extra_args.pop(name) for name in ("value", "grad") if name in extra_args}
            loss = params.loss(extra_args.pop("value_fn"), extra_args)
            if "grad" in named:
                stored = getattr(state.search, "grad", None)
                ascent, g = oriented(params, updates, named["grad"], loss, stored)
                named["grad"] = layout.tree(params.unpack(g, gradient=True))
            extra_args = named | {"value_fn": lambda tree: loss(layout.leaves(tree, "params"))}
        before = scaling.checked(state.scaling, params)
        Hg, scaled = scaling.direction(before, params, ascent)
        p = vec.scale(-_rate(learning_rate, before.count, params), Hg)
        if max_step is not None:
            p = vec.scale(
                jnp.minimum(1, vec.divide(jnp.asarray(max_step, layout.dtype), vec.largest(p))), p
            )
        step, searched = linesearch.update(
            layout.tree(params.unpack(p)), state.search, layout.tree(params.leaves), **extra_args
        )
        step = params.read(step, "linesearch")
        sane = vec.finite((step, ascent, extra_args.get("value", 0.0)))
        like = jax.eval_shape(linesearch.init, layout.tree(params.leaves))
        old = vec.each(typed, state.search, like)
        searched = vec.each(lambda a, b: jnp.where(sane, jnp.asarray(a, b.dtype), b), searched, old)
        return params.updates(vec.masked_by(sane, step), updates), OptimizerState(scaled, searched)

    return optax.GradientTransformationExtraArgs(mappable(init), update)


def _secant(linesearch: Search) -> Secant:
    backtracks = isinstance(linesearch, LineSearch) and not linesearch.ensures_curvature
    return "damped" if backtracks else "standard"


def _optimizer(
    scaling: Scaling, learning_rate: Any, linesearch: Search, value_dtype: Any, max_step: Any
) -> optax.GradientTransformationExtraArgs:
    if learning_rate is not None:
        check_rate(learning_rate)
    if value_dtype is not None and not jnp.issubdtype(value_dtype, jnp.floating):
        raise TypeError(f"`value_dtype` must be a floating-point dtype, not {value_dtype!r}.")
    if max_step is not None:
        check_positive("max_step", max_step)
    if isinstance(linesearch, LineSearch):
        return _with_own_search(scaling, learning_rate, linesearch, value_dtype, max_step)
    if linesearch is not None and not isinstance(linesearch, optax.GradientTransformation):
        raise TypeError(
            "`linesearch` must be an object such as qnjax.Zoom(), an optax line search, or None; "
            f"got {linesearch!r}."
        )
    if value_dtype is not None:
        raise ValueError("`value_dtype` applies only to qnjax's own line searches. Leave it out.")
    if max_step is not None and linesearch is not None:
        raise ValueError(
            "`max_step` cannot hold back the trials of an optax line search. Use one of qnjax's, "
            "such as the default, or linesearch=None."
        )
    return _with_optax_search(scaling, learning_rate, linesearch, max_step)


def lbfgs(
    learning_rate: optax.ScalarOrSchedule | None = None,
    memory_size: int = MEMORY,
    scale_init_precond: bool = True,
    linesearch: Search = _ZOOM,
    *,
    hess_inv0: Callable[[Any], Any] | None = None,
    max_step: ArrayLike | None = None,
    value_dtype: DTypeLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """L-BFGS for full batches, in place of `optax.lbfgs`.

    Call `update(grad, state, params, value=value, grad=grad, value_fn=loss)`. Further keyword
    arguments go to `value_fn`. If qnjax's search finds no lower point, or the loss is not finite,
    the update is zero. `optax.tree.get(state, "stalled")` tells the first case. The data and the
    loss may change between calls: that costs at most one step, and the matrix is kept.

    Args:
        learning_rate: A number or a schedule that multiplies the direction before the search.
        memory_size: How many pairs of vectors to keep.
        scale_init_precond: Fit the initial matrix to the problem. If false, it is the identity.
        linesearch: One of qnjax's line searches, one of optax's, or `None` for none.
        hess_inv0: A preconditioner: a function that applies a symmetric, positive definite
            approximation of the inverse Hessian to a tree like the parameters. With
            `scale_init_precond` it need only be right up to a factor.
        max_step: No trial and no update moves any parameter further than this.
        value_dtype: The dtype of the loss, which `optax.value_and_grad_from_state` needs the state
            to know. By default it is that of the parameters.

    >>> import jax.numpy as jnp, optax, qnjax
    >>> loss = lambda x: jnp.sum((x - 3) ** 2)
    >>> optimizer, x = qnjax.optax.lbfgs(), jnp.zeros(2)
    >>> state = optimizer.init(x)
    >>> for _ in range(2):
    ...     value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
    ...     updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=loss)
    ...     x = optax.apply_updates(x, updates)
    >>> print(x)
    [3. 3.]
    """
    scaling = _scaling.limited(
        memory_size, scale_init_precond, hess_inv0, secant=_secant(linesearch)
    )
    return _optimizer(scaling, learning_rate, linesearch, value_dtype, max_step)


def bfgs(
    learning_rate: optax.ScalarOrSchedule | None = None,
    memory_size: int = MEMORY,
    scale_init_precond: bool = True,
    linesearch: Search = _ZOOM,
    *,
    max_step: ArrayLike | None = None,
    value_dtype: DTypeLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """As `lbfgs`, with the dense BFGS matrix: n² numbers for n parameters.

    The matrix keeps every pair, so `memory_size` has no effect. It is there so that any call of
    `optax.lbfgs` is also a call of this.
    """
    scaling = _scaling.dense(scale_init_precond, secant=_secant(linesearch))
    return _optimizer(scaling, learning_rate, linesearch, value_dtype, max_step)


def broyden(
    learning_rate: optax.ScalarOrSchedule | None = None,
    scale_init_precond: bool = True,
    linesearch: Search = _ZOOM,
    *,
    phi: ArrayLike | Callable[[BroydenStep], ArrayLike] | None = None,
    self_scaling: bool = False,
    max_step: ArrayLike | None = None,
    value_dtype: DTypeLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """As `lbfgs`, with a dense matrix of the Broyden class: n² numbers for n parameters.

    With `self_scaling=True` this is the method for physics-informed networks. Train in float64.
    After 100 steps, its search begins at the length that would gain as much as the last step did.

    Args:
        learning_rate: As for `lbfgs`.
        scale_init_precond: As for `lbfgs`.
        linesearch: As for `lbfgs`.
        phi: As for `qnjax.broyden`: 0 is BFGS, 1 is DFP, and the default is 0.5.
        self_scaling: Choose φ and the scale of the matrix at each step (Al-Baali).
        max_step: As for `lbfgs`.
        value_dtype: As for `lbfgs`.
    """
    member = broyden_member(phi, self_scaling)
    scaling = _scaling.dense(scale_init_precond, secant=_secant(linesearch), **member)
    return _optimizer(scaling, learning_rate, linesearch, value_dtype, max_step)
