"""Newton's step for the barrier problem, with the slacks and the bounds' multipliers eliminated.

With Σ the curvature of the barrier and q the gradient of its Lagrangian, the step solves

    (W + Σₓ + shift) dx − Jᵀdy = −qₓ,     J dx + (1/Σₛ + δ) dy = −(c − s) − qₛ/Σₛ.

The small δ makes an equality a stiff penalty around the present multiplier. So constraints may be
redundant, and a factor that fails is the test of inertia.
"""

import operator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qnjax import _vectors as vec
from qnjax._linear import kkt, probes
from qnjax._linear.kkt import Form, Linear
from qnjax._methods.constrained.interior.state import CORRECT, PLAN, VERIFY, Iterate, Step
from qnjax._parts import divide, join, lifted, maximum, minimum, where
from qnjax._vectors import Scalar, Vector, dot, each

SOFT = 0.7  # δ is ε to this power, in the scales.
STIFFEST = 1e8  # The most by which it is then divided.
LEFT = 0.03  # The share of the violation that δ may leave.
# The first shift, and the factors from one step's to the next and from one try to the next.
FIRST_SHIFT, SHIFT_DOWN, SHIFT_UP = 1e-4, 3, 8
LONGEST = -1 / 3  # A step of more than ε to this power, in scales, shows a singular Hessian.
SOLVED = 1e-6  # The squared relative error of a step.
# A linear term ends a bound's push at this many scales. Else x would run away wherever f is flat.
REACH = 2


class Linearized(NamedTuple):
    """The problem at a point."""

    form: Form
    J: Linear
    W: Linear
    gradient: Vector  # Joint, of the Lagrangian without the bounds.


class Solved(NamedTuple):
    dz: Vector
    dy: Vector
    shift: Scalar
    found: Array
    regular: Array  # For `VERIFY`: whether the Hessian is clearly positive definite.


def _softness(state: Iterate, eps: float) -> Vector:
    """δ."""
    stiffness = jnp.maximum(state.scales.f, state.rigidity)
    soft = each(lambda u: eps**SOFT * u / stiffness * u, state.of_c(state.scales.z))
    return vec.select(state.restoring, each(lambda rho: vec.divide(1, rho), state.penalty), soft)


def stiffened(state: Iterate, dy: Vector, eps: float) -> Scalar:
    """The rigidity for the next step. It rises if δ has let this one leave much of the violation.

    Along a chain of constraints, the curvature that resists them is far above what f's scale says.
    """
    left = vec.total(state.excess(vec.times(_softness(state, eps), dy))) / vec.size(dy)
    soft = (left > LEFT * state.violation) & ~state.restoring
    raised = jnp.maximum(state.scales.f, state.rigidity) / LEFT
    return jnp.where(soft, jnp.minimum(raised, state.scales.f * STIFFEST), state.rigidity)


def barrier_gradient(state: Iterate) -> Vector:
    lower, upper = (maximum(1 / gap - 1 / REACH / state.scales.z, 0) for gap in state.gaps)
    return state.mu * (upper - lower)


def barrier_change(state: Iterate, gaps: tuple[Vector, Vector]) -> Scalar:
    reach = REACH * state.scales.z
    old, new = ([minimum(gap / reach, 1) for gap in both] for both in (state.gaps, gaps))
    terms = [b - a - lifted(jnp.log)(b / a) for a, b in zip(old, new, strict=True)]
    return state.mu * vec.total(terms)


def solve(state: Iterate, at: Linearized, defect: Vector, eps: float) -> Solved:
    """The solution that the state's task calls for. A correction undoes the `defect` of c."""
    task, (form, J, W, gradient), x = state.task, at, state.x
    unit = where(state.fixed, 0, state.scales.z * lax.rsqrt(state.scales.f))
    S, delta, stiffness = state.of_x(unit), _softness(state, eps), state.stiffness
    give = state.of_c(divide(1, where(state.fixed, 0, stiffness)))
    R = each(lambda give, delta: lax.rsqrt(give + delta), give, delta)
    q = (task == PLAN) * (gradient + barrier_gradient(state))
    r = vec.add(state.residual, state.restoring, vec.times(delta, state.multipliers))
    r = vec.select(task == CORRECT, defect, vec.masked_by(task == PLAN, r))
    a = vec.select(task == VERIFY, probes.noise(x), vec.times(S, state.of_x(-q)))
    b = each(lambda R, r, give, q: -R * (r + give * q), R, r, give, state.of_c(q))

    barrier = state.of_x(where(state.fixed, 1, unit * stiffness * unit))
    # The violation alone is flat in many directions, along which x is to stay.
    floor = vec.either(state.restoring, eps**0.5, eps, state.f)
    factored = form.factoring(J, W, S, R)
    tolerance = vec.either(task == VERIFY, eps, SOLVED, state.f)

    def attempt(carry: tuple) -> tuple:
        shift, diagonal = carry[1], each(lambda d: d + carry[1] + floor, barrier)

        def H(v: Vector) -> Vector:
            return each(lambda s, w, d, v: s * w + d * v, S, W.push(vec.times(S, v)), diagonal, v)

        M, definite = factored(diagonal)
        end = kkt.solve(H, J, (S, R), M, (a, b), tolerance, definite)
        long = vec.largest(end.z[0]) > eps**LONGEST * jnp.sqrt(state.scales.f)
        again = (task == PLAN) & (~end.curved | long & (shift < 1)) & (shift < 1 / eps**2)
        first = jnp.where(state.shift > 0, jnp.maximum(state.shift / SHIFT_DOWN, eps), FIRST_SHIFT)
        return again, jnp.where(again, jnp.where(shift > 0, SHIFT_UP * shift, first), shift), end

    no, wanted = jnp.bool(False), (task == PLAN) | (task == CORRECT) | (task == VERIFY)
    if state.pairs is not None:  # Only a check can show a minimum.
        wanted &= task != VERIFY
    start = (
        wanted,
        (task == CORRECT) * state.step.shift,
        kkt.Solution(vec.zeros_like((a, b)), no, no),
    )
    _, shift, ((v, w), curved, exact) = lax.while_loop(lambda carry: carry[0], attempt, start)
    dy = each(lambda R, w: -R * w, R, w)
    ds = each(lambda give, q, dy: -give * (q + dy), give, state.of_c(q), dy)
    # Inverse iteration on a pattern has brought out any direction that is nearly flat.
    regular = curved & exact & (dot(a, v) > eps**0.5 * dot(v, v))
    dz, dy = vec.masked_by(curved, (join(vec.times(S, v), ds), dy))
    return Solved(dz, dy, shift, curved, regular)


def planned(state: Iterate, at: Linearized, found: Solved, eps: float) -> Step:
    dz, dy, dx, r = found.dz, found.dy, state.of_x(found.dz), state.residual
    dc, barrier = at.J.push(dx), dot(barrier_gradient(state), dz)
    slope = state.weight * dot(state.at.point.jac, dx) + barrier
    slope += dot(vec.times(state.penalty, r), vec.subtract(dc, state.of_c(dz)))
    decrement = jnp.abs(dot(at.gradient, dz) + barrier) + jnp.abs(dot(dy, r))
    # Secant pairs send some variable far past its bound at most steps. As in L-BFGS-B, the path
    # then bends along the bounds, and only the slacks limit its length.
    limits = dz if state.pairs is None else join(vec.zeros_like(dx), state.of_c(dz))
    alpha = state.fraction([limits / state.gaps[0], -limits / state.gaps[1]])
    least = -(eps**0.5) * state.scales.f / state.scales.z
    duals = map(operator.add, state.duals, state.dual_steps(dz))
    return Step(
        dz=dz,
        dy=dy,
        dc=dc,
        bend=vec.zeros_like(dz),
        alpha=alpha,
        longest=alpha,
        dual=state.dual_length(dz),
        slope=slope,
        decrement=jnp.where(state.restoring, -slope, decrement),
        size=vec.largest(dz / state.scales.z),
        shift=found.shift,
        releases=vec.anywhere([dual < least for dual in duals]),
        corrected=jnp.bool(False),
    )
