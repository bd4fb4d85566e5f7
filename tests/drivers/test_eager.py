"""The loop that Python drives: its steps, what it compiles, and long solves."""

import contextlib
import pickle
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import START, rosenbrock

import qnjax
from qnjax._drivers.eager import fused


@contextlib.contextmanager
def compiled(caplog):
    """The names of the programs that are compiled inside, once it is left."""
    names = []
    caplog.clear()
    with jax.log_compiles():
        yield names
    words = (record.getMessage().split() for record in caplog.records)
    names += [w[1].removeprefix("jit(").rstrip(")") for w in words if w[0] == "Compiling"]


def residuals(x):
    return jnp.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])


CALLS = {
    "bfgs": lambda x, **o: qnjax.bfgs(rosenbrock, x, **o),
    "lbfgs": lambda x, **o: qnjax.lbfgs(rosenbrock, x, upper=0.9, **o),
    "least_squares": lambda x, **o: qnjax.least_squares(residuals, x, **o),
    "sqp": lambda x, **o: qnjax.sqp(rosenbrock, x, ineq=lambda x: 1 - x @ x, **o),
}


@pytest.mark.parametrize("name", CALLS)
def test_both_drivers_take_the_same_steps(name):
    def solve(x):
        return CALLS[name](x, history="full", maxiter=100)

    eager, jitted = solve(jnp.asarray(START)), jax.jit(solve)(jnp.asarray(START))
    assert eager.success and jitted.success
    assert_allclose(eager.history.x[:8], jitted.history.x[:8], rtol=1e-8)
    assert_array_equal(eager.history.nfev[:8], jitted.history.nfev[:8])
    assert_allclose(eager.x, jitted.x, rtol=1e-6)


def test_an_edited_model_other_data_and_a_state_compile_no_step(caplog):
    t = np.linspace(0, 1, 30)
    first = qnjax.bfgs(lambda p: jnp.sum((p[0] + p[1] * t - np.exp(t)) ** 2), START)

    def edited(p):
        return jnp.sum(jnp.cosh(p[0] + p[1] * t[:21] ** 3 - np.exp(t[:21])))

    with compiled(caplog) as names:
        assert qnjax.bfgs(edited, START).success
    assert names == ["_run", "_product"]  # The first confirms the trace of a NumPy call.
    with compiled(caplog) as names:
        assert qnjax.bfgs(edited, START, state=first.state).success
    assert not {"_step", "_observe", "_conclude", "_product"} & set(names)


def test_a_model_that_is_solved_often_gets_the_fused_loop(monkeypatch, caplog):
    monkeypatch.setattr(fused, "EVALUATIONS", 200)

    def solve():
        return qnjax.bfgs(lambda x: rosenbrock(x + 0.25), START)

    first = solve()
    with compiled(caplog) as early:
        [solve() for _ in range(fused.CALLS - 1)]
    with compiled(caplog) as later:
        last = [solve() for _ in range(3)][-1]
    assert (early, later) == ([], ["_stage"])
    assert last.success and abs(last.nfev - first.nfev) <= 5
    assert_allclose(last.x, 0.75)


def test_batches_of_other_sizes_share_a_program(caplog):
    def solve(count):
        goals = np.linspace(0, 1, count)
        return qnjax.minimize_batch(lambda x, a: jnp.cosh(x - a), 0.0, goals, (None, 0)).x, goals

    solve(3000)
    with compiled(caplog) as names:
        pairs = [solve(count) for count in (2000, 700, 33)]
    assert "batch" not in names
    for x, goals in pairs:
        assert_allclose(x, goals, atol=1e-7)


def test_a_callback_saves_a_state_that_resumes():
    saved = []
    whole = qnjax.bfgs(
        rosenbrock, START, callback=lambda now: saved.append(pickle.dumps(now.state)), maxiter=12
    )
    resumed = qnjax.bfgs(rosenbrock, START, state=pickle.loads(saved[4]), maxiter=7)
    assert_allclose(resumed.x, whole.x, rtol=1e-6)


def test_an_interrupt_ends_a_solve_in_the_fused_loop(monkeypatch):
    monkeypatch.setattr(fused, "EVALUATIONS", 10)
    run = fused.run

    def interrupted(*arguments):
        threading.Timer(0.1, signal.raise_signal, [signal.SIGINT]).start()
        return run(*arguments)

    monkeypatch.setattr(fused, "run", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    weights = np.logspace(0, 12, 500)  # Steepest descent needs 10¹² steps for this.
    try:
        with pytest.raises(KeyboardInterrupt):
            options = {"hess_inv0": 1.0, "gtol": 0.0, "maxiter": 10**7}
            qnjax.steepest_descent(lambda x: weights @ x**2, np.ones(500), **options)
    finally:
        signal.signal(signal.SIGINT, before)


def test_threads_that_share_a_callback_get_only_their_own_errors():
    both = threading.Barrier(2)

    def callback(now):
        if now.nit == 1:
            both.wait(120)
        if now.x[0] > 100:
            raise KeyError("far")

    def solve(goal):
        x0 = np.full(2, goal + 1)
        return qnjax.bfgs(lambda x, a: jnp.sum((x - a) ** 4), x0, goal, callback=callback)

    with ThreadPoolExecutor(2) as pool:
        near, far = (pool.submit(solve, goal) for goal in (0.0, 1000.0))
    assert near.result().success and isinstance(far.exception(), KeyError)
