"""Prints the published tables of the quasi-Newton papers beside ours, as Markdown.

python benchmarks/tables.py
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import qnjax

jax.config.update("jax_enable_x64", True)


def table(title, header, rows):
    print(f"### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def first(reached):
    """The first row of a history at which a test holds."""
    if not np.any(reached):
        raise RuntimeError("The solve ended before it met the paper's stopping test.")
    return int(np.argmax(reached))


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def byrd_nocedal_yuan():
    printed = {0: 15, 0.2: 21, 0.4: 26, 0.6: 32, 0.8: 66, 0.9: 115, 0.99: 630, 0.999: 2233, 1: 4041}
    A, angle = np.array([[5.0, 1], [1, 3]]), np.radians(70)

    def solve(search, phi, **options):
        return qnjax.broyden(
            lambda x: x @ x / 2 + 0.1 * (x @ A @ x / 2) ** 2,
            [np.cos(angle), np.sin(angle)],
            phi=phi,
            hess_inv0=[1, 1e-4],
            line_search=search,
            **options,
        )

    def counts(search):
        paths = (solve(search, phi, gtol=1e-7, history="full").history.x for phi in printed)
        return [first(np.linalg.norm(x, axis=1) <= 1e-4) for x in paths]

    searches = [qnjax.MoreThuente(), qnjax.Zoom(), qnjax.Zoom(c2=0.1)]
    table(
        "Iterations by φ",
        ["φ", "Published", "`MoreThuente()`", "`Zoom()`", "`Zoom(c2=0.1)`"],
        zip(printed, printed.values(), *map(counts, searches), strict=True),
    )

    printed = {(0, 0): "10⁴", (1, 0): "10⁴", (0, 10): "3", (1, 3000): "1100"}

    def trace(phi, steps):
        result = solve(searches[0], phi, maxiter=steps)
        if result.nit < steps:
            return "solved"
        return f"{np.trace(np.linalg.inv(result.hess_inv)):.5g}"

    table(
        "The trace of B",
        ["Iterations", "BFGS, published", "BFGS, ours", "DFP, published", "DFP, ours"],
        [
            [k, *(cell for phi in (0, 1) for cell in (printed.get((phi, k), ""), trace(phi, k)))]
            for k in (0, 5, 10, 12, 100, 1000, 3000)
        ],
    )


# 1 − xₖ by eqs. 2.2 and 2.6.
YUAN_ERRORS = [
    (1.0, 1.0),
    (0.9, 0.9),
    (0.461341340, 0.450000000),
    (0.244721116, 0.211038490),
    (0.832019761e-1, 0.606665134e-1),
    (0.174604885e-1, 0.881302355e-2),
    (0.138265830e-2, 0.373191911e-3),
    (0.239160474e-4, 0.223267244e-5),
    (0.330444768e-7, 0.557076149e-9),
    (0.790284505e-12, 0.111022302e-14),
]


def yuan_table_1():
    standard, yuan = (
        1 - qnjax.secant(lambda x: -x * jnp.exp(-x), 0, 0.1, secant=name, history="full").history.x
        for name in ("standard", "yuan")
    )
    table(
        "Table 1: the error 1 − xₖ",
        ["k", "Standard, published", "Standard, ours", "Yuan's, published", "Yuan's, ours"],
        [
            [k + 1, *(f"{error:.8e}" for error in (a, standard[k], b, yuan[k]))]
            for k, (a, b) in enumerate(YUAN_ERRORS)
        ],
    )


def powell(x):
    squares = (x[0] + 10 * x[1]) ** 2 + 5 * (x[2] - x[3]) ** 2
    return squares + (x[1] - 2 * x[2]) ** 4 + 10 * (x[0] - x[3]) ** 4


def wood(x):
    # The paper prints −19.8. This is the standard function, which it names.
    coupling = 10.1 * ((x[1] - 1) ** 2 + (x[3] - 1) ** 2) + 19.8 * (x[1] - 1) * (x[3] - 1)
    return rosenbrock(x) + 90 * (x[3] - x[2] ** 2) ** 2 + (1 - x[2]) ** 2 + coupling


def quartic(x):
    decades = 10.0 ** np.arange(4)
    return jnp.sum(decades * x**4 + x**3 + x**2 / decades)


def sine_valley(x):
    return 100 * (x[1] - jnp.sin(x[0])) ** 2 + x[0] ** 2 / 4


# The start, and (iterations, evaluations) of BFGS and of Yuan's update, at 1e-8 and at 1e-12.
# Two idle variables, which never move, let all five share one compiled solve.
YUAN_COUNTS = {
    rosenbrock: ([-1.2, 1, 0, 0], [(33, 45), (34, 45)], [(34, 46), (35, 46)]),
    powell: ([3, -1, 0, 1], [(59, 65), (45, 51)], [(79, 85), (68, 74)]),
    wood: ([-3, -1, -3, -1], [(57, 71), (54, 66)], [(59, 73), (55, 67)]),
    quartic: ([1, 1, 1, 1], [(59, 65), (55, 61)], [(63, 69), (57, 63)]),
    sine_valley: ([1.5 * np.pi, -1, 0, 0], [(40, 57), (39, 54)], [(41, 58), (40, 55)]),
}


def yuan_table_2():
    def ours(index, start, secant, tolerance):
        history = qnjax.bfgs(
            lambda x, index: lax.switch(index, list(YUAN_COUNTS), x),
            start,
            np.asarray(index),
            secant=secant,
            hess_inv0=1.0,
            line_search=qnjax.MoreThuente(c1=0.01),
            gtol=tolerance / 2,
            history="full",
        ).history
        k = first(np.linalg.norm(history.jac, axis=1) <= tolerance)
        return k, int(history.nfev[k])

    names, counts = [], []
    for index, (fun, (start, *printed)) in enumerate(YUAN_COUNTS.items()):
        for tolerance, (bfgs, yuan) in zip((1e-8, 1e-12), printed, strict=True):
            a, b = (ours(index, start, secant, tolerance) for secant in ("standard", "yuan"))
            names.append([fun.__name__.replace("_", " ").capitalize(), f"{tolerance:g}"])
            counts.append([bfgs, a, yuan, b])
    table(
        "Table 2: iterations/evaluations",
        ["Problem", "ε", "BFGS, published", "BFGS, ours", "Yuan's, published", "Yuan's, ours"],
        [
            [*name, *(f"{nit}/{nfev}" for nit, nfev in row)]
            for name, row in zip(
                [*names, ["Total", ""]], [*counts, np.sum(counts, axis=0)], strict=True
            )
        ],
    )


def nocedal_wright():
    def iterations(solver, search, **options):
        history = solver(
            rosenbrock,
            [-1.2, 1],
            line_search=search,
            gtol=5e-6,
            maxiter=50_000,
            history="full",
            **options,
        ).history
        return first(np.linalg.norm(history.jac, axis=1) <= 1e-5)

    searches = [qnjax.Zoom(), qnjax.MoreThuente(), qnjax.Backtracking()]
    table(
        "Iterations on Rosenbrock's function",
        ["Method", "Published", *(f"`{type(search).__name__}()`" for search in searches)],
        [
            [name, printed, *(iterations(solver, search, **options) for search in searches)]
            for name, printed, solver, options in [
                ("Steepest descent", 5264, qnjax.steepest_descent, {"hess_inv0": 1.0}),
                ("BFGS", 34, qnjax.bfgs, {"hess_inv0": 1.0}),
                ("Newton", 21, qnjax.newton, {}),
            ]
        ],
    )


if __name__ == "__main__":
    byrd_nocedal_yuan()
    yuan_table_1()
    yuan_table_2()
    nocedal_wright()
