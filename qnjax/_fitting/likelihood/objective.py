"""A negative log-likelihood, whole or term by term, as an objective."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qnjax._api import covariance
from qnjax._branches import in_any_lane
from qnjax._domains.base import Domain
from qnjax._drivers.eager.outline import replaced
from qnjax._fitting.parameters import Names
from qnjax._fitting.uncertainty.conjugate import as_squares, inverse_factor
from qnjax._fitting.uncertainty.profile import Quadratic
from qnjax._host import standard_promotion
from qnjax._inputs import tracing
from qnjax._inputs.tracing import Traced
from qnjax._inputs.variables import Start
from qnjax._linear.triangles import pivots, substitute
from qnjax._methods.constrained import functions
from qnjax._methods.constrained.objective import Constrained
from qnjax._methods.least_squares import differences
from qnjax._methods.least_squares.rows import ULPS
from qnjax._objectives.base import Objective
from qnjax._objectives.smooth import Smooth
from qnjax._point import Point
from qnjax._vectors import Matrix, Scalar, masked, matmul, matrix_of


class Likelihood(Smooth):
    """The function gives the terms and, in the mode "given", the gradient of their sum."""

    domain: Domain  # No difference is taken outside it.
    levels: Any  # These two are as in `Curve`.
    derived: Traced | None
    constraints: Traced | None  # As in `WithConstraints`.
    names: Names = eqx.field(static=True)
    sandwich: bool = eqx.field(static=True)
    # The relative error of a Hessian that comes from the host. It is `None` for any other.
    host_error: float | None = eqx.field(static=True)
    baseline: Any = None  # What is taken off the terms before they are summed.
    # Whether differences stand in for slopes that are NaN. That is more to compile.
    mends: bool = eqx.field(static=True, default=False)

    misfit: ClassVar[str] = "likelihood"
    absolute: ClassVar[bool] = True
    needs_hessian: ClassVar[bool] = True

    def without_intervals(self) -> "Likelihood":
        return replaced(self, levels=None, derived=None)

    def for_solver(self) -> Objective:
        plain = replaced(self.without_intervals(), constraints=None)
        if self.constraints is None:
            return plain
        return _Constrained(
            self.function, self.mode, self.constraints, replaced(plain, function=None)
        )

    @property
    def points(self) -> Any:
        """The number of terms, or `None` if they come summed."""
        count = math.prod(self.function.output_types[0][0])
        return np.int32(count) if count > 1 else None

    def terms(self, x: Array) -> Array:
        return self.function(x)[0][0].ravel().astype(self.layout.dtype)

    def _sum(self, terms: Array) -> Scalar:
        terms = terms.ravel().astype(self.layout.dtype)
        return jnp.sum(terms if self.baseline is None else terms - self.baseline)

    def value(self, x: Array) -> tuple[Scalar, list[Array]]:
        (terms, _), aux = self.function(x)
        return self._sum(terms), aux

    def __call__(self, x: Array) -> Point:
        if self.mode == "given":
            (terms, gradient), aux = self.function(x)
            return Point(x, self._sum(terms), self.layout.pack(gradient, gradient=True), aux)
        point = super().__call__(x)
        if not self.mends:
            return point
        needed = in_any_lane(jnp.isnan(point.jac).any() & jnp.isfinite(point.fun))
        jac = lax.cond(needed, lambda: _mended_scores(self, x).sum(axis=1), lambda: point.jac)
        return point._replace(jac=jac)

    @property
    def can_mend(self) -> bool:
        """Whether a slope may be NaN at a finite value, and forward mode can show where."""
        singular = self.function.program.operations & differences.SINGULAR
        return self._has_forward_mode and bool(singular) and not self.function.host

    @property
    def _has_forward_mode(self) -> bool:
        return self.mode != "given" and "custom_vjp_call" not in self.function.program.operations

    def gradient(self, x: Array) -> Array:
        return self(x).jac

    def hessian(self, x: Array) -> Matrix:
        if covariance.has_hessian(self):
            return super().hessian(x)
        return covariance.differences(self, self.domain, x)[0]

    @property
    def hessian_error(self) -> float:
        """Its relative error, beyond round-off."""
        if self.host_error is not None:
            return self.host_error
        return 0.0 if covariance.has_hessian(self) else self.eps ** (2 * covariance.STEP)

    def scores(self, x: Array) -> Matrix:
        """The gradient of each term, as a column."""
        if self.mends:
            return _mended_scores(self, x)
        if self._has_forward_mode:
            return jax.jacfwd(self.terms)(x).T
        # Reverse mode would take a pass for each term.
        return covariance.differences(self, self.domain, x, self.terms)[1]

    def rebased(self, x: Array) -> "Likelihood":
        """The same less a constant, with which a long sum keeps its digits near x."""
        return replaced(self, baseline=self.terms(x))

    def quadratic(self, x: Array, on_bound: Array, hessian: Matrix | None) -> Quadratic:
        """In float32 the Hessian is measured twice, the second time along conjugate directions.

        Along the axes, round-off would hide the curvature of a narrow valley's floor.
        """
        if hessian is None and covariance.has_hessian(self):
            product = self.linearize(self.gradient, x)
        else:
            product = functools.partial(matmul, self.hessian(x) if hessian is None else hessian)

        def measured(W: Matrix, _: None) -> tuple[Matrix, tuple[Matrix, Array]]:
            images = matrix_of(lambda w: product(matmul(w, W)), x)
            # On a bound a curvature may be infinite, as a root's is.
            images = masked(jnp.isfinite(images) | ~(on_bound | on_bound[:, None]), images)
            M = matmul(images, W.T)
            rows, signs = as_squares(M)
            V = inverse_factor(*as_squares(M + self.eps**0.5 * jnp.diag(abs(pivots(M)))))
            return V + jnp.diag(pivots(V) == 0), (substitute(W.T, rows, transposed=True), signs)

        (_, fun, gradient, _), passes = self(x), 1 + (x.dtype != np.float64)
        rows, signs = lax.scan(measured, jnp.eye(len(x), dtype=x.dtype), length=passes)[1]
        size = abs(fun) + (0 if self.baseline is None else jnp.linalg.norm(self.baseline))
        size += jnp.linalg.norm(x[:, None] * rows[-1])  # For an ulp in each parameter.
        return Quadratic(fun, gradient, rows[-1], signs[-1], ULPS * self.eps * size)


def _mended_scores(likelihood: Likelihood, x: Array) -> Matrix:
    """The terms that are differenced have mended slopes in turn, so the Hessian is finite too."""

    def terms(x: Array) -> Array:
        return likelihood.terms(lax.stop_gradient(x)) + _change(likelihood, x)

    exact = jax.jacfwd(likelihood.terms)(x).T
    return differences.mended(terms, x, terms(x), exact, likelihood.eps)


@jax.custom_jvp
def _change(likelihood: Likelihood, x: Array) -> Array:
    """Zeros, with the mended slopes of the terms."""
    return jnp.zeros_like(likelihood.terms(x)) * x[0]  # Under `vmap` it must be mapped as x is.


@_change.defjvp
@standard_promotion()
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _change(*primals), matmul(tangents[1], _mended_scores(*primals))


class _Constrained(Constrained):
    likelihood: Likelihood  # Without its function.

    @property
    def smooth(self) -> Likelihood:
        return replaced(self.likelihood, function=self.function)


def _terms(value: Any) -> Any:
    if isinstance(value, tuple | list | dict) or value is None:
        raise TypeError(
            f"`nll` must return a number, or an array with a term for each observation, not a "
            f"{type(value).__name__}. If it returns (value, aux), pass has_aux=True."
        )
    terms = tracing.array(value)
    if not jnp.issubdtype(terms.dtype, jnp.floating):
        raise TypeError(f"`nll` must return real floating-point numbers, not {terms.dtype}.")
    if not terms.size:
        raise ValueError("`nll` returned no terms: there are no observations.")
    return terms


def trace(
    nll: Callable, start: Start, args: Any, given: Mapping[str, Any], names: Names, **fields: Any
) -> tuple[Likelihood, tracing.RebuildAux]:
    """The first of `args` is the list of fixed values. `fields` are the objective's."""
    jac = given.get("jac")

    def free_gradient(gradient: Any) -> list[Any]:
        try:
            every = dict(zip(names.every, map(tracing.array, names.leaves(gradient)), strict=True))
        except (TypeError, ValueError, KeyError, IndexError) as error:
            raise ValueError(f"The gradient must have the form of `p0`: {error!r}.") from None
        free = [p.take(every[n].conj()) if (p := names.part(n)) else every[n] for n in names.free]
        return start.layout.leaves(free, "The gradient")

    def outputs(free: list[Any], held: list[Any], *args: Any) -> tuple[Any, Any]:
        params = names.like_p0(names.join(free, held))
        value, aux, gradient = nll(params, *args), None, None
        if jac is True:
            value, gradient = tracing.pair(value, "jac=True `nll` must return (value, gradient)")
        elif callable(jac):
            gradient = jac(params, *args)
        if given.get("has_aux"):
            value, aux = tracing.pair(value, "has_aux=True `nll` must return (value, aux)")
        return (_terms(value), free_gradient(gradient) if mode == "given" else []), aux

    mode = "given" if jac is True or callable(jac) else "forward" if jac == "forward" else "reverse"
    function, rebuild_aux = tracing.trace(
        outputs, start, args, "`nll`", differentiated=mode != "given", skipped=1
    )
    # A central difference keeps two thirds of the digits, and the host may take one of another.
    error = function.host.eps ** (2 / 3 if mode == "given" else 4 / 9) if function.host else None
    sides = {name: given[name] for name in ("eq", "ineq") if name in given}

    def of_params(side: Callable) -> Callable:
        return lambda free, held, *args: side(names.as_params(names.join(free, held)), *args)

    sides = {name: of_params(side) if callable(side) else side for name, side in sides.items()}
    constraints = functions.trace(lambda *_: 0, start, args, sides)[0][-1] if sides else None
    likelihood = Likelihood(
        function, mode, host_error=error, constraints=constraints, names=names, **fields
    )
    if likelihood.sandwich and likelihood.points is None:
        raise ValueError(
            "errors='sandwich' needs a term for each observation, but `nll` returns one number. "
            "Leave out its sum."
        )
    if likelihood.sandwich and likelihood.hosts and mode == "given":
        raise ValueError(
            "errors='sandwich' needs the gradient of each term, and `jac` gives only that of their "
            "sum. Leave `jac` out."
        )
    return likelihood, rebuild_aux
