"""From the user's function to a pure map of a vector, whose data are the leaves of a pytree."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, errors

from qnjax._inputs.program import Program
from qnjax._inputs.variables import Layout, Start, native
from qnjax._vectors import Vector, flatten

# Makes the user's `aux` from its arrays.
RebuildAux = Callable[[Sequence[Array]], Any]


class Traced(eqx.Module):
    """Its leaves are all that the function depends on besides x, closed over or passed."""

    constants: list[Any]
    arguments: list[Any]
    program: Program = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    outputs: Any = eqx.field(static=True)  # Their tree.
    output_types: tuple[tuple[tuple[int, ...], Any], ...] = eqx.field(static=True)
    aux_types: tuple[tuple[tuple[int, ...], Any], ...] = eqx.field(static=True)
    eps: float = eqx.field(static=True)  # Of the coarsest dtype among the variables and the value.

    def __call__(self, x: Vector) -> tuple[Any, list[Array]]:
        """The outputs, and the arrays of the user's `aux`."""
        arrays = self.program(self.constants, *self.layout.unpack(x), *self.arguments)
        count = len(self.output_types)
        return self.outputs.unflatten(arrays[:count]), arrays[count:]


def as_arguments(args: Any) -> tuple:
    """Anything but a tuple is one argument."""
    return args if isinstance(args, tuple) else (args,)


def is_data(leaf: Any) -> bool:
    """Whether a leaf of `args` is traced. Python integers are not: they often set a shape."""
    if isinstance(leaf, np.ndarray | np.generic):
        return jnp.issubdtype(leaf.dtype, jnp.number) or leaf.dtype == bool
    return isinstance(leaf, Array | float | complex)


def pair(output: Any, form: str) -> tuple[Any, Any]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(f"With {form}, but it returned {jax.tree.structure(output)}.")
    return output[0], output[1]


def real_scalar(value: Any) -> Array:
    if isinstance(value, tuple | list | dict):
        raise TypeError(
            f"The objective must return a scalar, not a {type(value).__name__}. If it returns "
            "(value, aux), pass has_aux=True; if (value, gradient), pass jac=True."
        )
    if not isinstance(value, Array | np.ndarray | np.generic | int | float | complex):
        raise TypeError(f"The objective must return a scalar, not {value!r}.")
    value = jnp.asarray(value)
    if value.size != 1:
        raise ValueError(
            f"The objective must return a scalar, not shape {value.shape}. Sum or average it; for "
            "many separate problems, use jax.vmap or qnjax.minimize_batch."
        )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(
            f"The objective must return a real floating-point scalar, not {value.dtype}."
        )
    return value.reshape(())


_NOT_TRACEABLE = (
    errors.TracerArrayConversionError,
    errors.ConcretizationTypeError,
    errors.TracerIntegerConversionError,
)


def trace(
    function: Callable[..., tuple[Any, Any]],
    start: Start,
    args: Any,
    sources: Sequence[Any],
    subject: str = "The objective",
) -> tuple[Traced, RebuildAux]:
    """Traces `function(x, *args)`, which returns `(outputs, aux)`.

    The outputs are a tree of arrays, and the first of them sets the precision of the value.
    `sources` holds the user's own functions, which this one calls.
    """
    layout, (arg_leaves, arg_tree) = start.layout, flatten(as_arguments(args))
    data = [native(leaf) for leaf in arg_leaves if is_data(leaf)]
    fixed_aux = []

    def flat(leaves: Sequence[Array], data: Sequence[Array]) -> tuple[Any, list]:
        x, traced = layout.tree(leaves, start.rest), iter(data)
        args = arg_tree.unflatten([next(traced) if is_data(a) else a for a in arg_leaves])
        outputs, aux = function(x, *args)
        aux_leaves, aux_tree = jax.tree.flatten(aux)
        fixed_aux.extend([aux_tree, [None if is_data(a) else a for a in aux_leaves]])
        return outputs, [jnp.asarray(a) for a in aux_leaves if is_data(a)]

    try:
        closed, (outputs, aux) = jax.make_jaxpr(flat, return_shape=True)(start.leaves, data)
    except _NOT_TRACEABLE as error:
        raise TypeError(
            f"{subject} must be traceable by JAX. Write it with jax.numpy in place of NumPy or "
            "math, with jnp.where in place of `if`, and without float() on its values. To keep it "
            "in NumPy, wrap it in jax.pure_callback and supply `jac`. The error above shows the "
            "line."
        ) from error

    def rebuild_aux(arrays: Sequence[Array]) -> Any:
        traced = iter(arrays)
        return fixed_aux[0].unflatten([next(traced) if a is None else a for a in fixed_aux[1]])

    arrays, tree = flatten(outputs)
    traced = Traced(
        constants=list(closed.consts),
        arguments=data,
        program=Program(closed.jaxpr, filter(callable, [*sources, *arg_leaves])),
        layout=layout,
        outputs=tree,
        output_types=tuple((a.shape, a.dtype) for a in arrays),
        aux_types=tuple((a.shape, a.dtype) for a in aux),
        eps=max(float(jnp.finfo(dtype).eps) for dtype in (arrays[0].dtype, *layout.dtypes)),
    )
    return traced, rebuild_aux
