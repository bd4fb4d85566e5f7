"""From the user's function to a pure map from a vector and data to a value and a gradient."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, errors

from qnjax._solve.program import Program
from qnjax._solve.variables import Layout, native
from qnjax._vectors import Matrix, Scalar, Vector, finite, flatten, select


class Point(NamedTuple):
    x: Vector
    fun: Scalar
    jac: Vector
    aux: list[Array]


class Objective(eqx.Module):
    """Its leaves are all that the function depends on besides x, closed over or passed."""

    constants: list[Any]
    arguments: list[Any]
    program: Program = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    mode: str = eqx.field(static=True)  # "reverse", "forward" or "given".
    aux_types: tuple[tuple[tuple[int, ...], Any], ...] = eqx.field(static=True)
    eps: float = eqx.field(static=True)  # Of the coarsest dtype among the variables and the value.

    def _call(self, x: Vector) -> tuple[Scalar, tuple[list[Array], list[Array]]]:
        value, *more = self.program(self.constants, *self.layout.unpack(x), *self.arguments)
        count = len(self.aux_types)
        return value.astype(self.layout.dtype), (more[:count], more[count:])

    def value(self, x: Vector) -> tuple[Scalar, list[Array]]:
        value, (aux, _) = self._call(x)
        return value, aux

    def __call__(self, x: Vector) -> Point:
        if self.mode == "reverse":
            (value, aux), g = jax.value_and_grad(self.value, has_aux=True)(x)
        elif self.mode == "forward":

            def both(x: Vector) -> tuple[Scalar, tuple]:
                value, aux = self.value(x)
                return value, (value, aux)

            g, (value, aux) = jax.jacfwd(both, has_aux=True)(x)
        else:
            value, (aux, leaves) = self._call(x)
            g = self.layout.pack(leaves, gradient=True)
        return Point(x, value, g, aux)

    def guarded(self, x: Vector, fallback: Vector) -> Point:
        """The point at x, with derivatives that hold no NaN even if it is not finite."""
        return _guarded(self, x, fallback)

    def gradient(self, x: Vector) -> Vector:
        return self(x).jac

    @contextlib.contextmanager
    def second_derivatives(self) -> Iterator[None]:
        """Explains JAX's refusal to differentiate a gradient that comes from the host."""
        try:
            yield
        except ValueError as error:
            if "callback" not in str(error):
                raise
            raise TypeError(
                "This needs second derivatives of the objective, and JAX cannot differentiate its "
                "callback. Give the callback that returns the gradient a jax.custom_jvp rule, or "
                "write the objective with jax.numpy."
            ) from error

    def hessian_product(self, x: Vector) -> Callable[[Vector], Vector]:
        if "custom_vjp_call" in self.program.operations:
            # There is only a reverse rule. The Hessian is symmetric, so that is enough.
            pull = jax.vjp(self.gradient, x)[1]
            return lambda v: pull(v)[0]
        return jax.linearize(self.gradient, x)[1]

    def hessian(self, x: Array) -> Matrix:
        with self.second_derivatives():
            return matrix_of(self.hessian_product(x), x)


@jax.custom_jvp
def _guarded(objective: Objective, x: Vector, fallback: Vector) -> Point:
    return objective(x)


@_guarded.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Point, Point]:
    # A rejected trial gets a zero cotangent, but zero times NaN is NaN.
    objective, x, fallback = primals
    point = _guarded(*primals)
    x = select(finite((point.fun, point.jac)), x, fallback)
    return point, jax.jvp(lambda f, x: f(x), (objective, x), tangents[:2])[1]


def matrix_of(product: Callable[[Array], Array], like: Array) -> Matrix:
    # A few columns at a time, since each needs the memory of a gradient.
    identity = jnp.eye(like.size, dtype=like.dtype)
    return (
        jax.vmap(product)(identity)
        if like.size <= 32
        else jax.lax.map(product, identity, batch_size=32)
    )


def as_arguments(args: Any) -> tuple:
    """Anything but a tuple is one argument."""
    return args if isinstance(args, tuple) else (args,)


def is_data(leaf: Any) -> bool:
    """Whether a leaf of `args` is traced. Python integers are not: they often set a shape."""
    if isinstance(leaf, np.ndarray | np.generic):
        return jnp.issubdtype(leaf.dtype, jnp.number) or leaf.dtype == bool
    return isinstance(leaf, Array | float | complex)


def _pair(output: Any, form: str) -> tuple[Any, Any]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(f"With {form}, but it returned {jax.tree.structure(output)}.")
    return output[0], output[1]


def _scalar(value: Any) -> Array:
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
    fun: Callable,
    jac: Any,
    has_aux: bool,
    layout: Layout,
    leaves: Sequence[Array],
    rest: Sequence[Any],
    args: Any,
) -> tuple[Objective, Callable[[Sequence[Array]], Any]]:
    """The objective, and a function that rebuilds the user's `aux` from its arrays."""
    if not callable(fun):
        raise TypeError(f"`fun` must be a function of x, not {type(fun).__name__}.")
    arg_leaves, arg_tree = flatten(as_arguments(args))
    data = [native(leaf) for leaf in arg_leaves if is_data(leaf)]
    fixed_aux = []

    def flat(leaves: Sequence[Array], data: Sequence[Array]) -> tuple[Array, list, list]:
        x, traced = layout.tree(leaves, rest), iter(data)
        args = arg_tree.unflatten([next(traced) if is_data(a) else a for a in arg_leaves])
        value, aux, gradient = fun(x, *args), None, []
        if jac is True:
            value, g = _pair(value, "jac=True the objective must return (value, gradient)")
            gradient = layout.leaves(g, "The gradient that `fun` returns (jac=True)")
        elif callable(jac):
            gradient = layout.leaves(jac(x, *args), "The gradient that `jac` returns")
        if has_aux:
            form = "((value, aux), gradient)" if jac is True else "(value, aux)"
            value, aux = _pair(value, f"has_aux=True the objective must return {form}")
        aux_leaves, aux_tree = jax.tree.flatten(aux)
        fixed_aux.extend([aux_tree, [None if is_data(a) else a for a in aux_leaves]])
        return _scalar(value), [jnp.asarray(a) for a in aux_leaves if is_data(a)], gradient

    try:
        closed, (value, aux, _) = jax.make_jaxpr(flat, return_shape=True)(leaves, data)
    except _NOT_TRACEABLE as error:
        raise TypeError(
            "The objective must be traceable by JAX. Write it with jax.numpy in place of NumPy or "
            "math, with jnp.where in place of `if`, and without float() on its values. To keep it "
            "in NumPy, wrap it in jax.pure_callback and supply `jac`. The error above shows the "
            "line."
        ) from error

    def rebuild_aux(arrays: Sequence[Array]) -> Any:
        traced = iter(arrays)
        return fixed_aux[0].unflatten([next(traced) if a is None else a for a in fixed_aux[1]])

    sources = [fun, *filter(callable, [jac, *arg_leaves])]
    objective = Objective(
        list(closed.consts),
        data,
        Program(closed.jaxpr, sources),
        layout,
        "given" if jac is True or callable(jac) else "forward" if jac == "forward" else "reverse",
        tuple((a.shape, a.dtype) for a in aux),
        max(float(jnp.finfo(dtype).eps) for dtype in (value.dtype, *layout.dtypes)),
    )
    return objective, rebuild_aux
