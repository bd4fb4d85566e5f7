"""Prints, as Markdown, how many evaluations each method needs on each kind of problem.

    python benchmarks/methods.py [methods] [rules] [sizes]

Every problem has the least value 0. A run counts as solved once f is below `REDUCTION` times its
first value. A cell is the median over `STARTS` seeded starts; a dash means that most did not get
there in `BUDGET` evaluations, and a number in brackets says how many failed otherwise.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import qnjax

jax.config.update("jax_enable_x64", True)

N, STARTS, BUDGET, REDUCTION = 20, 9, 5000, 1e-12
_rng = np.random.default_rng(0)
ROTATION = np.linalg.qr(_rng.normal(size=(N, N)))[0]
FEATURES = _rng.normal(size=(200, N)) + _rng.normal(size=(200, 1))
WEIGHTS = _rng.normal(size=N) / 2
UNITS = np.geomspace(1e-3, 1e3, N)
FACTOR = _rng.normal(size=(N // 2, 2)) * [1, 0.1]
TIMES = np.linspace(0, 5, 40)
DECAYS = np.tile([1.0, 0.5, 2.0, 3.0], N // 4) * _rng.uniform(0.8, 1.2, N)


def quadratic(x):
    """Condition number 10⁴, along no axis."""
    return np.geomspace(1, 1e4, N) @ (ROTATION @ (x - 1)) ** 2


def logistic(x):
    """Regression on correlated features, less its least value."""
    z, best = FEATURES @ x, FEATURES @ WEIGHTS
    return jnp.mean(jax.nn.softplus(z) - jax.nn.softplus(best) - jax.nn.sigmoid(best) * (z - best))


def units(x):
    """The same regression, with variables of sizes from 10⁻³ to 10³."""
    return logistic(x / UNITS)


def valley(x):
    """Rosenbrock's function in each pair of variables."""
    return jnp.sum(100 * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2)


def decays(x):
    """Fits of two exponentials to exact data."""

    def curves(x):
        a, k, b, l = x.reshape(-1, 4).T[:, :, None]
        return a * jnp.exp(-k * TIMES) + b * jnp.exp(-l * TIMES)

    return jnp.sum((curves(x) - curves(DECAYS)) ** 2)


def singular(x):
    """Powell's function, whose Hessian is singular at the answer."""
    a, b, c, d = x.reshape(-1, 4).T
    return jnp.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)


def saddle(x):
    """A matrix factorization, started beside its saddle at zero."""
    U = x.reshape(-1, 2)
    return jnp.sum((U @ U.T - FACTOR @ FACTOR.T) ** 2)


def kinks(x):
    """A sum of absolute values, which has no gradient at the answer."""
    return jnp.sum(jnp.abs(ROTATION @ (x - 1)))


_noise = _rng.normal(size=(STARTS, N))
PROBLEMS = {
    quadratic: _noise,
    logistic: _noise,
    units: _noise * UNITS,
    valley: np.tile([-1.2, 1], N // 2) + 0.1 * _noise,
    decays: DECAYS * np.exp(0.3 * _noise),
    singular: np.tile([3, -1, 0, 1], N // 4) + 0.1 * _noise,
    saddle: 1e-3 * _noise,
    kinks: _noise,
}

METHODS = [
    ("bfgs", {}),
    ("bfgs", {"form": "cholesky"}),
    ("bfgs", {"secant": "yuan"}),
    ("bfgs", {"self_scaling": True}),
    ("broyden", {"self_scaling": True}),
    ("broyden", {"phi": 0.5}),
    ("dfp", {}),
    ("sr1", {}),
    ("sr1", {"line_search": qnjax.Zoom()}),
    ("lbfgs", {}),
    ("newton", {}),
    ("steepest_descent", {}),
]
RULES = {
    "Zoom()": {"line_search": qnjax.Zoom()},
    "Zoom(strong=False)": {"line_search": qnjax.Zoom(strong=False)},
    "MoreThuente()": {"line_search": qnjax.MoreThuente()},
    "HagerZhang()": {"line_search": qnjax.HagerZhang()},
    "Backtracking()": {"line_search": qnjax.Backtracking()},
    "Exact()": {"line_search": qnjax.Exact()},
    "Dogleg()": {"trust_region": qnjax.Dogleg()},
    "Steihaug()": {"trust_region": qnjax.Steihaug()},
}


def any_problem(x, index):
    return lax.switch(index, list(PROBLEMS), x)


def evaluations(method, options, fun, x0, args=()):
    solver = getattr(qnjax, method)
    history = solver(fun, x0, args, maxiter=BUDGET, maxfun=BUDGET, history=True, **options).history
    solved = history.fun <= REDUCTION * history.fun[0]
    return jnp.min(jnp.where(solved, history.nfev, jnp.inf))


def cell(counts):
    median, failed = np.median(counts), np.isinf(counts).sum()
    return "–" if np.isinf(median) else f"{median:.0f}" + (f" ({failed})" if failed else "")


def cells(method, options):
    run = jax.jit(lambda x0, index: evaluations(method, options, any_problem, x0, index))
    return [cell([run(x0, k) for x0 in starts]) for k, starts in enumerate(PROBLEMS.values())]


def label(method, options):
    shown = (
        f"{name}={type(value).__name__}()" if name == "line_search" else f"{name}={value!r}"
        for name, value in options.items()
    )
    return f"`{', '.join([method, *shown])}`"


def table(header, rows):
    print("| " + " | ".join(header) + " |\n| --- |" + " ---: |" * (len(header) - 1))
    for row in rows:
        print("| " + " | ".join(row) + " |", flush=True)
    print()


def methods():
    header = ["Method", *(fun.__name__ for fun in PROBLEMS)]
    table(header, ([label(*method), *cells(*method)] for method in METHODS))


def rules():
    header = ["`bfgs` with", *(fun.__name__ for fun in PROBLEMS)]
    table(header, ([f"`{name}`", *cells("bfgs", rule)] for name, rule in RULES.items()))


def sizes():
    def row(method, options, n):
        starts = np.tile([-1.2, 1], n // 2) + 0.1 * np.random.default_rng(1).normal(size=(3, n))
        run = jax.jit(lambda x0: evaluations(method, options, valley, x0))
        return cell([run(x0) for x0 in starts])

    ns, compared = (2, 500), [("bfgs", {}), ("broyden", {"self_scaling": True}), ("lbfgs", {})]
    header = ["Method", *(f"valley, n = {n}" for n in ns)]
    table(header, ([label(*method), *(row(*method, n) for n in ns)] for method in compared))


if __name__ == "__main__":
    TABLES = {"methods": methods, "rules": rules, "sizes": sizes}
    if unknown := set(sys.argv[1:]) - set(TABLES):
        sys.exit(f"No table is called {unknown.pop()}. Choose from {', '.join(TABLES)}.")
    for name in sys.argv[1:] or TABLES:
        TABLES[name]()
