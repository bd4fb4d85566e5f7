"""`sqp` on enough variables for its warm quadratic programs and its short check."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

import qnjax

STEPS, DT = 24, 0.2


def advanced(x, push):
    return jnp.stack([x[..., 0] + DT * x[..., 1], x[..., 1] + DT * push], -1)


@jax.jit
def plan(start, here, lean, warm_start):
    """Brings a mass to rest. If `lean` is positive, every spare variable has a saddle at 0."""

    def cost(z):
        spare = z["spare"] ** 2
        return jnp.sum(z["x"] ** 2) + jnp.sum(z["push"] ** 2) + jnp.sum(spare**2 - lean * spare)

    def motion(z):
        return z["x"] - advanced(jnp.vstack([here, z["x"][:-1]]), z["push"])

    box = {"x": np.inf, "push": 1.0, "spare": np.inf}
    lower = {name: -limit for name, limit in box.items()}
    return qnjax.sqp(cost, start, eq=motion, lower=lower, upper=box, warm_start=warm_start)


def by_least_squares(here):
    def path(pushes):
        x, rows = np.array(here), []
        for push in pushes:
            rows.append(x := x + DT * np.array([x[1], push]))
        return np.append(rows, pushes)

    drift = path(np.zeros(STEPS))
    A = np.transpose([path(push) - drift for push in np.eye(STEPS)])
    return lsq_linear(A, -drift, (-1, 1), "bvls", tol=1e-14).x


@pytest.mark.slow
def test_warm_plans_are_right_and_short_and_leave_a_saddle():
    start = {"x": np.zeros((STEPS, 2)), "push": np.zeros(STEPS), "spare": np.zeros(4)}
    here = np.array([4.0, 0])
    cold = result = plan(start, here, -1.0, None)
    for _ in range(5):
        assert result.success
        assert_allclose(result.x["push"], by_least_squares(here), atol=1e-7)
        here = np.asarray(result.x["x"][0]) + [0, 0.01]
        start = jax.tree.map(lambda a: np.concatenate([a[1:], a[-1:]]), result.x)
        result = plan(start, here, -1.0, result.state)
        assert result.nfev < cold.nfev and result.nfev - result.nit < 15

    result = plan(start | {"spare": np.zeros(4)}, here, 2.0, result.state)
    assert result.success
    assert_allclose(np.abs(result.x["spare"]), 1, rtol=1e-6)
