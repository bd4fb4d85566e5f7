"""Hg as a plain transformation: a curvature model learns from whatever steps were really taken."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from qnjax import _roundoff as roundoff
from qnjax import _vectors as vec
from qnjax._branches import only_if
from qnjax._inputs import checks
from qnjax._methods.quasi_newton.matrices.base import Model, Step
from qnjax._methods.quasi_newton.scales import first_diagonal, guess_scales
from qnjax._vectors import Operator, Scalar, Vector
from qnjax.optax._arguments import MEMORY, limited_model, whole
from qnjax.optax._dense import Packing
from qnjax.optax._parameters import Parameters
from qnjax.optax._states import counted, fitted, mappable

VERSION = 2  # In version 1, a large dense matrix held nothing in its corner.
# The first trial of a restart moves x by this fraction: far above round-off in g, yet local.
RESTART_LENGTH = 0.01


class ScalingState(NamedTuple):
    """Users save this, so its leaves, in order and by name, are a file format."""

    format: Array
    count: Array  # type: ignore[assignment]
    x: Vector  # The last point with a finite gradient.
    jac: Vector
    gHg: Scalar  # There. It is 0 if the model is to start afresh.
    units: Vector
    curvature: Any


class Searched(NamedTuple):
    """Where the last line search ended, for the matrix to learn from."""

    g: Vector  # The gradient there, of the loss as it was then.
    length: Scalar  # The multiple of −Hg that led there, or 0 if the parameters are there now.


class Scaling(NamedTuple):
    # From the parameters and the curvature's state, which is `None` before there is one.
    model: Callable[[Parameters, Any], Model]
    dense: bool
    adaptive: bool  # If not, the first matrix is the identity.
    overshoots: bool = False  # Whether its steps tend to be too long.

    def parameters(self, params: Any) -> Parameters:
        return Parameters.of(params, self.dense)

    def init(self, params: Parameters, like: Any = None) -> ScalingState:
        version, count = jnp.int32(VERSION), jnp.int32(0)
        if not params.layout.size:  # A mask may leave nothing.
            return ScalingState(version, count, None, None, jnp.float32(0), None, None)
        if self.dense:
            cure = "Use qnjax.optax.lbfgs"
            checks.check_dense("This optimizer", params.layout, checks.MAX_BYTES, cure)
        model, x = self.model(params, like), params.x
        curvature = model.start(vec.each(jnp.ones_like, x), jnp.bool(self.adaptive))
        # No two leaves share a buffer, with each other or the parameters, so all can be donated.
        curvature = vec.each(jnp.copy, _saved(model, curvature))
        x, g, units = (vec.zeros_like(x) for _ in range(3))
        return ScalingState(version, count, x, g, jnp.zeros((), vec.dtype(x)), units, curvature)

    def checked(self, state: Any, params: Parameters) -> ScalingState:
        return fitted(state, lambda: self.init(params, getattr(state, "curvature", None)))

    def direction(
        self, state: ScalingState, params: Parameters, g: Vector, end: Searched | None = None
    ) -> tuple[Vector, ScalingState]:
        """Hg. If g is not finite that is zero, and only the count changes."""
        model, x = self.model(params, state.curvature), params.x
        sane, ending = vec.finite((x, g)), g if end is None else end.g
        x, g, ending = vec.select(sane, (x, g, ending), (state.x, state.jac, state.jac))
        begin = sane & (state.gHg == 0)
        scales, H0 = lax.cond(
            begin, lambda: self._first(model, x, g, state.units), lambda: (state.units,) * 2
        )

        learns, s = sane & (state.gHg > 0), vec.subtract(x, state.x)
        if isinstance(model, Packing):
            is_packed = state.format == VERSION
            curvature = model.readied(model.unpacked(state.curvature, is_packed), begin, H0)
            learns &= is_packed  # Hy is taken as the change of Hg, which only such a state holds.
        else:
            curvature = model.storage.load(state.curvature)
            fresh = model.start(H0, jnp.bool(self.adaptive), curvature)
            curvature = vec.select(begin, fresh, curvature)
        if end is not None:
            pushed = vec.scale(-end.length, state.jac)
            s = only_if(end.length > 0, lambda: model.solve(curvature, pushed), s)
        step = _last_step(state, x, s, ending, learns)
        step = step._replace(p=s) if isinstance(model, Packing) else step
        learnt, Hg = model.advance(curvature, step, ending, None)
        if end is not None:
            other = vec.anywhere(vec.each(jnp.not_equal, g, ending))
            Hg = only_if(other, lambda: model.solve(learnt, g), Hg)

        gHg = vec.dot(g, Hg)
        descends = (gHg > 0) & jnp.isfinite(gHg)
        # A gradient of zero says nothing against the matrix.
        kept = ~sane | (vec.dot(g, g) == 0)
        return vec.masked_by(sane & descends, Hg), ScalingState(
            format=jnp.full_like(state.format, VERSION),
            count=optax.safe_increment(state.count),
            x=x,
            jac=g,
            gHg=jnp.where(kept, state.gHg, jnp.where(descends, gHg, 0)),
            units=scales,
            curvature=_saved(model, learnt, Hg),
        )

    def restarted(self, state: ScalingState, params: Parameters) -> Vector:
        """What `direction` would have been, had it begun the matrix anew."""
        model = self.model(params, state.curvature)
        if preconditioner := getattr(model, "preconditioner", None):
            return preconditioner(state.jac)
        return vec.times(self._first(model, state.x, state.jac, state.units)[1], state.jac)

    def _first(self, model: Model, x: Vector, g: Vector, earlier: Vector) -> tuple[Vector, Vector]:
        """The scales, and the diagonal that a model starts from."""
        scales = guess_scales(x, g, earlier)
        if not self.adaptive:
            return scales, vec.each(jnp.ones_like, x)
        first = vec.largest(earlier) == 0
        length = vec.either(first, model.first_step, RESTART_LENGTH, vec.largest(scales))
        return scales, first_diagonal(model, scales, g, length, level=first)


def _saved(model: Model, curvature: Any, Hg: Vector | None = None) -> Any:
    if not isinstance(model, Packing):
        return model.storage.save(curvature)
    return model.packed(curvature if Hg is None else curvature._replace(Hg=Hg))


def _last_step(state: ScalingState, x: Vector, s: Vector, g: Vector, learns: Array) -> Step:
    eps = float(jnp.finfo(state.gHg.dtype).eps)
    valid = learns & roundoff.is_informative(roundoff.relative_size(s, x, state.units, eps), eps)
    s, y = vec.masked_by(valid, (s, vec.subtract(g, state.jac)))
    # Later transformations chose the step. If it was −αHg, this finds α; if they also turned it,
    # sBs comes out as a lower bound, which errs toward leaving the model's scale alone.
    linear = vec.dot(state.jac, s)
    alpha = vec.divide(-linear, state.gHg)
    unknown = jnp.zeros_like(alpha)  # Only Yuan's secant reads the change of f.
    return Step(
        s, y, valid, unknown, linear, unknown, vec.scale(-alpha, state.jac), -alpha * linear
    )


def _on_vectors(hess_inv0: Callable[[Any], Any], params: Parameters) -> Operator:
    def apply(v: Vector) -> Vector:
        return params.read(hess_inv0(params.layout.tree(params.unpack(v))), "hess_inv0(v)")

    return apply


def limited(memory_size: Any, scale_init_precond: Any, hess_inv0: Any, **choices: Any) -> Scaling:
    size = whole("memory_size", memory_size)
    adaptive = checks.choice("scale_init_precond", scale_init_precond, (False, True))
    if hess_inv0 is not None and not callable(hess_inv0):
        raise TypeError(
            "`hess_inv0` must be a function that applies the first inverse Hessian to a tree like "
            f"the parameters, not {type(hess_inv0).__name__}."
        )

    def model(params: Parameters, pairs: Any) -> Model:
        preconditioner = None if hess_inv0 is None else _on_vectors(hess_inv0, params)
        return limited_model(size, pairs, preconditioner=preconditioner, **choices)

    return Scaling(model, False, adaptive)


def dense(scale_init_precond: Any, **choices: Any) -> Scaling:
    adaptive = checks.choice("scale_init_precond", scale_init_precond, (False, True))
    overshoots = choices.get("self_scaling") == "broyden"
    return Scaling(
        lambda params, _: Packing(**choices).sized(params.layout.size), True, adaptive, overshoots
    )


def _transformation(scaling: Scaling) -> optax.GradientTransformation:
    def init(params: Any) -> ScalingState:
        return scaling.init(scaling.parameters(params))

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, ScalingState]:
        params = scaling.parameters(params)
        if not params.layout.size:
            return updates, counted(state)
        state = scaling.checked(state, params)
        Hg, state = scaling.direction(state, params, params.read(updates, "updates"))
        return params.updates(Hg, updates), state

    return optax.GradientTransformation(mappable(init), update)


def scale_by_lbfgs(
    memory_size: int = MEMORY,
    scale_init_precond: bool = True,
    *,
    hess_inv0: Callable[[Any], Any] | None = None,
) -> optax.GradientTransformation:
    """Multiplies the gradient by the L-BFGS inverse Hessian. Chain a negative scale after it.

    It learns from the changes of the parameters and of the gradient between calls, so successive
    gradients must be of one function. A pair without positive curvature is left out, and a gradient
    that is not finite gives a zero update.

    Args:
        memory_size: How many pairs of vectors to keep.
        scale_init_precond: Fit the initial matrix to the problem. If false, it is the identity.
        hess_inv0: A preconditioner, as for `qnjax.optax.lbfgs`.

    >>> import jax.numpy as jnp, optax, qnjax
    >>> optimizer = optax.chain(qnjax.optax.scale_by_lbfgs(), optax.scale(-1.0))
    >>> x = jnp.array([1.0, 2.0])
    >>> state = optimizer.init(x)
    >>> for _ in range(6):
    ...     updates, state = optimizer.update(2 * (x - 3), state, x)
    ...     x = optax.apply_updates(x, updates)
    >>> print(x.round(2))
    [3. 3.]
    """
    return _transformation(limited(memory_size, scale_init_precond, hess_inv0))


def scale_by_bfgs(scale_init_precond: bool = True) -> optax.GradientTransformation:
    """As `scale_by_lbfgs`, with the dense BFGS matrix: n² numbers for n parameters."""
    return _transformation(dense(scale_init_precond))
