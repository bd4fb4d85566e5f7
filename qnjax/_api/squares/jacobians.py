"""The choice among a dense Jacobian, a sparse one, and products alone."""

import dataclasses
import math
from collections.abc import KeysView, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qnjax._api import least_squares as api
from qnjax._api.prepare import Method, Prepared, prepare
from qnjax._domains.riemannian import Riemannian
from qnjax._inputs import bounds, geometry, variables
from qnjax._inputs.calls import numpy_methods
from qnjax._inputs.checks import choice
from qnjax._linear import triangles
from qnjax._methods.least_squares import objective
from qnjax._methods.least_squares.gauss_newton import Structured, inverse_of
from qnjax._methods.least_squares.large.marquardt import Diagonal, Large
from qnjax._methods.least_squares.large.objective import Compressed, LargeSquares, product
from qnjax._objectives import sparsity
from qnjax._objectives.hosted import Hosted
from qnjax._reports.state import cause_of
from qnjax._status import Cause

KINDS = ("dense", "sparse", "products")
# Up to the first of these many variables a dense Jacobian is as quick as any. Up to the second it
# is safer than products, which converge slowly if the problem is ill-conditioned.
SMALL, MEDIUM = 200, 2000
WRONG_PATTERN = (
    "The Jacobian has entries outside its pattern. Correct `jac_sparsity` or leave it out."
)


@numpy_methods
class LargeResult(api.SquaresResult):
    _jacobian: Compressed | None

    @property
    def hess_inv(self) -> Any:
        """(JᵀJ)⁻¹ for a sparse problem of up to 4,096 variables, and otherwise `None`."""
        if self._jacobian is None:
            return None
        structure, n = self._jacobian.structure, self._layout.size
        sums, *long = jax.tree.leaves(jax.device_get(self._jacobian.sums))

        def inverse(lane: tuple[int, ...]) -> Any:
            J = np.vstack([structure.matrix(sums[lane]).toarray(), *(rows[lane] for rows in long)])
            return inverse_of(triangles.of_rows(jnp.asarray(J.T, self._layout.dtype)))

        batch = sums.shape[:-2]
        return jnp.stack([inverse(lane) for lane in np.ndindex(batch)]).reshape(*batch, n, n)

    def keys(self) -> KeysView[str]:
        """The names of the fields, less those that are `None`."""
        absent = ["hess_inv"] if self._jacobian is None else []
        return dict.fromkeys(name for name in super().keys() if name not in absent).keys()  # noqa: SIM118

    def _message(self, lane: tuple[int, ...]) -> str:
        wrong = cause_of(self.state, lane) == Cause.WRONG_GRADIENT
        return WRONG_PATTERN if wrong else super()._message(lane)


def _blocks(domain: Any) -> tuple[tuple[int, int], ...]:
    if not isinstance(domain, Riemannian):
        return ()
    pairs = zip(domain.manifolds, domain.layout.part_shapes, strict=True)
    sizes = [(s, math.prod(s[len(s) - m.ndim :]) if m else 1) for m, s in pairs]
    return tuple((math.prod(shape) // size, size) for shape, size in sizes)


def _asked(given: Mapping[str, Any]) -> str | None:
    """The kind that the options settle. `"operator"` is either of the two that are not dense."""
    kind = choice("jacobian", given["jacobian"], KINDS) if "jacobian" in given else None
    curvature = getattr(given.get("state"), "curvature", None)
    if "manifold" in given and ("lower" in given or "upper" in given):
        raise ValueError("`manifold` cannot go with `lower` or `upper`. Transform those variables.")
    if "manifold" in given and (kind == "dense" or callable(given.get("jac"))):
        raise ValueError("`manifold` cannot go with a dense Jacobian. Leave out `jacobian`, `jac`.")
    if callable(given.get("jac")) and kind not in (None, "dense"):
        raise ValueError(f"jacobian={kind!r} differentiates the residuals, and takes no `jac`.")
    if kind or callable(given.get("jac")) or isinstance(curvature, Structured):
        return kind or "dense"
    if "jac_sparsity" in given:
        return "sparse"
    return "operator" if "manifold" in given or isinstance(curvature, Diagonal) else None


def differenced(fun: Any, x0: Any, args: Any, given: Mapping[str, Any]) -> tuple[Any, Any, Any]:
    """The function, its `args` and any `Hosted`. A pattern saves calls of a Python function."""
    if "jac_sparsity" not in given or _asked(given) == "dense":
        return fun, args, None
    start = variables.read(x0, flat=True)
    layout = start.layout
    start = start._replace(room=bounds.room(bounds.read(given, layout), layout))
    if layout.size <= SMALL or not (hosted := Hosted.of(fun, start, args, given)):
        return fun, args, None
    shape = math.prod(hosted.shape), layout.size
    structure = sparsity.read(given["jac_sparsity"], shape, every_row=True)
    return hosted.traceable(structure), (), hosted


def prepared(dense: Method, fun: Any, x0: Any, args: Any, given: Mapping[str, Any]) -> Prepared:
    """The problem, with the kind of Jacobian that was asked for or that suits it."""
    kind, n = _asked(given), variables.read(x0, flat=True).layout.size

    def as_dense(force: bool) -> Prepared | None:
        found = prepare(dense, fun, x0, args, given)
        squares = found.problem.objective
        assert isinstance(squares, objective.Squares)
        if force or squares.hosts:
            if "jac_sparsity" in given:
                sparsity.read(given["jac_sparsity"], (squares.size, n))
            objective.check_dense(
                squares, given, "Leave out `jac`; use jax.numpy or `jac_sparsity`"
            )
        return found if objective.dense_bytes(squares) <= given["max_bytes"] else None

    if (kind == "dense" or kind is None and n <= SMALL) and (found := as_dense(kind == "dense")):
        return found

    read = geometry.read_manifold if "manifold" in given else bounds.read
    method = Method(dense.name, Large(), objective.trace, read, LargeResult)
    large = prepare(method, fun, x0, args, given)
    plain: Any = large.problem.objective
    if plain.hosts and "manifold" not in given:
        return as_dense(True) or large
    squares, blocks = LargeSquares(**vars(plain)), _blocks(large.problem.domain)
    structure, can_factor = None, sparsity.can_factor(squares, large.start.leaves)
    if "jac_sparsity" in given:
        structure = sparsity.read(given["jac_sparsity"], (squares.size, n), blocks)
    elif kind == "sparse" or kind != "products" and n > SMALL and can_factor:
        structure = sparsity.find(product, squares, blocks)
    if kind == "sparse" and structure is None:
        raise ValueError(
            "Found no sparse pattern: the Jacobian is dense, its indices are traced, or a loop or "
            "a transform hides it. Pass `jac_sparsity`, or leave out `jacobian`."
        )
    # A pattern that needs nearly a product for each variable is no gain.
    if kind is None and (structure is None or 2 * structure.count > n):
        structure = None
        # Reverse mode cannot pass a `while_loop`, so there is no product with Jᵀ.
        needed = "while" in squares.function.program.operations
        if needed or n <= MEDIUM and objective.dense_bytes(squares) <= given["max_bytes"]:
            return as_dense(True) or large
    structure = None if kind == "products" else structure
    squares = dataclasses.replace(
        squares, structure=structure, user_pattern="jac_sparsity" in given
    )
    return large._replace(problem=dataclasses.replace(large.problem, objective=squares))
