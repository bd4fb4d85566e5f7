"""A small solve as one CPU kernel.

XLA's CPU runtime dispatches each fused operation by itself, which in a small problem takes several
times as long as the arithmetic. It compiles the tiniest loops whole instead, and marks them with an
attribute that JAX's public `set_xla_metadata` can set too. XLA does not document the attribute, and
its emitter for such loops lacks some operations. So it is set only for the operations, sizes and
releases that `test_schedule.py` has passed with, and every other solve compiles as usual.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from qnjax._platforms import cpu_equations, is_cpu, present_devices

UNTESTED = (0, 13)  # The first release of jax that is left alone.
LARGEST = 4095  # From 4096 entries, XLA hands reductions to a library that a kernel cannot call.
# From jax 0.12.2, XLA declines to make one kernel of a loop whose arrays reach 128 KiB.
BLOCK_BYTES = 2**16

_OPERATIONS = frozenset(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp closed_call concatenate cond convert_element_type copy cos cosh
    custom_jvp_call custom_vjp_call custom_vmap_call digamma div dot_general dynamic_slice
    dynamic_update_slice eq erf erf_inv erfc exp exp2 expm1 floor gather ge gt integer_pow iota
    is_finite jit le lgamma log log1p logistic lt max min mul ne neg not one_minus_square
    optimization_barrier or pad platform_index polygamma polynomial pow reduce_and reduce_max
    reduce_min reduce_or reduce_prod reduce_sum rem reshape rev round rsqrt scan select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin sinh slice split sqrt square squeeze stack
    stop_gradient sub tan tanh tile transpose unstack while xor
    """.split()  # noqa: SIM905
)


def _fits(aval: Any) -> bool:
    real = getattr(aval.dtype, "char", "key") in np.typecodes["AllInteger"] + "?fd"
    return real and isinstance(aval.size, int) and aval.size <= LARGEST  # It may be symbolic.


def _can_emit(equation: Any) -> bool:
    name, avals = equation.primitive.name, [v.aval for v in (*equation.invars, *equation.outvars)]
    # Products of two matrices go to that library too.
    if name == "dot_general" and (
        min(a.ndim for a in avals[:2]) > 1 or len({a.dtype for a in avals}) > 1
    ):
        return False
    return name in _OPERATIONS and all(map(_fits, avals))


def suits(jaxpr: Any) -> bool:
    """Whether this computation can be one kernel, and is small enough to gain by it."""
    return all(map(_fits, jaxpr.in_avals)) and all(map(_can_emit, cpu_equations(jaxpr)))


def compiler_options() -> dict[str, Any]:
    """For a batch that is a program of its own: the widest vectors that the CPU has.

    XLA stops at 256 bits by default. With AVX-512, a batch of fits then takes up to twice as long.
    """
    found = np.show_config("dicts").get("SIMD Extensions", {}).get("found", ())
    wide = any(name in found for name in ("AVX512F", "X86_V4"))
    tested = jax.__version_info__ < UNTESTED and is_cpu(present_devices()[0])
    return {"xla_cpu_prefer_vector_width": 512} if wide and tested else {}


def call(function: Callable[..., Any], *inputs: Array) -> Any:
    """`function(*inputs)`, as one kernel."""

    if jax.__version_info__ >= UNTESTED:
        return function(*inputs)

    # The emitter aborts on an input that is unused. So each is read here, and the barrier keeps XLA
    # from replacing one by a constant.
    def whole(*inputs: Array) -> tuple[Any, Array]:
        read = sum(jnp.sum(a[(slice(1),) * a.ndim].astype("float32")) for a in inputs)
        return function(*inputs), jnp.asarray(read)

    outputs, read = jax.jit(whole)(*lax.optimization_barrier(inputs))
    read = set_xla_metadata(read, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier((outputs, read))[0]


def in_blocks(function: Callable[[Any], Any], count: int, arrays: Any, row: Any) -> Any:
    """`function(arrays)`, taken a block of its rows at a time so that each can be a kernel.

    The function must treat each row by itself. `row` has the types of one row of its result.
    """
    blank = jax.tree.map(lambda a: jnp.zeros((count, *a.shape), a.dtype), row)
    every = jax.tree.leaves((arrays, blank))
    widest = max(math.prod(a.shape[1:]) * a.dtype.itemsize for a in every)
    if jax.export.is_symbolic_dim(count * widest) or count * widest <= BLOCK_BYTES:
        return function(arrays)
    blocks = math.ceil(count / max(BLOCK_BYTES // widest, 1))
    size = math.ceil(count / blocks)

    def block(k: Array, results: Any) -> Any:
        first = k * size  # The slices and the updates alike move the last block back to fit.
        part = function(jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, first, size), arrays))
        return jax.tree.map(
            lambda a, b: lax.dynamic_update_slice_in_dim(a, b, first, 0), results, part
        )

    return lax.fori_loop(0, blocks, block, blank)
