"""What users of JAX take for granted."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from numpy.testing import assert_allclose

import qnjax


def bowl(x, goal=1.0, *unused):
    return jnp.sum(jnp.cosh(x - goal))


def test_arguments_that_the_objective_does_not_use():
    assert_allclose(qnjax.bfgs(bowl, 0.0, (1.0, jax.random.key(0), np.ones(2, complex))).x, 1)


def test_a_batch_with_a_key_and_bounds_for_each_problem():
    def fun(p, key):
        return bowl(p["a"], jax.random.uniform(key)) + bowl(p["b"])

    keys, ceilings = jax.random.split(jax.random.key(0), 5), np.linspace(0, 1, 5)
    ceilings[0] = np.nan
    bounds = {"upper": {"a": ceilings[:, None], "b": 0.5}, "lower": -9}
    results = qnjax.minimize_batch(fun, {"a": np.zeros(2), "b": 0.0}, keys, (None, 0), **bounds)
    assert results.status[0] == qnjax.Status.INVALID_BOUNDS and results.success[1:].all()
    goals = np.minimum(jax.vmap(jax.random.uniform)(keys), ceilings)
    assert_allclose(results.x["a"][1:, 1], goals[1:])
    assert_allclose(results.x["b"][1:], 0.5)
    with pytest.raises(ValueError, match="args.0. has 5 but upper has 3"):
        qnjax.minimize_batch(bowl, 0.0, ceilings, (None, 0), upper=np.ones(3))


def test_a_batch_of_constrained_problems():
    radii = np.array([1.0, 2.0, 3.0])
    options = {"method": "sqp", "ineq": lambda x, r: r**2 - x @ x}
    results = qnjax.minimize_batch(lambda x, r: x.sum(), np.ones(2), radii, (None, 0), **options)
    assert_allclose(results.x.T, 2 * [-radii / 2**0.5])


def test_export_with_symbolic_sizes():
    def means(rows):
        return qnjax.minimize_batch(lambda x, y: jnp.sum((x - y) ** 2), 0.0, rows, (None, 0)).x

    exported = export.export(jax.jit(means))(
        jax.ShapeDtypeStruct(export.symbolic_shape("b, n"), float)
    )
    rows = np.arange(6.0).reshape(3, 2)
    assert_allclose(exported.call(rows), rows.mean(axis=1))


def test_a_history_passes_the_check_for_nans():
    with jax.debug_nans(True):
        result = qnjax.bfgs(bowl, 0.0, history="full", maxiter=50)
    assert result.history.fun[result.nit] == result.fun and np.isinf(result.history.x[-1])
