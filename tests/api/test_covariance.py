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
