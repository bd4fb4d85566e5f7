"""Checks that need four devices, and so a process of their own."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import qnjax

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)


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


def shard_map():
    def local(goals):
        return jax.vmap(lambda y: qnjax.bfgs(lambda x: jnp.sum(jnp.cosh(x - y)), np.zeros(2)).x)(
            goals
        )

    goals, sharding = np.linspace(-1, 1, 16).reshape(8, 2), rows()
    mapped = jax.shard_map(
        local, mesh=sharding.mesh, in_specs=sharding.spec, out_specs=sharding.spec, check_vma=False
    )
    assert_allclose(jax.jit(mapped)(goals), goals, atol=1e-9)


def batch():
    goals = np.linspace(-1, 1, 101)
    results = qnjax.minimize_batch(lambda x, y: jnp.cosh(x - y), 0.0, goals, in_axes=(None, 0))
    assert_allclose(results.x, goals, atol=1e-9)


globals()[sys.argv[1]]()
