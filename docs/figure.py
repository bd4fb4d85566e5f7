"""Draws the README's picture: python docs/figure.py docs/images/paths.png"""

import sys

import jax
from matplotlib import pyplot

import qnjax

jax.config.update("jax_enable_x64", True)


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


methods = qnjax.bfgs, qnjax.sr1, qnjax.newton, qnjax.steepest_descent
results = [method(rosenbrock, [-1.2, 1], history="full", maxiter=60) for method in methods]
figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
qnjax.plot.path(rosenbrock, results, ax=left).get_legend().remove()
qnjax.plot.convergence(results, ax=right)
figure.savefig(sys.argv[1], dpi=110)
