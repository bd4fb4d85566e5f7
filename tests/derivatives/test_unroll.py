"""The derivative of the steps taken, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import START, rosenbrock

import qnjax


def test_one_step_of_steepest_descent():
    def step(x0, rate):
        fun = lambda x: np.array([1.0, 2.0]) @ x**2 / 2  # noqa: E731
        return qnjax.steepest_descent(fun, x0, hess_inv0=rate, maxiter=1, diff="unroll").x

    by_start, by_rate = jax.jit(jax.jacfwd(step, (0, 1)))(jnp.ones(2), 0.4)
    assert_allclose(by_start, np.diag([0.6, 0.2]))
    assert_allclose(by_rate, [-1, -2])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "options"), [("bfgs", {}), ("lbfgs", {"upper": 1.1}), ("sr1", {})]
)
def test_a_truncated_solve_against_finite_differences(method, options):
    def value(p):
        fun = lambda x: rosenbrock(x) + p[2] * jnp.sum(jnp.log(x + 1.3) ** 2)  # noqa: E731
        return getattr(qnjax, method)(fun, p[:2], maxiter=5, diff="unroll", **options).fun

    both, p = jax.jit(jax.value_and_grad(value)), np.append(START, 0.5)
    differences = [(both(p + h)[0] - both(p - h)[0]) / 2e-6 for h in 1e-6 * np.eye(3)]
    assert_allclose(both(p)[1], differences, rtol=1e-4)


@pytest.mark.slow
def test_memory_grows_far_more_slowly_than_the_budget():
    def memory(steps):
        def value(x):
            return qnjax.lbfgs(rosenbrock, x, memory=2, maxfun=steps, diff="unroll").fun

        compiled = jax.jit(jax.grad(value)).lower(jnp.zeros(1000)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert memory(900) < 4 * memory(36)
