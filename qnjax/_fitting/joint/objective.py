"""The misfit of many curves with shared parameters, and steps in time proportional to their number.

The Jacobian has a block for the own parameters of each curve, and full columns for the shared ones.
A step eliminates the first, which leaves a small Schur complement for the second.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from qnjax import _vectors as vec
from qnjax._fitting.curve import Curve
from qnjax._fitting.naming import labels
from qnjax._fitting.uncertainty import conjugate
from qnjax._fitting.uncertainty.conjugate import inverse_factor
from qnjax._linear.normal import Gram
from qnjax._methods.least_squares import differences
from qnjax._methods.least_squares.large.objective import LargeSquares
from qnjax._methods.least_squares.losses import Terms
from qnjax._methods.least_squares.objective import forward
from qnjax._vectors import Matrix, Operator, Scalar, Vector


class Places(NamedTuple):
    """Where each parameter lies among the n free ones. A fixed one has the place n."""

    own: np.ndarray  # A row for each curve.
    shared: np.ndarray
    size: int

    def split(self, flat: Array) -> tuple[Array, Array]:
        flat = jnp.pad(flat, (0, 1))
        return flat[self.own], flat[self.shared]

    def join(self, own: Array, shared: Array) -> Array:
        """Both may have further axes."""
        places = np.concatenate([self.own.ravel(), self.shared])
        every = jnp.concatenate([own.reshape(self.own.size, *own.shape[2:]), shared])
        return every[np.argsort(places, kind="stable")[: self.size]]

    def columns(self, flat: Array) -> Matrix:
        """For each curve, the values of its own parameters and then of the shared ones."""
        own, shared = self.split(flat)
        return jnp.concatenate([own, jnp.broadcast_to(shared, (len(own), len(shared)))], axis=1)

    def summed(self, rows: Array) -> Array:
        """For each parameter, the sum of its rows of something shaped like Jᵀ by curves."""
        own, shared = jnp.split(rows.sum(axis=2), [self.own.shape[1]], axis=1)
        return self.join(own, shared.sum(axis=0))

    def move(self, z: Array) -> Array:
        """The vector in which all curves have the entries of z as their `columns`."""
        count = self.own.shape[1]
        return self.join(jnp.broadcast_to(z[:count], self.own.shape), z[count:])


def products(a: Array, b: Array) -> Array:
    """abᵀ for each curve, in a form that XLA fuses."""
    return jnp.sum(a[..., :, None, :] * b[..., None, :, :], axis=-1)


class Eliminated(NamedTuple):
    """The inverse of the matrix is diag(VᵀV for each curve) + UWᵀWUᵀ, where U = [G; I]."""

    V: Array
    G: Array  # How the own parameters of each curve follow the shared ones.
    W: Matrix
    left: Array  # What each curve's own columns of J leave of the shared ones, as rows.


def eliminate(rows: Array, count: int, weights: Any = 1) -> Eliminated:
    """Of Jᵀ·diag(`weights`)·J, for Jᵀ by curves, with `count` own rows in each."""
    own, shared, weights = rows[:, :count], rows[:, count:], weights * jnp.ones_like(rows[:, 0])
    V = jax.vmap(inverse_factor)(own, weights)
    G = -products(V.mT, products(products(shared, own * weights[:, None]), V))
    left = shared + products(G.mT, own.mT)
    flat = left.swapaxes(0, 1).reshape(-1, weights.size)
    return Eliminated(V, G, inverse_factor(flat, weights.ravel()), left)


class Joint(LargeSquares, Curve):
    """The function gives the values of all the curves, whose axes come first."""

    @property
    def places(self) -> Places:
        names, layout = self.names, self.layout
        curves, size = math.prod(names.stack), layout.size
        own, shared, end = [np.zeros((curves, 0), int)], [np.zeros(0, int)], 0
        for name, shape, dtype in zip(names.free, layout.shapes, layout.dtypes, strict=True):
            count, parts = labels.size(jax.ShapeDtypeStruct(shape, dtype)), 1 + (dtype.kind == "c")
            places, end = np.arange(end, end + count), end + count
            if name in names.shared:
                shared.append(places)
                continue
            if part := names.part(name):
                places = np.where(part.free, places[np.cumsum(part.free) - 1], size)
                parts = len(places) // math.prod(part.shape)
            own.append(places.reshape(parts, curves, -1).swapaxes(0, 1).reshape(curves, -1))
        return Places(np.concatenate(own, axis=1), np.concatenate(shared), size)

    def by_curve(self, flat: Array) -> Array:
        """With the curves as a new first axis, for an array whose last is that of the residuals."""
        curves, parts = math.prod(self.names.stack), self.size // self.y.size
        split = jnp.moveaxis(flat.reshape(*flat.shape[:-1], parts, curves, -1), -2, 0)
        return split.reshape(curves, *flat.shape[:-1], -1)

    def _as_residuals(self, values: Matrix) -> Array:
        return values.reshape(len(values), self.size // self.y.size, -1).swapaxes(0, 1).ravel()

    def jacobian(self, x: Vector) -> tuple[Any, list[Array], Array]:
        """The function's output, its `aux`, and each curve's own and shared rows of Jᵀ."""
        (flat, unravel), places = ravel_pytree(x), self.places
        sizes = lax.stop_gradient(jnp.where(flat == 0, 1, jnp.abs(flat)))
        zeros = jnp.zeros(places.own.shape[1] + len(places.shared), flat.dtype)

        def r(z: Array) -> tuple[Array, tuple]:
            # One product gives a column of every curve's block, since the curves are independent.
            return self.evaluated(unravel(flat + sizes * places.move(z)))

        if opaque := self.mode == "reverse":  # Products with Jᵀ would mix the shared columns.
            values, (output, aux) = r(zeros)
            Jt = jnp.full((len(zeros), len(values)), jnp.nan, flat.dtype)
        else:
            values, Jt, (output, aux) = forward(r, zeros)
        if opaque or self._may_lack_slopes:
            Jt = differences.mended(lambda z: r(z)[0], zeros, values, Jt, self.eps)
        return output, aux, vec.divide(self.by_curve(Jt), places.columns(sizes)[..., None])

    def _operators(
        self, x: Vector, share: Scalar | None = None
    ) -> tuple[Terms, Operator, Operator, Any, list[Array]]:
        (output, aux, rows), places, unravel = self.jacobian(x), self.places, ravel_pytree(x)[1]
        terms = self._blended(output, share)
        rows = rows if terms.weights is None else rows * self.by_curve(terms.weights)[:, None]

        def J(v: Vector) -> Array:
            return self._as_residuals(
                jnp.sum(rows * places.columns(ravel_pytree(v)[0])[..., None], 1)
            )

        def transpose(u: Array) -> Vector:
            return unravel(places.summed(rows * self.by_curve(u)[:, None]))

        return terms, J, transpose, output, aux

    def _gram(self, J: Operator, transpose: Operator, r: Array, x: Vector, sizes: Vector) -> Gram:
        places, unravel = self.places, ravel_pytree(sizes)[1]
        count = places.own.shape[1]
        axes = jnp.eye(count + len(places.shared), dtype=r.dtype)
        rows = self.by_curve(jax.vmap(lambda z: J(unravel(places.move(z))))(axes))
        columns = jnp.sqrt(places.summed(rows**2))
        terms = jnp.sum(jnp.abs(rows) * places.columns(ravel_pytree(x)[0])[..., None], axis=1)

        def inverse(free: Vector | None, added: Vector) -> Operator:
            moving = (columns > 0) & (free is None or ravel_pytree(free)[0])
            # Each curve gets a share of the shifts of the shared parameters as further residuals.
            own, shared = places.split(ravel_pytree(added)[0])
            shifts = vec.root(places.columns(places.join(own, shared / len(own))))
            damped = jnp.concatenate([rows, shifts[..., None] * axes], axis=2)
            V, G, W, _ = eliminate(vec.masked(places.columns(moving)[..., None], damped), count)

            def solve(b: Vector) -> Vector:
                own, shared = places.split(ravel_pytree(b)[0])
                shared = conjugate.solve(W, shared + jnp.sum(G * own[..., None], axis=(0, 1)))
                own = products(V.mT, products(own[:, None], V))[..., 0] + jnp.sum(G * shared, 2)
                return unravel(places.join(own, shared))

            return solve

        return Gram(unravel(columns), self._as_residuals(terms), inverse)

    def gradient(self, x: Vector) -> Vector:
        if "while" not in self.function.program.operations or self.mode == "reverse":
            return jax.grad(self.value, has_aux=True)(x)[0]
        terms, _, transpose, *_ = self._operators(x)
        return transpose(terms.r)

    def fields(self, solution: Any, duals: Any) -> dict[str, Any]:
        return Curve.fields(self, solution, duals)
