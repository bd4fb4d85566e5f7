"""A joint fit by variable projection (Golub and Pereyra, 1973), for when its solve is slow.

That solve has one damping for all the curves. A flat curve, which hardly determines its own
parameters, needs a heavy one, and so holds up all the others. Here each curve is solved by itself
with the shared parameters held, and those then take Kaufman's step (1975).
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from qnjax import _vectors as vec
from qnjax._domains.base import Domain
from qnjax._domains.box import Box
from qnjax._drivers.eager.outline import replaced
from qnjax._fitting import errors
from qnjax._fitting.curve import Curve
from qnjax._fitting.joint.objective import Joint, eliminate
from qnjax._fitting.retry import EVALUATIONS
from qnjax._fitting.uncertainty.conjugate import solve
from qnjax._inputs.variables import unchecked
from qnjax._methods.family import Setting
from qnjax._methods.least_squares.dense import Dense
from qnjax._methods.least_squares.losses import Terms
from qnjax._methods.least_squares.rows import Rows
from qnjax._vectors import Matrix
from qnjax._verdict.evidence import negligible_gain
from qnjax._verdict.tolerances import Limits

ROUNDS = 4  # The shared parameters start close to their answer, and converge fast.


def _linearized(joint: Joint, x: Any) -> tuple[Terms, Array]:
    """For each curve, the terms of its loss, and its rows of the weighted Jᵀ."""
    output, _, rows = joint.jacobian(x)
    count, rank = math.prod(joint.names.stack), len(joint.names.stack)
    arrays = output, joint.y, joint.omitted, joint.weights

    def one(output: Array, y: Array, omitted: Any, weights: Any) -> Terms:
        return replaced(joint, y=y, omitted=omitted, weights=weights).terms(output)

    terms = jax.vmap(one)(*jax.tree.map(lambda a: a.reshape(count, *a.shape[rank:]), arrays))
    return terms, rows if terms.weights is None else rows * terms.weights[:, None]


def _each_solved(evaluate: Any, own: Matrix, box: Box, eps: float) -> tuple[Matrix, Array]:
    """The dense method on all the curves in step, since one evaluation serves them all.

    It also gives the parameters that have no effect, or none beyond that of the others.
    """
    family, limits = Dense(), Limits(None, None, None, EVALUATIONS, EVALUATIONS)

    def each(method: Any, *arguments: Any) -> Any:
        return jax.vmap(lambda box, *a: method(Setting(box, limits, None, None, eps, False), *a))(
            box, *arguments
        )

    def step(carry: tuple) -> tuple:
        count, states = carry[0] + 1, carry[1]
        new = evaluate(each(family.trial, states))

        def unless_done(setting: Setting, state: Any, new: Any) -> Any:
            return vec.select(state.done, state, family.step(setting, state, new, count)[0])

        return count, each(unless_done, states, new)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, own))
    blank = blank._replace(model=blank.model._replace(point=blank.model.point._replace(x=own)))
    start = jnp.int32(0), each(family.init, blank)
    states = lax.while_loop(lambda c: (c[0] < EVALUATIONS) & ~c[1].done.all(), step, start)[1]
    here = each(family.standing, states.own)
    negligible = negligible_gain(here.point.fun, eps)[:, None]
    # A curve that has stalled may be pressed against a jump at zero, as in 0ⁿ.
    sizes = jnp.where(here.decrement[:, None] > negligible, abs(here.point.x), here.sizes)
    faded = ((here.columns * sizes) ** 2 <= negligible) & (sizes > 0)
    return here.point.x, faded | each(family.findings, states.own).undetermined


def improved(curve: Curve, domain: Domain, x: Any) -> tuple[list[Array], Any, Box]:
    """The leaves of the best point, its idle parameters, and bounds that also hold those still."""
    joint, layout = unchecked(Joint, **vars(lax.stop_gradient(curve))), curve.layout
    places, (flat, unravel) = joint.places, ravel_pytree(lax.stop_gradient(x))
    count, ends = places.own.shape[1], [ravel_pytree(a)[0] for a in errors.box(domain, x, layout)]
    (low, least), (high, most) = map(places.split, lax.stop_gradient(ends))

    def one_round(_: Array, carry: tuple) -> tuple:
        own, shared, *best = carry

        def evaluate(own: Matrix) -> Any:
            terms, rows = _linearized(joint, unravel(places.join(own, shared)))
            columns = jnp.concatenate([rows[:, :count], terms.r[:, None]], axis=1)
            size = terms.r.shape[1]
            return jax.vmap(lambda x, f, c: Rows(x, f, [], c, size, False, curve.eps).reduced())(
                own, terms.fun, columns
            )

        own, idle = _each_solved(evaluate, own, Box(low, high), curve.eps)
        here = places.join(own, shared)
        terms, rows = _linearized(joint, unravel(here))
        inside = places.columns(
            places.join((low < own) & (own < high), (least < shared) & (shared < most))
        )
        found = eliminate(jnp.where(inside[..., None], rows, 0), count)
        gradient = jnp.sum(found.left * terms.r[:, None], axis=(0, 2))
        shared -= solve(found.W, gradient)
        best = vec.select(terms.fun.sum() < best[0], [terms.fun.sum(), here, idle], best)
        return own, jnp.clip(shared, least, most), *best

    start = *places.split(flat), jnp.full((), jnp.inf, flat.dtype), flat, jnp.zeros(low.shape, bool)
    *_, flat, idle = lax.fori_loop(0, ROUNDS, one_round, start)
    idle = places.join(idle, jnp.zeros(least.shape, bool))
    box = (tuple(layout.parts(jnp.where(idle, flat, end))) for end in ends)
    return layout.unpack(unravel(flat)), unravel(idle.astype(flat.dtype)), Box(*box)
