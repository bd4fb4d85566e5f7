"""Settings for the tests and for the examples in docstrings."""

import gc
import os

# The tests are mostly compilation, which this makes about twice as quick.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")

import jax  # noqa: E402

jax.config.update("jax_enable_x64", True)
# These take a further tenth off tracing and lowering.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000, 20, 100)
