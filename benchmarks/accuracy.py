"""Right answers with default options, beside the peers, on NIST's fits and on CUTEst.

    python benchmarks/accuracy.py --nist FOLDER [--plot FILE] nist dense large bounded

FOLDER holds the 27 .dat files of NIST's Statistical Reference Datasets for nonlinear regression.

solved         NIST: 4 certified digits in every parameter, or the certified residual. CUTEst:
               within 1e-6 |f*| + 1e-8 of the lowest value f* that any solver reached.
false success  `success` is set, yet SciPy, restarted there with its tolerances off, lowers f by
               more than 1e-4 |f| + 1e-8 while moving no variable by more than a tenth.
false failure  solved, yet `success` is not set.
evaluations    calls until that level is first reached, over those of SciPy with its tolerances off:
               the geometric mean over the problems that both solve.
"""

import argparse
import collections
import functools
import sys
import warnings
from typing import NamedTuple

import jax
import numpy as np
import peers
import problems
from matplotlib import pyplot

import qnjax

jax.config.update("jax_enable_x64", True)

STEPS, TOLERANCE, TIGHT = 10_000, 1e-10, "SciPy, tolerances off"


class Score(NamedTuple):
    solved: bool
    false_success: bool
    false_failure: bool
    needed: float


def jax_solvers(problem, dense):
    def ours(fun, x0):
        box = dict(zip(("lower", "upper"), problem.bounds or (), strict=False))
        result = (qnjax.bfgs if dense else qnjax.lbfgs)(fun, x0, **box)
        return result.x, result.success

    if problem.bounds:  # No JAX peer takes bounds.
        return {"qnjax": ours}
    others = {
        "optimistix": peers.optimistix_bfgs if dense else peers.optimistix_lbfgs,
    } | ({"jax.scipy": peers.jax_scipy_bfgs} if dense else {})
    return {"qnjax": ours} | {
        name: functools.partial(solve, tol=1e-5 if name == "jax.scipy" else TOLERANCE, steps=STEPS)
        for name, solve in others.items()
    }


def counted(solve, problem):
    values = []

    def fun(x):
        value = problem.fun(x)
        jax.debug.callback(lambda v: values.append(float(v)), value)
        return value

    x, success = jax.block_until_ready(solve(fun, problem.x0))
    jax.effects_barrier()
    return x, success, values


def scores(problem, dense):
    compiled, method = jax.jit(jax.value_and_grad(problem.fun)), "BFGS" if dense else "L-BFGS-B"
    runs = {name: counted(solve, problem) for name, solve in jax_solvers(problem, dense).items()}
    if not problem.bounds:
        runs["optax"] = peers.optax_left_to_run(problem.fun, problem.x0, TOLERANCE, STEPS)
    for name in ("SciPy", TIGHT):
        result, values = peers.scipy_run(
            compiled, problem.x0, method, problem.bounds, name == TIGHT
        )
        runs[name] = result.x, result.success, values
    funs = {name: float(compiled(run[0])[0]) for name, run in runs.items()}
    certified = problem.solution is not None
    best = compiled(problem.solution)[0] if certified else np.nanmin(list(funs.values()))
    level = best + 1e-6 * abs(best) + 1e-8

    def stopped_short(x, fun):
        polished, _ = peers.scipy_run(compiled, x, method, problem.bounds, tight=True, steps=300)
        nearby = np.all(np.abs(polished.x - x) <= 0.1 * np.maximum(np.abs(x), 1e-3))
        return bool(nearby and polished.fun < fun - 1e-4 * abs(fun) - 1e-8)

    for name, (x, success, values) in runs.items():
        solved = funs[name] <= (best * (1 + 1e-9) if certified else level)
        solved = bool(solved or certified and problems.correct_digits(x, problem.solution) >= 4)
        reached = np.flatnonzero(np.array(values) <= level)
        needed = (reached[0] + 1 if reached.size else len(values)) if solved else np.inf
        lie = bool(success and not solved and stopped_short(x, funs[name]))
        yield name, Score(solved, lie, solved and not success, needed)


def report(title, table):
    print(f"\n{title}: {len(table['qnjax'])} problems\n")
    print("| Solver | Solved | False success | False failure | Evaluations |\n|" + " --- |" * 5)
    for name, rows in table.items():
        *counts, needed = np.array(rows).T
        ratios = needed / np.array(table[TIGHT])[:, -1]
        mean = np.exp(np.mean(np.log(ratios[np.isfinite(ratios) & (ratios > 0)])))
        print(
            f"| {name} | {' | '.join(f'{c.sum():.0f}' for c in counts)} | {mean:.2f} |", flush=True
        )


def profile(ax, title, table, colors):
    """Dolan and Moré's performance profile."""
    needed, factors = np.array(list(table.values()))[..., -1], np.geomspace(1, 64, 300)
    for name, ratios in zip(table, needed / needed.min(axis=0), strict=True):
        shares = np.mean(ratios[:, None] <= factors, axis=0)
        color = colors.setdefault(name, f"C{len(colors)}")
        ax.plot(factors, shares, color, label=name, linewidth=2.5 if name == "qnjax" else 1.2)
    ax.set_xscale("log", base=2)
    ax.set(
        title=title, ylim=(0, 1.02), xlabel="evaluations, over the fewest", ylabel="share solved"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sets", nargs="+", choices=["nist", "dense", "large", "bounded"])
    parser.add_argument("--nist", metavar="FOLDER")
    parser.add_argument("--plot", metavar="FILE")
    arguments = parser.parse_args()
    if "nist" in arguments.sets and not arguments.nist:
        parser.error("the set nist needs --nist FOLDER")
    warnings.simplefilter("ignore", RuntimeWarning)  # SciPy overflows on some of these.

    count, colors = len(arguments.sets), {}
    size = (9, 3.2 * -(-count // 2))
    figure, axes = pyplot.subplots(-(-count // 2), 2, figsize=size, layout="constrained")
    for kind, ax in zip(arguments.sets, axes.flat, strict=False):
        table = collections.defaultdict(list)
        for problem in problems.nist(arguments.nist) if kind == "nist" else problems.cutest(kind):
            for name, score in scores(problem, dense=kind in ("nist", "dense")):
                table[name].append(score)
            print(problem.name, table["qnjax"][-1], file=sys.stderr)
            jax.clear_caches()
        title = "NIST" if kind == "nist" else f"CUTEst, {kind}"
        report(title, table)
        profile(ax, title, table, colors)
    if arguments.plot:
        figure.legend(
            *axes.flat[0].get_legend_handles_labels(), loc="outside upper center", ncols=6
        )
        figure.savefig(arguments.plot, dpi=110)
