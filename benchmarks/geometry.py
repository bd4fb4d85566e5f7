"""`l1=` beside scikit-learn and `manifold=` beside pymanopt, in time to the same answer.

    python benchmarks/geometry.py [l1|manifolds]

Each solver gets the loosest tolerance at which its value is near enough to the best. A cell gives
the median time without compilation, and the solver's own count of iterations.
"""

import argparse
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pymanopt
from sklearn import datasets
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import PolynomialFeatures, scale

import qnjax

jax.config.update("jax_enable_x64", True)

TOLERANCES = 10.0 ** -np.arange(1, 10)
PATIENCE = 3  # Seconds. A solver that has missed the answer after so long gets no tighter try.
HEADER = "| Problem | {} |\n| --- |{}"


def timed(solve, tol):
    began = time.perf_counter()
    x, steps = jax.block_until_ready(solve(tol))
    return time.perf_counter() - began, np.asarray(x), int(steps)


def cell(solve, passes):
    """`solve(tol)` returns x and its count of iterations."""
    jax.block_until_ready(solve(TOLERANCES[0]))
    for tol in TOLERANCES:
        seconds, x, steps = timed(solve, tol)
        if passes(x):
            again = [timed(solve, tol)[0] for _ in range(min(20, int(0.5 / seconds)))]
            return f"{np.median([seconds, *again]) * 1e3:,.1f} ms ({steps:,})"
        if seconds > PATIENCE:
            break
    return f"not reached in {seconds * 1e3:,.0f} ms ({steps:,})"


def ours(fun, x0, args, **options):
    @jax.jit
    def solve(tol, x0, args):
        result = qnjax.lbfgs(fun, x0, args, gtol=tol, **options)
        return result.x, result.nit

    x0, args = jax.device_put((x0, args))
    return lambda tol: solve(np.float64(tol), x0, args)


def row(name, solvers, value, best, error):
    cells = (cell(solve, lambda x: value(x) <= best + error * abs(best)) for solve in solvers)
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def logistic(w, X, y):
    return jnp.mean(jax.nn.softplus(-y * (X @ w)))


def sparse_row(name, X, labels, weight):
    X, y = np.ascontiguousarray(X), 2.0 * labels - 1

    def theirs(solver):
        def solve(tol):
            options = {"solver": solver, "tol": tol, "max_iter": 2 * 10**8 // X.size}
            model = LogisticRegression(
                C=1 / (weight * len(y)), l1_ratio=1, fit_intercept=False, random_state=0, **options
            )
            return model.fit(X, y).coef_[0], model.n_iter_[0]

        return solve

    def value(w):
        return np.mean(np.logaddexp(0, -y * (X @ w))) + weight * np.abs(w).sum()

    solvers = [ours(logistic, np.zeros(X.shape[1]), (X, y), l1=weight)]
    solvers += [theirs("liblinear"), theirs("saga")]
    best = min(value(np.asarray(solve(1e-8)[0])) for solve in solvers[:2])
    row(f"{name}, {X.shape[0]:,} × {X.shape[1]}, weight {weight}", solvers, value, best, 1e-6)


def l1():
    warnings.simplefilter("ignore", ConvergenceWarning)
    print(HEADER.format("`lbfgs` | liblinear | saga", " --- |" * 3))
    cancer, digits = datasets.load_breast_cancer(), datasets.load_digits()
    products = PolynomialFeatures(2, include_bias=False).fit_transform(scale(cancer.data))
    sparse_row("Breast cancer", scale(cancer.data), cancer.target, 0.01)
    sparse_row("With products", scale(products), cancer.target, 0.03)
    sparse_row("Odd digits", digits.data / 16, digits.target % 2, 0.01)
    sparse_row("Odd digits", digits.data / 16, digits.target % 2, 0.001)


def manifold_row(name, manifolds, x0, best, cost, gradient, hessian):
    """`cost(x, xp)` serves both libraries, with `xp` as jax.numpy or NumPy."""
    mine, other = manifolds
    numpy = pymanopt.function.numpy(other)
    derivatives = {"euclidean_gradient": numpy(gradient), "euclidean_hessian": numpy(hessian)}
    problem = pymanopt.Problem(other, numpy(lambda x: cost(x, np)), **derivatives)

    def theirs(kind):
        def solve(tol):
            limits = {"max_iterations": 20_000, "max_time": PATIENCE, "max_cost_evaluations": 10**6}
            optimizer = kind(min_gradient_norm=tol, verbosity=0, **limits)
            result = optimizer.run(problem, initial_point=x0)
            return result.point, result.iterations

        return solve

    kinds = pymanopt.optimizers.ConjugateGradient, pymanopt.optimizers.TrustRegions
    solvers = [ours(lambda x: cost(x, jnp), x0, (), manifold=mine), *map(theirs, kinds)]
    row(name, solvers, lambda x: cost(x, np), best, 1e-9)


def manifolds():
    print(HEADER.format("`lbfgs` | Conjugate gradients | Trust regions", " --- |" * 3))
    mine, other, rng = qnjax.manifolds, pymanopt.manifolds, np.random.default_rng(0)
    wine, cancer = datasets.load_wine().data, datasets.load_breast_cancer().data
    R, C = np.corrcoef(wine.T), np.cov(datasets.load_digits().data.T / 16)
    manifold_row(
        "Least eigenvector of wine, 13",
        (mine.Sphere(), other.Sphere(13)),
        np.ones(13) / 13**0.5,
        np.linalg.eigvalsh(R)[0],
        lambda x, xp: x @ R @ x,
        lambda x: 2 * R @ x,
        lambda x, v: 2 * R @ v,
    )
    order = np.arange(1.0, 6)
    manifold_row(
        "Principal axes of digits, 64 × 5",
        (mine.Stiefel(), other.Stiefel(64, 5)),
        np.linalg.qr(rng.normal(size=(64, 5)))[0],
        -np.linalg.eigvalsh(C)[-5:] @ order,
        lambda X, xp: -xp.sum(X * (C @ X) * order),
        lambda X: -2 * C @ X * order,
        lambda X, V: -2 * C @ V * order,
    )
    M = np.corrcoef(cancer.T)[:10, 20:]
    signs = np.append(np.ones(9), np.sign(np.linalg.det(M)))
    manifold_row(
        "Procrustes on breast cancer, 10 × 10",
        (mine.Rotations(), other.SpecialOrthogonalGroup(10)),
        np.eye(10),
        -np.linalg.svdvals(M) @ signs,
        lambda Q, xp: -xp.sum(Q * M),
        lambda Q: -M,
        lambda Q, V: 0 * M,
    )
    for name, data in {"wine": wine, "breast cancer": cancer}.items():
        covariance_row(name, np.cov(data.T))


def covariance_row(name, C):
    def gradient(S):
        P = np.linalg.inv(S)
        return P - P @ C @ P

    def hessian(S, V):
        P = np.linalg.inv(S)
        half = P @ V @ P @ C @ P
        return half + half.T - P @ V @ P

    n = len(C)
    manifold_row(
        f"Covariance of raw {name}, {n} × {n}",
        (qnjax.manifolds.PositiveDefinite(), pymanopt.manifolds.SymmetricPositiveDefinite(n)),
        np.eye(n),
        np.linalg.slogdet(C)[1] + n,
        lambda S, xp: xp.linalg.slogdet(S)[1] + xp.trace(xp.linalg.solve(S, C)),
        gradient,
        hessian,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", nargs="?", choices=["l1", "manifolds"])
    asked = parser.parse_args().table
    for table in (l1, manifolds):
        if asked in (None, table.__name__):
            table()
            print()
