"""The update formulas, on seeded random matrices and pairs, against plain NumPy."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import cholesky, det, eigvalsh, inv
from numpy.testing import assert_allclose, assert_array_equal
from problems import definite

from qnjax import updates

N, CASES = 6, 200
_rng = np.random.default_rng(0)
B = np.stack([definite(_rng, N) for _ in range(CASES)])
H, S = inv(B), _rng.normal(size=(CASES, N))
Y = np.stack([definite(_rng, N) @ s for s in S])
YS, SBS, YHY = (
    np.sum(Y * S, 1),
    np.einsum("ki,kij,kj->k", S, B, S),
    np.einsum("ki,kij,kj->k", Y, H, Y),
)
CRITICAL = 1 / (1 - YHY * SBS / YS**2)
PHIS = np.where(
    np.arange(CASES) % 2, _rng.uniform(0, 3, CASES), _rng.uniform(0, 0.9, CASES) * CRITICAL
)


@functools.cache
def batched(name):
    update = jax.jit(jax.vmap(getattr(updates, name)))
    return lambda *arrays: np.asarray(update(*arrays))


def times(M, v):
    return np.einsum("kij,kj->ki", M, v)


def outer(u, v, over=1):
    return u[:, :, None] * v[:, None, :] / np.reshape(over, (-1, 1, 1))


def textbook(phi, B=B):
    """Nocedal and Wright's eq. 6.32."""
    Bs = times(B, S)
    sBs = np.sum(S * Bs, 1)
    v = Y / YS[:, None] - Bs / sBs[:, None]
    return B - outer(Bs, Bs, sBs) + outer(Y, Y, YS) + outer((phi * sBs)[:, None] * v, v)


def assert_near(actual, expected, tolerance=1e-10):
    axes = tuple(range(1, expected.ndim))
    size = np.abs(expected).max(axes, keepdims=True)
    assert_allclose(actual / size, expected / size, atol=tolerance, rtol=0)


DEFINITE = [
    "bfgs",
    "dfp",
    "broyden",
    "bfgs_cholesky",
    "bfgs_inverse",
    "dfp_inverse",
    "broyden_inverse",
    "self_scaled_bfgs_inverse",
    "self_scaled_broyden_inverse",
]


def held(name):
    return H if name.endswith("inverse") else cholesky(B) if name == "bfgs_cholesky" else B


def updated(name, s=S, y=Y, dtype=np.float64):
    arrays = (held(name), s, y, PHIS) if name.startswith("broyden") else (held(name), s, y)
    return batched(name)(*(a.astype(dtype) for a in arrays))


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-11), (np.float32, 2e-3)])
@pytest.mark.parametrize("name", [*DEFINITE, "sr1", "sr1_inverse"])
def test_secant_equation_symmetry_and_definiteness(name, dtype, tolerance):
    M = updated(name, dtype=dtype)
    chex.assert_type(M, dtype)
    M = M @ M.mT if name == "bfgs_cholesky" else M
    s, y = (Y, S) if name.endswith("inverse") else (S, Y)
    assert_near(times(M, s), y, tolerance)
    assert_near(M, M.mT, tolerance)
    assert (eigvalsh(M) > 0).all() == (name in DEFINITE)


@pytest.mark.parametrize(("name", "phi"), [("bfgs", 0), ("dfp", 1), ("broyden", PHIS)])
def test_both_forms_are_the_textbook_formula(name, phi):
    assert_near(updated(name), textbook(phi))
    assert_near(updated(f"{name}_inverse"), inv(textbook(phi)))


def test_the_updated_factor_is_the_factor_of_the_update():
    assert_near(updated("bfgs_cholesky"), cholesky(textbook(0)))


def test_the_factor_is_never_refactored():
    program = str(jax.make_jaxpr(updates.bfgs_cholesky)(cholesky(B[0]), S[0], Y[0]))
    assert not any(f"= {name}" in program for name in ("cholesky", "qr", "lu", "eigh"))


def test_sr1_is_a_member_of_the_class():
    expected = textbook(YS / (YS - SBS))
    assert_near(updated("sr1"), expected)
    assert_near(updated("sr1_inverse"), inv(expected), 1e-8)


def test_trace_and_determinant():
    """Byrd, Nocedal and Yuan's identities; at φ = 0, Nocedal and Wright's eqs. 6.44 and 6.45."""
    new, Bs, yy = updated("broyden"), times(B, S), np.sum(Y * Y, 1)
    growth = yy / YS * (1 + PHIS * SBS / YS) - 2 * PHIS * np.sum(Y * Bs, 1) / YS
    growth -= (1 - PHIS) * np.sum(Bs * Bs, 1) / SBS
    assert_allclose(np.linalg.trace(new), np.linalg.trace(B) + growth)
    assert_allclose(det(new), det(B) * YS / SBS * (1 - PHIS / CRITICAL))


def test_the_critical_phi_makes_the_matrix_singular():
    eigenvalues = eigvalsh(textbook(batched("critical_phi")(B, S, Y)))
    assert_allclose(eigenvalues[:, 0] / eigenvalues[:, -1], 0, atol=1e-13)


@pytest.mark.parametrize("factor", [1, 2, np.inf, -np.inf, np.nan])
def test_an_unsafe_phi_gives_bfgs(factor):
    assert_near(batched("broyden")(B, S, Y, factor * CRITICAL), textbook(0))
    assert_near(batched("broyden_inverse")(H, S, Y, factor * CRITICAL), inv(textbook(0)))


@pytest.mark.parametrize("name", DEFINITE)
@pytest.mark.parametrize(("s", "y"), [(S, -Y), (S, 0 * Y), (0 * S, 0 * Y)])
def test_a_pair_without_curvature_changes_nothing(name, s, y):
    assert_array_equal(updated(name, s, y), held(name))


@pytest.mark.parametrize("name", [*DEFINITE, "sr1", "sr1_inverse"])
@pytest.mark.parametrize("size", [1e-100, 1e100])
def test_the_length_of_the_pair_does_not_matter(name, size):
    assert_near(updated(name, size * S, size * Y), updated(name), 1e-8)


@pytest.mark.parametrize(("overlap", "skipped"), [(0, True), (1e-10, True), (1e-6, False)])
def test_sr1_skips_a_small_denominator(overlap, skipped):
    v = Y - (YS / np.sum(S * S, 1))[:, None] * S
    v = v / np.linalg.norm(v, axis=1, keepdims=True)
    v += overlap * S / np.linalg.norm(S, axis=1, keepdims=True)
    unchanged = (updated("sr1", S, times(B, S) + v) == B).all((1, 2))
    assert (unchanged == skipped).all()


def test_damping_keeps_a_fifth_of_the_curvature_and_no_more():
    y = Y * np.linspace(-1, 1, CASES)[:, None]
    damped, ys = batched("powell_damping")(B, S, y), np.sum(y * S, 1)
    assert_allclose(np.sum(damped * S, 1), np.maximum(ys, 0.2 * SBS))
    assert_array_equal(damped[ys > 0.2 * SBS], y[ys > 0.2 * SBS])


def test_yuans_model_matches_the_old_value_within_his_limits():
    g, t = H[:, 0], np.geomspace(1e-3, 1e3, CASES)
    f = 7 - np.sum(S * g, 1) + t * YS / 2
    new = updated("bfgs", S, batched("yuan_scaling")(S, Y, f, np.full(CASES, 7.0), g))
    assert_allclose(np.sum(S * times(new, S), 1), np.clip(t, 0.01, 100) * YS)


def test_self_scaling_is_al_baalis():
    b, h = SBS / YS, YHY / YS
    a, most = b * h - 1, np.minimum(1, 1 / b)
    assert_near(updated("self_scaled_bfgs_inverse"), inv(textbook(0, most[:, None, None] * B)))
    least = np.minimum(1, h * (1 - np.sqrt(a / (1 + a))))
    theta = np.maximum((least - 1) / a, np.minimum(1 / least, (1 - b) / b))
    sigma = 1 + a * theta
    q = sigma ** (1 / (1 - N))
    tau = np.where(theta <= 0, np.minimum(most * q, sigma), most * np.minimum(q, 1 / theta))
    expected = inv(textbook(theta, tau[:, None, None] * B))
    assert_near(updated("self_scaled_broyden_inverse"), expected)


@pytest.mark.parametrize("n", [1, 3])
def test_self_scaled_broyden_where_every_phi_is_alike(n):
    new = jax.jit(updates.self_scaled_broyden_inverse)(np.eye(n), np.ones(n), np.full(n, 0.25))
    assert_allclose(new, 4 * np.eye(n), atol=1e-14)


class TestTransformations(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_a_known_product_replaces_the_solve(self):
        new = self.variant(updates.broyden_inverse)(H[0], S[0], Y[0], PHIS[0], sBs=SBS[0])
        chex.assert_trees_all_close(new, inv(textbook(PHIS)[0]), rtol=1e-9)

    def test_the_derivative_in_phi_is_the_last_term(self):
        derivative = jax.jit(jax.jacrev(updates.broyden, 3))(B[0], S[0], Y[0], 0.5)
        chex.assert_trees_all_close(derivative, (textbook(1) - textbook(0))[0], rtol=1e-9)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: updates.bfgs(B, S, Y), ValueError, "n by n matrix"),
        (lambda: updates.dfp(B[0], S[0], jnp.array(1j * Y[0])), TypeError, "must be real"),
        (lambda: updates.broyden(B[0], S[0], Y[0], S[0], yHy=1), ValueError, "`phi` must be one"),
        (lambda: updates.sr1(B[0], S[0], Y[0], r=2), ValueError, "`r` must be"),
        (lambda: updates.powell_damping(B[0], S[0], Y[0], threshold=-1), ValueError, "threshold"),
        (lambda: updates.yuan_scaling(S[0], Y[0], 1, 0, S), ValueError, "one length"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()
