"""One of two processes that each solve half of two batches. It saves all the results."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import qnjax

address, number, path = sys.argv[1], int(sys.argv[2]), sys.argv[3]
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(address, 2, number, coordinator_bind_address=address)
mine = np.split(np.load(path), 2)[number]


def fit(curves):
    return qnjax.curve_fit(lambda t, a, b: a * jnp.exp(-b * t), np.arange(6.0), curves)


def nearest_in_ball(goals):
    distance, inside = lambda x, goal: jnp.sum((x - goal) ** 2), lambda x, goal: 4 - x @ x
    return qnjax.minimize_batch(distance, np.zeros(6), goals, (None, 0), "sqp", ineq=inside)


# Each process solves its own rows, and then all get every result.
fits, nearest = process_allgather((fit(mine), nearest_in_ball(mine)), tiled=True)

# Or the rows are one array across the processes, and so are the results.
rows = NamedSharding(Mesh(jax.devices(), ("rows",)), PartitionSpec("rows"))
on_each = jax.shard_map(fit, mesh=rows.mesh, in_specs=rows.spec, out_specs=rows.spec)
spread = jax.jit(on_each)(jax.make_array_from_process_local_data(rows, mine))

# What the test reads.
assert spread.params.sharding.is_equivalent_to(rows, 2) and "process_allgather" in str(spread)
assert "process_allgather" in str(spread.result)
(params, covariance), whole = spread, process_allgather(spread, tiled=True)
assert params is spread.params and covariance is spread.covariance
np.savez(
    f"{path}.{number}.npz",
    params=[fits.params, whole.params],
    covariance=[fits.covariance, whole.covariance],
    success=[fits.success, whole.success, nearest.success],
    x=nearest.x,
    multipliers=nearest.multipliers.ineq,
)
