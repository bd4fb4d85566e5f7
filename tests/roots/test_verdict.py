"""Seeded draws of systems with and without a root, in random units. Every solve must end."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnjax

DRAWS = 24
both = pytest.mark.parametrize("dtype", ["float64", "float32"])

# Each is the first of three equations, in u. Those with a root have it at 0.
WITH_ROOT = {
    "line": lambda u: u,
    "sinh": jnp.sinh,
    "arctan": jnp.arctan,
    "exponential": lambda u: jnp.exp(u) - 1,
    "double": lambda u: u * u,
    "triple": lambda u: u**3,
    "kink": lambda u: u + jnp.abs(u) / 2,
    "noisy": lambda u: jax.lax.optimization_barrier(u + 300.3) - 300 - 0.3,
}
WITHOUT = {
    "least residual": lambda u: u * u + 0.01,
    "wave": lambda u: jnp.sin(u) + 1.5,
    "decay": lambda u: jnp.exp(-u),
    "bell": lambda u: jnp.exp(-u * u),
    "saturation": lambda u: 1 - jnp.tanh(u),
    "slow saturation": lambda u: jnp.arctan(u) - np.pi / 2 - 1e-6,
    "reciprocal": lambda u: 1 / (1 + u * u),
    "pole": lambda u: 1 / u,
    "jump": lambda u: u + jnp.where(u > 0, 0.02, -0.02),
}
KINDS = WITH_ROOT | WITHOUT


def equations(x, kind, unit, weight, centre, mix, turn):
    u = jnp.sum(turn * (x / unit - centre), axis=1)
    first = jax.lax.switch(kind, list(KINDS.values()), u[0])
    return weight * jnp.sum(mix * jnp.append(first, u[1:] + u[1:] ** 3 / 4), axis=1)


@functools.cache
def solver(method):
    return jax.jit(lambda x0, *args: qnjax.root(equations, x0, args, method))


def draws(name, n, dtype, count=DRAWS):
    """The unknowns, the equations, both or neither are mixed. The root may lie far from zero."""
    rng = np.random.default_rng(list(KINDS).index(name))
    for k in range(count):
        unit, weight = 10 ** rng.uniform(-5, 5, (2, n))
        centre = rng.choice([1, 10, 100]) * rng.normal(size=n)
        turns = np.linalg.qr(rng.normal(size=(2, n, n))).Q
        mix, turn = (a if k & bit else np.eye(n) for a, bit in zip(turns, (1, 2), strict=True))
        start = unit * (centre + rng.normal(size=n))
        yield (a.astype(dtype) for a in (start, unit, weight, centre, mix, turn))


@both
@pytest.mark.parametrize(
    ("method", "n"), [(None, 1), ("newton", 3), ("broyden", 3), ("krylov", 3), ("anderson", 3)]
)
def test_every_success_is_a_root(method, n, dtype):
    missed, false = [], []
    for kind, name in enumerate(KINDS):
        for start, unit, weight, centre, mix, turn in draws(name, n, dtype):
            result = solver(method)(start, kind, unit, weight, centre, mix, turn)
            assert result.status in (qnjax.Status.CONVERGED, qnjax.Status.NO_ROOT), name
            error = np.abs(result.x / unit - centre).max() / max(np.abs(centre).max(), 1)
            if result.success and (name in WITHOUT or error > 0.03):
                false.append(name)
            elif not result.success and name in WITH_ROOT:
                missed.append(name)
    assert not false
    # Beside a multiple root J is nearly singular, so only exact steps in float64 must show one.
    exact = method in (None, "newton") and dtype == "float64"
    assert not set(missed) - (set() if exact else {"double", "triple"})


@pytest.mark.parametrize("method", ["newton", "broyden"])
def test_a_wave_has_no_root_where_it_is_all_round_off(method):
    """Now and then a restart throws x so far that an ulp of float32 is much of a period."""
    for start, *others in draws("wave", 3, "float32", 1000):
        assert not solver(method)(start, list(KINDS).index("wave"), *others).success
