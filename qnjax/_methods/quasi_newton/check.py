"""The check of a candidate: by a sweep of all directions if they are few, and else of a few."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from qnjax import _vectors as vec
from qnjax._domains.base import Domain
from qnjax._methods.quasi_newton.matrices.base import Measured
from qnjax._vectors import Vector, divide, each
from qnjax._verdict import krylov, sweep
from qnjax._verdict.evidence import Evidence
from qnjax._verdict.krylov import Krylov
from qnjax._verdict.probe import FIRST_LENGTH, Candidate, Probe
from qnjax._verdict.sweep import Sweep

# Up to this many variables get a probe each. Beyond it, that would often cost more than the solve.
MOST_SWEPT = 60
# Beyond their fewest steps, conjugate gradients get one for so many evaluations so far.
KRYLOV_SHARE = 10

Observer = Callable[..., tuple[Sweep | Krylov, Vector]]


def _flat(v: Vector) -> Array:
    return ravel_pytree(v)[0]


def _like(v: Array, like: Vector) -> Vector:
    """A flat array in the form of a vector, with its own dtype."""
    return ravel_pytree(each(lambda a: a.astype(v.dtype), like))[1](v)


def _flattened(at: Candidate) -> Candidate:
    return at._replace(x=_flat(at.x), g=_flat(at.g), sizes=_flat(at.sizes))


def _diagonal(inverse: Vector, known: Vector, sizes: Vector) -> Vector:
    """The diagonal for a new matrix. A variable that is not `known` counts as stiff as any."""
    stiffest = vec.largest(vec.masked(known, each(lambda h, u: u * divide(u, h), inverse, sizes)))
    info = jnp.finfo(stiffest.dtype)

    def entry(h: Array, known: Array, u: Array) -> Array:
        return jnp.clip(jnp.where(known, h, u * divide(u, stiffest, u)), info.tiny, info.max)

    return each(entry, inverse, known, sizes)


def _begin(domain: Domain, sizes: Vector, eps: float, nfev: Array) -> Sweep | Krylov:
    sharded = any(jax.typeof(a).sharding.mesh.explicit_axes for a in jax.tree.leaves(sizes))
    # The variables of a manifold are no basis of its tangents.
    if vec.size(sizes) > MOST_SWEPT or domain.curved or sharded and isinstance(sizes, tuple):
        return krylov.begin(sizes, eps, krylov.FEWEST_STEPS + nfev // KRYLOV_SHARE)
    lengths = eps**FIRST_LENGTH * _flat(sizes)
    return sweep.begin(jnp.where(jnp.eye(lengths.size, dtype=bool), lengths[None], 0))


def blank(domain: Domain, x: Vector) -> Sweep | Krylov:
    """Zeros, with the types of a check."""
    return each(jnp.zeros_like, _begin(domain, x, 1.0, jnp.zeros((), jnp.int32)))


def begin(domain: Domain, at: Candidate, free: Vector | None, nfev: Array) -> Sweep | Krylov:
    return _begin(domain, vec.masked(free, at.sizes), at.eps, nfev)


def first_probe(check: Sweep | Krylov, at: Candidate) -> Vector:
    if isinstance(check, Krylov):
        return krylov.first_probe(check, at)
    return _like(sweep.trial(check), at.g)


def observe(
    check: Sweep | Krylov, at: Candidate, probe: Probe, p: Vector
) -> tuple[Sweep | Krylov, Vector]:
    """The check after the evaluation of its probe p, and the next probe."""
    if isinstance(check, Krylov):
        return krylov.observe(check, at, probe, p)
    s = vec.masked_by(probe.finite, _flat(probe.s))
    check = sweep.observe(check, _flattened(at), probe._replace(s=s, y=_flat(probe.y)))
    return check, _like(sweep.trial(check), at.g)


def observers(check: Sweep | Krylov) -> tuple[Array | int, list[Observer]]:
    """`observe` for each kind of probe, after the index of the one that is due.

    Taken one at a time, they need less memory than `observe` does.
    """
    if not isinstance(check, Krylov):
        return 0, [observe]
    kinds: list[Observer] = [functools.partial(krylov.observe, scaling=s) for s in (True, False)]
    return jnp.int32(~check.is_scaling), kinds


def undetermined(check: Sweep | Krylov, like: Vector) -> Vector:
    return check.undetermined if isinstance(check, Krylov) else _like(check.undetermined, like)


def evidence(check: Sweep | Krylov, at: Candidate) -> Evidence:
    if isinstance(check, Krylov):
        return krylov.evidence(check, at)
    return sweep.evidence(check, _flattened(at))


def newton_step(check: Sweep | Krylov, at: Candidate) -> Vector:
    if isinstance(check, Krylov):
        return krylov.newton_step(check, at)
    return _like(sweep.newton_step(check, _flat(at.g)), at.g)


def curvature(check: Sweep | Krylov, at: Candidate, free: Vector | None) -> Measured:
    if isinstance(check, Krylov):
        known = each(lambda w, flat: (w > 0) & ~flat, check.shares, check.undetermined)
        return Measured(_diagonal(krylov.inverse_diagonal(check, at), known, at.sizes))
    flat = _flattened(at)
    known = (check.diagonal > 0) & (free is None or _flat(free))
    least = divide(sweep.levels_of(check, flat).negligible, flat.sizes**2)
    inverse = divide(1, check.diagonal + jnp.where(check.undetermined, least, 0))
    diagonal = _diagonal(inverse, known, flat.sizes)
    return Measured(_like(diagonal, at.g), check.measured, check.images)
