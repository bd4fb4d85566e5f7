"""Huber and White's covariance, H⁻¹(Σ gᵢgᵢᵀ)H⁻¹ for the gradient gᵢ of each observation's term."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from qnjax._fitting.curve import Curve
from qnjax._fitting.errors import Solved, among
from qnjax._fitting.uncertainty.conjugate import inverse_factor, solve
from qnjax._inputs.checks import choice
from qnjax._methods.least_squares.losses import Terms
from qnjax._vectors import Matrix, divide, matmul, root


def read(errors: Any, default: bool = False) -> bool:
    """Whether `errors` asks for the sandwich."""
    if errors is None:
        return default
    return choice("errors", errors, ("standard", "sandwich")) == "sandwich"


def lengths(rows: Matrix) -> Array:
    """Of each row. They stay in range where their squares do not."""
    peaks = jax.lax.stop_gradient(jnp.max(jnp.abs(rows), axis=-1, keepdims=True))
    return peaks[..., 0] * root(jnp.sum(divide(rows, peaks) ** 2, axis=-1))


def from_scores(solved: Solved, W: Matrix, scores: Matrix) -> Solved:
    """WᵀW is H⁻¹, and `scores` has a column for each observation."""
    influence = solve(W, scores)
    found = matmul(influence, influence.T), lengths(influence)
    covariance, errors = among(jnp.isfinite(solved.errors), *found)
    return solved._replace(covariance=covariance, errors=errors, bread=W)


def curvatures(curve: Curve, output: Array, terms: Terms) -> Array:
    """The curvature of the loss at each point, over the square of its weight in `terms`.

    A weight cannot hold the negative curvature that an outlier has under a loss such as Cauchy's.
    """
    if curve.poisson or terms.weights is None or jnp.iscomplexobj(output):
        return jnp.ones_like(terms.r)

    def slopes(r: Array) -> Array:
        found: Any = curve.loss(r, r**2)
        return found.r * found.weights

    r = curve.vector(output)
    return divide(jax.jvp(slopes, (r,), (jnp.ones_like(r),))[1], terms.weights**2)


def of_curve(curve: Curve, solved: Solved) -> Solved:
    x = curve.layout.pack(solved.result.x)
    terms, Jt, _ = curve.linearized(x, exact=True)
    output = curve.function(x)[0][0]
    W = inverse_factor(Jt, curvatures(curve, output, terms))
    # The two parts of a complex point are one observation.
    scores = (Jt * terms.r).reshape(len(x), -1, output.size).sum(axis=1)
    return from_scores(solved, W, scores)
