"""Systems with no dense Jacobian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import qnjax

N = 600


def tridiagonal(x, load=1.0, xp=jnp):
    """Broyden's system. Its Jacobian is not symmetric."""
    padded = xp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + load


def plate(u, load=3.0):
    """Bratu's equation on a square, whose band is too wide to be factored as one."""
    p = jnp.pad(u, 1)
    bend = 4 * u - p[2:, 1:-1] - p[:-2, 1:-1] - p[1:-1, 2:] - p[1:-1, :-2]
    return bend - load * jnp.exp(u) / (len(u) + 1) ** 2


def test_a_sparse_system_and_its_gradient():
    def first(load):
        result = qnjax.root(tridiagonal, -jnp.ones(N), load)
        return result.x[0], result

    program = jax.jit(jax.grad(first, has_aux=True))
    gradient, result = program(np.ones(N))
    assert result.success and result.nfev <= 8
    assert_allclose(tridiagonal(result.x), 0, atol=1e-14)
    transposed = np.stack([np.full(N, -1), 3 - 4 * result.x, np.full(N, -2)])
    assert_allclose(
        gradient, -scipy.linalg.solve_banded((1, 1), transposed, np.eye(N)[0]), 0, 1e-11
    )
    assert "callback" not in program.lower(np.ones(N)).as_text()


@pytest.mark.parametrize("solver", [qnjax.root, qnjax.least_squares])
def test_a_sparse_problem_lowers_for_accelerators_without_the_host(solver):
    traced = jax.jit(lambda x: solver(plate, x).x).trace(np.ones((60, 60)))
    assert "callback" in traced.lower().as_text()
    for platform in ("cuda", "tpu"):
        assert "callback" not in traced.lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.slow
def test_superlu_in_a_batch_and_for_a_gradient():
    def mean(load):
        result = qnjax.root(plate, jnp.zeros((40, 40)), load, maxfun=10)
        return result.x.mean(), result

    loads = np.array([3 - 1e-4, 3, 3 + 1e-4, 8])  # There is no root above 6.8.
    (means, result), slopes = jax.jit(jax.vmap(jax.value_and_grad(mean, has_aux=True)))(loads)
    assert result.success.tolist() == [True, True, True, False]
    assert_allclose(slopes[1], (means[2] - means[0]) / 2e-4, rtol=1e-7)


def test_an_eigenvalue_is_a_band_with_a_border():
    def equations(z, length):
        u, value = z
        return jnp.sum(u**2) - 1, -jnp.diff(jnp.pad(u, 1), 2) * ((N + 1) / length) ** 2 - value * u

    def lowest(length):
        t = np.linspace(0, 1, N + 2)[1:-1]
        result = qnjax.root(equations, (t * (1 - t) / 4, 10.0), length)
        return result.x[1], result

    (value, result), slope = jax.jit(jax.value_and_grad(lowest, has_aux=True))(1.0)
    assert result.success and result.nfev <= 10
    assert_allclose(
        [value, -slope / 2], (2 * (N + 1) * np.sin(np.pi / (2 * N + 2))) ** 2, rtol=1e-9
    )


@pytest.mark.parametrize("n", [500, 501, 4000])
def test_a_stiff_system_in_float32_has_its_root_or_none(n):
    def rod(u, load):
        return jnp.diff(jnp.pad(u, 1), 2) * (n + 1) ** 2 + load * jnp.exp(u)

    solve = jax.jit(lambda load: qnjax.root(rod, jnp.zeros(n, "float32"), load, maxfun=300))
    found, beyond = solve(np.float32(3)), solve(np.float32(3.6))  # Bratu's turning point is 3.514.
    assert found.success and not beyond.success
    assert_allclose(found.x.max(), 0.6401, rtol=2e-3)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("n", [32, 33, 100])
def test_undiscounted_values_exist_only_if_the_mean_reward_is_zero(n, dtype):
    @jax.jit
    def solve(moves, rewards):
        return qnjax.fixed_point(lambda v: rewards + moves @ v, 0 * rewards, maxfun=1000)

    rng = np.random.default_rng(n)
    for _ in range(10):
        moves, values = rng.dirichlet(np.ones(n), n), rng.normal(size=n)
        balanced = solve(moves.astype(dtype), (values - moves @ values).astype(dtype))
        assert balanced.success and np.ptp(balanced.x - values) < 1e-4
        assert not solve(moves.astype(dtype), rng.random(n).astype(dtype)).success


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("shape", [(40,), (300,), (900,), (60, 60)])
@pytest.mark.slow
def test_a_potential_that_is_free_to_shift(shape, dtype):
    def flows(u):
        steps = [jnp.pad(jnp.sinh(jnp.diff(u, axis=k)), sides) for k, sides in enumerate(padding)]
        return sum(jnp.diff(step, axis=k) for k, step in enumerate(steps))

    padding = np.eye(len(shape), dtype=int)[..., None].repeat(2, 2)
    solve = jax.jit(lambda u: qnjax.root(lambda v: flows(v) - flows(u), jnp.zeros_like(u)))
    for seed in range(10):
        truth = np.random.default_rng(seed).normal(size=shape).astype(dtype) / 2
        result = solve(truth)
        assert result.success and np.ptp(result.x - truth) < 1e-2


def test_a_pattern_may_be_given_and_a_wrong_one_costs_only_time():
    def hidden(x):
        return jax.lax.while_loop(lambda c: c[0], lambda c: (False, tridiagonal(c[1])), (True, x))[
            1
        ]

    for offsets in ([-1, 0, 1], [0, 1]):
        pattern = sum(np.eye(N, k=k) for k in offsets)
        result = qnjax.root(hidden, -np.ones(N), jac_sparsity=pattern)
        assert result.success
        assert_allclose(tridiagonal(result.x), 0, atol=1e-13)
    with pytest.raises(ValueError, match=r"shape \(600, 600\)"):
        qnjax.root(hidden, -np.ones(N), jac_sparsity=np.eye(3))


def test_a_slow_contraction_and_its_gradient_in_float32():
    rng = np.random.default_rng(0)
    moves, rewards = rng.dirichlet(np.full(100, 0.1), 100), rng.uniform(size=100)

    def first(rewards):
        result = qnjax.fixed_point(lambda v: rewards + 0.99 * jnp.dot(moves, v), jnp.zeros(100))
        return result.x[0], result

    with jax.enable_x64(False):
        gradient, result = jax.jit(jax.grad(first, has_aux=True))(rewards)
    inverse = np.linalg.inv(np.eye(100) - 0.99 * moves)
    assert result.success and result.nfev < 100  # Plain iteration takes 1,600.
    assert_allclose(result.x, inverse @ rewards, rtol=1e-4)
    assert_allclose(gradient, inverse[0], rtol=1e-3)


def test_a_numpy_function_is_not_differenced_column_by_column():
    calls = []

    def fun(x):
        calls.append(x := np.asarray(x))
        return tridiagonal(x, xp=np)

    result = qnjax.root(fun, -np.ones(N), upper=0)
    assert result.success and len(calls) < N and np.max(calls) <= 0
    assert_allclose(tridiagonal(result.x), 0, atol=1e-13)
