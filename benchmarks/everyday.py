"""Verdicts and their price on the models of `models.py`, with default options, beside SciPy.

    python benchmarks/everyday.py [--each] [MODEL ...]

An answer is right if f, computed in float64, is within a tolerance of the lowest value that is
found from there by Newton's method in a trust region, in float64 with the true Hessian.
"""

import argparse
import warnings

import jax
import numpy as np
import scipy.optimize

jax.config.update("jax_enable_x64", True)

import models  # noqa: E402

import qnjax  # noqa: E402

TOLERANCE = {"float64": 1e-6, "float32": 1e-4}  # Of |f|.


def by_qnjax(solver):
    def solve(fun, start):
        result = solver(fun, start)
        return np.asarray(result.x, float), bool(result.success), int(result.nfev)

    return solve


def by_scipy(method):
    def solve(fun, start):
        pair = jax.jit(jax.value_and_grad(fun))

        def on_host(x):
            return tuple(np.array(a, float) for a in pair(x.astype(start.dtype)))

        result = scipy.optimize.minimize(on_host, start.astype(float), jac=True, method=method)
        return result.x, bool(result.success), result.nfev

    return solve


SOLVERS = {
    "`bfgs`": by_qnjax(qnjax.bfgs),
    "SciPy's BFGS": by_scipy("BFGS"),
    "`lbfgs`": by_qnjax(qnjax.lbfgs),
    "SciPy's L-BFGS-B": by_scipy("L-BFGS-B"),
}


def judge(name):
    """A function that gives the share of f that is left to gain from a point."""
    fun = models.load(name, "float64")[0]
    pair, hessian = jax.jit(jax.value_and_grad(fun)), jax.jit(jax.hessian(fun))

    def gap(x):
        value, H = float(pair(x)[0]), np.asarray(hessian(x))
        if not np.isfinite(value) or not np.isfinite(H).all():
            return np.inf
        size = np.abs(np.diag(H))
        unit = 1 / np.sqrt(np.where(size > 1e-14 * abs(value) / (1 + x**2), size, 1))

        def scaled(z):
            f, g = pair(x + unit * z)
            return np.nan_to_num(f, nan=np.inf), np.nan_to_num(unit * np.asarray(g))

        def curvature(z):
            return np.nan_to_num(unit[:, None] * np.asarray(hessian(x + unit * z)) * unit)

        options = {"gtol": 1e-8 * abs(value) ** 0.5, "maxiter": 60, "max_trust_radius": 1e30}
        best = scipy.optimize.minimize(
            scaled, 0 * x, jac=True, hess=curvature, method="trust-exact", options=options
        )
        return (value - best.fun) / abs(best.fun)

    return gap


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(models.MODELS))
    parser.add_argument("--each", action="store_true", help="print every solve")
    chosen = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = {(dtype, solver): [] for dtype in TOLERANCE for solver in SOLVERS}
    for name in chosen.names:
        gap = judge(name)
        for dtype, solver in rows:
            x, success, nfev = SOLVERS[solver](*models.load(name, dtype))
            left = gap(x)
            rows[dtype, solver].append((left <= TOLERANCE[dtype], success, nfev))
            if chosen.each:
                print(
                    f"{name:28} {dtype} {solver:17} {success!s:5} {left:8.1e} {nfev:6}", flush=True
                )
        jax.clear_caches()

    print(f"{len(chosen.names)} models\n")
    print(
        "| Precision | Solver | Right | False success | False failure | Median evaluations | Most |"
    )
    print("| --- | --- | ---: | ---: | ---: | ---: | ---: |")
    for (dtype, solver), outcomes in rows.items():
        right, success, nfev = map(np.array, zip(*outcomes, strict=True))
        counts = right.sum(), (success & ~right).sum(), (right & ~success).sum()
        cells = dtype, solver, *counts, f"{np.median(nfev):.0f}", f"{nfev.max():,}"
        print("| " + " | ".join(map(str, cells)) + " |")


if __name__ == "__main__":
    main()
