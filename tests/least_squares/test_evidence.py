"""The verdict of a least-squares solve, against closed forms and NumPy's linear fits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qnjax
from qnjax import Status
from qnjax._linear import damped, triangles

T = np.linspace(0, 1, 20, dtype=np.float32)
both = pytest.mark.parametrize("dtype", ["float64", "float32"])


def padded(*residuals):
    return jnp.pad(jnp.stack(residuals), (0, len(T) - len(residuals)))


CASES = {
    "root": lambda x: padded(x[0] - 2, x[0] + x[1] - 5, jnp.sinh(x[1] - 3), x[2] - 1),
    "product": lambda x: x[0] + x[1] * x[2] * T - np.exp(T),
    "ignored": lambda x: x[0] + x[2] * T - np.exp(T),
    "runaway": lambda x: padded(jnp.exp(-x[0]), x[1] - 1, x[2]),
    "runaway with misfit": lambda x: padded(jnp.exp(-x[0]) + 1, x[1] - 1, x[2] - 2),
    "reciprocal": lambda x: padded(1 / x[0] + 1, x[1] - 1, x[2] - 2),
    "all run away": lambda x: padded(*(jnp.exp(-x) + 1)),
    "no slope": lambda x: padded(x[0] ** 2 + 1, x[1] - 1, x[2] - 2),
    "double root": lambda x: padded(x[0] ** 2, x[1] ** 2, x[2] ** 2),
    "tiny answer": lambda x: padded(*(x - np.float32(2**-50)), x.sum() - np.float32(3 * 2**-50)),
    "kink": lambda x: padded(jnp.abs(x[0] - 0.3) + 1, x[1] - 1, x[2] - 2),
    "plateau": lambda x: x[0] * jnp.exp(-((T - 100 * x[1]) ** 2) * x[2]) - 1,
}


@jax.jit
def _solve(case, x0, unit, maxfun):  # One compilation serves every case.
    def residuals(x):
        return unit * jax.lax.switch(case, list(CASES.values()), x)

    return qnjax.least_squares(residuals, x0, maxfun=maxfun)


def solve(name, x0, dtype="float64", unit=1, maxfun=2000):
    return _solve(list(CASES).index(name), np.array(x0, dtype), np.array(unit, dtype), maxfun)


@both
@pytest.mark.parametrize("small", [1e-5, 1e-8, 1e-12, 1e-17, 1e-30])
def test_a_start_near_zero_is_left(small, dtype):
    for x0 in ([small, small, small], [small, -small, 0], [small, 1, 1]):
        result = solve("root", x0, dtype)
        assert result.success and not result.undetermined.any()
        assert_allclose(result.x, [2, 3, 1], rtol=1e-5)


@both
def test_an_answer_far_below_the_start_is_reached(dtype):
    result = solve("tiny answer", [1, 2, 3], dtype)
    assert result.success
    assert_allclose(result.x, 2.0**-50, rtol=1e-5)


@both
@pytest.mark.parametrize(
    ("name", "x0", "flags"),
    [
        ("product", [0, 1, 2], [0, 1, 1]),
        ("ignored", [1, 1, 1], [0, 1, 0]),
        ("runaway", [0, 0, 0], [1, 0, 0]),
        ("runaway with misfit", [0, 0, 0], [1, 0, 0]),
        ("reciprocal", [1, 0, 0], [1, 0, 0]),
        ("no slope", [1, 3, 3], [0, 0, 0]),
        ("no slope", [1, 1e-7, 3], [0, 0, 0]),
        ("double root", [1, 2, 3], [0, 0, 0]),
    ],
)
def test_the_variables_that_f_does_not_fix_are_named(name, x0, flags, dtype):
    result = solve(name, x0, dtype)
    assert result.success
    assert_array_equal(result.undetermined, flags)
    assert [f"x[{k}]" in result.message for k in range(3)] == flags


@both
@pytest.mark.parametrize(
    ("name", "status", "words"),
    [
        ("plateau", Status.STALLED, "No variable affects f"),
        ("all run away", Status.NO_MINIMUM, "ran away"),
    ],
)
def test_a_failure_names_its_cause(name, status, words, dtype):
    result = solve(name, [2, 2, 2], dtype)
    assert result.status == status and words in result.message


@both
def test_a_minimum_on_a_kink_is_a_success_that_says_so(dtype):
    result = solve("kink", [2, 2, 2], dtype)
    assert result.success and "kink" in result.message
    assert_allclose(result.x, [0.3, 1, 2], rtol=1e-3)


@both
@pytest.mark.parametrize("name", ["root", "product", "runaway with misfit", "no slope", "kink"])
def test_the_unit_of_f_changes_no_verdict(name, dtype):
    plain = solve(name, [1, 3, 2], dtype)
    for unit in (2.0**-20, 2.0**20):
        result = solve(name, [1, 3, 2], dtype, unit)
        assert result.status == plain.status
        assert_array_equal(result.undetermined, plain.undetermined)
        assert_allclose(result.fun / unit**2, plain.fun, rtol=1e-4, atol=1e-12)


def test_a_budget_does_not_make_a_saddle_a_success():
    saddle = [np.exp(T).mean(dtype=float), 0, 0]
    assert solve("product", saddle, maxfun=1).status == Status.MAX_EVALUATIONS
    result = solve("product", saddle)
    assert_allclose(result.x[1] * result.x[2], np.polyfit(T, np.exp(T), 1)[0], rtol=1e-5)


def test_a_zero_residual_ends_the_solve():
    rng = np.random.default_rng(0)
    W = 0.9 * rng.normal(size=(100, 100)) / 10
    for u in 0.5 * rng.normal(size=(5, 100)):
        result = qnjax.least_squares(lambda z, u: jnp.tanh(W @ z + u) - z, np.zeros(100), args=u)
        assert result.success and result.nfev <= 14 and np.abs(result.residuals).max() < 1e-14


def test_a_parabola_far_from_zero_is_right_in_float32_or_asks_for_float64():
    u, statuses = np.linspace(-0.3, 0.3, 100), set()
    y = 100 + 20 * u + 100 * u**2 + np.random.default_rng(0).normal(size=100)
    least = np.polyfit(u, y, 2, full=True)[1][0]
    for offset in (0, 3, 300, 656, 3000):
        data = map(np.float32, (u + offset, y, [100, 0, 0]))
        fit = qnjax.curve_fit(parabola, *data)
        assert fit.chi2 < 1.01 * least if fit.success else "jax_enable_x64" in fit.result.message
        statuses.add(int(fit.result.status))
    assert statuses == {Status.CONVERGED, Status.STALLED}


def parabola(t, a, b, c):
    return a + b * t + c * t * t


def test_a_saturation_curve_from_far_off_keeps_to_its_side_of_the_poles():
    def saturation(x, top, half):
        return top * x / (half + x)

    rng, x = np.random.default_rng(0), np.geomspace(0.1, 30, 12)
    top, half = 10 ** rng.uniform([-2, -0.5], [3, 1], (200, 2)).T
    y = top[:, None] * rng.normal(saturation(x, 1, half[:, None]), 0.03)
    least = qnjax.curve_fit(saturation, x, y, [top, half]).chi2
    for start in ([top**0, half**0], [top / 100, 100 * half], [100 * top, half / 100]):
        assert_allclose(qnjax.curve_fit(saturation, x, y, start).chi2, least, rtol=1e-6)


def test_a_parameter_that_runs_away_has_no_error_bar():
    def saturation(t, top, rate):
        return top * (1 - jnp.exp(-rate * t))

    t, y = np.arange(1.0, 9), 2 + 0.1 * np.array([3, 1, -1, 0, -2, 1, -1, -1])
    fit = qnjax.curve_fit(saturation, t, y)
    assert fit.success and list(map(bool, fit.result.undetermined)) == [False, True]
    assert_allclose(fit.params[0], y.mean())
    assert np.isinf(fit.stderr).tolist() == [False, True]


def test_a_valley_is_followed_to_its_end_or_asks_for_float64():
    def decay(t, size, life, floor):
        return size * jnp.exp(-t / life) + floor

    # The curve bends the wrong way, so that the best decay is the straight line at infinity.
    t = np.linspace(0, 4, 30)
    y = 3 - t / 2 - t**2 / 100 + 0.01 * np.random.default_rng(0).normal(size=30)
    least = np.polyfit(t, y, 1, full=True)[1][0]
    for dtype in ("float64", "float32"):
        fit = qnjax.curve_fit(decay, t.astype(dtype), y.astype(dtype), np.ones(3, dtype))
        assert fit.success or "Round-off" in fit.result.message
        assert not fit.success or fit.chi2 < 1.0001 * least and np.isinf(fit.stderr).all()


def test_a_peak_that_is_not_there_leaves_its_place_undetermined():
    def peak(t, height, centre, floor):
        return height * jnp.exp(-((t - centre) ** 2)) + floor

    t = np.linspace(-3, 3, 30, dtype=np.float32)
    y, bounds = 1 - np.exp(-(t**2)) / 100, ([0, -1, 0], [9, 1, 9])
    fit = qnjax.curve_fit(peak, t, y, np.float32([1, 0.1, 1]), bounds=bounds)
    assert fit.success and fit.params[0] == 0 and np.isinf(fit.stderr).tolist() == [0, 1, 0]
    assert not fit.result.undetermined[0] and not fit.result.undetermined[2]


def test_a_rank_is_in_doubt_only_without_a_gap():
    def inverse(*columns):
        rows = np.float32([*columns, 0 * t])
        return triangles.invert(triangles.triangulate(rows, tall=True)[:, :-1])

    t = np.linspace(656, 656.6, 50)
    powers, repeated = inverse(t**0, t, t**2), inverse(t**0, t, 3 * t)
    assert powers.rank == repeated.rank == 2
    assert powers.rank_in_doubt and not repeated.rank_in_doubt
    assert_array_equal(repeated.undetermined, [False, True, True])


@pytest.mark.parametrize("n", [5, 26])
def test_the_minimizer_of_a_model_with_a_secant_term(n):
    rng = np.random.default_rng(n)
    factor = np.linalg.qr(rng.normal(size=(3 * n, n + 1)), "r")[:n]
    A, b, S = factor[:, :-1], factor[:, -1], rng.normal(size=(n, n)) / 10
    S, minimize = S + S.T, jax.jit(damped.minimize)
    for secant, damping in ((0 * S, 0.0), (0 * S, 1e-9), (0 * S, 0.3), (S, 0.3)):
        z, inverse_pivots, whitened = minimize(factor, secant, damping)
        inverse = np.linalg.inv(A.T @ A + secant + damping * np.eye(n))
        T = np.linalg.cholesky(np.linalg.inv(inverse)).T
        assert_allclose(inverse_pivots, 1 / np.diagonal(T), atol=1e-12)
        assert_allclose(whitened @ whitened, z @ inverse @ z, atol=1e-12)
        assert_allclose(z, -inverse @ A.T @ b, atol=1e-12)
    assert not minimize(factor, 100 * S, 0.0).inverse_pivots.all()
