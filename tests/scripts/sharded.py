"""Checks that need four devices, and so a process of their own."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_raises_regex

import qnjax

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)

SPLIT, WHOLE = PartitionSpec("d"), PartitionSpec()


def rows(kind=AxisType.Auto):
    return NamedSharding(jax.make_mesh((4,), ("d",), axis_types=(kind,)), PartitionSpec("d"))


def parameters(kind=AxisType.Auto):
    def fun(p):
        return jnp.sum(jnp.cosh(p["a"] - 1)) + 9 * jnp.sum(jnp.cosh(p["b"] + 2))

    start = jax.device_put({"a": np.zeros(256), "b": np.zeros((16, 8))}, rows(kind))
    for options, answer in [({}, -2), ({"lower": -1.0}, -1)]:
        solve = jax.jit(lambda p, o=options: qnjax.lbfgs(fun, p, **o)).lower(start).compile()
        assert not any(op in solve.as_text() for op in ("all-gather", "all-to-all", "permute"))
        result = solve(start)
        assert result.x["a"].sharding.is_equivalent_to(rows(kind), 1)
        assert result.state.curvature.S[0].addressable_shards[0].data.shape == (10, 64)
        assert_allclose(result.x["b"], answer, atol=1e-8)


def explicit():
    with jax.set_mesh(rows(AxisType.Explicit).mesh):
        parameters(AxisType.Explicit)


def data():
    table = np.random.default_rng(0).normal(size=(64, 4))
    result = qnjax.bfgs(
        lambda w, t: jnp.sum((t[:, 1:] @ w - t[:, 0]) ** 2),
        np.zeros(3),
        jax.device_put(table, rows()),
    )
    assert_allclose(result.x, np.linalg.lstsq(table[:, 1:], table[:, 0])[0], rtol=1e-9)


def mapped(function, inputs, outputs, **checks):
    return jax.jit(
        jax.shard_map(function, mesh=rows().mesh, in_specs=inputs, out_specs=outputs, **checks)
    )


def shard_map():
    """Each device has its own problems, with a start, a factor and a bound that all share."""
    goals = np.linspace(-1, 1, 16).reshape(8, 2)

    def local(goals, factor, upper):
        def solve(y):
            return qnjax.bfgs(lambda x: jnp.sum(jnp.cosh(x - factor * y)), np.zeros(2), upper=upper)

        return jax.vmap(solve)(goals).x

    def total(*inputs):
        x = mapped(local, (SPLIT, WHOLE, WHOLE), SPLIT)(*inputs)
        return x.sum(), x

    slopes, x = jax.jit(jax.grad(total, (0, 1, 2), has_aux=True))(goals, 2.0, 1.0)
    free = 2 * goals < 1
    assert_allclose(x, np.minimum(2 * goals, 1), atol=1e-9)
    for found, true in zip(slopes, (2 * free, goals[free].sum(), np.sum(~free)), strict=True):
        assert_allclose(found, true, atol=1e-9)


def psum():
    """The devices share one problem, and each has some of its data."""
    table = np.random.default_rng(0).normal(size=(64, 4))
    A, b = table[:, 1:], table[:, 0]

    def fit(table, penalty):
        def ridge(w):
            residuals = table[:, 1:] @ w - table[:, 0]
            return jax.lax.psum(residuals @ residuals, "d") + penalty * w @ w, residuals

        result = qnjax.lbfgs(ridge, np.zeros(3), has_aux=True)
        return result.x, result.aux

    def outputs(penalty):
        x, residuals = mapped(fit, (SPLIT, WHOLE), (WHOLE, SPLIT))(table, penalty)
        return x, (x, residuals)

    slope, (x, residuals) = jax.jit(jax.jacrev(outputs, has_aux=True))(3.0)
    normal = A.T @ A + 3 * np.eye(3)
    assert_allclose(x, np.linalg.solve(normal, A.T @ b), rtol=1e-9)
    assert_allclose(residuals, A @ x - b, rtol=1e-9)
    assert_allclose(slope, -np.linalg.solve(normal, x), rtol=1e-9)

    with assert_raises_regex(ValueError, "default checks"):
        mapped(fit, (SPLIT, WHOLE), (WHOLE, SPLIT), check_vma=False)(table, 3.0)
    with assert_raises_regex(ValueError, "sharded variables"):
        solve = lambda x: qnjax.lbfgs(lambda x: jax.lax.psum(x @ x, "d"), x).x  # noqa: E731
        mapped(solve, SPLIT, SPLIT)(np.ones(8))


def batch():
    goals = np.linspace(-1, 1, 101)
    results = qnjax.minimize_batch(lambda x, y: jnp.cosh(x - y), 0.0, goals, in_axes=(None, 0))
    assert_allclose(results.x, goals, atol=1e-9)


globals()[sys.argv[1]]()
