"""From the user's function to its trace or, where it has no true one, to its tangent plane."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnjax._host import as_array as array
from qnjax._host import is_known, staging, transformed
from qnjax._inputs import calls
from qnjax._inputs.data.arrays import arguments, check_precision, is_data, unconverted
from qnjax._inputs.program import Program
from qnjax._inputs.programs import varying
from qnjax._inputs.traced import Traced, needs_values
from qnjax._inputs.untraced import confirmation
from qnjax._inputs.untraced.function import Flat, HostFunction, Plain
from qnjax._inputs.variables import Layout, Start, unchecked
from qnjax._vectors import flatten, full_precision

# Makes the user's `aux` from its arrays.
RebuildAux = Callable[[Sequence[Array]], Any]


def as_arguments(args: Any) -> tuple:
    """Anything but a tuple is one argument."""
    return args if isinstance(args, tuple) else (args,)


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
    if type(value) is int:  # A constant asks only for a point that meets the constraints.
        value = float(value)
    value = array(value)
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


def refusal(subject: str) -> TypeError:
    return TypeError(
        f"{subject} must be traceable by JAX here: only an eager call, outside jit, vmap and grad, "
        "takes any Python function. Write it with jax.numpy in place of NumPy, SciPy or math, "
        "with jnp.where in place of `if`, and without float() on its values. Or wrap it in "
        "jax.pure_callback and supply `jac`."
    )


def pandas_hint(name: str, value: Any) -> str:
    """What to do about a pandas object, which JAX neither traces nor mixes with its own arrays."""
    if not any(kind.__module__.partition(".")[0] == "pandas" for kind in type(value).__mro__):
        return ""
    kind = type(value).__name__
    return f"{name} is a pandas {kind}, which JAX cannot trace. Pass {name}.to_numpy() instead."


def _explain(error: Exception, args: tuple, subject: str) -> None:
    """Raises a better error than the one that tracing ended in, if there is one."""
    untraceable = needs_values(error)
    for path, leaf in jax.tree.leaves_with_path(args):
        hint = pandas_hint("args" + jax.tree_util.keystr(path), leaf)
        if hint and (untraceable or isinstance(error, TypeError | ValueError)):
            raise TypeError(f"{hint} Tracing ended in the error above.") from error
    if untraceable:
        raise refusal(subject) from error


def trace(
    function: Callable[..., tuple[Any, Any]],
    start: Start,
    args: Any,
    subject: str = "The objective",
    *,
    differentiated: bool = True,
    skipped: int = 0,
) -> tuple[Traced, RebuildAux]:
    """Traces `function(x, *args)`, which returns `(outputs, aux)`.

    The outputs are a tree of arrays, and the first of them sets the precision of the value. If
    they hold their own derivatives, they are not `differentiated`. A function that has no true
    trace is evaluated on the host, if the start allows that. The first `skipped` of `args` are not
    the user's.
    """
    args, call = as_arguments(args), calls.current()
    own = arguments(args[skipped:])
    data = [unconverted(a) for a in jax.tree.leaves((args[:skipped], own)) if is_data(a)]
    flat, fixed_aux = _flattened(function, start, args[:skipped] + own)
    known = not staging() and all(map(is_known, (*start.leaves, *data)))
    hostable = start.room and known and not start.traced_only

    def on_host(host: HostFunction) -> tuple[Traced, RebuildAux]:
        return _on_host(host, start, data), functools.partial(_rebuilt, fixed_aux, ())

    found = _trace(flat, start, data)
    if isinstance(found, Exception):
        if hostable and (host := _in_place_of(found, flat, start, data, differentiated)):
            found.__traceback__ = None  # It is a cycle, which would keep the trace's arrays alive.
            return on_host(host)
        _explain(found, own, subject)
        raise found
    traced, types = found
    if traced.program.holds_jax:
        call.holds_jax()
    rebuild_aux = functools.partial(_rebuilt, list(fixed_aux), types)
    testable = call.numpy and start.room
    if testable and not confirmation.is_true(traced, Plain(flat, start, data), differentiated):
        if not hostable:
            raise refusal(subject)
        return on_host(HostFunction(flat, start, data, differentiated))
    if differentiated:
        traced.program.check_gradient()
    _check_rounding(traced, own)
    return traced, rebuild_aux


def _in_place_of(failure: Exception, *function: Any) -> HostFunction | None:
    """The function on the host, unless its trace has ended in `failure` because of a bug."""
    try:
        host = HostFunction(*function)
    except Exception as error:
        # The error is the function's own, unless JAX has refused a pandas object here too.
        refused = isinstance(error, TypeError) and "pandas" in str(error)
        if needs_values(failure) and not needs_values(error) and not refused:
            raise
        return None
    return None if host.uses_jax and not needs_values(failure) else host


def _check_rounding(traced: Traced, args: tuple) -> None:
    """Refuses those of `args` that the function reads, and that JAX would ruin by rounding."""
    if jax.enable_x64.value:
        return
    named = [(path, leaf) for path, leaf in jax.tree.leaves_with_path(args) if is_data(leaf)]
    for k, (path, leaf) in enumerate(named, -len(named)):
        if isinstance(leaf, float) or isinstance(leaf, np.ndarray) and leaf.dtype == float:
            try:
                check_precision(leaf, "args" + jax.tree_util.keystr(path), np.dtype("float32"))
            except ValueError:
                if traced.program.reads(k):
                    raise


def _flattened(function: Callable[..., tuple], start: Start, args: tuple) -> tuple[Flat, list]:
    """The function of arrays alone, and a list in which it leaves the rest of its `aux`."""
    arg_leaves, arg_tree = flatten(args)
    fixed_aux: list[Any] = []

    def flat(leaves: Sequence[Array], data: Sequence[Array]) -> tuple[Any, list]:
        x, traced = start.layout.tree(leaves, start.rest), iter(data)
        args = arg_tree.unflatten([next(traced) if is_data(a) else a for a in arg_leaves])
        outputs, aux = function(x, *args)
        aux_leaves, aux_tree = jax.tree.flatten(aux)
        fixed_aux[:] = aux_tree, [None if is_data(a) else a for a in aux_leaves]
        return outputs, [array(a) for a in aux_leaves if is_data(a)]

    return flat, fixed_aux


def _rebuilt(fixed_aux: list, types: Sequence[varying.Axes], arrays: Sequence[Array]) -> Any:
    if any(types):  # The `aux` of a problem that the devices share may still be each device's own.
        arrays = [
            varying.retyped(a, varying.of(a) | own) for a, own in zip(arrays, types, strict=True)
        ]
    traced = iter(arrays)
    return fixed_aux[0].unflatten([next(traced) if a is None else a for a in fixed_aux[1]])


def _traced(layout: Layout, outputs: Any, aux: list, eps: float = 0, **fields: Any) -> Traced:
    arrays, tree = flatten(outputs)
    dtypes = *(a.dtype for a in arrays[:1]), *layout.dtypes
    return unchecked(
        Traced,
        layout=layout,
        outputs=tree,
        output_types=tuple((a.shape, a.dtype) for a in arrays),
        aux_types=tuple((a.shape, a.dtype) for a in aux),
        eps=max(eps, *(float(jnp.finfo(dtype).eps) for dtype in dtypes)),
        shared=varying.NOWHERE,
        **fields,
    )


def _on_host(host: HostFunction, start: Start, data: list[Any]) -> Traced:
    inputs, count = host.inputs, host.count
    closed = jax.make_jaxpr(host.plane)(inputs, start.leaves, data)
    return _traced(
        start.layout,
        host.tree.unflatten(inputs[:count]),
        inputs[count : len(host.types)],
        host.eps,
        program=Program(closed, len(start.leaves), len(inputs)),
        constants=[np.zeros(a.shape, a.dtype) for a in inputs],
        arguments=data,
        axes=varying.NOWHERE,
        host=host,
    )


def _trace(
    flat: Flat, start: Start, data: list[Any]
) -> tuple[Traced, list[varying.Axes]] | Exception:
    """The function, and the axes along which each array of its `aux` varies; or why it failed."""
    failures: list[Exception] = []

    def objective(*inputs: Any) -> tuple[Any, list]:
        try:
            return flat(*inputs)
        except Exception as failure:  # What has been traced so far may have borrowed arrays too.
            failures.append(failure)
            return [], []

    def run(leaves: Sequence[Array]) -> tuple[Any, Any, list, list[varying.Axes]]:
        with full_precision():
            closed, (outputs, aux) = jax.make_jaxpr(objective, return_shape=True)(leaves, data)
        closed = closed if transformed() else calls.current().borrowed.without(closed)
        return closed, outputs, aux, [varying.of_type(aval) for aval in closed.out_avals]

    closed, outputs, aux, types = run(start.leaves)
    count = len(types) - len(aux)
    axes = varying.NOWHERE.union(*types[:count])
    if any(axes - varying.of(leaf) for leaf in start.leaves):
        # Each device has its own problem. The gradient by a shared x would be that of their sum.
        closed, outputs, aux, types = run([varying.spread(leaf, axes) for leaf in start.leaves])
    if failures:
        return failures.pop()
    program, constants = Program(closed, len(start.leaves)), list(closed.consts)
    fields: dict[str, Any] = {"constants": constants, "arguments": data, "axes": axes, "host": None}
    return _traced(start.layout, outputs, aux, program=program, **fields), types[count:]
