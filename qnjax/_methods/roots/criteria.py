"""What makes a point a root. No test here has a unit, of an equation or of an unknown.

The residuals must be round-off: |F| ≤ cε|J||x|, row by row (Oettli and Prager, 1964). Or else they
must be no larger than the noise that the function has shown. That alone proves nothing where x has
run away or J is stiff. So Newton's step must be short too, and the steps must contract toward x
(Deuflhard, 2004, section 2.1). Where the approach has not shown that, a step from further out does.
"""

import jax.numpy as jnp
from jax import Array

from qnjax import _roundoff as roundoff
from qnjax import _vectors as vec
from qnjax._vectors import Scalar, divide

ULPS = roundoff.NOISE  # The c above.
# Noise in the function may leave this share of an unknown in doubt, or √ε if that is more.
NOISY = 1e-6
# Near zero it may leave ε to this power of the unknown's scale: 2e-12, or 6e-6 in float32.
NOISY_AT_ZERO = 0.75
SHORT = 0.005  # A longer step than this share of x leaves no two digits of a root.
# Each of Newton's steps is at most the first share of the last near a simple root, and the second
# at a root of order 6. Along an asymptote the share is 1, and beside a pole 2.
SIMPLE, MULTIPLE = 0.25, 0.85
MARGIN = 8  # One quantity is clearly above another by this factor.
FALL = 100  # Residuals have truly fallen by this factor. Beside a pole they are round-off too.
CONTRACTION = 0.1  # A step counts for `xtol` if it leaves this share of the norm. No pole's does.


def fine_sizes(x: Array, scales: Array, eps: float) -> Array:
    """|x|, with a floor that ends the approach to a root at zero, at ε² of its scale."""
    return jnp.abs(x) + eps * scales


def noise_band(fine: Array, coarse: Array, eps: float) -> Array:
    """The error that noise may leave, in what has these sizes near to x and on x's scale."""
    return max(NOISY, eps**0.5) * fine + eps**NOISY_AT_ZERO * coarse


def length(v: Array) -> Scalar:
    """The Euclidean norm, whose squares neither overflow nor underflow."""
    peak = vec.largest(v)
    return peak * vec.norm(divide(v, peak))


def merit(residuals: Array, round_off: Array, rows: Array) -> Scalar:
    """The norm that a step must lower. Round-off in one row must not hide progress in another."""
    return length(jnp.maximum(jnp.abs(residuals) - round_off, 0) / rows)


def is_noise(residual: Scalar, misfit: Scalar) -> Array:
    """Whether a function that has missed its tangent by `misfit` is too noisy to tell this from 0.

    On either side of a jump it follows its tangent.
    """
    return residual <= MARGIN * misfit
