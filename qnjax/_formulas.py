"""The algebra behind `qnjax.updates`, on the products that a solver already has.

Equation numbers are those of Nocedal and Wright, *Numerical Optimization*, 2nd edition.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from qnjax._vectors import Matrix, Scalar, divide, dot, either, matmul, norm, outer, root

POWELL_THRESHOLD = 0.2  # Powell (1978); eq. 18.15.
YUAN_LIMITS = (0.01, 100.0)  # Yuan (1991), eq. 3.9.


def _eps(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


class RankTwo(NamedTuple):
    """The change M₊ = σ M + u wᵀ + w uᵀ + c z zᵀ. `None` stands for σ = 1 or c = 0."""

    u: Array
    w: Array
    z: Array
    c: Scalar | None = None
    sigma: Scalar | None = None

    def applied(self, M: Matrix) -> Matrix:
        """M₊."""
        M = M if self.sigma is None else self.sigma * M
        M = M + (outer(self.u, self.w) + outer(self.w, self.u))
        return M if self.c is None else M + self.c * outer(self.z, self.z)

    def product(self, Mv: Array, v: Array) -> Array:
        """M₊v from Mv, in O(n)."""
        Mv = Mv if self.sigma is None else self.sigma * Mv
        Mv = Mv + self.u * dot(self.w, v) + self.w * dot(self.u, v)
        return Mv if self.c is None else Mv + self.c * dot(self.z, v) * self.z


def broyden_class(y: Array, Bs: Array, ys: Scalar, sBs: Scalar, phi: ArrayLike | None) -> RankTwo:
    """B₊ = B − Bs sᵀB/sᵀBs + y yᵀ/yᵀs + φ sᵀBs v vᵀ, with v = y/yᵀs − Bs/sᵀBs (eq. 6.32).

    With s and y exchanged and `dual_phi` for φ, this is the update of H. `phi=None` is φ = 1, where
    the last term drops out: DFP on B and BFGS on H. With yᵀs = 0 nothing changes.
    """
    # Expanded into outer products: the factored form costs O(n³).
    rho = divide(1, ys)
    if phi is None:
        return RankTwo(rho * y, (1 + rho * sBs) / 2 * y - Bs, Bs)
    w = (1 + phi * rho * sBs) / 2 * y - phi * Bs
    return RankTwo(rho * y, w, Bs, jnp.where(ys == 0, 0, divide(phi - 1, sBs)))


def mu(ys: Scalar, sBs: Scalar, yHy: Scalar) -> Scalar:
    """μ = (yᵀHy)(sᵀBs)/(yᵀs)², which is at least 1 (eq. 6.38)."""
    return jnp.maximum(divide(yHy, ys) * divide(sBs, ys), 1)


def guarded_phi(phi: ArrayLike, mu: Scalar) -> Scalar:
    """φ, or BFGS's 0 where φ is not safely above the critical value 1/(1 − μ) of eq. 6.37."""
    safe = jnp.isfinite(phi) & (1 + phi * (mu - 1) > _eps(mu) ** 0.5)
    return jnp.where(safe, phi, 0).astype(mu.dtype)


def dual_phi(phi: ArrayLike, mu: Scalar) -> Scalar:
    """The parameter of the H form whose update inverts that of the B form with φ."""
    return (1 - phi) / ((mu - 1) * phi + 1)


def sr1(B: Matrix, s: Array, y: Array, r: float | None = None, units: ArrayLike = 1) -> Matrix:
    """B₊ = B + v vᵀ/vᵀs with v = y − Bs (eq. 6.24), skipped unless |vᵀs| > r‖s‖‖v‖ (eq. 6.26)."""
    r = _eps(B) ** 0.5 if r is None else r  # The book's 1e-8 in float64.
    v = y - matmul(B, s)
    vs = dot(v, s)
    size = jnp.where(jnp.abs(vs) > r * norm(s * units) * norm(v / units), jnp.abs(vs), 0)
    v = divide(v, root(size))  # Scaled first, since v vᵀ may overflow where the update does not.
    return B + jnp.sign(vs) * outer(v, v)


def powell_theta(ys: Scalar, sBs: Scalar, threshold: float = POWELL_THRESHOLD) -> Scalar:
    """The largest θ ≤ 1 for which θy + (1 − θ)Bs keeps `threshold` of the curvature sᵀBs."""
    return jnp.where(ys >= threshold * sBs, 1, divide((1 - threshold) * sBs, sBs - ys, 1))


def yuan_t(ys: Scalar, change: Scalar, slope: Scalar) -> Scalar:
    """Yuan's t = 2(f − f₊ + sᵀg₊)/yᵀs (his eq. 3.8), clipped, from f₊ − f and sᵀg₊."""
    return jnp.clip(divide(2 * (slope - change), ys, 1), *YUAN_LIMITS)


def self_scaled_bfgs(b: Scalar) -> Scalar:
    """Al-Baali's τ = min(1, 1/b), with b = sᵀBs/yᵀs. H is divided by τ before its update."""
    return 1 / jnp.maximum(b, 1)


def self_scaled_broyden(b: Scalar, h: Scalar, n: int) -> tuple[Scalar, Scalar]:
    """Al-Baali's choice of (φ, τ), with b = sᵀBs/yᵀs and h = yᵀHy/yᵀs."""
    rho_plus = self_scaled_bfgs(b)
    if n == 1:
        return jnp.zeros_like(b), rho_plus
    # At a = 0, Hy is parallel to s and every φ gives BFGS.
    distinct = b * h - 1 > _eps(b) ** 0.5
    b, h = jnp.where(distinct, b, 2), jnp.where(distinct, h, 1)
    a = b * h - 1
    c = jnp.sqrt(a / (1 + a))
    rho_minus = jnp.minimum(1, 1 / (b * (1 + c)))  # h(1 − c), without its cancellation.
    theta = jnp.maximum((rho_minus - 1) / a, jnp.minimum(1 / rho_minus, (1 - b) / b))
    sigma = jnp.maximum(1 + a * theta, rho_minus)
    q = sigma ** (1 / (1 - n))
    tau = jnp.where(
        theta <= 0, jnp.minimum(rho_plus * q, sigma), rho_plus * q / jnp.maximum(1, q * theta)
    )
    return jnp.where(distinct, theta, 0), jnp.where(distinct, tau, rho_plus)


def _modified_factor(L: Matrix, p: Array, t: Array) -> Matrix:
    """The Cholesky factor of L(I + p pᵀ/t₀)Lᵀ, given tⱼ = t₀ + p₁² + … + pⱼ² for j = 0, …, n.

    The factor of the middle matrix is diagonal plus the lower triangle of a rank-one matrix (Gill,
    Golub, Murray and Saunders, 1974), so multiplying by it is a running sum: O(n²).
    """
    diagonal = jnp.sqrt(t[1:] / t[:-1])
    tails = lax.cumsum(L * p[None, :], axis=1, reverse=True)
    tails = jnp.pad(tails[:, 1:], ((0, 0), (0, 1)))
    return (L + tails * (p / t[1:])[None, :]) * diagonal[None, :]


def _add_rank_one(L: Matrix, z: Array, sign: Scalar | float, ratio: Scalar | None = None) -> Matrix:
    """The factor of L Lᵀ + sign z zᵀ. `ratio` is the new determinant over the old, if known."""
    p = solve_triangular(L, z, lower=True)
    zero = jnp.zeros(1, p.dtype)
    t = sign + jnp.concatenate([zero, jnp.cumsum(p**2)])
    if ratio is not None:
        # A downdate counts back from its known end, so that round-off cannot change a sign.
        backward = -ratio - jnp.concatenate([lax.cumsum(p**2, reverse=True), zero])
        t = jnp.where(sign < 0, backward, t)
    return _modified_factor(L, p, t)


def broyden_factor(L: Matrix, s: Array, y: Array, phi: ArrayLike | None = None) -> Matrix:
    """The Cholesky factor of eq. 6.32's B₊ from that of B, in O(n²). `phi=None` is BFGS."""
    Ls, Ly = matmul(s, L), solve_triangular(L, y, lower=True)
    Bs, ys, sBs, yHy = matmul(L, Ls), dot(y, s), dot(Ls, Ls), dot(Ly, Ly)
    L = _add_rank_one(L, y / jnp.sqrt(ys), 1.0)
    L = _add_rank_one(L, Bs / jnp.sqrt(sBs), -1.0, ys / sBs / (1 + yHy / ys))
    if phi is None:
        return L
    v = root(jnp.abs(phi) * sBs) * (y / ys - Bs / sBs)
    sign = either(jnp.less(phi, 0), -1, 1, L)
    return _add_rank_one(L, v, sign, (mu(ys, sBs, yHy) - 1) * phi + 1)
