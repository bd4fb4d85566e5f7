"""The search for one end of a profile-likelihood interval, an evaluation at a time.

One parameter is held, and the others are at their best. The end is where f has then risen by a
given amount. The search follows that path by prediction and correction (Allgower and Georg, 1990).
As in Venzon and Moolgavkar's method (1988), one quadratic model gives both the step of the others
and that of the held parameter, so a regular end takes about five evaluations.

A point at which the others have not converged only bounds the profile from above, and its tangent
may lead into another valley. So the step to it is taken again at half the length, as is one that
may have crossed a barrier.

A height is f above the fit's, as a fraction of the rise. A position is the held parameter, with the
sign that makes it grow away from the estimate. Lengths are in units of that parameter's width.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax import _vectors as vec
from qnjax._fitting.uncertainty.conjugate import inverse_factor
from qnjax._linear.triangles import times
from qnjax._vectors import Matrix, Scalar, divide, dot, first_true

# The held parameter moves on once the others have this fraction of the miss left to gain.
SETTLED = 3e-4
# They are given up after this many evaluations, or after their square if f is below the rise.
MOST_STEPS = 12
MOST_EVALUATIONS = 600  # Enough to find the edge of the domain to the last digit.
# The profile has levelled off if, this many times the parameter's size away, a long step closes
# less than LEVEL of the miss, and no more than the step before.
FAR, LEVEL = 100, 0.03
REMOTE = 1e6  # A bound within this many times the distance is still walked to.
# Two points are not on one arc if their tangents miss the chord by this share of a variable's
# unit. A step of less than its square, in the held parameter's unit, is believed all the same.
STRAY = 0.1
RELAXED = 0.1  # The share of the damping that is left after a step that lowers f.

# How a search has ended: at the rise, at a bound or at infinity, or where f jumps or ends.
RUNNING, CROSSING, LIMIT, EDGE, NOT_FOUND = range(5)


class Quadratic(NamedTuple):
    """f near a point. Its Hessian is `rows`·diag(`signs`)·`rows`ᵀ."""

    fun: Scalar
    gradient: Array
    rows: Matrix
    signs: Array
    noise: Scalar  # The round-off in f.

    def curvature(self, v: Array) -> Scalar:
        return dot(self.signs, times(self.rows.T, v) ** 2)


def above(origin: Quadratic, new: Quadratic, move: Array) -> Quadratic:
    """The `new` model, whose value is its rise over the `move` from the `origin`.

    A long sum can lose that difference while its gradient keeps the digits. So the integral of the
    gradient, by the corrected trapezoidal rule, is taken if it agrees to within the round-off.
    """
    measured = new.fun - origin.fun
    integral = dot(origin.gradient + new.gradient, move) / 2
    integral += (origin.curvature(move) - new.curvature(move)) / 12
    return new._replace(fun=jnp.where(abs(integral - measured) <= new.noise, integral, measured))


class Search(NamedTuple):
    estimate: Array
    lower: Array
    upper: Array
    widths: Array  # About half the width of each parameter's interval. They are positive.
    held: Array  # True for that one parameter.
    side: Scalar  # −1 or 1.
    rise: Scalar

    def position(self, x: Array) -> Scalar:
        return self.side * jnp.sum(jnp.where(self.held, x, 0))

    def length(self, move: Array) -> Scalar:
        return self.position(move / self.widths)

    def units(self, x: Array) -> Array:
        return jnp.maximum(self.widths, abs(x - self.estimate))

    def on_bound(self, x: Array) -> Array:
        return (x <= self.lower) | (x >= self.upper)

    @property
    def bound(self) -> Array:
        return jnp.where(self.side > 0, self.upper, self.lower)


class Station(NamedTuple):
    """A point of the profile. A length s further on, x is about x + `tangent`·s/(1 + `bend`·s).

    Unlike a polynomial, that follows a parameter as it levels off, and through a pole. The
    amplitudes of two like terms have one where those trade places.
    """

    x: Array
    tangent: Array
    bend: Array
    height: Scalar
    slope: Scalar
    curvature: Scalar

    @property
    def move(self) -> Scalar:
        """The length to the rise by the quadratic model, or an infinite one if that gives none."""
        miss = 1 - self.height
        square = self.slope**2 + 2 * self.curvature * miss
        mean_slope = jnp.where(square > 0, (self.slope + vec.root(square)) / 2, self.slope)
        return divide(miss, jnp.maximum(mean_slope, 0), jnp.inf)


class State(NamedTuple):
    trial: Array  # In the end, the point that was found.
    x: Array  # The best point at this position.
    model: Quadratic
    steps: Array  # The evaluations so far at this position.
    watched: Array  # The trial corrects the last one, which raised f.
    damping: Scalar
    last: Station
    climb: Scalar  # How much higher that is than the one before.
    reach: Scalar  # The longest step to take from it.
    first_noise: Scalar  # The round-off in the height at the estimate.
    lowest: Scalar  # The least height that was seen, and where.
    lowest_x: Array
    nfev: Array
    status: Array


def start(search: Search, blank: Quadratic) -> State:
    """The first trial is the estimate, so that the objective is traced only once."""
    x, zero, none = search.estimate, blank.fun, jnp.int32(0)
    last = Station(x, 0 * x, 0 * x, zero, zero, zero)
    status = first_true(RUNNING, (jnp.isinf(search.rise), LIMIT), (~(search.rise > 0), NOT_FOUND))
    others = x, x, blank, none, jnp.bool(False), zero
    return State(*others, last, zero, zero + 2, zero, zero, x, none, status)


def _corrected(search: Search, x: Array, model: Quadratic, damping: Scalar) -> Station:
    """Where the damped step of the others leads, by the model."""
    g, units = model.gradient, search.units(x)
    pressed = (x <= search.lower) & (g >= 0) | (x >= search.upper) & (g <= 0)
    rows = jnp.hstack([model.rows, jnp.diag(jnp.sqrt(damping) / units)])
    rows = jnp.where((search.held | pressed)[:, None], 0, rows)
    W = inverse_factor(rows, jnp.append(model.signs, jnp.ones_like(x)))
    outward = search.side * search.held * search.widths
    pull = times(model.rows, model.signs * times(model.rows.T, outward))
    step, turn = (times(W.T, times(W, b)) for b in (g, pull))
    tangent = outward - turn
    shape = model.fun - dot(g, step) / 2, dot(g, tangent), model.curvature(tangent)
    x = jnp.clip(x - jnp.nan_to_num(step), search.lower, search.upper)
    return Station(x, tangent, 0 * x, *(a / search.rise for a in shape))


def _joined(search: Search, last: Station, here: Station) -> tuple[Station, Array]:
    """`here` with its bend, and whether the profile from `last` to it is one smooth, low arc."""
    chord, units = here.x - last.x, search.units(here.x)
    sizes = jnp.clip(abs(last.x) + abs(here.x), STRAY**2 * units, units)
    length = search.length(chord)
    before, after = last.tangent * length, here.tangent * length
    # The chord lies between the tangents or, for a ratio of lines, is their geometric mean.
    growth = divide(after, chord)
    rational = abs(divide(before, chord) * growth - 1) < 0.5
    between = jnp.clip(chord, jnp.minimum(before, after), jnp.maximum(before, after))
    idle = (before == 0) & (after == 0)  # As is a derived quantity that only follows.
    smooth = jnp.all(rational | idle | (abs(chord - between) <= STRAY * sizes))

    half = length / 2
    smooth &= abs(here.height - last.height - (last.slope + here.slope) * half) <= 0.5
    midway = here.height - here.slope * half + here.curvature * half**2 / 2
    # Next to a pole the curvature is that of the valley's wall, unless x is exactly on its floor.
    pole = jnp.any(rational & (growth < 0))
    smooth &= pole | (midway <= jnp.maximum(jnp.maximum(last.height, here.height), 1))
    short = abs(length) <= STRAY**2 * abs(search.length(sizes))
    return here._replace(bend=jnp.where(rational, divide(1 - growth, length), 0)), smooth | short


def _predicted(search: Search, base: Station, length: Scalar, margin: float) -> Array:
    t, t0 = search.position(base.x), search.position(search.estimate)
    width = abs(search.position(search.widths))
    position = jnp.minimum(t + length * width, search.position(search.bound))
    # A barrier often lies at zero, where a component of the model vanishes. So stop just before.
    position = jnp.where(t < 2 * margin * t0, jnp.minimum(position, margin * t0), position)
    length = (position - t) / width
    x = base.x + base.tangent * divide(length, 1 + base.bend * length)
    # The others go only halfway to a bound, where f is often not finite.
    x = jnp.clip(x, (base.x + search.lower) / 2, (base.x + search.upper) / 2)
    return jnp.where(search.held, search.side * position, x)


def _next_length(base: Station, reach: Scalar, slow: Array) -> Scalar:
    # Where the height falls, the next point is the bottom, which may be a better minimum.
    move = jnp.where(base.slope < -LEVEL, divide(-base.slope, abs(base.curvature), 1), base.move)
    move = jnp.where(slow, reach, jnp.clip(move, -reach, reach))
    # Close to a pole the others are hard to find, so a step goes halfway there or twice as far.
    poles = divide(-jnp.sign(move), base.bend, jnp.inf)
    pole = jnp.min(jnp.where(2 * poles > abs(move), poles, jnp.inf))
    wanted = (2 * abs(move) > pole) | (base.slope * pole < 1 - base.height) & (move > 0)
    over = wanted & (reach > (1 + STRAY) * pole)
    return jnp.sign(move) * jnp.where(over, 2 * pole, jnp.minimum(abs(move), pole / 2))


def _move_on(search: Search, state: State, here: Station, lost: Array, settled: Array) -> State:
    """The state after the others have stopped at `here`, or after f was `lost` at the trial."""
    eps, last, trial = float(jnp.finfo(here.x.dtype).eps), state.last, state.trial
    tolerance = eps**0.25  # From this miss, one more step is exact enough.
    moves = trial - last.x, trial - search.estimate, search.bound - trial, search.estimate
    length, distance, room, size = (abs(search.length(move)) for move in moves)
    miss, climb = 1 - here.height, here.height - last.height
    (here, smooth), noise = _joined(search, last, here), state.model.noise / search.rise
    within = ~lost & (miss > 0)
    # On a level profile a small miss may still be a long way from the end.
    close = (abs(here.move) <= tolerance * distance) | (abs(miss) <= noise)
    close &= settled & (abs(miss) <= tolerance)
    taken = smooth & (within | close | settled & (miss > -1) & (here.slope > 0))
    passed = miss * (1 - last.height) < 0

    # Parameters that grow and cancel bring round-off, beyond which the search cannot go.
    far = (distance >= FAR * jnp.maximum(size, 1)) | (noise > LEVEL + 3 * state.first_noise)
    far &= (3 * length >= distance) & (room > REMOTE * distance)
    level = (abs(climb) <= LEVEL * miss + noise) & (climb <= state.climb + tolerance + noise)
    closed = (~taken | passed) & (length <= 2 * eps * (size + distance + 1))
    status = first_true(
        RUNNING,
        (lost & (state.nfev == 1), NOT_FOUND),
        (within & far & level | (room == 0) & (within & taken | closed), LIMIT),
        (taken & close, CROSSING),
        (closed, EDGE),
    )

    base, climb = vec.select(taken, (here, climb), (last, state.climb))
    reach = jnp.where(passed, length / 3, jnp.maximum(state.reach, 2 * length))
    reach = jnp.where(taken, jnp.minimum(reach, jnp.maximum(distance, 2)), length / 2)
    slow = (abs(climb) < LEVEL * (1 - base.height)) & (distance > 0)
    # The last correction is small, unless round-off in f is as large as the rise.
    final = jnp.where((status == CROSSING) & (abs(here.move) <= distance / 2), here.move, 0)
    move = jnp.where(status == RUNNING, _next_length(base, reach, slow), final)
    trial = _predicted(search, base, move, tolerance)
    return state._replace(trial=trial, last=base, climb=climb, reach=reach, status=status)


def step(search: Search, state: State, new: Quadratic) -> State:
    """The state after the evaluation of its trial, whose value is taken `above` the estimate."""
    trial, rise, tolerance = state.trial, search.rise, jnp.finfo(new.fun.dtype).eps ** 0.25
    # On a bound a slope may be infinite, as a root's is. That parameter then stays there.
    keep = ~search.on_bound(trial) | jnp.isfinite(new.gradient)
    rows, gradient = vec.masked(keep[:, None], new.rows), vec.masked(keep, new.gradient)
    new = new._replace(gradient=gradient, rows=rows)
    fresh, finite = state.steps == 0, vec.finite(new)
    accepted = finite & (fresh | (new.fun < state.model.fun))
    x, model = vec.select(accepted, (trial, new), (state.x, state.model))
    lost, height, s = fresh & ~accepted, model.fun / rise, trial - x

    # A straight step leaves a curved valley. So one that raises f is corrected once before it is
    # given up, as in the watchdog technique (Chamberlain, Powell, Lemaréchal and Pedersen, 1982).
    watched = finite & ~accepted & ~state.watched
    stiffness = divide(abs(model.curvature(s)), jnp.sum((s / search.units(x)) ** 2))
    stiffer = 3 * state.damping + stiffness + abs(height - state.last.height) * rise
    damping = jnp.where(state.watched, state.damping, stiffer)
    damping = jnp.where(accepted, RELAXED * state.damping, damping)
    base = trial, new, damping + RELAXED * (new.fun - model.fun)
    here = _corrected(search, *vec.select(watched, base, (x, model, damping)))

    gain = height - here.height
    least = SETTLED * (tolerance + jnp.where(damping > 0, 0, abs(1 - height)))
    # With damping the gain is understated, so it counts only once less damping has failed.
    settled = gain <= least + jnp.minimum(model.noise / rise, tolerance**2)
    settled &= ~lost & ~watched & (~accepted | (damping == 0))
    spent = ~watched & (state.steps >= jnp.where(height < 1, MOST_STEPS**2, MOST_STEPS))
    over = (state.nfev == 0) | lost | settled | spent

    seen = (new.fun + new.noise) / rise
    lower = jnp.isfinite(seen) & (seen < state.lowest)
    state = state._replace(
        x=x,
        model=model,
        steps=jnp.where(over, 0, state.steps + 1),
        watched=watched,
        damping=jnp.where(over | accepted & (gain < SETTLED), 0, damping),
        first_noise=jnp.where(state.nfev == 0, new.noise / rise, state.first_noise),
        lowest=jnp.where(lower, seen, state.lowest),
        lowest_x=jnp.where(lower, trial, state.lowest_x),
        nfev=state.nfev + 1,
    )
    reached = vec.select(settled & accepted, here, here._replace(x=x, height=height))
    moved = _move_on(search, state, reached, lost, settled)
    state = vec.select(over, moved, state._replace(trial=here.x))
    spent = (state.status == RUNNING) & (state.nfev >= MOST_EVALUATIONS)
    return state._replace(status=jnp.where(spent, NOT_FOUND, state.status))
