"""Each eager call solves the problem that it was given, and compiles only what is new."""

import functools
import gc
import subprocess
import sys
import weakref
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import qnjax
from qnjax._inputs import cache, variables
from qnjax._objectives import smooth

ZERO = np.zeros(2)
SETTINGS = {"k": 0}


@cache.compiled
def evaluate(objective, x):
    return objective(x).jac


def gradient(fun, *args, **given):
    """Through the same cache as a solve, for a small part of the compile time."""
    return evaluate(smooth.trace(fun, variables.read(ZERO, True), args, given)[0], ZERO)


def on_host(host, x):
    return x[0], jax.pure_callback(host, x, x)


def closed_over(x, k):
    return on_host(lambda x: np.asarray(x) + k, x)


def as_default(x, k):
    return on_host(lambda x, k=k: np.asarray(x) + k, x)


def as_partial(x, k):
    return on_host(functools.partial(np.add, k), x)


def in_a_list(x, k):
    held = [k]
    return on_host(lambda x: np.asarray(x) + held[0], x)


@pytest.mark.parametrize("fun", [closed_over, as_default, as_partial, in_a_list])
def test_a_callback_is_that_of_this_call(fun):
    for k in (1, 5, 1):
        assert_allclose(gradient(fun, k, jac=True), k)


def test_a_callback_that_counts_keeps_its_own_count():
    def counted():
        calls = 0

        def host(x):
            nonlocal calls
            calls += 1
            return x

        return host, lambda: calls

    (first, _), (second, count) = counted(), counted()
    smooth_of = lambda host: gradient(lambda x: on_host(host, x), jac=True)  # noqa: E731
    smooth_of(first)
    first.__closure__[0].cell_contents = 0
    smooth_of(second)
    assert count() == 1


def forward_rule(x, k):
    f = jax.custom_jvp(lambda x: x.sum())
    f.defjvp(lambda x, dx: (f(*x), k * dx[0].sum()))
    return f(x)


@jax.custom_vjp
def reverse_rule(x):
    return x.sum()


reverse_rule.defvjp(lambda x: (x.sum(), None), lambda _, g: (SETTINGS["k"] * g * np.ones(2),))


def test_a_derivative_rule_is_that_of_this_call():
    for k in (1, 5, 1):
        SETTINGS["k"] = k
        assert_allclose(gradient(forward_rule, k), k)
        assert_allclose(gradient(forward_rule, k, jac="forward"), k)
        assert_allclose(gradient(reverse_rule), k)


def test_rules_that_differ_only_in_a_derivative_that_the_caller_takes():
    def fun(x, a, k):
        slope = jax.custom_jvp(lambda a: a)
        slope.defjvp(lambda a, da: (a[0], k * da[0]))
        return slope(a) * x.sum()

    gradient(fun, 1.0, 2)
    for k in (3, 4):
        assert jax.grad(lambda a, k=k: gradient(fun, a, k)[0])(1.0) == k


def test_an_array_that_an_inner_jit_closes_over_is_read_again():
    data = np.zeros(2)
    for k in (1, 5):
        data[:] = k
        assert_allclose(gradient(lambda x: jax.jit(lambda x: x @ data)(x)), k)


def entropy(x, rows):
    logits = jax.nn.relu(rows + x)
    return optax.softmax_cross_entropy_with_integer_labels(logits, np.array([0, 1])).sum()


def checked(x, rows):
    return eqx.error_if(x, rows.min() < -9, "Too low.") @ rows[0]


def printing(x, rows):
    jax.debug.callback(lambda x: None, x)
    return x @ rows[0]


@pytest.mark.parametrize("fun", [entropy, checked, printing])
def test_new_data_and_a_new_lambda_compile_nothing(fun, caplog):
    rows = np.array([[1.0, 2], [3, 5]])
    gradient(lambda x: fun(x, rows))
    with jax.log_compiles():
        found = gradient(lambda x: fun(x, 2 * rows))
    assert "Compiling" not in caplog.text
    assert_allclose(found, jax.jit(jax.grad(fun))(ZERO, 2 * rows))


def test_the_oldest_programs_are_let_go():
    def live_after(factors):
        for factor in factors:
            gradient(lambda x, factor=factor: factor * x.sum())
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    assert live_after(range(cache.CAPACITY + 1)) >= live_after(range(-4, 0))


@pytest.mark.parametrize("module", [np, jnp])
def test_a_program_keeps_no_data_alive(module):
    def solve(data):
        assert qnjax.bfgs(lambda x: jnp.sum(jax.nn.relu(data - x[0]) ** 2) + x @ x, ZERO).success
        return weakref.ref(data)

    data = solve(module.ones(500))
    gc.collect()
    assert data() is None


def test_a_buffer_may_be_refilled_once_the_call_has_returned():
    raw = np.zeros(4008)
    data = raw[-raw.ctypes.data % 64 // 8 :][:4000]  # JAX reads an aligned array in place.

    def solution(weight):
        return qnjax.bfgs(lambda x: weight * jnp.mean(jnp.cosh(x - data)), 0.0).x

    plain, mapped = [], []
    for k in (1.0, 2.0, 3.0):
        data[:] = k
        plain.append(solution(jnp.ones(())))
        mapped.append(jax.vmap(solution)(jnp.ones(2))[0])
    data[:] = 0
    assert_allclose([plain, mapped], 2 * [[1, 2, 3]])


@pytest.mark.slow
def test_the_second_run_of_a_script_compiles_nothing(tmp_path):
    def run(goal):
        command = [sys.executable, Path(__file__).parents[1] / "scripts/persistent.py", tmp_path]
        return list(map(int, subprocess.check_output([*command, goal], timeout=300).split()))

    misses, _ = run("2")
    assert misses > 0 and run("3") == [0, misses]


def test_a_setting_inside_the_objective_tells_two_programs_apart():
    def goal(flag):
        with jax.threefry_partitionable(flag):
            return jax.random.normal(jax.random.key(0), (2,))

    for flag in (True, False):
        result = qnjax.bfgs(lambda x, flag=flag: jnp.sum((x - goal(flag)) ** 2), jnp.zeros(2))
        assert np.allclose(result.x, goal(flag))
