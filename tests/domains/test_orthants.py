"""L1 penalties, against scikit-learn's lasso, closed forms and the optimality conditions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import definite
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso

import qnjax

X, Y = load_diabetes(return_X_y=True, scaled=False)


def squares(p, X, y):
    return jnp.mean((X @ p["w"] + p["b"] - y) ** 2) / 2


def lasso(method, weight, dtype="float64", **options):
    start, data = {"w": np.zeros(10, dtype), "b": 0.0}, (X.astype(dtype), Y.astype(dtype))
    return method(squares, start, data, l1={"w": weight, "b": None}, **options)


@pytest.mark.parametrize(
    ("method", "dtype", "error"), [(qnjax.lbfgs, "float64", 1e-7), (qnjax.bfgs, "float32", 1e-2)]
)
def test_the_lasso_on_raw_columns(method, dtype, error):
    for weight in (1000.0, 50.0, 5.0, 0.5):
        result = lasso(method, weight, dtype)
        exact = Lasso(weight, tol=1e-14, max_iter=10**6).fit(X, Y)
        best = squares({"w": exact.coef_, "b": exact.intercept_}, X, Y)
        assert result.success and result.fun.dtype == dtype
        assert_array_equal(result.x["w"] == 0, exact.coef_ == 0)
        assert_allclose(result.x["w"], exact.coef_, rtol=error, atol=error)
        assert_allclose(result.fun, best + weight * np.abs(exact.coef_).sum(), rtol=error**2 * 10)


def test_a_solve_resumes_and_takes_a_new_weight():
    whole, part = lasso(qnjax.lbfgs, 5.0), lasso(qnjax.lbfgs, 5.0, maxiter=20)
    assert part.status == qnjax.Status.MAX_ITERATIONS
    assert_allclose(part.jac["w"], jax.grad(squares)(part.x, X, Y)["w"], rtol=1e-9)
    for state in (part.state, lasso(qnjax.lbfgs, 50.0).state):
        rest = lasso(qnjax.lbfgs, 5.0, state=state)
        assert rest.success
        assert_allclose(rest.x["w"], whole.x["w"], rtol=1e-7)


@pytest.mark.parametrize("method", [qnjax.bfgs, qnjax.lbfgs])
def test_random_weights_and_boxes_give_fixed_points_of_the_proximal_map(method):
    rng, count, n = np.random.default_rng(0), 40, 12
    A = np.stack([definite(rng, n, 10 ** rng.uniform(1, 3)) for _ in range(count)])
    b, x0 = 10 * rng.normal(size=(2, count, n))
    w = rng.choice([0, 1, 10.0], (count, n))
    lower = rng.choice([-np.inf, -np.inf, -0.5, 0, 0.1], (count, n))
    upper = np.maximum(lower, rng.choice([np.inf, np.inf, 0.5, 0, -0.1], (count, n)))
    w[-2, 0], w[-1, 0] = -1, np.nan

    def solve(x0, A, b, w, lower, upper):
        return method(lambda x: x @ A @ x / 2 - b @ x, x0, l1=w, lower=lower, upper=upper)

    results = jax.vmap(solve)(x0, A, b, w, lower, upper)
    assert_array_equal(results.status, [0] * (count - 2) + [qnjax.Status.INVALID_OPTION] * 2)
    x, step = results.x[:-2], results.x - np.einsum("kij,kj->ki", A, results.x) + b
    image = np.clip(np.sign(step) * np.maximum(np.abs(step) - w, 0), lower, upper)[:-2]
    assert_allclose(x, image, atol=1e-8)
    assert_array_equal(x == 0, image == 0)


def test_derivatives_by_the_data_the_weights_and_a_bound():
    def value(x, target, w):
        return jnp.sum((x - target) ** 2) / 2 + w @ jnp.abs(x)

    def solved(target, w, upper):
        result = qnjax.bfgs(lambda x: value(x, target, 0 * x), jnp.ones(5), l1=w, upper=upper)
        return jnp.append(result.x, result.fun)

    def exact(target, w, upper):
        x = jnp.minimum(jnp.sign(target) * jnp.maximum(jnp.abs(target) - w, 0), upper)
        return jnp.append(x, value(x, target, w))

    at = jnp.array([3, -2, 0.2, 1.7, 1]), jnp.full(5, 0.5), jnp.array([2, 2, 2, 2, -1.0])
    found, expected = (jax.jit(jax.jacrev(f, (0, 1, 2)))(*at) for f in (solved, exact))
    assert_allclose(found, expected, atol=1e-8)


def test_a_batch():
    targets = np.random.default_rng(0).normal(size=(6, 3))
    results = qnjax.minimize_batch(
        lambda x, t: jnp.sum((x - t) ** 2) / 2, np.ones(3), targets, (None, 0), "lbfgs", l1=0.5
    )
    assert_allclose(results.x, np.sign(targets) * np.maximum(np.abs(targets) - 0.5, 0), rtol=1e-12)


@pytest.mark.parametrize(
    ("method", "options", "words"),
    [
        (qnjax.bfgs, {"l1": -1}, "`l1` must be finite and not negative; got -1"),
        (qnjax.bfgs, {"l1": {"w": [1, np.nan], "b": 0}}, "`l1` must be finite"),
        (qnjax.bfgs, {"l1": {"w": np.ones(3), "b": 0}}, r"`l1` has shape \(3,\), but x0\['w'\]"),
        (qnjax.bfgs, {"l1": {"w": 1}}, r"`l1` has no entry for x0\['b'\]"),
        (qnjax.bfgs, {"l1": 1, "trust_region": qnjax.Dogleg()}, "`l1` need a line search"),
        (qnjax.sr1, {"l1": 1}, "sr1 takes no `l1`"),
    ],
)
def test_refusals(method, options, words):
    with pytest.raises(ValueError, match=words):
        method(lambda p: p["w"].sum(), {"w": np.ones(2), "b": 0.0}, **options)
