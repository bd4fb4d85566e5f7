"""Each part of the verdict alone, on functions whose curvature is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.random import default_rng
from numpy.testing import assert_allclose, assert_array_equal
from problems import definite

from qnjax import Status
from qnjax._packing import Packed, largests, totals
from qnjax._status import Cause
from qnjax._verdict import divergence, krylov, probe, sweep
from qnjax._verdict.classifier import classify
from qnjax._verdict.evidence import Evidence

EPS = float(np.finfo(float).eps)
N, MANY = 4, 200


def candidate(fun, x, sizes):
    f, g = fun(x)
    return probe.Candidate(x, np.float64(f), g, sizes, np.float64(1), None)


def probed(fun, at, s):
    f, g = fun(at.x + s)
    return probe.Probe((at.x + s) - at.x, g - at.g, f - at.fun, np.isfinite(f))


@jax.jit
def sweep_step(check, at, seen):
    return sweep.observe(check, at._replace(eps=EPS), seen)


@jax.jit
def krylov_step(check, at, seen, p):
    return krylov.observe(check, at._replace(eps=EPS), seen, p)


def swept(fun, x, sizes=1.0):
    """The sweep at x, its evidence and its count of probes. `fun` returns f and g."""
    at, count = candidate(fun, x, sizes * np.ones(N)), 0
    check = sweep.begin(jnp.diag(EPS**probe.FIRST_LENGTH * at.sizes))
    while not check.is_over:
        check = sweep_step(check, at, probed(fun, at, np.asarray(sweep.trial(check))))
        count += 1
    return check, sweep.evidence(check, at._replace(eps=EPS)), count


def by_krylov(fun, x, steps=30):
    at = candidate(fun, x, np.ones(MANY))
    check = krylov.begin(jnp.asarray(at.sizes), EPS, jnp.int32(steps))
    p = krylov.first_probe(check, at)
    while not check.is_over:
        check, p = krylov_step(check, at, probed(fun, at, np.asarray(p)), p)
    return check, krylov.evidence(check, at._replace(eps=EPS))


def bowl(A, centre=1.0):
    return lambda x: (1 + (x - centre) @ A @ (x - centre) / 2, A @ (x - centre))


@pytest.mark.parametrize("seed", range(6))
def test_a_sweep_measures_the_hessian_in_any_units(seed):
    rng = default_rng(seed)
    unit = 10 ** rng.uniform(-6, 6, N)
    B = definite(rng, N, 10 ** (2 * seed / 1.25))
    fun, x = bowl(B / np.outer(unit, unit), unit), unit * (1 + 1e-5 * rng.normal(size=N))
    # The guesses of the sizes are wrong by up to a hundred.
    check, found, count = swept(fun, x, unit * 10 ** rng.uniform(0, 2, N))
    D = np.asarray(check.measured) / unit
    assert_allclose(D @ B @ D.T, np.eye(N), atol=1e-4)
    assert_allclose(found.decrement, fun(x)[0] - 1, rtol=1e-3)
    assert_allclose((x + sweep.newton_step(check, fun(x)[1])) / unit, 1, atol=1e-7)
    assert count <= 4 * N and not found.undetermined.any()


def test_a_sweep_passes_a_minimum_only():
    fun = bowl(definite(default_rng(0), N))
    assert swept(fun, np.ones(N))[1].is_minimum
    assert not swept(fun, np.ones(N) + 1e-3)[1].is_minimum


@pytest.mark.parametrize("least", [-1, -1e-4])
def test_a_sweep_finds_the_way_off_a_saddle(least):
    Q = np.linalg.qr(default_rng(0).normal(size=(N, N)))[0]
    _, found, _ = swept(bowl(Q * [5, 3, 2, least] @ Q.T), np.ones(N))
    assert found.negative_curvature and not found.is_minimum


def test_a_sweep_names_the_variables_of_a_flat_direction():
    J = np.array([[1.0, 0, 0, 0], [0, 1, 2, 0], [1, 0, 0, 0]])
    _, found, _ = swept(bowl(J.T @ J), np.ones(N))
    assert found.is_minimum and found.undetermined.tolist() == [False, True, True, True]


def test_a_sweep_tells_a_wrong_gradient_from_a_kink():
    def wrong(x):
        return 1 + (x - 1) @ (x - 1) + 0.1 * x[2], 2 * (x - 1)

    def kinked(x):
        return 1 + np.abs(x - 1).sum(), np.sign(x - 1)

    first, second = swept(wrong, np.ones(N))[1], swept(kinked, np.full(N, 1 - 1e-12))[1]
    assert first.inconsistent and not first.is_minimum
    assert second.kinked and not second.inconsistent


def test_a_rise_that_no_slope_explains_is_noise_and_no_kink():
    at = probe.Candidate(np.ones(N), np.float64(1), np.zeros(N), np.ones(N), np.float64(1), EPS)
    level, slope, curvature = probe.levels(at, 1.0, 0.0), -1e-7, 2e-7
    # Along |x| from just left of 0, f rises as the slope at the far end says. It cannot rise more.
    kink, noise = (probe.shape(level, 0.0, slope, curvature, change) for change in (1e-7, 1e-6))
    assert kink.kinked and kink.noise == 0
    assert not noise.kinked and noise.noise == pytest.approx(1e-6)


def test_a_sweep_measures_noise():
    rng, smooth = default_rng(0), bowl(np.eye(N))
    _, found, _ = swept(lambda x: (smooth(x)[0] + 1e-7 * rng.normal(), smooth(x)[1]), np.ones(N))
    assert found.is_minimum and 1e-8 < found.noise < 1e-6


def test_krylov_steps_bound_the_decrement_from_below_in_any_units():
    rng = default_rng(0)
    unit = 10 ** rng.uniform(0, 4, MANY)
    fun = bowl(definite(rng, MANY, 10) * np.outer(unit, unit))
    x = 1 + 1e-3 * rng.normal(size=MANY) / unit
    _, found = by_krylov(fun, x)
    assert 0.3 < found.decrement / (fun(x)[0] - 1) < 1.001 and not found.is_minimum
    assert by_krylov(fun, np.ones(MANY))[1].is_minimum


def test_krylov_steps_find_a_saddle_and_an_idle_variable():
    curvatures = np.linspace(1, 2, MANY)
    curvatures[17] = -1
    assert by_krylov(bowl(np.diag(curvatures)), np.ones(MANY))[1].negative_curvature
    curvatures[17] = 0
    found = by_krylov(bowl(np.diag(curvatures)), np.ones(MANY))[1]
    assert found.is_minimum and np.flatnonzero(found.undetermined).tolist() == [17]


def test_patterns_differ_and_ignore_how_the_leaves_are_cut():
    first, second = (krylov.pattern(jnp.zeros(MANY), jnp.int32(k)) for k in range(2))
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.25 and abs(np.mean(first)) < 0.2
    parts = krylov.pattern((jnp.zeros((10, 5)), jnp.zeros(MANY - 50)), jnp.int32(0))
    assert_array_equal(np.r_[parts[0].ravel(), parts[1]], first)


@pytest.mark.parametrize(
    ("facts", "status", "cause"),
    [
        ({}, Status.CONVERGED, Cause.NONE),
        ({"decrement": 1.0}, Status.STALLED, Cause.NONE),
        ({"decrement": 1e-6, "round_off": 1e-5}, Status.CONVERGED, Cause.ROUND_OFF),
        ({"decrement": 1e-6, "noise": 1e-5}, Status.CONVERGED, Cause.NOISE),
        ({"unresolved": True}, Status.STALLED, Cause.ROUND_OFF),
        ({"negative_curvature": True}, Status.STALLED, Cause.SADDLE),
        ({"inconsistent": True}, Status.STALLED, Cause.WRONG_GRADIENT),
        ({"plateau": True}, Status.STALLED, Cause.PLATEAU),
        ({"kinked": True, "decrement": 1.0}, Status.STALLED, Cause.KINK),
        ({"diverging": True}, Status.NO_MINIMUM, Cause.NONE),
        ({"at_edge": True}, Status.DOMAIN_EDGE, Cause.NONE),
        ({"feasible": False}, Status.STALLED, Cause.NONE),
        ({"feasible": False, "least_violation": True}, Status.INFEASIBLE, Cause.NONE),
    ],
)
def test_the_classifier(facts, status, cause):
    facts = {"decrement": 0.0, "negligible": 1e-8, "round_off": 0.0, "noise": 0.0} | facts
    evidence = Evidence(undetermined=None, **jax.tree.map(jnp.asarray, facts))
    assert tuple(map(int, classify(evidence, only_gtol=False))) == (status, cause)
    short_of_gtol = Status.PRECISION_LIMIT if status == Status.CONVERGED else status
    assert classify(evidence, only_gtol=True)[0] == short_of_gtol


def test_a_variable_runs_away_only_if_it_has_grown():
    far, one = jnp.array([1e150]), jnp.ones(())
    assert divergence.ran_away(far, one, jnp.ones(1)) and not divergence.ran_away(far, one, far)
    assert divergence.ran_away(jnp.ones(1), -1e300 * one, jnp.ones(1))


def test_a_sum_of_squares_at_its_round_off_has_not_run_out_of_digits():
    assert divergence.ran_out_of_digits(*jnp.array([-900, 950, 5.0]))
    assert not divergence.ran_out_of_digits(*jnp.array([2, 950, 5.0]))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_packing_keeps_every_value(dtype):
    numbers = [np.int32(n) for n in (2**31 - 1, -1, -(2**31), 70_001)]
    tree = {"f": np.array(-np.inf, dtype), "n": numbers, "b": np.True_, "v": np.ones(3, dtype)}
    packed = jax.jit(lambda t: Packed.of(t).updated(lambda t: t | {"b": ~t["b"]}))(tree)
    assert packed.scalars.dtype == dtype and len(packed.others) == 1
    jax.tree.map(assert_array_equal, packed.value, tree | {"b": False})


@pytest.mark.parametrize("size", [3, 1000])
def test_joint_reductions(size):
    vectors = default_rng(0).normal(size=(3, size))
    assert_allclose(totals(*jnp.asarray(vectors)), vectors.sum(1))
    assert_allclose(largests(*jnp.asarray(vectors)), np.abs(vectors).max(1))
