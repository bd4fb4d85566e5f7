"""One of two processes that each hold half of the data. It prints the solution."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import qnjax

address, number, path = sys.argv[1], int(sys.argv[2]), sys.argv[3]
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(address, 2, number, coordinator_bind_address=address)

rows = NamedSharding(Mesh(jax.devices(), ("rows",)), PartitionSpec("rows"))
data = jax.make_array_from_process_local_data(rows, np.split(np.load(path), 2)[number])
result = qnjax.lbfgs(lambda w, data: jnp.sum(jax.nn.softplus(data @ w)), np.zeros(4), args=(data,))
print("solution", bool(result.success), *np.asarray(result.x))
