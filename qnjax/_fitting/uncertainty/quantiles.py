"""How many standard errors a two-sided interval reaches. Its square is χ²'s quantile, or F's."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer
from jax.scipy.special import betainc, gammaln, ndtri

from qnjax._inputs import checks

# With more degrees of freedom than this, Hill's formula is right to eight digits.
MANY = 100
NEWTON_STEPS = 6  # Enough for one degree of freedom and a tail of 10⁻¹², where that is worst.


def read_tail(level: Any, dtype: np.dtype, name: str = "intervals") -> Any:
    """1 − level, which keeps its digits in float32."""
    rule = f"`{name}` must be a level between 0 and 1, such as 0.95; got {level!r:.100}."
    try:
        level = checks.scalar(name, level)
    except TypeError:
        raise (ValueError if isinstance(level, bool) else TypeError)(rule) from None
    if isinstance(level, Tracer):
        return jnp.asarray(1 - level, dtype)
    if not 0 < level < 1:
        raise ValueError(rule)
    return np.asarray(1 - level, dtype)


def normal(tail: Array) -> Array:
    """It is NaN for a traced level that is out of range."""
    return jnp.where((tail > 0) & (tail < 1), -ndtri(tail / 2), jnp.nan)


def student(tail: Array, dof: Array) -> Array:
    """By Hill's formula (1970), and for few degrees of freedom Newton's method from there."""
    z, nu = normal(tail), jnp.maximum(dof, 1).astype(tail.dtype)
    w = z / (1 + (z**2 + 3) / (48 * (nu - 0.5) ** 2))
    series = jnp.sqrt(nu * jnp.expm1(w**2 / (nu - 0.5)))
    few = jnp.minimum(nu, MANY)
    peak = gammaln((few + 1) / 2) - gammaln(few / 2) - jnp.log(few * np.pi) / 2

    def newton(_: Array, t: Array) -> Array:
        # The logarithm of the tail is concave in that of t, so these steps always converge.
        beyond = betainc(few / 2, 0.5, few / (few + t**2))
        density = jnp.exp(peak - (few + 1) / 2 * jnp.log1p(t**2 / few))
        return t * jnp.exp(jnp.log(beyond / tail) * beyond / (2 * t * density))

    # Near t = 0 the argument of the beta function rounds to 1.
    settled = (nu > MANY) | (1 + series**2 / nu == 1)
    return jnp.where(settled, series, lax.fori_loop(0, NEWTON_STEPS, newton, series))
