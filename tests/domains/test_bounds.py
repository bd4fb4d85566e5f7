"""Bounds, against SciPy's NNLS and the optimality conditions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from problems import START, definite, quadratic, rosenbrock

import qnjax

both = pytest.mark.parametrize("method", [qnjax.bfgs, qnjax.lbfgs])


@both
def test_non_negative_least_squares(method):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        A, b = rng.normal(size=(60, 40)) + 0.3, rng.normal(size=60) + 1
        result = method(lambda x, A, b: jnp.sum((A @ x - b) ** 2), np.ones(40), (A, b), lower=0)
        expected = scipy.optimize.nnls(A, b)[0]
        assert result.success
        assert_allclose(result.x, expected, atol=1e-9)
        assert_array_equal(result.x == 0, expected == 0)


@both
def test_random_boxes_meet_the_optimality_conditions(method):
    rng, count, n = np.random.default_rng(0), 40, 15
    A = np.stack([definite(rng, n, 10 ** rng.uniform(1, 4)) for _ in range(count)])
    b, x0 = 30 * rng.normal(size=(2, count, n))
    lower = rng.normal(size=(count, n)) - 0.5
    upper = lower + rng.choice([0, 0.5, 2, np.inf], (count, n))
    lower[rng.random((count, n)) < 0.2] = -np.inf

    def solve(x0, A, b, lower, upper):
        return method(quadratic, x0, (A, b), lower=lower, upper=upper)

    results = jax.vmap(solve)(x0, A, b, lower, upper)
    x = np.asarray(results.x)
    g = np.einsum("kij,kj->ki", A, x) - b
    assert results.success.all() and np.all((lower <= x) & (x <= upper))
    assert np.all((g < 1e-6) | (x == lower)) and np.all((g > -1e-6) | (x == upper))


@both
def test_no_evaluation_is_outside_and_many_bounds_are_met_at_once(method):
    seen, goal = [], np.linspace(-3, 4, 100)

    def watched(x):
        jax.debug.callback(seen.append, x)
        return jnp.sum(np.arange(1, 101) * (x - goal) ** 2)

    result = method(watched, np.full(100, 5.0), lower=0.1, upper=1)
    jax.effects_barrier()
    assert_allclose(result.x, goal.clip(0.1, 1), atol=1e-9)
    assert np.min(seen) >= 0.1 and np.max(seen) <= 1 and result.nit < 50


def test_bounds_on_part_of_a_tree():
    def fun(p):
        return jnp.sum((p["w"] + 1) ** 2) + (p["b"] + 1) ** 2

    x = qnjax.lbfgs(fun, {"w": jnp.ones(2), "b": 1.0}, lower={"w": 0, "b": None}).x
    assert_allclose([*x["w"], x["b"]], [0, 0, -1], atol=1e-9)


@pytest.mark.parametrize("lower", [2.0, np.nan])
def test_an_empty_box_is_an_error_or_a_status(lower):
    with pytest.raises(ValueError, match="lower"):
        qnjax.lbfgs(rosenbrock, START, lower=lower, upper=1)
    traced = jax.jit(lambda lower: qnjax.lbfgs(rosenbrock, START, lower=lower, upper=1.0).status)
    assert traced(lower) == qnjax.Status.INVALID_BOUNDS
