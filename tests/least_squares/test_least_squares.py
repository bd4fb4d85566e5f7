"""`least_squares`, against SciPy, closed forms and published minima."""

import pickle
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import qnjax
from qnjax import Status

SAVED = Path(__file__).parents[1] / "saved"  # Never edit its files.
T = np.linspace(0, 4, 20)


def padded(*residuals):
    r = jnp.concatenate([jnp.atleast_1d(r) for r in residuals])
    return jnp.pad(r, (0, 20 - len(r)))


I = np.arange(1, 11)
CASES = {
    "rosenbrock": lambda x: padded(10 * (x[1] - x[0] ** 2), 1 - x[0]),
    "jennrich": lambda x: padded(2 + 2 * I - jnp.exp(I * x[0]) - jnp.exp(I * x[1])),
    "freudenstein": lambda x: padded(
        x[0] - 13 + ((5 - x[1]) * x[1] - 2) * x[1], x[0] - 29 + ((x[1] + 1) * x[1] - 14) * x[1]
    ),
    "brown": lambda x: padded(x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2),
    "product": lambda x: x[0] * x[1] * T + T + np.cos(9 * T),
    "twins": lambda x: jnp.exp(-x[0] * T) + jnp.exp(-x[1] * T) - np.exp(-T / 2) - np.exp(-3 * T),
    "constant": lambda x: padded(1e9, jnp.exp(x[0]) - 3, x[1] ** 3 - 8),
    "plateau": lambda x: x[0] * jnp.exp(-((T - x[1]) ** 2)) - 1,
    "edge": lambda x: padded(jnp.where(x[0] < 1, jnp.nan, x[0]), x[1]),
}


@jax.jit
def _solve(case, x0, maxiter):  # One compilation serves every case.
    def residuals(x):
        return jax.lax.switch(case, list(CASES.values()), x)

    return qnjax.least_squares(residuals, x0, maxiter=maxiter)


def solve(name, x0, maxiter=1000):
    return _solve(list(CASES).index(name), np.array(x0, float), maxiter)


@pytest.mark.parametrize(
    ("name", "x0", "least", "most"),
    [
        ("rosenbrock", [-1.2, 1], 0, 25),
        ("rosenbrock", [0, 0], 0, 25),
        ("rosenbrock", [1e-30, 2], 0, 25),
        ("brown", [1, 1], 0, 40),
        ("jennrich", [0.3, 0.4], 124.362182, 30),  # Large residuals, and J is singular there.
        ("freudenstein", [0.5, -2], 48.9842537, 60),
    ],
)
def test_the_minima_of_more_garbow_and_hillstrom(name, x0, least, most):
    result = solve(name, x0)
    assert result.success and result.nfev <= most
    assert_allclose(2 * result.fun, least, rtol=1e-8, atol=1e-25)


@pytest.mark.parametrize("x0", [[1, 2], [0, 0], [-1, -1], [0, 3]])
def test_a_product_gets_past_its_saddle(x0):
    result = solve("product", x0)
    assert result.success and result.nfev <= 40
    assert_allclose(result.x.prod(), -1 - T @ np.cos(9 * T) / (T @ T), rtol=1e-8)


def test_a_symmetric_start_is_left():
    result = solve("twins", [1, 1])
    assert result.success
    assert_allclose(np.sort(result.x), [0.5, 3], rtol=1e-10)


def test_a_constant_residual_does_not_end_the_solve_early():
    assert_allclose(solve("constant", [0, 1]).x, [np.log(3), 2], rtol=1.5e-8)


@pytest.mark.parametrize(
    ("name", "x0", "status"),
    [
        ("plateau", [1, 100], Status.STALLED),
        ("edge", [3, 1], Status.DOMAIN_EDGE),
        ("edge", [0, 1], Status.NON_FINITE_START),
    ],
)
def test_what_is_no_minimum_is_no_success(name, x0, status):
    result = solve(name, x0)
    assert result.status == status and result.nfev < 200


def test_resuming_history_and_callback():
    seen, residuals, x0 = [], CASES["jennrich"], np.array([0.3, 0.4])
    first = pickle.loads(pickle.dumps(solve("jennrich", x0, maxiter=3)))
    assert first.status == Status.MAX_ITERATIONS
    rest = qnjax.least_squares(
        residuals, x0, state=first.state, gtol=1e-6, history=True, maxiter=50, callback=seen.append
    )
    assert rest.success and rest.state.nit == 3 + rest.nit == 3 + len(seen)
    assert_allclose(rest.history.fun[0], first.fun)
    assert_allclose(rest.fun, solve("jennrich", x0).fun, rtol=1e-12)


def test_a_saved_state_opens_and_goes_on():
    like = solve("jennrich", [0.3, 0.4], maxiter=0).state
    names = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(like)]
    assert names == (SAVED / "least_squares.names").read_text().split()
    old = eqx.tree_deserialise_leaves(SAVED / "least_squares.eqx", like)
    assert_allclose(2 * old.fun, np.sum(CASES["jennrich"](old.x) ** 2))
    rest = qnjax.least_squares(CASES["jennrich"], [0.3, 0.4], state=old)
    assert rest.success and rest.state.nit == 3 + rest.nit
    assert_allclose(2 * rest.fun, 124.362182, rtol=1e-8)


def test_bounds_against_scipy_and_their_derivative():
    def solution(A, b, upper):
        return qnjax.least_squares(lambda x: A @ x - b, jnp.zeros(10), lower=0, upper=upper).x

    both = jax.jit(lambda A, b: jax.jvp(lambda u: solution(A, b, u), (0.25,), (1.0,)))
    for seed in range(10):
        rng = np.random.default_rng(seed)
        A, b = rng.normal(size=(15, 10)) + rng.normal(size=(15, 1)), rng.normal(size=15)
        at, near = (scipy.optimize.lsq_linear(A, b, (0, u), "bvls").x for u in (0.25, 0.25 + 1e-7))
        x, slope = both(A, b)
        assert_allclose(x, at, atol=1e-9)
        assert_allclose(slope, (near - at) / 1e-7, atol=1e-5)


def test_a_large_ill_conditioned_or_singular_jacobian():
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.normal(size=(m, 30)))[0] for m in (50, 30))
    for spectrum, tolerance in ((np.geomspace(1, 1e-9, 30), 1e-5), (np.arange(30) % 2, np.inf)):
        A = U * spectrum @ V.T
        result = qnjax.least_squares(lambda x, A: A @ (x - 1), np.zeros(30), args=A)
        assert result.success and result.nfev < 30 and result.fun < 1e-26
        assert np.abs(result.x - 1).max() < tolerance


def test_complex_pytrees_with_fewer_residuals_than_variables():
    def residuals(p):
        return {"root": p["z"] ** 2 - 2j, "sphere": p["u"] @ p["u"] - 12}, p["u"].sum()

    with jax.debug_nans(True):
        result = qnjax.least_squares(residuals, {"z": 1 + 0.1j, "u": np.ones(3)}, has_aux=True)
    assert result.success and set(result.residuals) == {"root", "sphere"}
    assert_allclose([result.x["z"], *result.x["u"], result.aux], [1 + 1j, 2, 2, 2, 6], rtol=1e-7)


def test_a_supplied_jacobian_and_a_wrong_one():
    def fit(sign):
        def jac(x):
            return jnp.array([[-20 * x[0], 10], [-sign, 0]])

        return qnjax.least_squares(lambda x: CASES["rosenbrock"](x)[:2], [-1.2, 1.0], jac=jac)

    right, wrong = map(jax.jit(fit), (1.0, -1.0))
    assert right.success and wrong.status == Status.STALLED
    assert_allclose(right.hess_inv, np.linalg.inv([[401, -200], [-200, 100]]), rtol=1e-9)


def test_float32_at_any_scale_or_a_status():
    t = np.float32(T)

    @jax.jit
    def fit(height, unit):
        y, x0 = height * jnp.exp(-1.3 * t), jnp.stack([2 * height, unit])
        return qnjax.least_squares(lambda x: x[0] * jnp.exp(-x[1] / unit * t) - y, x0)

    for height, unit in np.float32([[1, 1], [1e-9, 1e-9], [1e12, 1e-9], [1e-9, 1e12]]):
        result = fit(height, unit)
        assert result.success and result.x.dtype == np.float32
        assert_allclose(result.x, [height, 1.3 * unit], rtol=1e-5)
    assert "underflow" in fit(np.float32(1e-25), np.float32(1)).message


def test_it_lowers_for_accelerators():
    def solve(x):
        return qnjax.least_squares(CASES["jennrich"], x, lower=0, loss="huber").x

    exported = jax.export.export(jax.jit(solve), platforms=["cuda", "tpu"])(jnp.ones(2, "float32"))
    assert exported.platforms == ("cuda", "tpu")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"loss": "l2"}, "`loss` must be one of"),
        ({"f_scale": 0}, "`f_scale` must be positive"),
        ({"bounds": (0, 1), "lower": 0}, "not both"),
        ({"loss": lambda z: z}, "three rows"),
        ({"line_search": qnjax.Zoom()}, "no option `line_search`"),
        ({"diff": "unroll"}, "unroll"),
        ({"max_bytes": 100, "jacobian": "dense"}, "Jacobian of 20 residuals by 2 variables"),
        ({"jac": lambda x: jnp.ones((2, 20))}, r"shape \(20, 2\)"),
    ],
)
def test_refusals(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        qnjax.least_squares(CASES["jennrich"], [0.3, 0.4], **options)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_fit_ends_at_the_round_off_of_sums_that_are_taken_term_by_term(dtype):
    rng, n = np.random.default_rng(0), 180
    A = (rng.normal(size=(n, n)) * np.logspace(0, -2, n) / 10).astype(dtype)

    def model(x):
        terms = A.T * x[:, None]
        return jnp.sinh(jax.lax.scan(lambda sums, term: (sums + term, None), 0 * x, terms)[0])

    for truth in rng.normal(size=(3, n)).astype(dtype):
        result = qnjax.least_squares(lambda x, y: model(x) - y, np.zeros(n, dtype), model(truth))
        assert result.success and result.nfev <= 15
