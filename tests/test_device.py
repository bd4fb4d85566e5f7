"""A sample of everything, against closed forms, on JAX's default device: `make test-device`.

On a CPU it runs the forms that an accelerator would. It needs nothing but pytest.
"""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from platforms import as_on_an_accelerator
from problems import START, rosenbrock

import qnjax

pytestmark = pytest.mark.slow
both = pytest.mark.parametrize("dtype", ["float32", "float64"])
T = np.linspace(0, 4, 40)


@pytest.fixture(autouse=True, scope="module")
def accelerator_forms():
    with as_on_an_accelerator() if jax.default_backend() == "cpu" else contextlib.nullcontext():
        yield


def check(result, truth, dtype, name="x"):
    found = getattr(result, name)
    assert np.all(result.success) and found.dtype == dtype
    assert_allclose(found, np.broadcast_to(truth, found.shape), atol=np.finfo(dtype).eps ** 0.4)


def decay(t, height, rate):
    return height * jnp.exp(-rate * t)


def decays(count, dtype):
    truth = np.random.default_rng(0).uniform(0.5, 2, (count, 2))
    return truth, jnp.asarray(truth[:, :1] * np.exp(-truth[:, 1:] * T), dtype)


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        *((name, "float32") for name in ("bfgs", "lbfgs", "sr1")),
        *((name, "float64") for name in ("bfgs", "dfp", "broyden", "newton")),
    ],
)
def test_a_minimizer_under_jit(name, dtype):
    solve = jax.jit(lambda x: getattr(qnjax, name)(rosenbrock, x))
    check(solve(jnp.asarray(START, dtype)), 1, dtype)


def test_steepest_descent_and_the_secant_method_eagerly():
    check(qnjax.steepest_descent(lambda x: jnp.sum(jnp.cosh(x - 1)), jnp.zeros(3)), 1, "float64")
    check(qnjax.secant(lambda x: jnp.cosh(x - 1), jnp.zeros(()), 0.5), 1, "float64")


@both
def test_a_numpy_function(dtype):
    def fun(x):
        return float(np.sum(np.cosh(np.asarray(x) - [1, 2])))

    check(qnjax.bfgs(fun, np.zeros(2, dtype)), [1, 2], dtype)


@pytest.mark.parametrize(("name", "n"), [("bfgs", 300), ("lbfgs", 40_000)])
def test_many_variables(name, n):
    def solve(goal):
        weights = jnp.linspace(1, 30, n, dtype=goal.dtype)
        return getattr(qnjax, name)(lambda x: weights @ (jnp.cosh(x - goal) - 1), 0 * goal)

    goal = jnp.linspace(-1, 1, n)
    check(jax.jit(solve)(goal), goal, "float64")


@both
def test_a_gradient_that_is_summed_in_no_fixed_order(dtype):
    """The gradient of an index is a scatter, which a GPU sums with atomic additions."""
    rng = np.random.default_rng(0)
    groups, y = rng.integers(0, 8, 20_000), rng.normal(1, 1, 20_000).astype(dtype)
    solve = jax.jit(lambda x: qnjax.bfgs(lambda x: jnp.mean((x[groups] - y) ** 2), x))
    for _ in range(5):
        check(solve(jnp.zeros(8, dtype)), np.bincount(groups, y) / np.bincount(groups), dtype)


def test_bounds_and_a_manifold():
    goal, sphere = np.array([3.0, -4.0]), qnjax.manifolds.Sphere()

    def distance(x):
        return jnp.sum((x - goal) ** 2)

    check(qnjax.lbfgs(distance, jnp.ones(2), lower=0), [3, 0], "float64")
    check(qnjax.bfgs(distance, jnp.ones(2), manifold=sphere), goal / 5, "float64")


@both
def test_vmap_of_bfgs_with_its_gradient(dtype):
    def solve(goal):
        result = qnjax.bfgs(lambda x: jnp.sum(jnp.exp(x) - goal * x), jnp.zeros(3, dtype))
        return result.x.sum(), result

    goals = jnp.asarray(np.random.default_rng(0).uniform(0.5, 2, (500, 3)), dtype)
    slopes, results = jax.jit(jax.vmap(jax.grad(solve, has_aux=True)))(goals)
    check(results, np.log(goals), dtype)
    assert_allclose(slopes, 1 / goals, rtol=np.finfo(dtype).eps ** 0.4)


def test_a_batch_and_several_starts():
    truth, y = decays(3000, "float64")

    def misfit(p, y):
        return jnp.sum((decay(T, *p) - y) ** 2)

    check(qnjax.minimize_batch(misfit, jnp.ones(2), (y,), (None, 0)), truth, "float64")
    wells = jax.jit(
        lambda x: qnjax.bfgs(lambda x: x**2 / 9 - jnp.cos(3 * x), x, lower=-5, upper=5, starts=32)
    )
    check(wells(4.0), 0, "float64")


@both
def test_a_stack_of_fits(dtype):
    truth, y = decays(3000, dtype)
    fits = qnjax.curve_fit(
        decay, T.astype(dtype), y, jnp.ones(2, dtype), sigma=0.1, absolute_sigma=True
    )
    check(fits, truth, dtype, "params")
    J = np.stack([y[0] / truth[0, 0], -T * y[0]], axis=1) / 0.1
    assert_allclose(fits.stderr[0], np.diag(np.linalg.inv(J.T @ J)) ** 0.5, rtol=1e-3)


def test_a_likelihood():
    data = jnp.asarray(np.random.default_rng(0).exponential(2, 400))
    fit = qnjax.mle(lambda mean: data / mean + jnp.log(mean), jnp.ones(1))
    check(fit, data.mean(), "float64", "params")
    assert_allclose(fit.stderr, data.mean() / 20, rtol=1e-6)


@pytest.mark.parametrize(("n", "dtype"), [(5, "float32"), (1500, "float64")])
def test_least_squares_that_are_dense_and_banded(n, dtype):
    def residuals(x):
        return {"level": jnp.tanh(x) - 0.5, "smooth": 3 * jnp.diff(x)}

    solve = jax.jit(lambda x: qnjax.least_squares(residuals, x))
    check(solve(jnp.zeros(n, dtype)), np.arctanh(0.5), dtype)


@pytest.mark.parametrize(("n", "dtype"), [(5, "float32"), (1500, "float64")])
def test_a_root_and_its_derivative(n, dtype):
    def solve(load):
        result = qnjax.root(lambda x: x**3 + 2 * x - jnp.roll(x, 1) - load, jnp.zeros(n, dtype))
        return result.x.mean(), result

    slope, result = jax.jit(jax.grad(solve, has_aux=True))(jnp.asarray(2, dtype))
    check(result, 1, dtype)
    assert_allclose(slope, 1 / 4, rtol=1e-4)


def test_a_root_on_a_grid():
    def residuals(u, load):
        edged = jnp.pad(u, 1, mode="edge")
        return (
            u**3
            + 5 * u
            - edged[2:, 1:-1]
            - edged[:-2, 1:-1]
            - edged[1:-1, 2:]
            - edged[1:-1, :-2]
            - load
        )

    truth = jnp.asarray(np.random.default_rng(0).uniform(0, 1, (70, 70)))
    solve = jax.jit(lambda load: qnjax.root(residuals, 0 * load, (load,)))
    check(solve(residuals(truth, 0)), truth, "float64")


def test_a_fixed_point():
    result = jax.jit(lambda x: qnjax.fixed_point(lambda x: jnp.sqrt(2 + x), x))(jnp.zeros(3))
    check(result, 2, "float64")


@pytest.mark.parametrize(
    ("name", "dtype"),
    [("sqp", "float32"), ("sqp", "float64"), ("lbfgs", "float64"), ("interior_point", "float32")],
)
def test_constraints(name, dtype):
    def solve(goal):
        ball = {"ineq": lambda x: 1 - x @ x}
        return getattr(qnjax, name)(lambda x: jnp.sum((x - goal) ** 2), 0 * goal, **ball)

    check(jax.jit(solve)(jnp.array([3, -4], dtype)), [0.6, -0.8], dtype)


OPTIMIZERS = {
    "lbfgs": (qnjax.optax.lbfgs(), "float32", 1e-3),
    "bfgs": (qnjax.optax.bfgs(max_step=0.5), "float32", 1e-3),
    "broyden": (qnjax.optax.broyden(self_scaling=True), "float64", 1e-8),
    "minibatch_lbfgs": (
        qnjax.optax.minibatch_lbfgs(optax.cosine_decay_schedule(0.1, 420)),
        "float32",
        1e-2,
    ),
}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_training_loop_whose_data_change(name):
    optimizer, dtype, tolerance = OPTIMIZERS[name]
    rng = np.random.default_rng(0)
    X, goals = (rng.normal(size=s).astype(dtype) for s in ((1200, 300), (2, 300)))

    def loss(w, y):
        return jnp.mean((X @ w - y) ** 2)

    def step(carry, y):
        w, state = carry
        if name == "minibatch_lbfgs":
            value, grad = jax.value_and_grad(loss)(w, y)
        else:
            value, grad = optax.value_and_grad_from_state(loss)(w, y, state=state)
        updates, state = optimizer.update(
            grad, state, w, value=value, grad=grad, value_fn=loss, y=y
        )
        return (w + updates, state), None

    w = jnp.zeros(300, dtype)
    (w, _), _ = jax.lax.scan(step, (w, optimizer.init(w)), np.repeat(goals @ X.T, [20, 400], 0))
    assert_allclose(w, goals[1], atol=tolerance)
