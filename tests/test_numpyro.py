"""`Minimize` inside NumPyro's SVI, against the posterior of a linear model."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoDelta, AutoLaplaceApproximation

from qnjax import Status
from qnjax.numpyro import Minimize

RNG, KEY = np.random.default_rng(0), jax.random.key(0)
X = RNG.normal(size=(30, 3)) * [1, 30, 1000]
Y = X @ [1, 0.05, 0.001] + RNG.normal(size=30)
COVARIANCE = np.linalg.inv(X.T @ X + np.eye(3))

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def model(y):
    b = numpyro.sample("b", dist.Normal(jnp.zeros(3), 1).to_event(1))
    numpyro.sample("y", dist.Normal(X @ b, 1).to_event(1), obs=y)


def test_one_stable_step_in_forward_mode_gives_the_laplace_approximation():
    guide = AutoLaplaceApproximation(model)
    svi = SVI(model, guide, Minimize("BFGS", options={"maxiter": 200}), Trace_ELBO())
    modes = {"stable_update": True, "forward_mode_differentiation": True}
    posterior = guide.get_posterior(svi.run(KEY, 1, Y, progress_bar=False, **modes).params)
    assert_allclose(posterior.mean, COVARIANCE @ X.T @ Y, rtol=1e-8)
    assert_allclose(posterior.covariance_matrix, COVARIANCE, rtol=1e-8)


def test_a_failure_in_a_compiled_batch_warns_once_and_has_a_status():
    optimizer = Minimize()
    svi = SVI(model, AutoDelta(model), optimizer, Trace_ELBO())
    start = svi.init(KEY, Y)
    with pytest.warns(RuntimeWarning, match="1 of 2 converged; 1 NON_FINITE_START") as caught:
        state, _ = jax.jit(jax.vmap(svi.update, (None, 0)))(start, np.stack([Y, Y * np.nan]))
        jax.effects_barrier()
    assert len(caught) == 1
    assert_array_equal(optimizer.get_status(state.optim_state), [0, Status.NON_FINITE_START])
    assert_allclose(svi.get_params(state)["b_auto_loc"][0], COVARIANCE @ X.T @ Y, rtol=1e-8)


def test_bad_options_are_refused_at_once():
    with pytest.raises(TypeError, match="Did you mean maxiter"):
        Minimize(max_iter=3)
    with pytest.raises(ValueError, match="`method` must be one of"):
        Minimize("adam")


def test_importing_qnjax_does_not_import_numpyro():
    check = "import qnjax, sys; assert 'numpyro' not in sys.modules"
    subprocess.run([sys.executable, "-c", check], check=True)
