"""The pattern of a Jacobian, from the jaxpr of its product with a vector.

Only linear operations touch that vector, and a custom derivative shows as what it is. The pattern
holds at every point, and may have extra entries. An operation that only moves entries is run on
their numbers, and so needs no rule of its own.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from scipy import sparse
from scipy.sparse import csgraph

from qnjax._linear.sparse import dependence
from qnjax._linear.sparse.dependence import Dependence, NotSparse, gathered, reduced, union

# An array that depends on no variable. Its value is computed only if it serves as an index.
Constant = Callable[[], Any]
Value = Dependence | Constant

_ENTRYWISE = """add add_any complex conj convert_element_type copy copy_p div imag mul neg real
reduce_precision select_n sub"""
ENTRYWISE = frozenset(_ENTRYWISE.split())
CALLS = frozenset(["jit", "pjit", "closed_call", "remat2", "custom_jvp_call", "custom_vjp_call"])
MEMORY = 16  # A scan is followed step by step if it forgets an input within this many.
# For each operation that moves entries, how many operands are no indices, or `None` for all.
MOVES: dict[str, int | None] = {
    **dict.fromkeys(["reshape", "squeeze", "broadcast_in_dim", "slice", "transpose", "rev"], 1),
    **dict.fromkeys(["gather", "dynamic_slice", "split", "unstack", "tile"], 1),
    **dict.fromkeys(["pad", "dynamic_update_slice"], 2),
    **dict.fromkeys(["concatenate", "stack"]),
}
SCATTERS = frozenset(["scatter", "scatter-add", "scatter-sub", "scatter_add", "scatter_sub"])


def unknown() -> Any:
    """The `Constant` of an array that is traced."""
    raise NotSparse


def _run(equation: Any, arrays: Sequence[Any], **changes: Any) -> list[np.ndarray]:
    """The operation on known arrays. NumPy does the commonest, which XLA would have to compile."""
    name, params = equation.primitive.name, equation.params | changes
    first: Any = arrays[0] if arrays else None
    shape = equation.outvars[0].aval.shape
    if name == "squeeze" or name == "reshape" and params["dimensions"] is None:
        return [np.reshape(first, shape)]
    if name == "broadcast_in_dim":
        new = [k for k in range(len(shape)) if k not in params["broadcast_dimensions"]]
        return [np.broadcast_to(np.expand_dims(first, tuple(new)), shape)]
    if name == "slice":
        steps = params["strides"] or [1] * len(shape)
        return [first[*map(slice, params["start_indices"], params["limit_indices"], steps)]]
    if name == "transpose":
        return [np.transpose(first, params["permutation"])]
    if name == "concatenate":
        return [np.concatenate(arrays, params["dimension"])]
    if equation.effects:
        raise NotSparse
    with jax.ensure_compile_time_eval():
        found = equation.primitive.bind(*map(jnp.asarray, arrays), **params)
    return [np.asarray(a) for a in (found if equation.primitive.multiple_results else [found])]


def _known(value: Value) -> Any:
    return unknown() if isinstance(value, Dependence) else value()


def _moved(equation: Any, values: list[Value], count: int | None) -> list[Dependence]:
    data = values[:count]
    moving = dependence.shared([a for a in data if isinstance(a, Dependence)])
    each = iter(moving)
    numbers = [
        (next(each).rows if isinstance(a, Dependence) else np.zeros(v.aval.shape)).astype(np.int32)
        for a, v in zip(data, equation.invars, strict=False)
    ]
    filled = {"fill_value": 0} if "fill_value" in equation.params else {}
    found = _run(equation, [*numbers, *map(_known, values[len(data) :])], **filled)
    return [moving[0].at(rows) for rows in found]


def _scattered(equation: Any, values: list[Value]) -> Dependence:
    """Gathering at the same indices tells where each update goes."""
    (operand, indices, updates), numbers = values, equation.params["dimension_numbers"]
    if not isinstance(updates, Dependence):
        assert isinstance(operand, Dependence)
        return operand
    shape, dropped = equation.outvars[0].aval.shape, numbers.inserted_window_dims
    window = (updates.rows.shape[k] for k in numbers.update_window_dims)
    single = (*dropped, *numbers.operand_batching_dims)
    sizes = [1 if k in single else next(window) for k in range(len(shape))]
    clips = equation.params["mode"] == lax.GatherScatterMode.CLIP
    with jax.ensure_compile_time_eval():
        targets = lax.gather(
            jnp.arange(math.prod(shape), dtype=jnp.int32).reshape(shape),
            _known(indices),
            lax.GatherDimensionNumbers(*numbers),
            sizes,
            mode="clip" if clips else "fill",
            fill_value=-1,
        )
    found = gathered(updates, np.asarray(targets), shape)
    return union(operand, found) if isinstance(operand, Dependence) else found


def _product(equation: Any, values: list[Value]) -> Dependence:
    (summed, batch), parts = equation.params["dimension_numbers"], []
    shape = equation.outvars[0].aval.shape
    for side, value in enumerate(values):
        if isinstance(value, Dependence):
            found, lead = reduced(value, summed[side]), len(batch[side])
            own = [k for k in range(value.rows.ndim) if k not in (*summed[side], *batch[side])]
            lengths = [value.rows.shape[k] for k in own]
            ones = [1] * (len(shape) - lead - len(own))
            rows = found.rows.transpose(*batch[side], *own, *summed[side])
            rows = rows.reshape([*shape[:lead], *(ones + lengths if side else lengths + ones)])
            parts.append(found.at(rows))
    return functools.reduce(union, parts)


def _convolved(equation: Any, values: list[Value]) -> Dependence:
    """Each place in the kernel shifts the input, so a convolution is a union of moves."""
    (image, kernel), params = values, equation.params
    assert isinstance(image, Dependence)
    inputs, weights, outputs = params["dimension_numbers"]
    window = [equation.invars[1].aval.shape[k] for k in weights[2:]]
    plain = params["batch_group_count"] == 1 and set(params["lhs_dilation"]) == {1}
    if isinstance(kernel, Dependence) or not plain or math.prod(window) > dependence.WIDEST:
        raise NotSparse
    if image.rows.shape[inputs[1]] > 1:
        image = reduced(image, [inputs[1]])
    edges = np.array([(0, 0), (0, 0), *params["padding"]])
    rows = np.pad(image.rows.transpose(inputs), np.maximum(edges, 0))
    shape = [equation.outvars[0].aval.shape[k] for k in outputs[2:]]
    strides, parts = params["window_strides"], []
    for place in np.ndindex(*window):
        firsts = np.multiply(place, params["rhs_dilation"]) + np.maximum(-edges[2:, 0], 0)
        shifted = rows[:, :, *map(slice, firsts, firsts + np.multiply(shape, strides), strides)]
        parts.append(image.at(shifted.transpose(np.argsort(outputs))))
    return functools.reduce(union, parts)


def _either(*values: Value) -> Value:
    moving = [a for a in values if isinstance(a, Dependence)]
    return functools.reduce(union, moving) if moving else unknown


def _size(values: Sequence[Value]) -> int:
    return sum(a.entries(a.rows) for a in values if isinstance(a, Dependence))


def _indexed(value: Value, index: Any) -> Value:
    return value.at(value.rows[index]) if isinstance(value, Dependence) else unknown


def _handed_on(first: Value, later: Value, shape: tuple[int, ...]) -> Value:
    """The carry that enters each step of a scan: the `first`, and then those that leave a step."""
    rows, parts = np.zeros(shape, int), []
    for value, place, own in ((first, 0, ...), (later, slice(1, None), slice(-1))):
        if isinstance(value, Dependence):
            parts.append(value.at(rows.copy()))
            parts[-1].rows[place] = value.rows[own]
    return _either(*parts)


def _step_by_step(equation: Any, values: list[Value], first: int, count: int) -> list[Value] | None:
    """All steps are taken side by side, and hand on their carries until these stop growing."""
    fixed, order = first - count, slice(None, None, -1 if equation.params["reverse"] else 1)
    shapes = [v.aval.shape for v in equation.invars]
    shapes[fixed:first] = [(equation.params["length"], *shape) for shape in shapes[fixed:first]]
    types = map(jax.ShapeDtypeStruct, shapes, (v.aval.dtype for v in equation.invars))
    axes = (None,) * fixed + (0,) * (len(values) - fixed)
    steps = jax.make_jaxpr(jax.vmap(core.jaxpr_as_fun(equation.params["jaxpr"]), axes))(*types)
    leaving: list[Value] = [unknown] * count
    for _ in range(MEMORY):
        entering = map(_handed_on, values[fixed:first], leaving, shapes[fixed:first])
        carry = [_indexed(a, order) for a in entering]
        outputs = _through(steps, [*values[:fixed], *carry, *values[first:]])
        before, leaving = _size(leaving), [_indexed(a, order) for a in outputs[:count]]
        if _size(leaving) == before:
            return [*(_indexed(a, -1) for a in leaving), *outputs[count:]]
    return None


def _scanned(equation: Any, values: list[Value]) -> list[Value]:
    body = equation.params["jaxpr"]
    inner = getattr(body, "jaxpr", body)
    # The names of its parameters vary with the release. What is stacked has an axis more outside.
    first, count = (
        sum(a.aval.ndim == b.aval.ndim for a, b in zip(outside, inside, strict=True))
        for outside, inside in ((equation.invars, inner.invars), (equation.outvars, inner.outvars))
    )
    if _size(values[first:]) and (exact := _step_by_step(equation, values, first, count)):
        return exact
    # All steps count as one, whose body is applied until its carry depends on nothing more.
    slices = [reduced(a, [0]) if isinstance(a, Dependence) else a for a in values[first:]]
    xs, carry = (
        [_indexed(a, 0) for a in slices],
        [_either(a) for a in values[first - count : first]],
    )
    for _ in range(max(equation.params["length"], 1)):
        outputs, before = _through(body, [*values[: first - count], *carry, *xs]), _size(carry)
        carry = list(map(_either, carry, outputs))
        if _size(carry) == before:
            break
    found = zip([*carry, *outputs[count:]], equation.outvars, strict=True)
    return [
        a.at(np.broadcast_to(a.rows, v.aval.shape)) if isinstance(a, Dependence) else unknown
        for a, v in found
    ]


def _solved(equation: Any, values: list[Value], b: Dependence) -> Dependence:
    """A linear solve mixes the entries of b that its matrix joins, as in each lane of a `vmap`."""
    own, size = values[: equation.params["const_lengths"].matvec], b.rows.size
    z = Dependence.of_variables(size)
    (image,) = _through(
        equation.params["jaxprs"].matvec, [*own, z.at(z.rows.reshape(b.rows.shape))]
    )
    assert isinstance(image, Dependence)
    image.check(image.rows)
    count, labels = csgraph.connected_components(image.sets[image.rows.ravel()], directed=False)
    found = gathered(b, labels, [count])
    return found.at(found.rows[labels].reshape(b.rows.shape))


def _depending(equation: Any, values: list[Value]) -> Sequence[Value]:
    """The outputs of an operation that has an input that depends on the variables."""
    name, params = equation.primitive.name, equation.params
    moving = [a for a in values if isinstance(a, Dependence)]
    if not any(jnp.issubdtype(v.aval.dtype, jnp.inexact) for v in equation.outvars):
        return [unknown] * len(equation.outvars)
    if name in MOVES:
        return _moved(equation, values, MOVES[name])
    if name == "cond":
        branches = [_through(branch, values[1:]) for branch in params["branches"]]
        return list(map(_either, *branches))
    if name == "scan":
        return _scanned(equation, values)
    shape = equation.outvars[0].aval.shape
    if name in ENTRYWISE:
        one = functools.reduce(union, moving)
    elif name == "reduce_sum":
        one = reduced(moving[0], params["axes"])
        one = one.at(one.rows.reshape(shape))
    elif name == "cumsum":
        one = reduced(moving[0], [params["axis"]])
    elif name == "dot_general":
        one = _product(equation, values)
    elif name == "conv_general_dilated" and isinstance(values[0], Dependence):
        one = _convolved(equation, values)
    elif name in SCATTERS:
        one = _scattered(equation, values)
    elif name == "custom_linear_solve" and len(equation.outvars) == len(moving) == 1:
        one = _solved(equation, values, moving[0])
    else:  # Each output may depend on every input.
        one = functools.reduce(union, (reduced(a.at(a.rows.ravel()), [0]) for a in moving))
        one = one.at(one.rows.reshape(()))
    return [one.at(np.broadcast_to(one.rows, v.aval.shape)) for v in equation.outvars]


def _constants(equation: Any, values: list[Value]) -> list[Constant]:
    outputs = functools.cache(lambda: _run(equation, [_known(a) for a in values]))
    return [functools.partial(lambda k: outputs()[k], k) for k in range(len(equation.outvars))]


def _through(closed: Any, inputs: Sequence[Value]) -> list[Value]:
    jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    given = [*(functools.partial(_concrete, a) for a in constants), *inputs]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(v: Any) -> Value:
        if isinstance(v, core.Literal):
            return lambda: np.asarray(v.val, v.aval.dtype)  # type: ignore[attr-defined]
        return values[v]

    for equation in jaxpr.eqns:
        operands = [read(v) for v in equation.invars]
        outputs: Sequence[Value]
        if equation.primitive.name in CALLS:
            inner = equation.params.get("call_jaxpr") or equation.params["jaxpr"]
            outputs = _through(inner, operands)
        elif any(isinstance(a, Dependence) for a in operands):
            outputs = _depending(equation, operands)
        else:
            outputs = _constants(equation, operands)
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(v) for v in jaxpr.outvars]


def _concrete(array: Any) -> Any:
    return unknown() if isinstance(array, jax.core.Tracer) else np.asarray(array)


def find(closed: Any, data: Sequence[Constant], n: int) -> sparse.csr_array | None:
    """The pattern of a function of `data` and then a vector of n, or `None` if it is not sparse."""
    try:
        (found,) = _through(closed, [*data, Dependence.of_variables(n)])
        if not isinstance(found, Dependence):
            return None
        found.check(found.rows)
    except NotSparse:
        return None
    return found.sets[found.rows]
