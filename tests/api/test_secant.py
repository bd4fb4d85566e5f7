"""The secant methods for one variable."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import qnjax
from qnjax import Status

FUNCTIONS = {
    "yuan": lambda x: -x * jnp.exp(-x),
    "parabola": lambda x: (x - 3) ** 2,
    "cosine": jnp.cos,
    "hyperbola": lambda x: jnp.sqrt(1 + x**2),
    "logarithm": lambda x: x - jnp.log(x),
    "cap": lambda x: -(x**2),
    "line": lambda x: x,
}
both = pytest.mark.parametrize("secant", ["standard", "yuan"])


@functools.cache
def compiled(secant):
    def fun(x, index):
        return lax.switch(index, list(FUNCTIONS.values()), x)

    def run(index, x0, x1):
        return qnjax.secant(fun, x0, x1, (index,), secant=secant, history="full", maxiter=2000)

    return jax.jit(run)


def solve(secant, name, x0, x1):
    return compiled(secant)(list(FUNCTIONS).index(name), float(x0), float(x1))


@both
@pytest.mark.parametrize("starts", [(0.0, 0.1), (0.5, 0.2), (1.3, 0.6)])
def test_the_iterates_are_those_of_the_formulas(secant, starts):
    f, slope = lambda x: -x * np.exp(-x), lambda x: (x - 1) * np.exp(-x)
    x = list(starts)
    for _ in range(4):
        a, b = x[-2:]
        by_values = 2 * (slope(b) - (f(b) - f(a)) / (b - a))
        x.append(b - slope(b) * (b - a) / (by_values if secant == "yuan" else slope(b) - slope(a)))
    assert_allclose(solve(secant, "yuan", *starts).history.x[:6], x, rtol=1e-10)


@pytest.mark.parametrize(("secant", "constant"), [("standard", 1), ("yuan", 2 / 3)])
def test_the_error_is_a_known_multiple_of_the_last_two(secant, constant):
    # Yuan's eqs. 2.3 and 2.10, where |f‴/f″| = 2.
    error = np.abs(1 - solve(secant, "yuan", 0, 0.1).history.x)
    assert_allclose(error[8] / (error[7] * error[6]), constant, rtol=0.01)


@both
def test_one_step_solves_a_parabola(secant):
    result = solve(secant, "parabola", 0, -1)
    assert result.success and result.nit == 2
    assert_allclose(result.x, 3)
    assert_allclose(result.hess_inv, [[0.5]])


@both
@pytest.mark.parametrize(
    ("name", "x0", "x1", "minimum"),
    [
        ("yuan", 0, 0.1, -1 / np.e),
        ("yuan", 0.3, 0.3, -1 / np.e),  # Traced starts may coincide.
        ("cosine", 0.1, 0.2, -1),  # The bare formulas climb to the maximum.
        ("hyperbola", 5, 6, 1),  # They diverge.
        ("logarithm", 5, 6, 1),  # They leave the domain.
        ("logarithm", 2, -1, 1),
    ],
)
def test_it_ends_at_a_minimum(secant, name, x0, x1, minimum):
    result = solve(secant, name, x0, x1)
    assert result.success and abs(result.jac) < 1e-13
    assert_allclose(result.fun, minimum, rtol=1e-14)


@both
@pytest.mark.parametrize(
    ("name", "x0", "x1", "status"),
    [
        ("cap", 1, 2, Status.NO_MINIMUM),
        ("line", 0, 1, Status.NO_MINIMUM),
        ("cosine", 0, 1, Status.NO_MINIMUM),
        ("cosine", 1, 0, Status.NO_MINIMUM),
        ("logarithm", -1, 1, Status.NON_FINITE_START),
    ],
)
def test_it_says_when_it_finds_none(secant, name, x0, x1, status):
    result = solve(secant, name, x0, x1)
    assert not result.success and result.status == status


def test_a_float32_batch_with_derivatives_is_traced_once():
    @jax.jit
    @jax.vmap
    @jax.value_and_grad
    @chex.assert_max_traces(1)
    def logarithm(a):
        return qnjax.secant(lambda x: jnp.exp(x) - a * x, 0, a / 4, secant="yuan").x

    for a in (np.float32([0.5, 2, 9]), np.float32([3, 4, 5])):
        x, derivative = logarithm(a)
        chex.assert_type(x, jnp.float32)
        assert_allclose(x, np.log(a), rtol=1e-5)
        assert_allclose(derivative, 1 / a, rtol=1e-4)


@pytest.mark.parametrize("x1", [-1.0, 1e-9])
def test_the_given_step_meets_no_tolerance(x1):
    result = qnjax.secant(FUNCTIONS["yuan"], 0, x1, ftol=1e-8, xtol=1e-8)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-4)


@pytest.mark.parametrize(
    ("starts", "options", "error", "words"),
    [
        ((1, 1.0), {}, ValueError, "must differ"),
        (([0.0, 1.0], 1), {}, TypeError, "`x0` must be one real number"),
        ((0, 1j), {}, TypeError, "`x1` must be one real number"),
        ((0, np.nan), {}, ValueError, "`x1` must be finite"),
        ((0, 1), {"secant": "damped"}, ValueError, "'standard', 'yuan'"),
        ((0, 1), {"lower": 0}, ValueError, "no `lower`"),
        ((0, 1), {"line_search": qnjax.Zoom()}, ValueError, "no `line_search`"),
        ((0, 1), {"gtoll": 1}, TypeError, "Did you mean gtol"),
    ],
)
def test_bad_input_is_named(starts, options, error, words):
    with pytest.raises(error, match=words):
        qnjax.secant(jnp.cos, *starts, **options)
