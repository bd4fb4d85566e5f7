"""Intervals of two like terms that can trade places, against profiles by linear least squares."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import qnjax

# A term, its points, and the true parameters.
KINDS = {
    "decays": (lambda t, u: np.e ** (-t / u), np.linspace(0.2, 12, 90), [4, -6, 2.5, 11]),
    "rates": (lambda t, u: np.e ** (-t * u), np.linspace(0, 12, 90), [-5, 5, 0.6, 0.25]),
    "sites": (lambda t, u: t / (t + u), np.geomspace(0.05, 60, 90), [6, -4, 1, 6]),
    "peaks": (lambda t, u: np.e ** (-((t - u) ** 2) / 2), np.linspace(1, 9, 90), [4, -3, 4.5, 5.6]),
}
OTHERS, SIGMA = np.geomspace(0.01, 1000, 4000), 0.3


def model(x, a, b, u, v):
    def term(u):
        return jax.lax.switch(x["kind"], [own[0] for own in KINDS.values()], x["t"], u)

    return a * term(u) + b * term(v)


@jax.jit  # One program serves all the kinds.
def by_curve_fit(x, ys, start):
    return qnjax.curve_fit(model, x, ys, start, SIGMA, True, intervals=0.95)


@jax.jit
def by_mle(x, ys, start):
    def fit(y):
        return qnjax.mle(lambda p: ((model(x, *p) - y) / SIGMA) ** 2 / 2, start, intervals=0.95)

    return jax.vmap(fit)(ys)


def least_squares(first, others, y):
    """The least χ² of y on the `first` term and any one of the `others`."""
    first = first / np.linalg.norm(first)
    others = others - np.outer(others @ first, first)
    gains = (others @ y) ** 2 / np.maximum(np.sum(others**2, axis=1), 1e-200)
    return (y @ y - (first @ y) ** 2 - gains.max()) / SIGMA**2


@pytest.mark.parametrize(
    ("solve", "x64"), [(by_curve_fit, False), pytest.param(by_mle, True, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("kind", KINDS)
def test_profiles_pass_where_two_terms_trade_places(solve, x64, kind):
    term, t, (a, b, u, v) = KINDS[kind]
    ys = np.random.default_rng(0).normal(a * term(t, u) + b * term(t, v), SIGMA, (32, 90))
    with jax.enable_x64(x64):
        x = {"t": t, "kind": list(KINDS).index(kind)}
        fits = jax.device_get(solve(x, ys, jnp.array([a, b, u, v], float)))
    rise, others, met = scipy.stats.chi2.ppf(0.95, 1), term(t, OTHERS[:, None]), 0
    for k in np.flatnonzero(fits.success & np.isfinite(fits.stderr).all(axis=1)):
        ends = np.float64([fits.lower[k], fits.upper[k]])
        assert not np.isnan(ends).any()
        # Where the terms can meet, the amplitudes have no limit.
        met += np.isinf(ends[:, :2]).any()
        for end in ends[:, 2:][np.isfinite(ends[:, 2:])]:
            height = (least_squares(term(t, end), others, ys[k]) - fits.chi2[k]) / rise
            assert height > 0.97
    assert met > 4


def test_a_profile_passes_zero_where_a_component_may_be_absent():
    t = np.linspace(-3, 3, 41)
    y, X = 1 + 0.02 * np.exp(-(t**2)) + 0.1 * np.cos(20 * t), np.vander(t, 2)

    def peak(t, height, width, slope, floor):
        return height * jnp.exp(-((t / width) ** 2)) + slope * t + floor

    # By symmetry the slope stays at zero, but for round-off.
    bounds = {"width": (1.5, 2)}
    fit = qnjax.curve_fit(peak, t, y, [1, 2, 1, 1], 0.1, True, bounds=bounds, intervals=0.95)
    for end in (fit.lower[0], fit.upper[0]):
        rest = y - end * np.exp(-((t / np.linspace(1.5, 2, 500)[:, None]) ** 2))
        rise = np.linalg.lstsq(X, rest.T)[1].min() / 0.01 - fit.chi2
        assert np.isclose(rise, scipy.stats.chi2.ppf(0.95, 1), rtol=1e-3)
    assert fit.lower[0] < 0 < fit.upper[0]
