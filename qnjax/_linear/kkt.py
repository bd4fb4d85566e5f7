"""The system of a step under constraints, in units that leave its lower block as −I:

    ⎡ H   Bᵀ ⎤ ⎡x⎤   ⎡a⎤
    ⎣ B  −I  ⎦ ⎣w⎦ = ⎣b⎦,    H = SWS + a diagonal,   B = RJS.

S and R are diagonal. A large entry of R makes its row an equality, and 0 leaves the row out. The
solution is a minimum just when H + BᵀB is positive definite, so no factor needs pivots.

Conjugate gradients solve it with a constraint preconditioner (Lukšan and Vlček, 1998): the same
matrix with as much of W as is known entry by entry. With all of W they only refine its solution.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qnjax import _vectors as vec
from qnjax._linear import conjugate, probes
from qnjax._vectors import Operator, Scalar, Vector, divide, dot, each, matmul

Pair = tuple[Vector, Vector]
#: From the diagonal of H, the preconditioner and whether H + BᵀB is positive definite in it.
Factoring = Callable[[Vector], tuple[Callable[[Pair], Pair], Array]]

PATTERNS = 8  # So many products give the length of most rows within a factor of 2.
# A diagonal entry of a factor gets this many ε more, so that round-off cannot make it indefinite.
ROUND_OFF = 8
MOST_ITERATIONS = 10_000
MOST_OUTER = 200  # Beyond this an unfinished solve serves better, since x will move anyway.


class Linear(NamedTuple):
    """A matrix A by its products, and its `entries` if they are known."""

    push: Operator  # Av.
    pull: Operator  # Aᵀw.
    rows: Operator  # |A|v, or an estimate.
    columns: Operator  # |A|ᵀw.
    entries: Any = None
    rest: Operator | None = None  # As `rows`, for any part of A that those lack.


def _lengths(product: Operator, weights: Vector) -> Vector:
    """About |A|·`weights`. It is exact for a row of one sign, and low for a long row of both."""

    def add(k: Array, lengths: Vector) -> Vector:
        return each(jnp.hypot, lengths, product(vec.times(weights, probes.noise(weights, k))))

    plain = product(weights)
    lengths = lax.fori_loop(0, PATTERNS, add, vec.zeros_like(plain))
    return each(lambda a, b: jnp.maximum(a * (2 / PATTERNS) ** 0.5, jnp.abs(b)), lengths, plain)


class Form:
    """How the entries of J and W are found, and how the preconditioner is factored.

    This class finds none, and solves by conjugate gradients on the multipliers.
    """

    @property
    def is_sparse(self) -> bool:
        """Whether both matrices have a pattern."""
        return False

    def jacobian(self, push: Operator, pull: Operator, x: Vector, c: Vector) -> Linear:
        rows, columns = (functools.partial(_lengths, product) for product in (push, pull))
        return Linear(push, pull, rows, columns, rest=rows)

    def hessian(self, product: Operator, x: Vector) -> Linear:
        return Form.jacobian(self, product, product, x, x)

    def factoring(self, J: Linear, W: Linear | None, S: Vector, R: Vector) -> Factoring:
        """`None` is a W of zeros."""
        (B, transposed), own = _scaled(J, S, R), stand_in(W, S)
        eps, most = float(jnp.finfo(vec.dtype(S)).eps), iterations(R)

        def factored(G: Vector) -> tuple[Callable[[Pair], Pair], Array]:
            G = vec.add(G, 1, own)
            lengths = vec.times(R, J.rows(each(lambda s, g: s * lax.rsqrt(g), S, G)))

            def solve(right: Pair) -> Pair:
                def x(w: Vector) -> Vector:
                    return each(lambda a, u, g: (a - u) / g, right[0], transposed(w), G)

                def matrix(w: Vector) -> Vector:
                    return vec.add(w, 1, B(each(jnp.divide, transposed(w), G)))

                w = conjugate.solve(
                    matrix,
                    vec.subtract(B(each(jnp.divide, right[0], G)), right[1]),
                    lambda r: each(lambda r, a: r / (1 + a * a), r, lengths),
                    lambda now: (now.norm > eps * now.gain) & (now.steps < most),
                ).z
                return x(w), w

            return solve, jnp.bool(True)

        return factored

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((type(self), *vars(self).values()))


class Dense(Form):
    """For few variables, as one flat array."""

    def jacobian(self, push: Operator, pull: Operator, x: Array, c: Array) -> Linear:
        A = vec.matrix_of(pull, c) if len(c) < len(x) else vec.matrix_of(push, x).T
        products = (lambda v, M=M: matmul(v, M) for M in (A.T, A, jnp.abs(A.T), jnp.abs(A)))
        return Linear(*products, A)  # type: ignore[call-arg]

    def hessian(self, product: Operator, x: Array) -> Linear:
        return self.jacobian(product, product, x, x)

    def factoring(self, J: Linear, W: Linear | None, S: Array, R: Array) -> Factoring:
        B = R[:, None] * (J.entries * S[None])
        K = matmul(B.T, B) + jnp.diag(stand_in(W, S))
        K = K if W is None else K + S[:, None] * W.entries * S[None]

        def factored(G: Array) -> tuple[Callable[[Pair], Pair], Array]:
            L = jnp.linalg.cholesky(K + jnp.diag(G + allowance(jnp.diagonal(K))))

            def solve(right: Pair) -> Pair:
                x = jax.scipy.linalg.cho_solve((L, True), right[0] + matmul(right[1], B))
                return x, matmul(B, x) - right[1]

            return solve, vec.finite(L)

        return factored


def stand_in(W: Linear | None, S: Vector) -> Vector:
    """A positive diagonal of the size of what the entries of SWS lack."""
    if W is None or W.rest is None:
        return vec.zeros_like(S)
    return each(lambda s, w: jnp.maximum(s * w, jnp.finfo(s.dtype).eps ** 0.5), S, W.rest(S))


def allowance(diagonal: Array) -> Array:
    return ROUND_OFF * jnp.finfo(diagonal.dtype).eps * jnp.abs(diagonal)


def iterations(like: Vector) -> int:
    """Conjugate gradients need one for each unknown, and in floating point several times that."""
    return min(ROUND_OFF * (vec.size(like) + 1), MOST_ITERATIONS)


def _scaled(J: Linear, S: Vector, R: Vector) -> tuple[Operator, Operator]:
    return (
        lambda x: vec.times(R, J.push(vec.times(S, x))),
        lambda w: vec.times(S, J.pull(vec.times(R, w))),
    )


class Solution(NamedTuple):
    z: Pair
    curved: Array  # No direction without a positive curvature has been met.
    exact: Array  # The tolerance has been reached.


def solve(
    H: Operator,
    J: Linear,
    scales: Pair,
    M: Callable[[Pair], Pair],
    right: Pair,
    tolerance: Scalar,
    wanted: Array,
) -> Solution:
    """The solution, to a `tolerance` on the square of its relative error.

    The first step is a whole one, which meets the lower rows for good. The multipliers are carried
    beside x, since Bx would lose their digits.
    """
    transposed, none = _scaled(J, *scales)[1], vec.zeros_like(right[1])

    def step(carry: tuple[conjugate.Iterate, Array]) -> tuple[conjugate.Iterate, Array]:
        now, first = carry[0], carry[0].steps == 0
        y = M((now.r, vec.masked_by(first, right[1])))
        norm = jnp.abs(dot(now.r, y[0])) + first * jnp.abs(dot(right[1], y[1]))
        # What is left of the residual then belongs to the multipliers.
        ends = ~first & ~(norm > tolerance * now.gain)
        d = vec.add(y, jnp.where(ends | (now.steps < 2), 0, divide(norm, now.norm)), now.d)
        image = H(d[0])
        curvature = dot(d[0], image) + dot(d[1], d[1])
        curved = first | ends | (curvature > 0)
        alpha = jnp.where(first | ends, 1, divide(norm, curvature))
        z = vec.add(now.z[0], alpha * ~ends, d[0]), vec.add(now.z[1], alpha, d[1])
        r = vec.add(now.r, -alpha, vec.add(image, 1, transposed(d[1])))
        gain = now.gain + jnp.where(first, jnp.abs(curvature), alpha * norm)
        return conjugate.Iterate(z, r, d, norm, gain, curved, now.steps + 1), ends

    zeros, zero = (vec.zeros_like(right[0]), none), jnp.zeros_like(tolerance)
    start = conjugate.Iterate(zeros, right[0], zeros, zero, zero, wanted, jnp.int32(0))
    most = min(iterations(right[0]), MOST_OUTER)
    end, exact = lax.while_loop(
        lambda c: c[0].curved & ~c[1] & (c[0].steps < most), step, (start, jnp.bool(False))
    )
    return Solution(end.z, end.curved & vec.finite(end.z), exact)
