"""`root` and `fixed_point` on small systems, against closed forms and SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose

import qnjax
from qnjax import Status

START = np.array([3.0, 0.5])


def circle(x, area=2.0):
    """With an `area` of 2 a root is (2, 1). Above 2.5 there is none."""
    return jnp.array([x[0] ** 2 + x[1] ** 2 - 5, x[0] * x[1] - area])


@functools.cache
def compiled(method):
    return jax.jit(lambda x0, area: qnjax.root(circle, x0, area, method))


@pytest.mark.parametrize("method", ["newton", "broyden", "anderson"])
def test_success_means_a_root(method):
    found, least = compiled(method)(START, 2.0), compiled(method)(START, 2.501)
    assert found.success and least.status == Status.NO_ROOT and "no root" in least.message
    assert_allclose(np.sort(np.abs(found.x)), [1, 2], rtol=1e-14)
    assert_allclose(least.residuals, circle(least.x, 2.501), atol=1e-14)
    assert compiled(method)(START, np.nan).status == Status.NON_FINITE_START


def test_units_do_not_matter_in_float32():
    def solve(unit, weight):
        result = qnjax.root(lambda x: weight * circle(x / unit), unit * START, lower=0)
        return result.success, result.x / unit

    with jax.enable_x64(False):
        units = jnp.asarray(10 ** np.random.default_rng(0).uniform(-8, 8, (2, 300, 2)))
        success, x = jax.jit(jax.vmap(solve))(*units)
    assert success.all()
    assert_allclose(x, np.tile([2, 1], (300, 1)), rtol=1e-5)


def test_derivatives_in_both_modes_and_of_second_order():
    def total(area):  # The square of x + y is 5 + 2 area.
        def equations(z):
            return {"both": circle([z["x"], z["y"]], area)}

        return sum(qnjax.root(equations, {"x": 3.0, "y": 0.5}).x.values())

    first, second = jax.jit(lambda a: jax.jvp(jax.grad(total), (a,), (1.0,)))(2.0)
    assert_allclose([first, second], [1 / 3, -1 / 27], rtol=1e-10)


def test_a_bracket_leads_to_a_root_and_a_pole_is_none():
    def kepler(E, mean, eccentricity, pole):
        return jnp.where(pole, 1 / (E - mean), E - eccentricity * jnp.sin(E) - mean)

    rng, pole = np.random.default_rng(0), np.arange(500) < 5
    mean, eccentricity = rng.uniform(0.01, 6.2, 500), rng.uniform(0, 0.999, 500)
    solve = jax.vmap(lambda *args: qnjax.root(kepler, 0.0, args, lower=0, upper=7))
    result = jax.jit(solve)(mean, eccentricity, pole)
    assert result.success[5:].all() and (result.status[:5] == Status.NO_ROOT).all()
    assert np.median(result.nfev) <= 8 and result.nfev[5:].max() <= 30
    assert_allclose(kepler(result.x, mean, eccentricity, False)[5:], 0, atol=1e-14)


def test_one_unknown_gets_past_a_least_residual():
    result = qnjax.root(lambda x: x**3 - 2 * x + 2, 0.0)  # Newton's method cycles from here.
    assert result.success
    assert_allclose(result.x, np.roots([1, 0, -2, 2]).real.min(), rtol=1e-14)


def test_one_unknown_has_its_root_whatever_the_slope_says():
    functions = [
        jnp.cbrt,
        jnp.abs,
        lambda u: u**9,
        jax.lax.stop_gradient,
        lambda u: jnp.tanh(300 * u),
    ]
    solve = jax.jit(
        lambda k, at: qnjax.root(
            lambda x: jax.lax.switch(k, functions, x - at), 1.0, lower=-1, upper=4
        )
    )
    for k in range(len(functions)):
        for at in (0.0, 0.3, np.pi):
            result = solve(k, at)
            assert result.success and abs(result.x - at) < 1e-12


def test_what_is_the_same_at_all_roots_has_a_gradient():
    def solution(total):
        return qnjax.root(lambda x: jnp.sinh(x.sum() - total) * jnp.array([1, 2]), START).x

    gradient = jax.jit(jax.grad(lambda total, weights: solution(total) @ weights))
    assert_allclose(gradient(3.0, np.array([2.0, 2])), 2)
    assert np.isnan(gradient(3.0, np.array([1.0, 0])))


def test_a_complex_fixed_point():
    result = qnjax.fixed_point(lambda w: -2 * jnp.exp(-w), 0.2 + 1.5j)
    assert_allclose(result.x, scipy.special.lambertw(-2), rtol=1e-13)


def test_a_call_written_for_scipy():
    def fun(x, area):
        x = np.asarray(x)
        return [x @ x - 5, x[0] * x[1] - area], np.array([2 * x, x[::-1]])

    seen, call = [], (fun, [3, 0.5], (2,), "hybr", True, 1e-12)
    ours = qnjax.root(*call, lambda x, f: seen.append(f), {"maxfev": 50, "factor": 10})
    assert ours.success and len(seen) == ours.nit
    assert_allclose(ours.x, scipy.optimize.root(*call).x, rtol=1e-10)


def test_a_function_may_index_a_start_that_is_a_number_as_in_scipy():
    assert_allclose(qnjax.root(lambda x: x[0] ** 2 - 2, 1.0).x, [2**0.5], strict=True)


def test_several_starts_get_past_one_that_is_not_finite():
    result = qnjax.root(lambda x: jnp.log(x) - 1, -1.0, starts=8)
    assert result.success
    assert_allclose(result.x, np.e)


@pytest.mark.parametrize(
    ("fun", "options", "words"),
    [
        (lambda x: x[:1], {}, "1 numbers for 2.*least_squares"),
        (lambda x: x * 1j, {}, "complex x0"),
        (circle, {"method": "secant"}, "`method` must be one of"),
        (circle, {"jac": lambda x: x}, r"shape \(2, 2\)"),
        (circle, {"diff": "unroll"}, "unroll"),
        (circle, {"hess_inv0": 1.0}, "no option `hess_inv0`"),
    ],
)
def test_refusals(fun, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        qnjax.root(fun, START, **options)
