"""L-BFGS against the two-loop recursion, and its memory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import rosenbrock

import qnjax


def two_loop(g, pairs, diagonal):
    """Nocedal and Wright's Algorithm 7.4."""
    q, alphas = np.array(g, float), []
    for s, y in reversed(pairs):
        alphas.append(s @ q / (y @ s))
        q -= alphas[-1] * y
    r = diagonal * q
    for (s, y), alpha in zip(pairs, reversed(alphas), strict=True):
        r += (alpha - y @ r / (y @ s)) * s
    return r


@pytest.mark.parametrize(
    ("n", "memory", "dtype", "tolerance"),
    [(12, 4, "float64", 1e-9), (2, 20, "float64", 1e-7), (2, 20, "float32", 2e-2)],
    ids=["ring", "dependent pairs", "dependent pairs in float32"],
)
def test_every_step_is_that_of_the_two_loop_recursion(n, memory, dtype, tolerance):
    start, steps = np.linspace(-1.2, 1, n, dtype=dtype), 25
    options = {"memory": memory, "hess_inv0": 0.01, "maxiter": steps, "history": "full"}
    result = qnjax.lbfgs(rosenbrock, start, **options)
    x, g = np.asarray(result.history.x, float), np.asarray(result.history.jac, float)
    pairs = list(zip(np.diff(x, axis=0), np.diff(g, axis=0), strict=True))
    for k in range(steps):
        step = -result.history.alpha[k + 1] * two_loop(g[k], pairs[:k][-memory:], 0.01)
        assert np.linalg.norm(step - pairs[k][0]) <= tolerance * np.linalg.norm(step)
    H = np.array([two_loop(v, pairs[-memory:], 0.01) for v in np.eye(n)])
    assert_allclose(result.hess_inv.todense(), H, atol=tolerance * np.abs(H).max())
    assert_allclose(result.hess_inv @ start, H @ start, atol=tolerance * np.abs(H).max() * n)


def test_the_learnt_diagonal_solves_badly_scaled_problems_quickly():
    weights = np.geomspace(1, 1e8, 200)
    result = qnjax.lbfgs(lambda x: weights @ (x - 1) ** 2, np.zeros(200))
    assert result.success and result.nfev < 2000
    assert_allclose(result.x, 1, atol=1e-9)


@pytest.mark.parametrize("term", [lambda x: x**4, jnp.cosh], ids=["quartic", "cosh"])
def test_memory_is_the_pairs_and_twelve_vectors(term):
    n, m = 200_000, 5
    solve = jax.jit(lambda x: qnjax.lbfgs(lambda x: jnp.sum(term(x - 1)), x, memory=m).x)
    used = solve.lower(jnp.zeros(n)).compile().memory_analysis().temp_size_in_bytes
    assert used <= (2 * m + 12) * 8 * n
