"""Error bars, against statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.datasets import load_breast_cancer

import qnjax


def test_standard_errors_of_logistic_fits_under_jit_and_vmap():
    X, y = load_breast_cancer(return_X_y=True)
    tables = np.stack([sm.add_constant(X[:, columns]) for columns in ([0, 1, 4], [3, 7, 9])])

    def likelihood(w, X):
        return jnp.sum(jax.nn.softplus(X @ w) - y * (X @ w))

    def errors(X):
        fit = qnjax.bfgs(likelihood, jnp.zeros(4), (X,))
        return jnp.sqrt(jnp.diag(qnjax.covariance(likelihood, fit.x, (X,))))

    expected = [sm.Logit(y, table).fit(disp=0, tol=1e-12).bse for table in tables]
    assert_allclose(jax.jit(jax.vmap(errors))(tables), expected, rtol=1e-8)


def test_redundant_variables_give_nan_and_a_warning():
    with pytest.warns(RuntimeWarning, match="positive definite"):
        assert np.isnan(qnjax.covariance(lambda x: jnp.sum(x) ** 2, [1.0, -1.0])).all()


def test_a_variable_that_a_bound_holds_is_fixed():
    precision = np.array([[2.0, 1.0], [1.0, 4.0]])

    def misfit(x):
        return (x - 1) @ precision @ (x - 1) / 2

    held = qnjax.covariance(misfit, [0.0, 1.25], upper=[0, 9])
    assert_allclose(held, np.diag([0, 1 / 4]))
    assert_allclose(qnjax.covariance(misfit, [1.0, 1.0], upper=[5, 9]), np.linalg.inv(precision))


def test_a_reverse_rule_that_holds_a_loop_as_an_ode_solver_does():
    def cube(x):
        return jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] * x), (0, 1.0))[1]

    ruled = jax.custom_vjp(cube)
    ruled.defvjp(lambda x: (cube(x), x), lambda x, g: (3 * g * cube(x) / x,))
    assert_allclose(qnjax.covariance(ruled, 2.0), [[1 / jax.hessian(ruled)(2.0)]])
