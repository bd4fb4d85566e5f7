"""A model's misfit to one curve, as an objective."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from qnjax._drivers.eager.outline import replaced
from qnjax._fitting.parameters import Names
from qnjax._fitting.points import gaps
from qnjax._fitting.uncertainty.profile import Quadratic
from qnjax._inputs.tracing import Traced
from qnjax._linear import triangles
from qnjax._methods.least_squares.losses import Terms
from qnjax._methods.least_squares.objective import Squares
from qnjax._methods.least_squares.rows import ULPS
from qnjax._vectors import Matrix, divide, matmul, root

# An empty bin weighs as if it expected at least this many counts. Its true curvature is 0, while
# Fisher's 1/μ grows without end as μ falls, and would slow the steps toward a floor of zero.
FEWEST_EXPECTED = 0.1


class Curve(Squares):
    """The function gives the model's values. All else depends on `weighed` having been called."""

    y: Any
    sigma: Any  # `None`, deviations, or a covariance matrix: in a joint fit, one for each curve.
    omitted: Any  # `None` to use every point. Else the points to leave out, besides NaN in y.
    correlated: bool = eqx.field(static=True)
    poisson: bool = eqx.field(static=True)
    absolute: bool = eqx.field(static=True)  # Whether the size of the noise is known.
    names: Names = eqx.field(static=True)
    point_axes: tuple[int | None, ...] | None = eqx.field(static=True)  # See `usage.point_axes`.
    weights: Any = None  # 1/σ, or the inverse of a Cholesky factor.
    levels: Any = None  # Those of the intervals, if any is wanted.
    derived: Traced | None = None  # The derived quantities, if any gets an interval.
    # With errors in x, the function's arguments after the fixed values are y, σ and those errors.
    own_arguments: int = eqx.field(static=True, default=0)
    sandwich: bool = eqx.field(static=True, default=False)
    retries: bool = eqx.field(static=True, default=False)  # Whether to try other starts.
    separable: bool = eqx.field(static=True, default=False)  # Whether to try `joint.separate`.

    needs_hessian: ClassVar[bool] = False
    constraints: ClassVar[None] = None

    def without_intervals(self) -> "Curve":
        return replaced(self, levels=None, derived=None)

    for_solver = without_intervals

    @property
    def first_of_x(self) -> int:
        """The function's arguments are the fixed values, its own, and from this one on xdata."""
        return len(self.names.held) + self.own_arguments

    def with_exact_x(self) -> "Curve":
        arguments = list(self.function.arguments)
        arguments[self.first_of_x - 1] = jnp.zeros_like(arguments[self.first_of_x - 1])
        return replaced(self, function=replaced(self.function, arguments=arguments))

    def weighed(self, arguments: list[Array]) -> tuple[list[Array], dict[str, Any], Array, Array]:
        """The work that no evaluation should repeat.

        It gives the function's new arguments, the new fields, and the first two of `Facts`.
        """
        y, sigma, weights = self.y, self.sigma, None
        used = jnp.ones(y.shape, bool) if self.omitted is None else ~(self.omitted | jnp.isnan(y))
        if self.correlated:
            identity = jnp.eye(sigma.shape[-1], dtype=sigma.dtype)
            own = used.reshape(sigma.shape[:-1])
            L = jnp.linalg.cholesky(jnp.where(own[..., None] & own[..., None, :], sigma, identity))
            weights = solve_triangular(L, jnp.broadcast_to(identity, L.shape), lower=True)
        elif sigma is not None:
            used &= sigma != jnp.inf
            weights = 1 / jnp.where(used, jnp.maximum(sigma, 0), 1)
        points = jnp.sum(used, dtype=jnp.int32) * (self.size // y.size)
        lacking = points < self.layout.size
        fields = {"y": jnp.where(lacking, jnp.inf, jnp.where(used, y, 0)), "weights": weights}
        fields |= {"sigma": None, "omitted": ~used & used.any()}
        # The model is kept from the points that are not used, if that changes no other value.
        for k, axis in enumerate(self.point_axes or (), self.first_of_x):
            if axis is not None:
                arguments[k] = gaps.replaced(arguments[k], axis, used)
        if self.names.stack:
            lacking = ~used.reshape(*self.names.stack, -1).any(axis=-1)
        return arguments, fields, points, lacking

    @property
    def misfit(self) -> str:
        return "poisson" if self.poisson else self.loss.name

    @property
    def points(self) -> Any:
        """How many real numbers there are, with any that are left out."""
        return np.int32(self.size)

    @property
    def underflows(self) -> Array:
        peak, info = jnp.max(jnp.abs(self.residuals(0 * self.y))), jnp.finfo(self.layout.dtype)
        return (peak > 0) & (peak < (info.tiny / info.eps) ** 0.5)

    def residuals(self, output: Array) -> Array:
        r = output - self.y
        r = r if self.omitted is None else jnp.where(self.omitted, 0, r)
        if self.correlated:
            return matmul(self.weights, r.reshape(*self.weights.shape[:-1], 1)).reshape(r.shape)
        return r if self.weights is None else r * self.weights

    def factor(self, x: Array) -> Matrix:
        """R, for which RᵀR is the matrix that gives the errors."""
        return triangles.of_rows(self.linearized(x, exact=True)[1])

    def rebased(self, x: Array) -> "Curve":
        """The same: a sum of squares has no constant to take off."""
        return self

    def quadratic(self, x: Array, *_: Any) -> Quadratic:
        """Gauss and Newton's model."""
        terms, Jt = self.linearized(x)[:2]
        R = triangles.of_rows(Jt)
        # What an ulp in each parameter does to the residuals, in no particular direction.
        ulps = root(jnp.sum((R * x) ** 2) * 2 * terms.fun / self.size)
        noise = ULPS * self.eps * (terms.fun + ulps)
        return Quadratic(terms.fun, matmul(Jt, terms.r), R.T, jnp.ones_like(x), noise)

    def terms(self, output: Array, exact: bool = False) -> Terms:
        if not self.poisson:
            return super().terms(output, exact)
        y, used = self.y.ravel(), self.omitted is None or ~self.omitted.ravel()
        mu = jnp.where(used, output.ravel(), 0).astype(y.dtype)
        possible = jnp.where(y > 0, mu > 0, (mu >= 0) & (y == 0))
        counted = possible & (y > 0)
        # Half the deviance, μ − y − y log(μ/y), in a form that keeps its digits near μ = y.
        top, bottom = jnp.where(counted, mu, 1), jnp.where(counted, y, 1)
        excess = (top - bottom) / bottom
        logarithm = jnp.where(excess < -0.5, jnp.log(top / bottom), jnp.log1p(excess.clip(-0.5)))
        deviance = jnp.where(counted, y * (excess - logarithm), jnp.where(possible, mu, jnp.inf))
        deviation = root(jnp.where(counted | exact, mu, jnp.maximum(mu, FEWEST_EXPECTED)))
        slope = jnp.where(counted, (top - bottom) / top, used)
        return Terms(jnp.sum(deviance), slope * deviation, divide(1, deviation))
