"""Hard problems with default options: the right answer, and the truth about it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from problems import START, definite, rosenbrock

import qnjax
from qnjax import Status

every = pytest.mark.parametrize("method", ["bfgs", "lbfgs", "sr1"])
T = np.arange(50) / 50


def poisson(b):
    rate = b[0] + b[1] * T
    return 1e3 * jnp.sum(jnp.exp(rate) - np.exp(0.1 + T) * rate)


def barrier(x):
    return jnp.where(x @ x < 1, -jnp.log1p(-(x @ x)) - 4 / 3 * x[0], jnp.inf)


# The objective, the start, and the answer or the status.
CASES = {
    "overflow": (poisson, [0, 0], [0.1, 1]),
    "far start": (poisson, [40, -90], [0.1, 1]),
    "NaN outside": (lambda x: jnp.sum(x - 10 * jnp.log(x)), [1.6, 300], [10, 10]),
    "inf outside": (barrier, [0, 0.9], [0.5, 0]),
    "tiny f": (lambda x: 1e-30 * rosenbrock(x), START, [1, 1]),
    "huge f": (lambda x: 1e30 * rosenbrock(x), START, [1, 1]),
    "offset": (lambda x: 1e9 + rosenbrock(x), START, [1, 1]),
    "mixed units": (lambda x: rosenbrock(x / np.array([1e6, 1e-6])), [-1.2e6, 1e-6], [1e6, 1e-6]),
    "almost zero start": (rosenbrock, [1e-12, 1e-300], [1, 1]),
    "optimal start": (lambda x: x @ x, [0, 0], [0, 0]),
    "idle variable": (lambda x: (x[0] - 2) ** 2, [5, 7], [2, 7]),
    "beside a saddle": (lambda x: (x[0] ** 2 - 1) ** 2 + (x[1] - 1) ** 2, [1e-9, 1], [1, 1]),
    "linear": (jnp.sum, [1, 2], Status.NO_MINIMUM),
    "concave": (lambda x: -(x @ x), [1, 2], Status.NO_MINIMUM),
    "NaN start": (lambda x: jnp.sum(jnp.log(x)), [-1, 2], Status.NON_FINITE_START),
    "infinite slope": (lambda x: jnp.sum(jnp.sqrt(x)), [0, 2], Status.NON_FINITE_START),
    "edge": (lambda x: jnp.where(x[0] > 1, x @ x, jnp.nan), [3, 0], Status.DOMAIN_EDGE),
}


@every
@pytest.mark.parametrize("name", CASES)
def test_the_answer_or_the_reason(method, name):
    funs, (_, start, expected) = [case[0] for case in CASES.values()], CASES[name]
    index = np.asarray(list(CASES).index(name))
    result = getattr(qnjax, method)(lambda x, k: lax.switch(k, funs, x), start, index)
    assert result.nfev < 2500
    if isinstance(expected, Status):
        assert result.status == expected and np.isfinite(result.x).all()
    else:
        assert result.success
        assert_allclose(result.x, expected, rtol=1e-6, atol=1e-10)


@every
def test_starts_where_f_is_astronomical(method):
    starts = 40 * np.random.default_rng(0).normal(size=(200, 2))
    results = jax.vmap(lambda x: getattr(qnjax, method)(poisson, x))(starts)
    assert results.success.all() and results.nfev.max() < 1000
    assert np.abs(results.x - np.array([0.1, 1])).max() < 1e-9


@every
def test_a_wrong_gradient_is_no_success(method):
    def jac(x, factor, shift):
        return factor * jax.grad(rosenbrock)(x) + shift

    for wrong in [(-1.0, 0.0), (1.0, 0.5), (0.0, 1.0)]:
        result = getattr(qnjax, method)(lambda x, *_: rosenbrock(x), START, wrong, jac=jac)
        assert result.status == Status.STALLED and result.nfev < 2000
        assert result.fun <= rosenbrock(START) * (1 + 1e-12)


@every
def test_float32_ends_soon_as_a_success_at_any_size_of_data(method):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 2000, 3)).astype("float32")
    y = (rng.random((30, 2000)) < jax.nn.sigmoid(X @ np.array([0.5, -1, 2]))).astype("float32")
    weight = np.geomspace(1e-6, 1e6, 30, dtype="float32")

    def loss(w, X, y, weight):
        return weight * jnp.sum(jax.nn.softplus(X @ w) - y * (X @ w))

    def fit(*args):
        return getattr(qnjax, method)(loss, jnp.zeros(3, "float32"), args)

    results = jax.vmap(fit)(X, y, weight)
    assert results.success.all() and results.nfev.max() < 100 and results.x.dtype == "float32"
    exact = results.x.astype(float), X, y, np.ones(30)
    newton = np.linalg.solve(
        jax.vmap(jax.hessian(loss))(*exact), jax.vmap(jax.grad(loss))(*exact)[..., None]
    )
    assert np.abs(newton).max() < 1e-4


def test_an_unreachable_tolerance_is_named():
    t = T.astype("float32")
    y = np.exp(0.1 + t).round(1)
    start = jnp.zeros(2, "float32")
    result = qnjax.bfgs(lambda b: jnp.sum((jnp.exp(b[0] + b[1] * t) - y) ** 2), start, gtol=1e-12)
    assert result.status == Status.PRECISION_LIMIT and "precision" in result.message
    assert result.nfev < 100


@pytest.mark.parametrize(
    ("method", "options"), [("bfgs", {}), ("lbfgs", {"upper": 2}), ("sr1", {})]
)
def test_a_healthy_solve_is_clean_under_the_debugging_modes(method, options):
    with (
        jax.debug_nans(True),
        jax.checking_leaks(),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        assert getattr(qnjax, method)(rosenbrock, START.astype("float32"), **options).success


def drawn(x, A, b, bumps, scale, offset):
    return scale * (x @ A @ x / 2 - b @ x + bumps * jnp.sum(jnp.cos(3 * x)) + offset)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("bfgs", {}),
        ("bfgs", {"lower": -0.3, "upper": 0.8}),
        ("lbfgs", {"memory": 3}),
        ("lbfgs", {"lower": -0.3, "upper": 0.8, "line_search": qnjax.MoreThuente()}),
        ("broyden", {"self_scaling": True, "line_search": qnjax.HagerZhang()}),
        ("sr1", {}),
    ],
)
def test_invariants_on_random_problems(method, options):
    rng, count, n = np.random.default_rng(1), 80, 5
    args = (
        np.stack([definite(rng, n, 10 ** rng.uniform(0, 4)) for _ in range(count)]),
        rng.normal(size=(count, n)) * 5,
        rng.choice([0, 0.5, 5], count),
        10 ** rng.uniform(-12, 12, count),
        rng.choice([0, 1e3], count),
    )
    starts = rng.normal(size=(count, n)) * 10 ** rng.uniform(-3, 2, (count, 1))
    maxiter, maxfun = (
        rng.choice([0, 3, 20, 5000, 5000], count),
        rng.choice([1, 9, 10**4, 10**4], count),
    )

    @jax.jit
    def solve(x0, args, maxiter, maxfun):
        return getattr(qnjax, method)(drawn, x0, args, maxiter=maxiter, maxfun=maxfun, **options)

    r = jax.vmap(solve)(starts, args, maxiter, maxfun)
    clip = functools.partial(
        np.clip, a_min=options.get("lower"), a_max=options.get("upper", np.inf)
    )
    first = jax.vmap(drawn)(clip(starts), *args)
    assert np.all(r.nit <= maxiter) and np.all(r.nfev <= maxfun)
    assert np.all(r.fun <= first + 1e-14 * np.abs(first)) and np.all(clip(r.x) == r.x)
    g = jax.vmap(jax.grad(drawn))(r.x, *args) / args[3][:, None]
    assert np.abs(clip(r.x - g) - r.x)[r.success].max() < 1e-6
    assert r.success[(maxiter > 20) & (maxfun > 9)].all()
    for k in range(0, count, 4):
        solo = solve(starts[k], tuple(a[k] for a in args), maxiter[k], maxfun[k])
        assert_allclose(solo.x, r.x[k], rtol=1e-5, atol=1e-6)
