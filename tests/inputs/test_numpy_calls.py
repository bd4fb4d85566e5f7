"""Calls that hold no JAX array, in a process that has not turned on 64-bit types."""

import json
import math
import operator
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qnjax
from qnjax._host import pure_callback

T = np.linspace(0, 4, 20)
GOAL = np.array([np.pi, np.e])


@pytest.fixture(autouse=True)
def default_precision():
    jax.config.update("jax_enable_x64", False)  # In every thread, as a new user has it.
    yield
    jax.config.update("jax_enable_x64", True)


def bowl(x, goal=GOAL):
    return jnp.sum(jnp.cosh(x - goal))


def line(t, slope, offset):
    return slope * t + offset


SOLVES = {
    "bfgs": lambda: qnjax.bfgs(bowl, [0, 0]).x,
    "lbfgs": lambda: qnjax.lbfgs(bowl, [0, 0]).x,
    "sqp": lambda: qnjax.sqp(bowl, [0, 0], ineq=lambda x: 9 - x[0]).x,
    "batch": lambda: qnjax.minimize_batch(bowl, np.zeros((3, 2))).x[2],
    "least_squares": lambda: qnjax.least_squares(lambda x: x - GOAL, [0, 0]).x,
    "root": lambda: qnjax.root(lambda x: np.sinh(x - GOAL), [2, 2]).x,
    "curve_fit": lambda: qnjax.curve_fit(line, T, line(T, *GOAL), [1, 1]).params,
    "stack": lambda: qnjax.curve_fit(line, T, [line(T, *GOAL)] * 2, [1, 1]).params[1],
    "mle": lambda: qnjax.mle(bowl, [0.0, 0.0]).params,
}


@pytest.mark.parametrize("name", SOLVES)
def test_every_solver_computes_in_float64_and_returns_numpy(name):
    x = SOLVES[name]()
    assert type(x) is np.ndarray and x.dtype == np.float64 and x.flags.writeable
    assert_allclose(x, GOAL, rtol=1e-8)
    assert jnp.zeros(1).dtype == np.float32


def test_what_is_worked_out_later_is_in_float64_too():
    result = qnjax.lbfgs(bowl, [0, 0])
    fit = qnjax.curve_fit(line, T, 1e9 + T + np.cos(9 * T), {"slope": 1, "offset": 1})
    later = result.hess_inv @ np.ones(2), result.hess_inv.todense(), fit.aic
    assert all(a.dtype == np.float64 and not isinstance(a, jax.Array) for a in later)
    assert fit.derive(lambda p: p["offset"] - 1e9)[0] == fit.params["offset"] - 1e9
    assert list(json.loads(json.dumps(fit.params))) == ["slope", "offset"]


def test_a_state_goes_on_in_its_own_precision():
    for dtype in (np.float64, np.float32):
        state = qnjax.bfgs(bowl, np.zeros(2, dtype), maxiter=2).state
        result = qnjax.bfgs(bowl, [0, 0], state=pickle.loads(pickle.dumps(state)))
        assert result.success and type(result.x) is np.ndarray and result.x.dtype == dtype


def test_a_checkpoint_that_is_read_after_the_call_is_in_float64():
    seen = []
    qnjax.bfgs(bowl, [0, 0], maxiter=2, callback=seen.append)
    state = pickle.loads(pickle.dumps(seen[-1].state))
    assert_allclose(qnjax.bfgs(bowl, [0, 0], state=state).x, GOAL, rtol=1e-8)


def test_a_float32_start_keeps_all_of_a_jax_function_in_float32():
    goal = GOAL.copy()
    jitted = jax.jit(lambda x: bowl(x, goal))

    def fun(x, labels):
        return jitted(x) + 0 * jax.nn.logsumexp(x[labels])

    result = qnjax.bfgs(fun, np.zeros(2, "float32"), np.arange(2))
    assert result.success and result.x.dtype == np.float32 and "differences" not in result.message
    assert jitted(result.x).dtype == np.float32


def test_a_jax_array_anywhere_keeps_a_call_as_it_was():
    goal = jnp.ones(2)
    inner = jax.jit(lambda x: bowl(x, goal))

    def narrow(x):  # Its loop's carry must keep its type.
        return jax.lax.fori_loop(0, 1, lambda _, total: total + bowl(x), jnp.float32(0))

    for result in (
        qnjax.bfgs(bowl, 0 * goal),
        qnjax.bfgs(bowl, [0, 0], goal),
        qnjax.bfgs(bowl, [0, 0], upper=9 * goal),
        qnjax.bfgs(lambda x: bowl(x, goal), [0, 0]),
        qnjax.bfgs(inner, [0, 0]),
        qnjax.bfgs(lambda x: bowl(x, jax.random.normal(jax.random.key(0), (2,))), [0, 0]),
        qnjax.bfgs(narrow, [0, 0]),
    ):
        assert result.success and isinstance(result.x, jax.Array) and result.x.dtype == np.float32


@pytest.mark.parametrize("solve", [qnjax.bfgs, qnjax.minimize, qnjax.mle])
@pytest.mark.parametrize("data", [1.7e9 + 5 * T, 1e-50 * T, 1e40])
def test_args_that_float32_would_ruin_are_an_error_that_names_them(solve, data):
    with pytest.raises(ValueError, match=r"args\[1\].*float32"):
        solve(lambda x, a, b: jnp.sum((x[0] - a * b) ** 2), jnp.zeros(2), (2.0, data))


def test_args_that_are_constant_or_unread_are_no_error():
    data = {"steps": np.diff(T), "stamps": 1.7e9 + T}
    result = qnjax.bfgs(lambda x, data: bowl(x, data["steps"][:2]), jnp.zeros(2), data)
    assert_allclose(result.x, T[1], atol=1e-3)


def test_a_callback_keeps_64_bits_in_another_thread():
    def twice(a):
        return pure_callback(lambda a: 2 * a, a, a)

    a = np.random.default_rng(0).normal(size=(300, 300))
    with jax.enable_x64(True):
        found = jax.jit(lambda a: (twice(a @ a), twice(a.T @ a), twice(a[0, 0])))(a)
    for ours, exact in zip(found, (a @ a, a.T @ a, a[0, 0]), strict=True):
        assert_allclose(ours, 2 * exact, atol=1e-11, rtol=0)


# Traces that are not the function.


def swallowed(x):
    try:
        return math.cosh(x[0] - 1) + (x[1] - 1) ** 2
    except Exception:
        return 1e3


def in_place(x):
    y = x.copy()
    operator.isub(y, 1)
    return (y**2).sum()


def only_at_the_answer(x):
    try:
        wall = 4 * max(x[0] - 0.5, 0)
    except Exception:
        wall = 0
    return (x[0] - 3) ** 2 + wall + (x[1] - 1) ** 2


def truncated(x):
    return (1e13 * ((x - 1) ** 2).sum()).astype(int) / 1e13


@pytest.mark.parametrize(
    "fun",
    [swallowed, in_place, only_at_the_answer, truncated, lambda x: ((x - 1) ** 2).sum().round(9)],
)
def test_a_false_trace_is_not_minimized(fun):
    result = qnjax.bfgs(fun, [0.0, 0.0])
    assert result.success and "differences" in result.message
    assert_allclose(result.x, 1, atol=1e-3)


@pytest.mark.parametrize("fun", [swallowed, in_place, only_at_the_answer])
def test_nor_is_one_that_ends_in_jax(fun):
    result = qnjax.bfgs(lambda x: jnp.sum(fun(x)), [0.0, 0.0])
    assert_allclose(result.x, 1, atol=1e-3)


def test_a_false_trace_of_a_model_is_not_fitted():
    def model(t, slope, offset):
        try:
            return line(t, math.exp(slope), offset)
        except TypeError:
            return line(t, 1, offset)

    fits = qnjax.curve_fit(model, T, [line(T, 2, 1), line(T, 3, 1)], [0, 0])
    assert_allclose(fits.params, [[np.log(2), 1], [np.log(3), 1]], rtol=1e-7)


@pytest.mark.parametrize("total", [sum, jnp.sum])
def test_an_index_out_of_range_is_an_error(total):
    with pytest.raises(IndexError):
        qnjax.bfgs(lambda x: total(x**2) + (x[2] - 1) ** 2, [1.0, 1.0])


def test_a_true_trace_is_kept_and_called_only_inside_the_bounds():
    def fun(x):
        assert isinstance(x, jax.Array) or np.all((x >= 0) & (x <= 1))
        return abs(x[0] - 0.5) + (x[1] - 2) ** 2

    result = qnjax.minimize(fun, [0.5, 7], bounds=[(0, 1)] * 2)
    assert "differences" not in result.message
    assert_allclose(result.x, [0.5, 1])


@pytest.mark.parametrize("kind", [ZeroDivisionError, KeyboardInterrupt])
def test_an_exception_keeps_its_type_in_a_large_system(kind):
    def fun(x):
        if np.asarray(x)[0] < 0.9:
            raise kind
        return np.exp(x) - 2

    with pytest.raises(kind):
        qnjax.root(fun, np.ones(600))


@pytest.mark.parametrize("used_before", [False, True])
@pytest.mark.parametrize("wrap", ["plain", "jit", "inner jit", "float"])
@pytest.mark.slow
def test_an_array_that_is_closed_over_serves_both_precisions(wrap, used_before, monkeypatch):
    goal = GOAL.copy()

    def loss(x):
        return bowl(x, goal)

    jitted = jax.jit(loss)
    fun = {"plain": loss, "jit": jitted, "inner jit": lambda x: 2 * jitted(x)}.get(
        wrap, lambda x: np.asarray(jitted(x))
    )
    monkeypatch.setattr(jax, "clear_caches", None)  # The user's other programs must be kept.
    if used_before:
        assert fun(jnp.zeros(2)).dtype == np.float32
    for _ in range(2):
        assert_allclose(qnjax.bfgs(fun, [0, 0]).x, goal, rtol=1e-8)
        assert jax.jit(lambda x: x - goal)(0).dtype == fun(jnp.zeros(2)).dtype == np.float32


def test_an_array_in_the_body_of_a_loop_is_given_back():
    goal = GOAL.copy()

    def body(_, x):
        return x - goal

    result = qnjax.bfgs(lambda x: bowl(jax.lax.fori_loop(0, 2, body, x), 0), [0, 0])
    assert_allclose(result.x, 2 * goal, rtol=1e-8)
    assert jax.jit(lambda x: x - goal)(0).dtype == np.float32


def test_args_that_a_jitted_function_has_rounded_keep_their_digits():
    goal = GOAL.copy()
    jitted = jax.jit(lambda x: x - goal)
    assert jitted(0).dtype == np.float32
    assert_allclose(qnjax.bfgs(bowl, [0, 0], goal).x, goal, rtol=1e-8)
