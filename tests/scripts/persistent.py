"""Eager solves with JAX's persistent cache in a given folder. It prints how many it compiled."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import qnjax

jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name))

goal = np.full(2, float(sys.argv[2]))
result = qnjax.bfgs(lambda x: jnp.sum(jnp.cosh(jax.nn.relu(x) - goal)), np.ones(2), upper=9)
assert np.allclose(result.x, goal, atol=1e-3)
print(*(events.count(f"/jax/compilation_cache/cache_{kind}") for kind in ("misses", "hits")))
