"""`lbfgs` with constraints, against closed forms and SciPy. Compiled programs serve many cases."""

import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax import export
from numpy.testing import assert_allclose

import qnjax
from qnjax import Status

N, DRAWS = 60, 40


def allocation(goal, weight, mean, unit, units):
    """The point of the unit cube with this mean that is nearest to a goal, in other units."""
    return qnjax.lbfgs(
        lambda x: units[0] * jnp.sum(weight * (x["share"] / unit - goal) ** 2) / 2,
        {"share": 0.5 * unit},
        eq=lambda x: {"mean": units[1] * (jnp.mean(x["share"] / unit) - mean)},
        ineq=lambda x: (units[2] * (1 - x["share"] / unit), x["share"][:0]),
        lower=0,
    )


def by_bisection(goal, weight, mean):
    def share(price):
        return np.clip(goal + price / weight, 0, 1)

    price = scipy.optimize.brentq(lambda price: share(price).mean() - mean, -1e3, 1e3)
    return share(price), price


@pytest.mark.parametrize("x64", [True, False])
def test_a_batch_of_allocations_in_random_units(x64):
    rng = np.random.default_rng(0)
    goals, weights = rng.normal(0.5, 0.5, (DRAWS, N)), 10 ** rng.uniform(0, 2, (DRAWS, N))
    means, units = rng.uniform(0.1, 0.9, DRAWS), 10 ** rng.uniform(-5, 5, (DRAWS, 3))
    unit = 10 ** (rng.uniform(-4, 4, (DRAWS, 1)) + rng.uniform(-2, 2, (DRAWS, N)))
    means[:10], goals[10, 0] = rng.choice([-0.1, 1.1], 10), np.nan
    with jax.enable_x64(x64):
        found = jax.device_get(jax.jit(jax.vmap(allocation))(goals, weights, means, unit, units))
    assert (found.status[:10] == Status.INFEASIBLE).all(), found.status[:10]
    assert found.status[10] == Status.NON_FINITE_START
    assert found.success[11:].all() and np.median(found.nfev) < 150, found.status
    assert not found.undetermined["share"].any()
    for k in range(11, DRAWS):
        share, price = by_bisection(goals[k], weights[k], means[k])
        assert_allclose(found.x["share"][k] / unit[k], share, atol=1e-8 if x64 else 3e-3)
        own = found.multipliers.eq["mean"][k] * units[k, 1] / units[k, 0]
        assert_allclose(own / N, price, atol=1e-7 if x64 else 1e-2)


def test_a_hanging_chain_and_the_derivative_of_its_sag():
    links = 100

    def hang(span):
        def lengths(p):
            joints = jnp.vstack([jnp.zeros(2), p, jnp.array([span, 0])])
            return jnp.sum((links * jnp.diff(joints, axis=0)) ** 2, 1) - 1

        u = np.arange(1, links) / links
        result = qnjax.lbfgs(lambda p: p[:, 1].mean(), np.c_[0.6 * u, u * (u - 1)], eq=lengths)
        return result.x[links // 2 - 1, 1], result.success

    def catenary(span):
        a = scipy.optimize.brentq(lambda a: 2 * a * np.sinh(span / (2 * a)) - 1, 0.01, 10)
        return a * (1 - np.cosh(span / (2 * a)))

    solve = jax.jit(jax.value_and_grad(hang, has_aux=True))
    for span in (0.4, 0.6, 0.9):
        (sag, success), slope = solve(span)
        expected = catenary(span), (catenary(span + 1e-4) - catenary(span - 1e-4)) / 2e-4
        assert success
        assert_allclose([sag, slope], expected, rtol=2e-3)
    (_, success), slope = solve(1.2)  # The chain is too short.
    assert not success and np.isnan(slope)


def test_isotonic_regression_with_a_bound_and_its_derivatives():
    rng = np.random.default_rng(0)
    y, dy = np.linspace(0, 1, 500) + 0.1 * rng.normal(size=500), rng.normal(size=500)

    def fit(y, top):
        result = qnjax.lbfgs(
            lambda x: jnp.sum((x - y) ** 2) / 2,
            np.zeros(500),
            ineq=lambda x: x[1:-1] - x[:-2],
            upper=top,
        )
        return result.x, result.multipliers.ineq

    def expected(y, top):
        x = np.append(scipy.optimize.isotonic_regression(y[:-1]).x, y[-1])
        return np.minimum(x, top)

    (x, multipliers), (dx, change) = jax.jit(lambda y: jax.jvp(fit, (y, 0.8), (dy, 1.0)))(y)
    assert_allclose(x, expected(y, 0.8), atol=1e-9)
    assert_allclose(dx, (expected(y + 1e-7 * dy, 0.8 + 1e-7) - x) / 1e-7, atol=1e-4)
    below = np.flatnonzero(x[:-2] < 0.79)
    assert_allclose(multipliers[below], np.cumsum(y - x)[below], atol=1e-8)
    assert_allclose(change[below], np.cumsum(dy - dx)[below], atol=1e-7)


def on_a_quadric(start, d, signs, radius=1.0, **options):
    return qnjax.lbfgs(
        lambda x: x @ (d * x), start, eq=lambda x: x @ (signs * x) - radius, **options
    )


D, ONES = np.append(0.5, np.linspace(1, 3, N - 1)), np.ones(N)


@pytest.mark.parametrize("start", [ONES, 0 * ONES, np.append(0, ONES[1:]), np.eye(N)[-1]])
def test_saddles_of_f_and_of_the_violation_are_left(start):
    result = on_a_quadric(start, D, ONES)
    assert result.success, result.message
    assert_allclose([result.fun, result.multipliers.eq, abs(result.x[0])], [0.5, 0.5, 1])


def test_a_constraint_that_is_far_off_is_not_taken_for_one_that_cannot_be_met():
    result = on_a_quadric(ONES, D, ONES, 1e16)
    assert result.success, result.message
    assert_allclose(result.fun, 0.5e16)


def test_failures_are_named():
    result = on_a_quadric(ONES, D, ONES, -1.0)
    assert result.status == Status.INFEASIBLE and "eq, off by 1" in result.message
    assert on_a_quadric(ONES, -D, np.resize([1.0, -1], N), maxiter=2000).status == Status.NO_MINIMUM
    assert on_a_quadric(ONES, D, np.nan * ONES).status == Status.NON_FINITE_START


def test_a_saved_state_goes_on_and_a_warm_start_saves_steps(tmp_path):
    whole, part = on_a_quadric(ONES, D, ONES), on_a_quadric(ONES, D, ONES, maxiter=15)
    assert part.status == Status.MAX_ITERATIONS
    eqx.tree_serialise_leaves(tmp_path / "state", part.state)
    state = eqx.tree_deserialise_leaves(tmp_path / "state", whole.state)
    rest = on_a_quadric(ONES, D, ONES, state=state)
    warm = on_a_quadric(whole.x + 0.001, 1.01 * D, ONES, warm_start=whole.state)
    assert rest.success and warm.success and max(rest.nit, warm.nit) < whole.nit
    assert_allclose([rest.fun, warm.fun], [0.5, 0.505])
    assert ONES @ (whole.hess_inv @ ONES) > 0
    with pytest.raises(ValueError, match="multipliers for constraints of shapes"):
        qnjax.lbfgs(jnp.sum, ONES, eq=lambda x: x[:2], warm_start=whole.state)


def test_minimize_takes_a_large_problem_to_lbfgs_and_keeps_a_sparse_matrix_sparse():
    n = 50_000
    y = np.random.default_rng(0).normal(size=n)
    pairs = scipy.sparse.kron(scipy.sparse.eye(n // 2), [[1, -1]], format="csr")
    result = qnjax.minimize(
        lambda x: jnp.sum((x - y) ** 2),
        np.zeros(n),
        constraints=scipy.optimize.LinearConstraint(pairs, 0, 0),
        tol=1e-14,
    )
    assert result.success and result.state.method == "lbfgs"
    assert_allclose(result.x, np.repeat(y.reshape(-1, 2).mean(1), 2), atol=1e-6)


def test_it_lowers_for_accelerators():
    solve = jax.jit(lambda d: on_a_quadric(ONES, d, ONES).x)
    with jax.enable_x64(False):
        module = export.export(solve, platforms=["cuda", "tpu"])(D).mlir_module()
    assert f"{N}x{N}x" not in module


@pytest.mark.slow
def test_shardings_are_kept():
    script = Path(__file__).parents[1] / "scripts" / "sharded_constraints.py"
    subprocess.run([sys.executable, script], check=True, timeout=300)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"l1": 1.0}, "l1"),
        ({"manifold": qnjax.manifolds.Sphere()}, "manifold"),
        ({"line_search": qnjax.Zoom()}, "line_search"),
        ({"hess_inv0": 1.0}, "hess_inv0"),
        ({"diff": "unroll"}, "unroll"),
        ({"memory": 0}, "memory"),
        ({"penalty": 10}, "penalty"),
        ({"ineq": [jnp.sum]}, "one function"),
        ({"ineq": lambda x: x > 0}, "comparison"),
    ],
)
def test_bad_input_is_named(options, text):
    with pytest.raises((TypeError, ValueError), match=text):
        qnjax.lbfgs(jnp.sum, ONES, eq=jnp.sum, **options)
