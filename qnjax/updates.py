"""The update formulas, as pure functions of a matrix, a step s and a change of gradient y.

B approximates the Hessian and H its inverse. Each function costs O(n²) unless it says otherwise,
and works under `jit`, `vmap` and `grad`. Equation numbers are those of Nocedal and Wright,
*Numerical Optimization*, 2nd edition. The Broyden class needs yᵀs > 0: without it, the matrix comes
back unchanged.

>>> import jax.numpy as jnp
>>> from qnjax import updates
>>> s, y = jnp.array([1.0, 0.0]), jnp.array([2.0, 1.0])
>>> print(updates.bfgs(jnp.eye(2), s, y) @ s)  # The secant equation, B₊s = y.
[2. 1.]
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from qnjax import _formulas
from qnjax._vectors import divide, dot, matmul

__all__ = [
    "bfgs",
    "bfgs_cholesky",
    "bfgs_inverse",
    "broyden",
    "broyden_inverse",
    "critical_phi",
    "dfp",
    "dfp_inverse",
    "powell_damping",
    "self_scaled_bfgs_inverse",
    "self_scaled_broyden_inverse",
    "sr1",
    "sr1_inverse",
    "yuan_scaling",
]


def _real(*values: ArrayLike) -> list[Array]:
    arrays = [jnp.asarray(value) for value in values]
    dtype = jnp.result_type(*arrays, float)
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError("The matrix and vectors must be real. Split a complex variable in two.")
    return [array.astype(dtype) for array in arrays]


def _checked(M: ArrayLike, s: ArrayLike, y: ArrayLike) -> tuple[Array, Array, Array]:
    M, s, y = _real(M, s, y)
    if s.ndim != 1 or y.shape != s.shape or M.shape != 2 * s.shape:
        raise ValueError(
            f"Expected an n by n matrix, and s and y of length n; got shapes {M.shape}, "
            f"{s.shape} and {y.shape}. Use jax.vmap for a batch."
        )
    return M, s, y


def _scalar(name: str, value: ArrayLike, like: Array) -> Array:
    # An array of length n would broadcast, and give a matrix that means nothing.
    if (array := jnp.asarray(value)).shape != () or jnp.iscomplexobj(array):
        raise ValueError(
            f"`{name}` must be one real number; got {array.dtype} of shape {array.shape}. Use "
            "jax.vmap for a batch."
        )
    return array.astype(like.dtype)


def _fraction(name: str, value: float | None) -> None:
    if isinstance(value, int | float) and not 0 <= value < 1:
        raise ValueError(f"`{name}` must be at least 0 and below 1; got {value}.")


def _member(B: ArrayLike, s: ArrayLike, y: ArrayLike, phi: ArrayLike | None) -> Array:
    B, s, y = _checked(B, s, y)
    Bs = matmul(B, s)
    return _formulas.broyden_class(y, Bs, jnp.maximum(dot(y, s), 0), dot(s, Bs), phi).applied(B)


def _inverse_form(M: Array, v: Array, name: str, known: ArrayLike | None) -> Array:
    """vᵀM⁻¹v."""
    return dot(v, jnp.linalg.solve(M, v)) if known is None else _scalar(name, known, M)


def bfgs(B: ArrayLike, s: ArrayLike, y: ArrayLike) -> Array:
    """The BFGS update of B (eq. 6.19)."""
    return _member(B, s, y, 0.0)


def bfgs_inverse(H: ArrayLike, s: ArrayLike, y: ArrayLike) -> Array:
    """The BFGS update of H (eq. 6.17)."""
    return _member(H, y, s, None)


def dfp(B: ArrayLike, s: ArrayLike, y: ArrayLike) -> Array:
    """The DFP update of B (eq. 6.13)."""
    return _member(B, s, y, None)


def dfp_inverse(H: ArrayLike, s: ArrayLike, y: ArrayLike) -> Array:
    """The DFP update of H (eq. 6.15)."""
    return _member(H, y, s, 0.0)


def broyden(
    B: ArrayLike, s: ArrayLike, y: ArrayLike, phi: ArrayLike, *, yHy: ArrayLike | None = None
) -> Array:
    """The Broyden-class update of B (eq. 6.32): φ = 0 is BFGS and φ = 1 is DFP.

    A φ at or below `critical_phi` would lose positive definiteness, so it gives BFGS. That test
    needs yᵀB⁻¹y: unless φ is a Python number ≥ 0, pass it as `yHy` to save an O(n³) solve.
    """
    B, s, y = _checked(B, s, y)
    if not (isinstance(phi, int | float) and 0 <= phi < jnp.inf):
        mu = _formulas.mu(dot(y, s), dot(s, matmul(B, s)), _inverse_form(B, y, "yHy", yHy))
        phi = _formulas.guarded_phi(_scalar("phi", phi, mu), mu)
    return _member(B, s, y, phi)


def broyden_inverse(
    H: ArrayLike, s: ArrayLike, y: ArrayLike, phi: ArrayLike, *, sBs: ArrayLike | None = None
) -> Array:
    """The inverse of `broyden`'s result, from H. φ is that of the B form, and is guarded alike.

    Pass `sBs` to save an O(n³) solve: after the step s = −αHg it is −α sᵀg.
    """
    H, s, y = _checked(H, s, y)
    mu = _formulas.mu(dot(y, s), _inverse_form(H, s, "sBs", sBs), dot(y, matmul(H, y)))
    phi = _formulas.guarded_phi(_scalar("phi", phi, mu), mu)
    return _member(H, y, s, _formulas.dual_phi(phi, mu))


def critical_phi(B: ArrayLike, s: ArrayLike, y: ArrayLike) -> Array:
    """The φ at which B₊ is singular (eq. 6.37); −inf if y is parallel to Bs. Costs O(n³)."""
    B, s, y = _checked(B, s, y)
    mu = _formulas.mu(dot(y, s), dot(s, matmul(B, s)), _inverse_form(B, y, "yHy", None))
    return divide(1, 1 - mu, -jnp.inf)


def sr1(B: ArrayLike, s: ArrayLike, y: ArrayLike, *, r: float | None = None) -> Array:
    """The symmetric rank-one update of B (eq. 6.24).

    It is skipped unless `|sᵀ(y − Bs)|` > r‖s‖‖y − Bs‖ (eq. 6.26). By default r is √ε of the dtype.
    """
    _fraction("r", r)
    return _formulas.sr1(*_checked(B, s, y), r)


def sr1_inverse(H: ArrayLike, s: ArrayLike, y: ArrayLike, *, r: float | None = None) -> Array:
    """The symmetric rank-one update of H (eq. 6.25), skipped as `sr1` is."""
    _fraction("r", r)
    return _formulas.sr1(*_checked(H, y, s), r)


def bfgs_cholesky(L: ArrayLike, s: ArrayLike, y: ArrayLike) -> Array:
    """The BFGS update of the lower-triangular factor of B = L Lᵀ, without refactoring."""
    L, s, y = _checked(L, s, y)
    valid = dot(y, s) > 0
    updated = _formulas.broyden_factor(L, jnp.where(valid, s, 1), jnp.where(valid, y, 1))
    return jnp.where(valid, updated, L)


def powell_damping(B: ArrayLike, s: ArrayLike, y: ArrayLike, *, threshold: float = 0.2) -> Array:
    """The vector to use in place of y so that yᵀs ≥ `threshold` sᵀBs (Powell; eq. 18.15)."""
    B, s, y = _checked(B, s, y)
    _fraction("threshold", threshold)
    Bs = matmul(B, s)
    theta = _formulas.powell_theta(dot(y, s), dot(s, Bs), threshold)
    return theta * y + (1 - theta) * Bs


def yuan_scaling(
    s: ArrayLike, y: ArrayLike, f: ArrayLike, f_new: ArrayLike, g_new: ArrayLike
) -> Array:
    """The vector t y to use in place of y so that the new model matches f at the old point.

    This is Yuan's (1991) modified BFGS, with t from his eq. 3.8, clipped to [0.01, 100].
    """
    s, y, g_new = _real(s, y, g_new)
    if s.ndim != 1 or not s.shape == y.shape == g_new.shape:
        raise ValueError(
            f"Expected s, y and g_new of one length; got shapes {s.shape}, {y.shape} and "
            f"{g_new.shape}. Use jax.vmap for a batch."
        )
    # Subtracted first, in case the values have more digits than the vectors.
    change = _scalar("f_new - f", jnp.subtract(f_new, f), s)
    return _formulas.yuan_t(dot(y, s), change, dot(s, g_new)) * y


def self_scaled_bfgs_inverse(
    H: ArrayLike, s: ArrayLike, y: ArrayLike, *, sBs: ArrayLike | None = None
) -> Array:
    """BFGS on H/τ with Al-Baali's τ = min(1, yᵀs/sᵀBs). `sBs` is as in `broyden_inverse`."""
    H, s, y = _checked(H, s, y)
    tau = _formulas.self_scaled_bfgs(divide(_inverse_form(H, s, "sBs", sBs), dot(y, s)))
    return bfgs_inverse(H / tau, s, y)


def self_scaled_broyden_inverse(
    H: ArrayLike, s: ArrayLike, y: ArrayLike, *, sBs: ArrayLike | None = None
) -> Array:
    """The Broyden update of H/τ with Al-Baali's φ and τ. `sBs` is as in `broyden_inverse`."""
    H, s, y = _checked(H, s, y)
    ys, sBs = jnp.maximum(dot(y, s), 0), _inverse_form(H, s, "sBs", sBs)
    b, h = divide(sBs, ys), divide(dot(y, matmul(H, y)), ys)
    phi, tau = _formulas.self_scaled_broyden(b, h, s.size)
    return _member(H / tau, y, s, _formulas.dual_phi(phi, _formulas.mu(ys, sBs, h * ys)))
