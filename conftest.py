"""Settings for the tests and for the examples in docstrings."""

import gc
import os
from pathlib import Path

# The tests are mostly compilation. The first flag halves its time. So does the last on jax 0.10,
# and the newest jax ignores it. With OPTIMIZE=1, XLA compiles as it does for users.
QUICK = (
    "--xla_backend_optimization_level=0",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_backend_extra_options=xla_cpu_disable_new_fusion_emitters=true",
)
if not os.environ.get("OPTIMIZE"):
    os.environ["XLA_FLAGS"] = " ".join([*QUICK, os.environ.get("XLA_FLAGS", "")])
os.environ["QNJAX_CACHE_DIR"] = ""  # No test reads or writes the programs that a user has kept.
# The workers, their subprocesses and later runs share compiled programs.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).with_name(".jax_cache")))
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"

import jax  # noqa: E402

jax.config.update("jax_enable_x64", True)
# These take a further tenth off tracing and lowering.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000, 20, 100)
