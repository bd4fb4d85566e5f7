"""The state of an interior-point solve.

Each constraint c has a slack s, with c − s = 0. That of an equality is fixed at 0, and that of an
inequality has a lower bound. A vector is called joint if it has the variables and then the slacks.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax import _roundoff as roundoff
from qnjax import _vectors as vec
from qnjax._methods.constrained.interior.pairs import Secants
from qnjax._parts import divide, join, split, where
from qnjax._point import Point
from qnjax._vectors import Scalar, Vector, each
from qnjax._verdict.evidence import Evidence

# What is to be worked out at the point: its place inside the bounds, a step, the second-order
# correction of that, or whether the Hessian is positive definite.
CENTRE, PLAN, CORRECT, VERIFY = range(4)
# What the trial is, once it has been. The last two have none.
STARTING, PLACING, SEARCHING, VERIFYING, CHECKING, DONE = range(4, 10)

SIGNS = 1, -1  # How a move changes the gap to a lower bound, and to an upper one.
FILTER = 16  # The newest so many entries are kept.


class Sample(NamedTuple):
    """One evaluation."""

    point: Point
    c: Vector

    @property
    def is_finite(self) -> Array:
        return vec.finite((self.point[:3], self.c))


class Scales(NamedTuple):
    """All that the method knows of the units."""

    z: Vector  # Joint.
    f: Scalar  # What a move of one scale does to f, on average over the variables.
    sloped: Array  # Whether f had a slope to go by.
    longest: Scalar  # The largest scale that a variable has had.
    rounding: Vector  # What round-off may leave of each constraint at this point.


class Step(NamedTuple):
    """Newton's step for the barrier problem, and the search along it."""

    dz: Vector  # Joint.
    dy: Vector
    dc: Vector  # The change of the constraints, were they linear.
    bend: Vector  # The trial lies at α·dz + α²·bend.
    alpha: Scalar
    longest: Scalar  # The first α.
    dual: Scalar  # The length of the step of the bounds' multipliers.
    slope: Scalar  # Of the barrier function.
    decrement: Scalar  # dzᵀHdz.
    size: Scalar  # The largest move of a variable, in scales.
    shift: Scalar  # What was added to the Hessian.
    releases: Array  # It would turn the multiplier of some bound clearly negative.
    corrected: Array


class Progress(NamedTuple):
    """What the steps have achieved on one barrier problem."""

    ceiling: Scalar  # No step may break a constraint by more scales than this.
    violations: Array  # The filter.
    values: Array  # Of the barrier function, less that at the point.
    least: Scalar  # Of the decrements.
    idle: Scalar  # It grows with each step that makes none, and at 1 the steps are stuck.
    quick: Array  # That one shrank the decrement as only a regular minimum lets Newton's method.
    blocked: Array  # The last step was cut short by a value that is not finite.

    @classmethod
    def fresh(cls, ceiling: Scalar) -> "Progress":
        empty, zero = jnp.full(FILTER, jnp.inf, ceiling.dtype), jnp.zeros_like(ceiling)
        return cls(ceiling, empty, empty, zero + jnp.inf, zero, jnp.bool(True), jnp.bool(False))


class Iterate(NamedTuple):
    task: Array
    trial: Vector
    at: Sample
    fixed: Vector  # Joint: equal bounds, and the slacks of equalities.
    gaps: tuple[Vector, Vector]  # Joint, and infinite with no bound. They keep digits that x loses.
    duals: tuple[Vector, Vector]  # Their multipliers.
    y: Vector  # Those of the equalities.
    gradient: Vector  # Of the Lagrangian without the bounds.
    lengths: Vector  # Over these moves of the variables, its curvature is 1 or less.
    scales: Scales
    level: Scalar  # The barrier's weight μ, in scales of f.
    final: Array  # Each variable has been put on its bound or set free, and μ is round-off.
    touches: Array  # f may be evaluated on the bounds.
    rescale: Array  # The barrier problem is new, so the scales may change.
    shift: Scalar  # The last one that the Hessian has needed.
    rigidity: Scalar  # It takes the place of the scale of f in δ, if it is larger.
    restoring: Array  # Only the violation of the constraints counts.
    goal: Scalar  # The violation at which that ends.
    noise: Vector  # What each constraint has shown over a step too short for its curvature.
    step: Step
    progress: Progress
    evidence: Evidence
    start: tuple[Scalar, Scalar]  # f, and the largest scale.
    checked: Scalar  # f, or the violation, at the last check.
    restarts: Array
    pairs: Secants | None  # `None` with an exact Hessian.

    @property
    def x(self) -> Vector:
        return self.at.point.x

    @property
    def f(self) -> Scalar:
        return self.at.point.fun

    @property
    def movable(self) -> Scalar:
        """How many variables can move, or 1."""
        movable = each(lambda fixed: (~fixed).astype(self.f.dtype), self.of_x(self.fixed))
        return jnp.maximum(vec.total(movable), 1)

    @property
    def whole(self) -> Scalar:
        """What a move of all the variables by their scales does to f."""
        return self.movable * self.scales.f

    def rounding(self, eps: float) -> Scalar:
        """The round-off in f, with what it may trade for that in the constraints."""
        traded = vec.norm(vec.times(self.multipliers, self.scales.rounding))
        return roundoff.noise(self.weight * self.f, eps) + traded

    @property
    def mu(self) -> Scalar:
        return self.level * self.scales.f

    @property
    def weight(self) -> Scalar:
        """That of f in the Lagrangian."""
        return (~self.restoring).astype(self.f.dtype)

    def given(self, task: int | Array, **changes: Any) -> "Iterate":
        return self._replace(task=jnp.asarray(task, jnp.int32), **changes)

    def of_x(self, joint: Vector) -> Vector:
        return split(joint, self.x)[0]

    def of_c(self, joint: Vector) -> Vector:
        return split(joint, self.x)[1]

    @property
    def multipliers(self) -> Vector:
        return vec.add(self.y, 1, self.of_c(self.duals[0]))

    @property
    def stiffness(self) -> Vector:
        """The curvature of the barrier."""
        return self.duals[0] / self.gaps[0] + self.duals[1] / self.gaps[1]

    def holds(self, side: int, known: Vector = 0) -> Vector:
        """Whether each bound gives more curvature than the scales expect of f, or |W|u shows."""
        u = self.scales.z
        return self.duals[side] / (self.scales.f / u + known) > self.gaps[side] / u

    @property
    def held(self) -> Vector:
        return self.holds(0) | self.holds(1) | self.fixed

    @property
    def residual(self) -> Vector:
        """c − s."""
        return vec.subtract(self.at.c, self.of_c(where(self.fixed, 0, self.gaps[0])))

    @property
    def violations(self) -> Vector:
        def leaf(equality: Array, c: Array) -> Array:
            return jnp.where(equality, jnp.abs(c), jnp.maximum(-c, 0))

        return each(leaf, self.of_c(self.fixed), self.at.c)

    def excess(self, r: Vector) -> Vector:
        """Each residual beyond its round-off, in scales."""

        def leaf(r: Array, rounding: Array, noise: Array, scale: Array) -> Array:
            return jnp.maximum(jnp.abs(r) - rounding - noise, 0) / scale

        return each(leaf, r, self.scales.rounding, self.noise, self.of_c(self.scales.z))

    @property
    def violation(self) -> Scalar:
        """The θ of the filter."""
        return vec.total(self.excess(self.residual)) / vec.size(self.at.c)

    @property
    def is_feasible(self) -> Array:
        return vec.largest(self.excess(self.violations)) == 0

    @property
    def complementarity(self) -> Scalar:
        pairs = zip(self.gaps, self.duals, strict=True)
        return vec.total([where(gap < jnp.inf, gap, 0) * dual for gap, dual in pairs])

    @property
    def penalty(self) -> Vector:
        """The ρ of restoration, which minimizes ½Σρ(c − s)². Otherwise it is 0."""
        weight = vec.divide(self.restoring * self.scales.f, self.goal + self.margin**2)
        return each(lambda u: weight / u / u, self.of_c(self.scales.z))

    def next_y(self, step: Step) -> Vector:
        return vec.masked(self.of_c(self.fixed), vec.add(self.y, step.alpha, step.dy))

    def dual_steps(self, dz: Vector) -> list[Vector]:
        sides = zip(SIGNS, self.gaps, self.duals, strict=True)
        return [(self.mu - dual * sign * dz) / gap - dual for sign, gap, dual in sides]

    def dual_length(self, dz: Vector) -> Scalar:
        pairs = zip(self.dual_steps(dz), self.duals, strict=True)
        return self.fraction([divide(step, dual) for step, dual in pairs])

    def fraction(self, rates: list[Vector]) -> Scalar:
        """The longest step, up to 1, that takes at most the share τ of what changes so fast.

        At the end every step is whole.
        """
        fastest = vec.largest([where((rate < 0) & ~self.final, rate, 0) for rate in rates])
        return (1 - self.margin) / jnp.maximum(fastest, 1 - self.margin)

    @property
    def margin(self) -> Scalar:
        """1 − τ."""
        return jnp.clip(self.level, jnp.finfo(self.level.dtype).eps, 0.01)


def blank(at: Sample, pairs: Secants | None) -> Iterate:
    """A state of zeros, at the point of `at`."""
    zero, c, no, none = at.point.fun, at.c, jnp.bool(False), jnp.zeros((), jnp.int32)
    z, flags = join(at.point.jac, c), dict.fromkeys(Evidence._field_defaults, no)
    return Iterate(
        task=none,
        trial=at.point.x,
        at=at,
        fixed=z > 0,
        gaps=(z, z),
        duals=(z, z),
        y=c,
        gradient=at.point.jac,
        lengths=at.point.jac,
        scales=Scales(z, zero, no, zero, c),
        level=zero,
        final=no,
        touches=no,
        rescale=no,
        shift=zero,
        rigidity=zero,
        restoring=no,
        goal=zero,
        noise=c,
        step=Step(z, c, c, z, zero, zero, zero, zero, zero, zero, zero, no, no),
        progress=Progress.fresh(zero),
        evidence=Evidence(zero, zero, zero, zero, each(lambda a: a != 0, at.point.jac), **flags),
        start=(zero, zero),
        checked=zero,
        restarts=none,
        pairs=pairs,
    )
