"""Residuals and their Jacobian, reduced at once to a triangle, so that the loop carries no data."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from qnjax import _vectors as vec
from qnjax._inputs import checks, tracing, variables
from qnjax._inputs.tracing import Traced
from qnjax._inputs.variables import Start, as_arrays
from qnjax._methods.least_squares import differences, losses
from qnjax._methods.least_squares.linearization import Evaluation, Linearization
from qnjax._methods.least_squares.losses import Loss, Terms
from qnjax._methods.least_squares.rows import Rows
from qnjax._objectives.base import Objective
from qnjax._point import Duals, Point
from qnjax._vectors import Matrix, Scalar
from qnjax._verdict.evidence import Flag

# The copies that XLA plans to hold at once, of the Jacobian and of an n by n matrix.
JACOBIANS, TRIANGLES = 4, 12


def _real(leaves: Sequence[Array], dtype: Any) -> Array:
    parts = [p for a in leaves for p in ((a.real, a.imag) if jnp.iscomplexobj(a) else (a,))]
    return jnp.concatenate([part.ravel().astype(dtype) for part in parts])


def forward(r: Callable, x: Array) -> tuple[Array, Matrix, Any]:
    """The first output of r, its transposed Jacobian, and the second."""
    push = jax.vmap(lambda v: jax.jvp(r, (x,), (v,), has_aux=True), out_axes=(None, 0, None))
    return push(jnp.eye(len(x), dtype=x.dtype))


class Squares(Objective[Evaluation]):
    """`function` gives a tree of residuals and, in the mode "given", their Jacobian."""

    loss: Loss
    mode: str = eqx.field(static=True)  # "forward", "reverse" or "given".

    @property
    def size(self) -> int:
        """The number of real residuals."""
        types = self.function.output_types[: -1 if self.mode == "given" else None]
        return sum(math.prod(shape) * (1 + (dtype.kind == "c")) for shape, dtype in types)

    @property
    def underflows(self) -> Flag:
        """Whether the squares are known to underflow near the answer, whatever the start."""
        return False

    def residuals(self, output: Any) -> Any:
        """The residuals that the function's output stands for. They are affine in it."""
        return output

    def vector(self, output: Any) -> Array:
        """The residuals as one real vector."""
        return _real(jax.tree.leaves(self.residuals(output)), self.layout.dtype)

    def evaluated(self, x: Any) -> tuple[Array, tuple]:
        """The `vector` at x, with the function's output and the user's `aux`."""
        (output, _), aux = self.function(x)
        return self.vector(output), (output, aux)

    def parts(self, output: Any) -> tuple[Array, Array]:
        """`vector`, and the squared size of the real or complex residual that each is a part of."""
        leaves, dtype = jax.tree.leaves(self.residuals(output)), self.layout.dtype
        squares = [(a * a.conj()).real for a in leaves for _ in range(1 + jnp.iscomplexobj(a))]
        return _real(leaves, dtype), _real(squares, dtype)

    def terms(self, output: Any, exact: bool = False) -> Terms:
        return self.loss(*self.parts(output), exact)

    def value(self, x: Array) -> tuple[Scalar, list[Array]]:
        (output, _), aux = self.function(x)
        return self.terms(output).fun, aux

    def linearized(self, x: Array, exact: bool = False) -> tuple[Terms, Matrix, list[Array]]:
        """The terms of the loss, the weighted Jᵀ, and the user's `aux`."""
        return self._linearization(x, exact)[:3]

    @property
    def _may_lack_slopes(self) -> bool:
        return self.mode != "given" and bool(
            self.function.program.operations & differences.SINGULAR
        )

    def lacks_slopes(self, evaluation: Evaluation) -> bool:
        model = getattr(evaluation, "model", None)
        if model is None or not self._may_lack_slopes or math.isfinite(model.round_off):
            return False
        return math.isfinite(model.point.fun)

    def _linearization(
        self, x: Array, exact: bool, mend: bool = True
    ) -> tuple[Terms, Matrix, list[Array], Any]:
        """`linearized`, and the function's output."""
        flat, r = self.vector, self.evaluated

        if self.mode == "given":
            (output, J), aux = self.function(x)
            Jt = jax.vmap(lambda column: jax.jvp(flat, (output,), (column,))[1], -1)(J)
        elif self.mode == "reverse":
            J, (output, aux) = jax.jacrev(r, has_aux=True)(x)
            Jt = J.T
        else:
            _, Jt, (output, aux) = forward(r, x)
        if mend and self._may_lack_slopes:
            Jt = differences.mended(lambda x: r(x)[0], x, flat(output), Jt, self.eps)
        terms = self.terms(output, exact)
        return terms, Jt if terms.weights is None else Jt * terms.weights, aux, output

    def _rows(self, x: Array, mend: bool = True) -> tuple[Rows, Any]:
        terms, Jt, aux, output = self._linearization(x, False, mend)
        columns = jnp.concatenate([Jt, terms.r[None]])
        return Rows(x, terms.fun, aux, columns, self.size, self.underflows, self.eps), output

    def __call__(self, x: Array) -> Evaluation:
        return self._rows(x)[0].reduced()

    def alone(self, x: Array) -> tuple[Evaluation | Rows, dict[str, Any]]:
        rows, output = self._rows(x, mend=False)
        return rows.shared(), {"residuals": self.residuals(output)}

    def blank(self, x: Array) -> Evaluation:
        point, factor = self.blank_point(x), jnp.zeros((len(x), len(x) + 1), x.dtype)
        return Evaluation(Linearization(point, factor, point.fun), self.size, jnp.bool(False))

    def gradient(self, x: Array) -> Array:
        if self.mode != "given" and "while" not in self.function.program.operations:
            return jax.grad(self.value, has_aux=True)(x)[0]
        terms, Jt, _ = self.linearized(x)
        return vec.matmul(Jt, terms.r)

    def fields(self, solution: Point, duals: Duals | None) -> dict[str, Any]:
        return {"residuals": self.residuals(self.function(solution.x)[0][0])}


def _array(leaf: Any, real: np.dtype) -> Array:
    if not tracing.is_data(leaf) and not isinstance(leaf, int):
        raise TypeError(f"The residuals must be arrays of numbers, but one is {leaf!r:.100}.")
    leaf = tracing.array(leaf)
    return leaf if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf.astype(real)


def _jacobian(J: Any, output: Any, n: int) -> Array:
    if not isinstance(output, Array | np.ndarray):
        raise TypeError(
            "With `jac` the residuals must be one array. For a pytree, leave `jac` out."
        )
    J = tracing.array(J.toarray() if hasattr(J, "toarray") else J).astype(output.dtype)
    single = min(output.size, n) == 1 and J.size == output.size * n  # SciPy takes a vector then.
    if J.shape not in ((*output.shape, n), (output.size, n)) and not single:
        raise ValueError(
            f"`jac` must return a row for each residual and a column for each variable, shape "
            f"{(output.size, n)}, not {J.shape}."
        )
    return J.reshape(*output.shape, n)


def _traced_loss(loss: Callable, count: int, dtype: np.dtype) -> Traced:
    def rows(z: Array) -> tuple[Array, None]:
        given = loss(z)
        if len(given) != 3 or any(np.shape(row) not in ((), z.shape) for row in given):
            raise ValueError("`loss` must return three rows: ρ(z) and its first two derivatives.")
        return jnp.stack([jnp.broadcast_to(row, z.shape) for row in given], dtype=dtype), None

    return tracing.trace(rows, variables.read(np.ones(count, dtype), flat=True), (), "`loss`")[0]


def read_loss(name: Any, f_scale: Any, dtype: np.dtype, count: int = 0) -> Loss:
    """The loss of `count` real residuals."""
    scale = checks.scalar("f_scale", f_scale)
    if not isinstance(scale, Tracer) and not 0 < scale < math.inf:
        raise ValueError(f"`f_scale` must be positive and finite; got {scale}.")
    scale = scale if isinstance(scale, Tracer) else np.asarray(scale, dtype)
    if callable(name):
        return Loss("custom", scale, _traced_loss(name, count, dtype))
    return Loss(checks.choice("loss", name, losses.NAMES), scale)


def _mode(function: Traced, jac: Any) -> str:
    if callable(jac):
        return "given"
    if jac == "forward":
        return "forward"
    # A custom_vjp has no forward rule, and a while no reverse.
    operations = function.program.operations
    wide = sum(math.prod(shape) for shape, _ in function.output_types) < function.layout.size
    reverse = "custom_vjp_call" in operations or wide and "while" not in operations
    return "reverse" if reverse else "forward"


def trace(
    fun: Callable, start: Start, args: Any, given: Mapping[str, Any]
) -> tuple[Squares, tracing.RebuildAux]:
    """The objective that `fun` and the options `jac`, `has_aux`, `loss` and `f_scale` describe."""
    if not callable(fun):
        raise TypeError(f"`residuals` must be a function of x, not {type(fun).__name__}.")
    jac, layout = given.get("jac"), start.layout

    def outputs(x: Any, *args: Any) -> tuple[Any, Any]:
        output, aux = fun(x, *args), None
        if given.get("has_aux"):
            output, aux = tracing.pair(output, "has_aux=True it must return (residuals, aux)")
        output = jax.tree.map(lambda a: _array(a, layout.dtype), as_arrays(output, "residuals"))
        if not sum(a.size for a in jax.tree.leaves(output)):
            raise ValueError(f"There are no residuals: the function returned {output!r:.100}.")
        if not callable(jac):
            return (output, None), aux
        if isinstance(output, list | tuple) and all(jnp.shape(a) == () for a in output):
            output = jnp.stack(output)
        return (output, _jacobian(jac(x, *args), output, layout.size)), aux

    function, rebuild_aux = tracing.trace(outputs, start, args, differentiated=not callable(jac))
    objective = Squares(function, Loss("linear", None), _mode(function, jac))
    loss = read_loss(given["loss"], given["f_scale"], layout.dtype, objective.size)
    return Squares(function, loss, objective.mode), rebuild_aux


def dense_bytes(objective: Squares) -> int:
    """What a dense solve holds at most: copies of J as it is made and reduced, and of triangles."""
    n = objective.layout.size
    return (JACOBIANS * objective.size + TRIANGLES * n) * n * objective.layout.dtype.itemsize


def check_dense(objective: Squares, given: Mapping[str, Any], cure: str) -> None:
    layout, needed = objective.layout, dense_bytes(objective)
    if needed > given["max_bytes"]:
        raise ValueError(
            f"A dense Jacobian of {objective.size:,} residuals by {layout.size:,} variables needs "
            f"{checks.gibibytes(needed)}, over the limit of {checks.gibibytes(given['max_bytes'])}."
            f" {cure}, or raise `max_bytes`."
        )
