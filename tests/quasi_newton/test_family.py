"""Methods joined to step rules: the pairs that work, the pairs refused, and the matrices held."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import START, definite, quadratic, rosenbrock

import qnjax
from qnjax import updates
from qnjax._api.methods import METHODS, choose
from qnjax._methods.quasi_newton.matrices import deferred

SEARCHES = [
    qnjax.Zoom(),
    qnjax.Zoom(strong=False),
    qnjax.MoreThuente(),
    qnjax.HagerZhang(),
    qnjax.Backtracking(),
    qnjax.Exact(),
]
REGIONS = [qnjax.Dogleg(), qnjax.Steihaug()]


def named(rule):
    return {"trust_region" if rule in REGIONS else "line_search": rule}


def valley(p, centre):
    x, y = p["x"] - centre, p["rest"][0] - centre
    return 5 * jnp.sum((y - x**2) ** 2) + (1 - x) ** 2


# Each model meets a line search and a trust region, and each rule both precisions.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "options", "rule", "dtype"),
    [
        ("bfgs", {}, qnjax.HagerZhang(), "float32"),
        ("bfgs", {"form": "cholesky", "secant": "yuan"}, qnjax.MoreThuente(), "float32"),
        ("bfgs", {"self_scaling": True}, qnjax.Backtracking(), "float64"),
        ("bfgs", {}, qnjax.Dogleg(), "float64"),
        ("dfp", {}, qnjax.Exact(), "float32"),
        ("broyden", {"self_scaling": True}, qnjax.Zoom(strong=False), "float32"),
        ("broyden", {"phi": -0.1}, qnjax.Steihaug(), "float64"),
        ("sr1", {}, qnjax.Steihaug(), "float32"),
        ("sr1", {}, qnjax.MoreThuente(), "float64"),
        ("lbfgs", {"secant": "yuan"}, qnjax.HagerZhang(), "float64"),
        ("lbfgs", {}, qnjax.Dogleg(), "float32"),
        ("newton", {}, qnjax.Backtracking(), "float32"),
        ("newton", {}, qnjax.Dogleg(), "float64"),
        ("steepest_descent", {}, qnjax.Exact(), "float64"),
        ("steepest_descent", {}, qnjax.Steihaug(), "float64"),
    ],
    ids=lambda value: type(value).__name__ if value in SEARCHES + REGIONS else str(value),
)
def test_a_pair_solves_a_batch_of_pytrees(method, options, rule, dtype):
    chex.clear_trace_counter()

    @jax.jit
    @jax.vmap
    @chex.assert_max_traces(1)
    def solve(start, centre):
        return getattr(qnjax, method)(valley, start, centre, **options, **named(rule))

    start = {"x": np.array([-1.2, 0, 3], dtype), "rest": (np.full((3, 2), 3, dtype),)}
    for centre in (np.array([0, 1, 2], dtype), np.array([-2, 0.5, 0.1], dtype)):
        result = solve(start, centre)
        assert np.all(result.success), result.message
        expected = {"x": centre + 1, "rest": (np.stack([centre + 1] * 2, 1),)}
        chex.assert_trees_all_equal_dtypes(result.x, expected)
        chex.assert_trees_all_close(result.x, expected, atol=np.finfo(dtype).eps ** 0.5)


@pytest.mark.parametrize("method", METHODS)
def test_only_sr1_with_dogleg_is_refused(method):
    for rule in SEARCHES + REGIONS:
        if (method, rule) == ("sr1", qnjax.Dogleg()):
            with pytest.raises(ValueError, match="positive definite.*Steihaug"):
                qnjax.sr1(rosenbrock, START, trust_region=rule)
        else:
            assert choose(method, named(rule))[0].family.rule is rule


@pytest.mark.parametrize(
    ("method", "options", "words"),
    [
        ("bfgs", {"form": "inverse", "trust_region": qnjax.Dogleg()}, "products with B"),
        ("bfgs", {"line_search": qnjax.Zoom(), "trust_region": qnjax.Dogleg()}, "not both"),
        ("bfgs", {"lower": 0, "trust_region": qnjax.Dogleg()}, "need a line search"),
        ("dfp", {"lower": 0}, "use bfgs or lbfgs"),
        ("broyden", {"phi": 0.5, "self_scaling": True}, "leave `phi` out"),
        ("broyden", {"phi": np.nan}, "must be finite"),
        ("broyden", {"phi": lambda step: step.s}, "must return a scalar"),
    ],
)
def test_a_refusal_gives_its_reason(method, options, words):
    with pytest.raises(ValueError, match=words):
        getattr(qnjax, method)(rosenbrock, START, **options)


def bumpy(x):
    return jnp.sum(jnp.cos(x)) + 0.05 * jnp.sum(x) ** 2 + 0.01 * jnp.sum(x**4)


def damped(H, s, y, *_):
    return updates.bfgs_inverse(H, s, updates.powell_damping(jnp.linalg.inv(H), s, y))


@pytest.mark.parametrize(
    ("method", "options", "update"),
    [
        ("bfgs", {"line_search": qnjax.Backtracking()}, damped),
        ("bfgs", {"line_search": qnjax.Backtracking(), "form": "cholesky"}, damped),
        (
            "bfgs",
            {"secant": "yuan"},
            lambda H, s, y, *ends: updates.bfgs_inverse(H, s, updates.yuan_scaling(s, y, *ends)),
        ),
        (
            "broyden",
            {"self_scaling": True},
            lambda H, s, y, *_: updates.self_scaled_broyden_inverse(H, s, y),
        ),
        (
            "broyden",
            {"phi": lambda step: step.ys / (step.ys + step.sBs)},
            lambda H, s, y, *_: updates.broyden_inverse(
                H, s, y, y @ s / (y @ s + s @ jnp.linalg.solve(H, s))
            ),
        ),
    ],
    ids=["damped", "damped factor", "yuan", "self-scaled", "phi of the step"],
)
def test_a_solve_applies_the_public_formula(method, options, update):
    result = getattr(qnjax, method)(
        bumpy, [0.3, -0.5, 1.0], hess_inv0=1.0, maxiter=6, history="full", **options
    )
    x, f, g = (np.asarray(getattr(result.history, name)) for name in ("x", "fun", "jac"))
    H, update = np.eye(3), jax.jit(update)
    for k in range(6):
        H = update(H, x[k + 1] - x[k], g[k + 1] - g[k], f[k], f[k + 1], g[k + 1])
    assert_allclose(result.hess_inv, H, rtol=1e-7)


def test_newton_solves_a_quadratic_in_one_step():
    A = definite(np.random.default_rng(0), 4, 1e4)
    result = qnjax.newton(quadratic, np.zeros(4), (A, np.ones(4)), maxiter=1)
    assert_allclose(result.x, np.linalg.solve(A, np.ones(4)), rtol=1e-10)
    assert_allclose(result.hess_inv, np.linalg.inv(A), rtol=1e-8)


@pytest.mark.parametrize("radius", [0.05, 0.4, 5.0], ids=["first leg", "second leg", "inside"])
def test_the_dogleg_step_lies_on_powells_path(radius):
    A, b = np.diag([1.0, 10.0]), np.ones(2)
    region = qnjax.Dogleg(radius)
    step = qnjax.bfgs(
        quadratic, np.zeros(2), (A, b), hess_inv0=[1, 0.1], trust_region=region, maxiter=1
    ).x
    corners = np.array([0 * b, b @ b / (b @ A @ b) * b, np.linalg.solve(A, b)])
    path = np.concatenate([np.linspace(*corners[k : k + 2], 10_001) for k in (0, 1)])
    assert_allclose(step, path[np.linalg.norm(path, axis=1) <= radius][-1], atol=1e-4)


@pytest.mark.parametrize(("method", "options"), [("bfgs", {}), ("broyden", {"self_scaling": True})])
def test_deferred_updates_are_the_plain_ones(method, options, monkeypatch):
    n, steps = deferred.SMALLEST, 2 * deferred.HELD + 7
    weights = np.geomspace(1, 1e3, n)

    def solve():
        return getattr(qnjax, method)(
            lambda x: weights @ (x - 1) ** 2 + jnp.sum(jnp.diff(x) ** 4),
            np.linspace(2, 3, n),
            maxiter=steps,
            **options,
        )

    model = choose(method, options)[0].family.model
    assert isinstance(model.sized(n), deferred.DeferredInverse)
    held = solve()
    monkeypatch.setattr(deferred, "SMALLEST", n + 1)
    assert not isinstance(model.sized(n), deferred.DeferredInverse)
    plain = solve()
    assert held.nit == plain.nit == steps and held.nfev == plain.nfev
    assert_allclose(held.x, plain.x, atol=1e-8)
    assert_allclose(held.hess_inv, plain.hess_inv, atol=1e-6 * np.abs(plain.hess_inv).max())
