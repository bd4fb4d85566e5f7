"""`interior_point`, against closed forms and SciPy. Compiled programs serve many cases."""

import pickle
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

STEPS = 200
SAVED = Path(__file__).parents[1] / "saved"


def steer(goal, limit, units=(1.0,) * 4, **options):
    """A mass goes to a goal in two seconds and stops, with the least effort and a top speed."""

    def motion(z):
        place, speed = (jnp.pad(z[name] / units[0], (1, 0)) for name in ("place", "speed"))
        push, h = z["push"] / units[1], 2 / STEPS
        defects = jnp.diff(place) - h * speed[1:], units[2] * (jnp.diff(speed) - h * push)
        return *defects, place[-1] - goal, speed[-1]

    return qnjax.interior_point(
        lambda z: units[3] * jnp.mean((z["push"] / units[1]) ** 2),
        dict.fromkeys(("place", "speed", "push"), jnp.zeros(STEPS)),
        eq=motion,
        upper={"place": None, "speed": limit * units[0], "push": None},
        **options,
    )


def least_effort(goal, limit):
    """The speed rises as a parabola, stays at the limit if it reaches that, and falls again."""
    ramp = min(3 * (2 * limit - goal) / (2 * limit), 1)
    return 4 * min(limit, 0.75 * goal) ** 2 / (3 * ramp)


steer_jit = jax.jit(steer)


@pytest.mark.parametrize("x64", [True, False])
def test_trajectories_in_random_units(x64):
    rng = np.random.default_rng(0)
    with jax.enable_x64(x64):
        for goal in rng.uniform(0.3, 1.15, 20).tolist():
            units = tuple((10 ** rng.uniform(-4, 4, 4)).tolist())
            result = steer_jit(goal, 0.7, units)
            assert result.success, (units, result.message)
            assert_allclose(result.fun / units[3], least_effort(goal, 0.7), rtol=5e-3)
            on_bound = result.x["speed"] == result.x["speed"].max()
            assert (result.multipliers.upper["speed"][~on_bound] == 0).all()
            assert goal < 0.96 or result.x["speed"].max() == jnp.asarray(0.7) * units[0]
        assert steer_jit(1.5, 0.7, (1.0,) * 4).status == Status.INFEASIBLE


def test_a_band_stays_on_the_device_and_a_warm_start_saves_steps():
    text = export.export(steer_jit, platforms=["cpu", "cuda", "tpu"])(1.0, 0.7).mlir_module()
    assert "callback" not in text
    cold = steer(1.0, 0.7)
    assert "hess_inv" not in dict(cold) and "interior_point" in repr(cold)
    again, part = steer(1.0, 0.7, state=cold.state), steer(1.0, 0.7, maxiter=6)
    assert again.success and again.nit <= cold.nit / 3
    assert part.status == Status.MAX_ITERATIONS
    assert_allclose(steer(1.0, 0.7, state=part.state).fun, cold.fun, rtol=1e-10)


@pytest.mark.slow
def test_the_derivatives_of_a_batch_are_its_multipliers():
    def cost(goal, limit):
        result = steer(goal, limit)
        return jnp.mean(result.x["push"] ** 2), result.multipliers

    solve = jax.vmap(jax.value_and_grad(cost, (0, 1), has_aux=True), (0, None))
    (_, multipliers), (by_goal, by_limit) = jax.jit(solve)(jnp.array([0.5, 1.0, 2.0]), 0.7)
    assert_allclose(by_goal[:2], multipliers.eq[2][:2], rtol=1e-6)
    assert_allclose(by_limit[:2], -multipliers.upper["speed"].sum(1)[:2], rtol=1e-6, atol=1e-9)
    slope = (least_effort(1.001, 0.7) - least_effort(0.999, 0.7)) / 0.002
    assert_allclose(by_goal, [0.75, slope, np.nan], rtol=2e-3)


def test_a_mesh_is_factored_on_the_host():
    """A membrane lies on an obstacle. Its energy is a sum of squares, which SciPy can minimize."""
    side = 52
    grid = np.sin(np.linspace(0, np.pi, side))
    obstacle, edges = np.outer(grid, grid) - 0.5, scipy.sparse.eye(side + 1, side)
    edges, same = edges - scipy.sparse.eye(side + 1, side, -1), scipy.sparse.eye(side)
    A = scipy.sparse.vstack([scipy.sparse.kron(edges, same), scipy.sparse.kron(same, edges)])

    def energy(u):
        return sum(jnp.sum(jnp.diff(jnp.pad(u, 1), axis=k) ** 2) for k in (0, 1))

    solve = jax.jit(lambda low: qnjax.interior_point(energy, 0 * low, ineq=lambda u: u - low))
    result = solve(obstacle)
    assert result.success and result.nit < 30 and "callback" in solve.lower(obstacle).as_text()
    force, gap = 2 * A.T @ (A @ np.ravel(result.x)), np.ravel(result.x - obstacle)
    assert_allclose(np.minimum(force, gap), 0, atol=1e-12)
    assert_allclose(np.ravel(result.multipliers.ineq), force, atol=1e-10)


def test_a_dense_hessian_of_many_variables_is_used_by_products():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(900, 600)), rng.normal(size=900)
    result = qnjax.interior_point(lambda x: jnp.sum((A @ x - b) ** 2), np.ones(600), lower=0)
    expected = scipy.optimize.nnls(A, b)[0]
    assert result.success and ((result.x == 0) == (expected == 0)).all()
    assert_allclose(result.x, expected, atol=1e-10)


@jax.jit
def on_a_sphere(start, weights, radius):
    def twice(x):
        return jnp.array([1.0, 2]) * (x @ x - radius)

    return qnjax.interior_point(lambda x: weights @ x**2, start, eq=twice)


@pytest.mark.parametrize("n", [5, 100])
def test_redundant_constraints_saddles_and_a_sphere_that_is_empty(n):
    weights = np.linspace(2, 1, n)
    for start in (np.eye(n)[0], np.zeros(n), np.append(np.ones(n - 1), 0)):
        result = on_a_sphere(start, weights, 1.0)
        assert result.success, result.message
        assert_allclose(result.fun, 1)
    assert on_a_sphere(np.ones(n), weights, -1.0).status == Status.INFEASIBLE
    assert on_a_sphere(np.ones(n), np.nan * weights, 1.0).status == Status.NON_FINITE_START
    assert on_a_sphere(np.ones(n), np.ones(n), 1.0).undetermined.any()


@jax.jit
def on_a_line(start, terms):
    def f(x):
        return terms[0] * x[0] + terms[1] * x[0] ** 3 + terms[2] * x[0] ** 4 + 1

    return qnjax.interior_point(f, start, eq=lambda x: x[0] - x[1], ineq=lambda x: 9 - x[1])


def test_an_inflection_is_passed_and_an_unbounded_problem_is_named():
    start = np.array([1.0, 1])
    assert_allclose(on_a_line(start, np.array([0, 4.0, 1])).x, -3)
    for terms in ([1.0, 0, 0], [0, 1.0, 0]):
        assert on_a_line(start, np.array(terms)).status == Status.NO_MINIMUM
    flat = on_a_line(start, np.array([0, 0, 1.0]))
    assert flat.success and abs(flat.x[0]) < 1e-3
    assert_allclose(on_a_line(start, np.array([-1.0, 0, 0])).x, 9)


@pytest.mark.parametrize("solver", [qnjax.sqp, qnjax.interior_point, qnjax.lbfgs])
def test_an_offset_does_not_loosen_feasibility(solver):
    @jax.jit
    def rising(y, rise):
        def ineq(x):
            return jnp.append(jnp.diff(x), rise - (x[-1] - x[0]))

        return solver(lambda x: jnp.sum((x - y) ** 2), y, ineq=ineq)

    noisy = np.linspace(0, 1, 30) + 0.2 * np.random.default_rng(0).normal(size=30)
    for offset in (0, 1e5, 1e10):
        y, ulp = noisy + offset, np.spacing(offset + 1)
        result = rising(y, 9.0)
        assert result.success and result.violation <= 500 * ulp
        assert_allclose(result.x, scipy.optimize.isotonic_regression(y).x, rtol=0, atol=1e-3)
        assert rising(y, -0.3).status == Status.INFEASIBLE


def test_linear_programs_whose_optima_are_not_unique():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(100, 8, 5))
    weights = rng.uniform(0, 1, (100, 8)) * (rng.random((100, 8)) < 0.4)
    A[0], costs = 0, -np.einsum("kij,ki->kj", A, weights)
    costs[0] = np.eye(5)[0]  # Only a bound holds, and the other variables have no effect.

    def solve(A, cost):
        sides = {"ineq": lambda x: 1 - A @ x, "lower": np.array([-9.0, *[-np.inf] * 4])}
        return qnjax.interior_point(lambda x: cost @ x, jnp.zeros(5), **sides)

    results, bounds = jax.jit(jax.vmap(solve))(A, costs), [(-9, None), *[(None, None)] * 4]
    pairs = zip(costs, A, strict=True)
    least = [scipy.optimize.linprog(c, A, np.ones(8), bounds=bounds).fun for c, A in pairs]
    assert results.success.all() and results.undetermined[0, 1:].all()
    assert_allclose(results.fun, least, atol=1e-9)


def test_an_entropy_may_start_on_its_bounds():
    levels = np.arange(70.0)
    result = qnjax.interior_point(
        lambda p: p @ jnp.log(p),
        np.zeros(70),
        eq=lambda p: jnp.array([p.sum() - 1, p @ levels - 2]),
        lower=0,
        history=True,
    )
    assert result.success, result.message
    assert_allclose(result.x, (2 / 3) ** levels / 3, atol=1e-7)
    assert_allclose(result.history.fun[result.nit], result.fun)


def test_functions_that_jax_cannot_trace_get_secant_pairs():
    def area(x):
        return -float(np.prod(np.asarray(x)))

    def fence(x):
        return 12 - float(np.hypot(*np.asarray(x)) ** 2)

    result = qnjax.interior_point(area, np.array([1.0, 2.0]), ineq=fence, lower=0)
    assert result.success, result.message
    assert_allclose([*result.x, result.multipliers.ineq], [6**0.5, 6**0.5, 0.5], rtol=1e-5)


def test_minimize_takes_a_sparse_problem_here():
    y = np.linspace(0, 1, 400) + 0.1 * np.random.default_rng(0).normal(size=400)
    rising = {"type": "ineq", "fun": jnp.diff}
    result = qnjax.minimize(lambda x: jnp.sum((x - y) ** 2), y, constraints=rising)
    assert result.success and result.state.method == "interior_point"
    assert_allclose(result.x, scipy.optimize.isotonic_regression(y).x, atol=1e-12)


def test_what_the_augmented_lagrangian_saved_goes_on():
    def solve(**options):
        sides = {"eq": lambda x: x @ x - 1, "ineq": lambda x: x[:2] - 0.1}
        weights = jnp.arange(1.0, 5)
        return qnjax.lbfgs(lambda x: x @ (weights * x), jnp.ones(4), memory=3, **sides, **options)

    old = pickle.loads((SAVED / "third_release_constrained.pickle").read_bytes())
    assert (
        old.nit == 4 and "maxiter" in old.message and np.ones(4) @ (old.hess_inv @ np.ones(4)) > 0
    )
    state = eqx.tree_deserialise_leaves(SAVED / "constrained_lbfgs.eqx", solve().state)
    assert eqx.tree_equal(jax.device_get(state), old.state)
    assert_allclose(solve(state=state).fun, 1.01)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"line_search": qnjax.Zoom()}, "line_search"),
        ({"diff": "unroll"}, "unroll"),
        ({"constraints": []}, "minimize"),
        ({"memory": 3}, "memory"),
    ],
)
def test_bad_input_is_named(options, text):
    with pytest.raises((TypeError, ValueError), match=text):
        qnjax.interior_point(jnp.sum, np.ones(3), eq=jnp.sum, **options)
