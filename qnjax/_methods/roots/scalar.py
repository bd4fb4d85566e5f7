"""One unknown: Newton's method, kept inside a bracket once the sign has changed.

There a step must be whole, stay inside and be shorter than the last. Otherwise Newton's method
begins again from the middle, so the bracket closes for any function. If the steps stall before the
sign has changed, a scan looks for that: at the bounds, and then ever further out on both sides. A
bracket that closes on a pole or a jump sends the method back to the scan.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax import _vectors as vec
from qnjax._branches import only_if
from qnjax._methods.family import Event, Setting
from qnjax._methods.roots import attempts, base, criteria
from qnjax._methods.roots.base import RootFamily
from qnjax._methods.roots.dense import Newton
from qnjax._methods.roots.newton import begun
from qnjax._methods.roots.objective import Evaluation
from qnjax._methods.roots.state import BEGIN, STEP
from qnjax._methods.roots.state import State as NewtonState
from qnjax._packing import Packed
from qnjax._point import Point
from qnjax._vectors import Scalar
from qnjax._verdict.evidence import Evidence

RINGS = 10  # The scan has this many distances on each side of x's size: from 2⁻⁴⁷ to 2⁴⁷ of it.
FALSE_BRACKETS = 4  # Each takes some sixty evaluations to close.
MOST_HOLES = 16  # The most trials inside a bracket at which f may be NaN.
NARROW = 64  # Over this many of the least widths of a bracket, a continuous function is straight.


class Sample(NamedTuple):
    x: Scalar
    f: Scalar


class Bracket(NamedTuple):
    ends: tuple[Sample, Sample]
    exists: Array
    bisections: Array
    holes: Array
    rise: Scalar  # Of f from end to end, when it was last wider than `NARROW`.
    least: Scalar  # The width at which it is closed.

    @property
    def is_closed(self) -> Array:
        return self.exists & (jnp.abs(self.ends[0].x - self.ends[1].x) <= self.least)

    def holds(self, x: Scalar) -> Array:
        a, b = self.ends
        return self.exists & (jnp.sign(x - a.x) * jnp.sign(x - b.x) < 0)

    def narrowed(self, new: Sample) -> "Bracket":
        (a, b), inside, hole = self.ends, self.holds(new.x), jnp.isnan(new.f)
        ends = vec.select(inside & ~hole, (new, vec.select(_differ(new, a), a, b)), self.ends)
        return self._replace(ends=ends, holes=self.holes + (inside & hole))

    def middle(self) -> Scalar:
        """After a few bisections, every other one halves the range of the exponents."""
        a, b = (end.x for end in self.ends)
        # A trial that was NaN is not made again: the share moves on by the golden ratio.
        share = (0.5 + self.holes.astype(a.dtype) * (5**0.5 - 1) / 2) % 1
        low = jnp.where(jnp.sign(a) == jnp.sign(b), jnp.minimum(abs(a), abs(b)), self.least)
        geometric = jnp.sign(a + b) * jnp.sqrt(low) * jnp.sqrt(jnp.maximum(abs(a), abs(b)))
        due = (self.bisections >= 3) & (self.bisections % 2 == 1) & (self.holes == 0)
        return jnp.where(due & self.holds(geometric), geometric, (1 - share) * a + share * b)


class Scan(NamedTuple):
    centre: Scalar
    sides: tuple[Sample, Sample]  # The last on the side whose turn it is, and on the other.
    tried: Array

    def after(self, new: Sample) -> "Scan":
        """The bounds are compared with the centre, or with each other if f has no sign there."""
        own, other = self.sides
        own = vec.select((jnp.abs(new.f) > 0) & (self.tried >= 2), new, own)
        other = vec.select(jnp.abs(other.f) > 0, other, new)
        return Scan(self.centre, (other, own), self.tried + 1)

    def point(self, box: tuple[Scalar, Scalar], scale: Scalar) -> Scalar:
        k, x = self.tried, self.centre
        bound = jnp.where(k % 2 == 0, *box)
        j = (k // 2 - RINGS - 1).astype(x.dtype)
        ratio = jnp.exp2(j + (j / 3) ** 3)  # The rings are closest near the size of x.
        outward = jnp.sign(bound) * ratio * jnp.maximum(jnp.abs(x), scale)
        limited = jnp.isfinite(bound)
        toward = (jnp.where(limited, bound, x) - x) * (ratio / (1 + ratio))
        return jnp.where(limited & (k < 2), bound, x + jnp.where(limited, toward, outward))


class Search(NamedTuple):
    """What is known of the sign."""

    bracket: Bracket
    scan: Scan
    false_brackets: Array
    shown: Array  # The bracket has shown the last trial to be a root.


class State(NamedTuple):
    newton: NewtonState
    search: Packed[Search]


def _differ(a: Sample, b: Sample) -> Array:
    return jnp.sign(a.f) * jnp.sign(b.f) < 0


def _here(newton: NewtonState) -> Sample:
    return Sample(newton.model.point.x[0], newton.model.point.jac[0])


def _blank(ends: tuple[Sample, Sample], exists: Array) -> Bracket:
    none, zero = jnp.int32(0), jnp.zeros_like(ends[0].x)
    return Bracket(ends, exists, none, none, zero, zero)


def _has_fallen(newton: NewtonState) -> Array:
    """Beside a pole the residual is within its round-off too, but it has grown."""
    return ~(jnp.abs(_here(newton).f) > newton.first_residuals[0])


def _observed(
    search: Search, before: NewtonState, newton: NewtonState, new: Sample, eps: float
) -> Search:
    """With a trial that has taken Newton's method from one state to the other."""
    (old, scan, *_), descending, here = search, before.attempt == 0, _here(newton)
    scanned = ~descending & ~old.exists & (before.trial.purpose == BEGIN)
    neighbour = vec.select(scanned, scan.sides[0], _here(before))
    scan = vec.select(scanned, scan.after(new), scan)
    scan = vec.select(descending, Scan(here.x, (here, here), scan.tried), scan)

    opens = ~old.exists & _differ(new, neighbour) & jnp.isfinite(new.x)
    bracket = vec.select(opens, _blank((new, neighbour), opens), old.narrowed(new))
    a, b = bracket.ends
    fine = criteria.fine_sizes(a.x, newton.model.scales[0], eps)
    least, rise = 2 * (eps * fine + jnp.finfo(fine.dtype).tiny), jnp.abs(a.f - b.f)
    wide = jnp.abs(a.x - b.x) > NARROW * least
    bracket = bracket._replace(least=least, rise=jnp.where(wide, rise, bracket.rise))
    # Whatever the slope says, f has fallen with the width, which it does not at a jump.
    continuous = criteria.MARGIN * rise < bracket.rise
    shown = bracket.is_closed & (continuous | _has_fallen(newton) & newton.model.is_rounded(eps))
    shown = (opens | old.holds(new.x)) & (shown | (new.f == 0))
    return Search(bracket, scan, search.false_brackets, shown)


def _stands(newton: NewtonState, bracket: Bracket, eps: float) -> Array:
    """Whether Newton's method is to have its next trial. Near a root it may ask for any."""
    trial, model = newton.trial, newton.model
    shrinks = model.remaining <= criteria.MULTIPLE * newton.approach.last
    sound = trial.full & bracket.holds(trial.x[0]) & shrinks
    near = _has_fallen(newton) & (jnp.abs(_here(newton).f) <= model.band(eps)[0])
    free = near | (trial.purpose != STEP) | jnp.where(bracket.exists, sound, newton.attempt == 0)
    return free & ~newton.done


def _taken_over(setting: Setting, newton: NewtonState, search: Search, new: Point) -> State:
    """The state whose trial bisects or scans, unless the bracket has given the verdict."""
    (bracket, scan, false_brackets, shown), scale = search, newton.model.scales[0]
    false = ~shown & (bracket.is_closed | bracket.exists & (bracket.holes >= MOST_HOLES))
    bracket = bracket._replace(exists=bracket.exists & ~false, bisections=bracket.bisections + 1)
    far = jnp.full(1, jnp.inf, scale.dtype)
    lower, upper = (end[0] for end in base.bounds(setting) or (-far, far))
    x = jnp.where(bracket.exists, bracket.middle(), scan.point((lower, upper), scale))

    # Only bounds can lead away from a start that is not finite.
    lost = ~vec.finite(newton.first_residuals) & ~vec.finite((lower, upper))
    over = (scan.tried // 2 > 2 * RINGS + 1) | (false_brackets + false >= FALSE_BRACKETS)
    done = shown | ~bracket.exists & (over | lost) | ~vec.finite(newton.start)
    best = vec.select(shown, new, newton.best)
    newton = begun(newton, x[None])._replace(best=best, is_root=shown, done=done)
    return State(newton, Packed.of(Search(bracket, scan, false_brackets + false, shown)))


class _Once(Newton):
    schedule: ClassVar[tuple[attempts.Attempt, ...]] = attempts.DENSE[:1]


class OneUnknown(RootFamily[Evaluation, State]):
    newton: Newton = _Once()

    def init(self, setting: Setting, blank: Evaluation) -> State:
        newton, none, no = self.newton.init(setting, blank), jnp.int32(0), jnp.bool(False)
        ends = _here(newton), _here(newton)
        return State(
            newton, Packed.of(Search(_blank(ends, no), Scan(ends[0].x, ends, none), none, no))
        )

    def trial(self, setting: Setting, state: State) -> Any:
        return self.newton.trial(setting, state.newton)

    def step(
        self, setting: Setting, state: State, new: Evaluation, nfev: Array
    ) -> tuple[State, Event]:
        newton, event = self.newton.step(setting, state.newton, new, nfev)

        def safeguarded() -> State:
            sample = Sample(new.point.x[0], new.point.jac[0])
            search = _observed(state.search.value, state.newton, newton, sample, setting.eps)
            due = search.shown | ~_stands(newton, search.bracket, setting.eps)
            same = State(newton, Packed.of(search))
            return only_if(
                due, lambda: _taken_over(setting, newton, same.search.value, new.point), same
            )

        after = only_if(~newton.is_root, safeguarded, State(newton, state.search))
        accepted = event.accepted | (after.newton.best.x[0] != newton.best.x[0])
        return after, event._replace(accepted=accepted & (nfev > 1), done=after.newton.done)

    def evidence(self, setting: Setting, state: State) -> Evidence:
        found = super().evidence(setting, state)
        jumps = (state.search.value.false_brackets > 0) & ~state.newton.is_root
        return found._replace(kinked=jumps, plateau=~jumps & found.plateau)
