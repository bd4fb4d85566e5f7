"""The cost of an eager call of a small solve, beside the same solve under jit.

python benchmarks/eager.py [--profile]
"""

import cProfile
import pstats
import sys
import time

import jax
import jax.numpy as jnp

import qnjax

jax.config.update("jax_enable_x64", True)
START, CALLS = jnp.array([-1.2, 1.0]), 200


def plain(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


class Model:
    steepness = 100.0

    def loss(self, x):
        return jnp.sum(self.steepness * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def decay(t, a, k):
    return a * jnp.exp(-k * t)


TIMES = jnp.linspace(0, 4, 64)
CURVE = decay(TIMES, 2.0, 0.7) + 0.05 * jax.random.normal(jax.random.key(0), TIMES.shape)


def milliseconds(call):
    """The best of five runs, in wall time and in CPU time."""
    runs = []
    for _ in range(6):
        wall, cpu = time.perf_counter(), time.process_time()
        for _ in range(CALLS):
            jax.block_until_ready(call().x)
        runs.append((time.perf_counter() - wall, time.process_time() - cpu))
    return [1e3 * min(column) / CALLS for column in zip(*runs[1:], strict=True)]


jitted = jax.jit(lambda x: qnjax.bfgs(plain, x))
calls = {
    "Under `jit`": lambda: jitted(START),
    "Eager, a plain function": lambda: qnjax.bfgs(plain, START),
    "Eager, traced at each call": lambda: qnjax.bfgs(Model().loss, START),
    "Eager `curve_fit`, a plain model": lambda: qnjax.curve_fit(decay, TIMES, CURVE).result,
}
print(f"jax {jax.__version__}\n| Call | Time | CPU time |\n| --- | --- | --- |")
for name, call in calls.items():
    print("| {} | {:.2f} ms | {:.2f} ms |".format(name, *milliseconds(call)))
    if "--profile" in sys.argv and "Eager" in name:
        with cProfile.Profile(time.process_time) as profile:
            for _ in range(CALLS):
                call()
        pstats.Stats(profile).sort_stats("cumulative").print_stats("qnjax|equinox|api", 32)
