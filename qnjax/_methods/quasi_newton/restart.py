"""What happens between descents: the first matrix, the start of a check, and what follows one."""

import jax.numpy as jnp
from jax import Array, lax

from qnjax import _roundoff as roundoff
from qnjax import _vectors as vec
from qnjax._domains.base import Position
from qnjax._methods.family import Setting
from qnjax._methods.quasi_newton import check, findings
from qnjax._methods.quasi_newton.descent import Course, Progress, has_vanished
from qnjax._methods.quasi_newton.matrices.base import Model
from qnjax._methods.quasi_newton.rule import Rule
from qnjax._methods.quasi_newton.scales import first_diagonal, guess_scales, updated_scales
from qnjax._methods.quasi_newton.state import (
    CHECKING_BOUNDS,
    DESCENDING,
    DIVERGED,
    OUTGROWN,
    PROBING,
    STARTING,
    Given,
    QuasiNewtonState,
)
from qnjax._packing import together
from qnjax._vectors import Scalar, Vector, divide, each, first_true
from qnjax._verdict import divergence
from qnjax._verdict.probe import LONGER, NOISE_SPREAD
from qnjax._verdict.sweep import Sweep


def is_finite(here: Position) -> Array:
    return vec.finite((here.point.fun, here.x, here.g))


def checking(setting: Setting, nfev: Array, state: QuasiNewtonState) -> QuasiNewtonState:
    """The state at the start of a check."""
    at = state.candidate(setting)
    diverged = (state.mode == DIVERGED) | divergence.ran_away(at.x, at.fun, state.scales)
    state = state._replace(scales=updated_scales(state.scales, at))
    here, at = state.position(setting), state.candidate(setting)
    begun = check.begin(here.domain, at, here.free, nfev)
    p = here.domain.tangent(here.x, check.first_probe(begun, at))
    mode: int | Array = PROBING
    if here.domain.bounded:
        inward = lax.stop_gradient(here.domain.inward(here, setting.eps))
        held = vec.largest(inward) > 0
        p, mode = vec.select(held, inward, p), first_true(PROBING, (held, CHECKING_BOUNDS))
    return state._replace(
        check=begun,
        p=p,
        checks=state.checks + 1,
        event=state.event._replace(done=diverged),
        mode=first_true(mode, (diverged, DIVERGED)),
    )


def _shortened(state: QuasiNewtonState, here: Position, diagonal: Vector, newton: Vector) -> Vector:
    """The scales, as a check has shortened them.

    None may be so long that it changes f by more than all of f, or real steps would pass for
    round-off. That says nothing if Newton's step would take away most of f. Nor may one be far
    longer than a variable that Newton's step leaves much as it is.
    """
    fun, known = state.point.fun, state.evidence.is_measured & ~state.event.done
    shorten = known & ((fun < 0) | (fun > 4 * state.evidence.decrement))
    reach = lax.stop_gradient(jnp.sqrt(jnp.abs(fun)))

    def scale(u: Array, h: Array, x: Array, step: Array) -> Array:
        u = jnp.where(shorten, jnp.minimum(u, reach * jnp.sqrt(h)), u)
        settled = known & (LONGER * jnp.abs(step) < jnp.abs(x))
        return jnp.where(settled, jnp.minimum(u, LONGER * jnp.abs(lax.stop_gradient(x))), u)

    sizes = here.domain.sizes(here.x)
    return each(scale, here.scales, diagonal, sizes, newton)


def _newton_guide(
    setting: Setting, state: QuasiNewtonState, here: Position, newton: Vector
) -> tuple[Vector, Array]:
    """Newton's step if it is known, and whether it has been lengthened.

    If f falls toward 0 as x moves outward, a trial that doubles x soon shows whether that ends.
    """
    sizes, fun, eps = here.domain.sizes(here.x), state.point.fun, setting.eps
    outward = vec.total(each(lambda x, p, u: x / u * (p / u), sizes, newton, here.scales)) > 0
    known = state.evidence.is_measured
    extrapolating = known & has_vanished(fun, state.course, eps) & outward
    size = lax.stop_gradient(roundoff.relative_size(newton, sizes, state.scales, eps))
    factor = jnp.where(extrapolating, divide(1, size), known.astype(fun.dtype))
    return vec.scale(factor, newton), extrapolating


# A descent begins with the next four steps, in this order.


def judged(setting: Setting, nfev: Array, state: QuasiNewtonState) -> QuasiNewtonState:
    """The state with the evidence of the last check, and with whether the solve is over."""
    evidence = findings.gather(setting, state, nfev)
    failed, final = ~is_finite(state.position(setting)), findings.is_final(setting, state, evidence)
    evidence, done = together((evidence, jnp.where(state.mode == STARTING, failed, final)))
    return state._replace(evidence=evidence, event=state.event._replace(done=done))


def measured(
    model: Model, rule: Rule, setting: Setting, state: QuasiNewtonState
) -> QuasiNewtonState:
    """The state with the matrix that a check has measured, and the best guide that it has for p."""
    here, at = state.position(setting), state.candidate(setting)
    matrix, newton = check.curvature(state.check, at, here.free), check.newton_step(state.check, at)
    matrix = matrix._replace(diagonal=here.domain.even(here.x, matrix.diagonal))
    adaptive = jnp.logical_not(state.evidence.kinked & rule._suits_kinks)
    remeasured = model.remeasured(state.curvature, matrix, adaptive)
    # A diagonal serves to go on with, but the result is better off with the matrix that it has.
    wanted = state.evidence.is_measured & (matrix.directions is not None or ~state.event.done)
    here = here._replace(scales=_shortened(state, here, matrix.diagonal, newton))
    newton, extrapolating = _newton_guide(setting, state, here, newton)
    return state._replace(
        p=vec.select((state.mode == PROBING) & state.check.found_lower, state.p, newton),
        curvature=vec.select(wanted, remeasured, state.curvature),
        scales=here.scales,
        extrapolating=extrapolating,
    )


def guessed(
    model: Model, rule: Rule, setting: Setting, state: QuasiNewtonState
) -> QuasiNewtonState:
    """The state with a guess for the scales and the matrix, where nothing better is known."""
    here, starting, outgrown = (
        state.position(setting),
        state.mode == STARTING,
        state.mode == OUTGROWN,
    )
    sizes, g = each(lambda a: jnp.where(jnp.isfinite(a), a, 0), (here.domain.sizes(here.x), here.g))
    guess = here.domain.scales(here.x, guess_scales(sizes, g, vec.zeros_like(g)))
    scales = vec.select(starting & ~state.given.scales | outgrown, guess, state.scales)
    sizes = each(lambda x, u: jnp.maximum(jnp.abs(x), u), sizes, scales)
    H0 = first_diagonal(model, sizes, g, model.first_step, level=starting)
    # Across a kink y is a jump and no curvature, and a matrix that rescales itself by it shrinks to
    # nothing (Asl and Overton, 2021). A kink is the likely cause where probes of every direction
    # have found neither the curvature nor a lower point.
    probed, swept = state.mode == PROBING, isinstance(state.check, Sweep) and not model.dense
    stuck = probed & ~state.check.found_lower & swept & rule._suits_kinks
    unmeasured = probed & ~state.evidence.is_measured & ~state.event.done
    guessing = unmeasured | outgrown | starting & ~state.given.matrix
    curvature = vec.select(guessing, model.start(H0, ~stuck, state.curvature), state.curvature)
    return state._replace(scales=scales, curvature=curvature)


def _radius(given: Given, starting: Array, fun: Scalar, eps: float) -> Scalar:
    """The radius for `Rule._begin`."""
    same_data = jnp.abs(fun - given.fun) <= roundoff.noise(given.fun, eps)
    resumed = starting & same_data & (given.radius > 0)
    return jnp.where(resumed, given.radius, vec.either(starting, -1, 0, fun))


def _course(state: QuasiNewtonState, predicted: Scalar) -> Course:
    fun, evidence = state.point.fun, state.evidence
    rounding = vec.root(evidence.round_off) * lax.stop_gradient(jnp.sqrt(jnp.abs(fun)))
    noise = jnp.where(evidence.is_measured, NOISE_SPREAD * evidence.noise + rounding, 0)
    return Course(jnp.where(state.mode == STARTING, fun, state.course.first), fun, predicted, noise)


def aimed(
    model: Model, rule: Rule, setting: Setting, nfev: Array, state: QuasiNewtonState
) -> QuasiNewtonState:
    """The state with the first trial of a descent, unless the solve is over."""
    starting, fun, here = state.mode == STARTING, state.point.fun, state.position(setting)
    radius = _radius(state.given, starting, fun, setting.eps)
    curvature, p, search = rule._begin(model, state.curvature, here, radius, state.p)
    search = rule._distrust(search, starting & ~state.given.matrix)
    return state._replace(
        p=p,
        search=search,
        curvature=curvature,
        mode=jnp.where(state.event.done, state.mode, DESCENDING),
        course=_course(state, -search.slope0),
        progress=Progress(nfev.astype(fun.dtype), fun, -search.slope0),
        blocked=jnp.bool(False),
    )
