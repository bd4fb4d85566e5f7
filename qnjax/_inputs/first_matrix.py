"""From the user's `hess_inv0` to a first matrix."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve
from jax.tree_util import Partial

from qnjax import _vectors as vec
from qnjax._host import is_known, namespace, pure_callback
from qnjax._inputs import tracing
from qnjax._inputs.variables import Layout, Start, as_arrays, is_numeric
from qnjax._linear.definite import definite_factor
from qnjax._vectors import Matrix, Vector


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class FromHessian:
    """Stands for the inverse of the Hessian at the start."""


class Preconditioner(eqx.Module):
    """The user's function, as a map from one vector to another."""

    function: tracing.Traced

    def __call__(self, v: Vector) -> Vector:
        return self.function.layout.pack(self.function(v)[0])


def _preconditioner(given: Callable[[Any], Any], start: Start) -> Preconditioner:
    layout, name = start.layout, "What the function `hess_inv0` returns"

    def leaves(v: Any) -> list[Any]:
        return layout.leaves(given(v), name)

    def on_host(v: Any) -> list[Any]:
        types = layout.leaves(v, name)
        return pure_callback(
            lambda a: leaves(layout.tree(a, start.rest)), types, types, vmap_method="sequential"
        )

    def traced(function: Callable[[Any], list[Any]]) -> Preconditioner:
        plain = start._replace(room=None)
        return Preconditioner(
            tracing.trace(lambda v: (function(v), None), plain, (), "`hess_inv0`")[0]
        )

    try:
        return traced(leaves)
    except TypeError:  # It may be NumPy's or SciPy's. A plain call shows any mistake in it.
        leaves(layout.tree(list(map(np.ones, layout.shapes, layout.dtypes)), start.rest))
        return traced(on_host)


def read(given: Any, start: Start, method: str) -> Any:
    """`None`, "hessian", a scalar, a diagonal, a matrix, or a `Preconditioner`."""
    if given is None:
        return None
    layout = start.layout
    if is_function(given):
        return _preconditioner(given, start)
    n = layout.size
    if isinstance(given, str):
        if given != "hessian":
            raise ValueError(f"The only word that `hess_inv0` takes is 'hessian'; got {given!r}.")
        H0: Any = given
    elif is_numeric(H0 := as_arrays(given, "hess_inv0")):
        if layout.shapes == (np.shape(H0),) and np.size(H0) == n and np.shape(H0) != (n, n):
            H0 = H0.ravel() if np.ndim(H0) else H0
        if np.shape(H0) not in ((), (n,), (n, n)) or jnp.iscomplexobj(H0):
            raise ValueError(
                f"`hess_inv0` must be a real number, a diagonal of shape ({n},) or a matrix of "
                f"shape ({n}, {n}); got shape {np.shape(H0)}."
            )
        H0 = namespace(H0).asarray(H0, layout.dtype)
    else:
        leaves = layout.leaves(given, "A diagonal `hess_inv0`")
        complex_ = (dtype.kind == "c" for dtype in layout.dtypes)
        H0 = layout.pack([a * (1 + 1j) if c else a for a, c in zip(leaves, complex_, strict=True)])
    if not layout.flat and (isinstance(H0, str) or _is_matrix(H0)):
        raise ValueError(
            f"{method} holds no matrix, so `hess_inv0` must be a number, a diagonal or a function."
        )
    if not isinstance(H0, str):
        _check_definite(H0)
    return H0


def is_function(given: Any) -> bool:
    """A module can be called too, but stands for a diagonal in the form of the start."""
    return callable(given) and (
        isinstance(given, Partial) or not any(map(is_numeric, jax.tree.leaves(given)))
    )


def _is_matrix(H0: Any) -> bool:
    return not isinstance(H0, tuple) and H0.ndim == 2


def _check_definite(H0: Any) -> None:
    leaves = jax.tree.leaves(H0)
    if not all(map(is_known, leaves)):
        return
    with jax.ensure_compile_time_eval(), jax.debug_nans(False):
        if not valid(jax.tree.map(jnp.asarray, H0)):
            raise ValueError("`hess_inv0` must be finite, symmetric and positive definite.")


def valid(H0: Any) -> Array | bool:
    if H0 is None or isinstance(H0, FromHessian):
        return True
    if not _is_matrix(H0):
        return vec.finite(H0) & ~vec.anywhere(vec.each(lambda d: d <= 0, H0))
    d = vec.root(jnp.diagonal(H0))
    symmetric = jnp.abs(H0 - H0.T) <= jnp.finfo(H0.dtype).eps ** 0.25 * vec.outer(d, d)
    return symmetric.all() & jnp.isfinite(jnp.linalg.cholesky(H0)).all()


def fitted(H0: Any, x: Vector, layout: Layout) -> Vector:
    """`read`'s arrays, as a diagonal in the form of the vector, or as a matrix."""
    if H0 is None or isinstance(H0, tuple | FromHessian):
        return H0
    if H0.ndim == 0:
        return vec.each(lambda leaf: jnp.zeros_like(leaf) + H0, x)
    return (H0 + H0.T) / 2 if H0.ndim == 2 else layout.join(layout.parts(H0))


def from_hessian(hessian: Matrix) -> Matrix:
    L, _ = definite_factor(hessian)
    return cho_solve((L, True), jnp.eye(len(L), dtype=L.dtype))
