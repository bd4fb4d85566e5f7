"""The optax transformations beside optax's own, on scikit-learn's data, in float32.

python benchmarks/training.py full   # qnjax.optax.lbfgs against optax.lbfgs
python benchmarks/training.py sweep  # minibatches: loss against gradients and rates; takes minutes
python benchmarks/training.py time   # minibatches: loss against time, at the rates found before
python benchmarks/training.py step   # minibatches: the cost of a step on large networks
"""

import argparse
import functools
import itertools
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn import datasets

import qnjax

SEEDS = range(5)
MOST_STEPS = 2000
FULL = {
    "regression": ((64, 10), (0.1, 0.088, 0.0874)),
    "MLP": ((64, 32, 10), (0.1, 0.03, 0.025)),
}

ROWS, GRADIENTS, FEWER = 64, 1500, 400
TUNING_SEED, OTHER_SEEDS = 0, (1, 2, 3)
RATES = (0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0)
DEFAULT_RATE, PAIR_EVERY = 0.1, 20
OPTIMIZERS = {
    "qnjax": qnjax.optax.minibatch_lbfgs,
    "adam": optax.adam,
    "muon": optax.contrib.muon,
    "adan": optax.adan,
    "ademamix": optax.contrib.ademamix,
}
# What `sweep` printed last, so that `time` need not repeat it: the least loss, and the best rates.
TUNED = {
    "Linear, diabetes, raw": (2857.4, {"adam": 1.0, "qnjax": 10.0, "muon": 0.3}),
    "Softmax, wine, raw": (0.039201, {"adam": 0.03, "qnjax": 0.01, "muon": 0.01}),
    "Softmax, digits": (0.12273, {"adam": 0.1, "qnjax": 10.0, "muon": 0.3}),
    "Gelu 32, cancer": (0.006124, {"adam": 0.03, "qnjax": 0.03, "muon": 0.03}),
    "Relu 64, diabetes": (0.015447, {"adam": 0.03, "qnjax": 0.1, "muon": 0.03}),
    "Relu 32-32, digits": (0.018653, {"adam": 0.01, "qnjax": 0.03, "muon": 0.03}),
    "Autoencoder 24-8-24, digits": (0.013418, {"adam": 0.03, "qnjax": 1.0, "muon": 0.03}),
}


class Task(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    sizes: tuple[int, ...]
    misfit: Callable
    activation: Callable = jnp.tanh
    penalty: float = 1e-4

    def start(self, seed=0):
        rng = np.random.default_rng(seed)
        return [
            (jnp.asarray(rng.normal(0, m**-0.5, (m, n)), "float32"), jnp.zeros(n, "float32"))
            for m, n in itertools.pairwise(self.sizes)
        ]

    def loss(self, params, rows=slice(None)):
        h, y = jnp.asarray(self.X)[rows], jnp.asarray(self.y)[rows]
        for w, b in params[:-1]:
            h = self.activation(h @ w + b)
        w, b = params[-1]
        weights = sum(jnp.sum(w**2) for w, _ in params)
        return self.misfit(h @ w + b, y).mean() + self.penalty * weights


def standardized(X):
    return (X - X.mean(0)) / X.std(0)


CLASSES, SQUARES = optax.softmax_cross_entropy_with_integer_labels, optax.squared_error
PIXELS, DIGITS = datasets.load_digits(return_X_y=True)
PIXELS = PIXELS / 16


def tasks():
    wine, cancer = datasets.load_wine(return_X_y=True), datasets.load_breast_cancer(return_X_y=True)
    X, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    relu, gelu = jax.nn.relu, jax.nn.gelu
    return {
        "Linear, diabetes, raw": Task(X, y[:, None], (10, 1), SQUARES),
        "Softmax, wine, raw": Task(*wine, (13, 3), CLASSES, penalty=1e-3),
        "Softmax, digits": Task(PIXELS, DIGITS, (64, 10), CLASSES),
        "Gelu 32, cancer": Task(standardized(cancer[0]), cancer[1], (30, 32, 2), CLASSES, gelu),
        "Relu 64, diabetes": Task(
            standardized(X), standardized(y)[:, None], (10, 64, 1), optax.huber_loss, relu
        ),
        "Relu 32-32, digits": Task(PIXELS, DIGITS, (64, 32, 32, 10), CLASSES, relu),
        "Autoencoder 24-8-24, digits": Task(
            PIXELS, PIXELS, (64, 24, 8, 24, 64), SQUARES, penalty=1e-6
        ),
    }


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def full_batch_trainer(optimizer, loss):
    """A function that trains down to a target, and returns the loss and the evaluations made."""

    def step(carry):
        params, state, evaluations = carry
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        evaluations += optax.tree.get(state, "num_linesearch_steps")
        return optax.apply_updates(params, updates), state, evaluations

    @jax.jit
    def train(params, target):
        def unfinished(carry):
            value, count = (optax.tree.get(carry[1], name) for name in ("value", "count"))
            return (value > target) & (count < MOST_STEPS)

        _, state, evaluations = jax.lax.while_loop(
            unfinished, step, (params, optimizer.init(params), 1)
        )
        return optax.tree.get(state, "value"), evaluations

    return train


def full():
    print(f"Medians over {len(SEEDS)} starts.\n")
    header("Model", "Loss", "Evaluations, optax", "qnjax", "Time, optax", "qnjax")
    for model, (sizes, targets) in FULL.items():
        task = Task(PIXELS, DIGITS, sizes, CLASSES, penalty=5e-5)
        trainers = [full_batch_trainer(each.lbfgs(), task.loss) for each in (optax, qnjax.optax)]
        starts = [task.start(seed) for seed in SEEDS]
        for train in trainers:
            jax.block_until_ready(train(starts[0], 1.0))
        for target in targets:
            runs = []
            for params, train in itertools.product(starts, trainers):
                began = time.perf_counter()
                value, evaluations = jax.block_until_ready(train(params, target))
                cost = int(evaluations), time.perf_counter() - began
                runs.append(cost if value <= target else (np.inf, np.inf))
            counts, seconds = np.median(np.reshape(runs, (len(starts), 2, 2)), axis=0).T
            cells = [f"{n:.0f}" for n in counts] + [f"{1000 * t:.0f} ms" for t in seconds]
            row(model, target, *cells)


def trainer(task, name, batch=ROWS):
    """A function of a rate, a number of gradients and a seed, which gives the final loss."""

    @jax.jit
    def train(params, rate, steps, key):
        def schedule(count):
            return rate * (1 + jnp.cos(jnp.pi * count / steps)) / 2

        optimizer = optax.with_extra_args_support(OPTIMIZERS[name](schedule))

        def step(k, carry):
            params, state = carry
            rows = batches[k % GRADIENTS]
            grad = jax.grad(task.loss)(params, rows)
            updates, state = optimizer.update(grad, state, params, value_fn=task.loss, rows=rows)
            return optax.apply_updates(params, updates), state

        batches = jax.random.randint(key, (GRADIENTS, batch), 0, len(task.y))
        return task.loss(jax.lax.fori_loop(0, steps, step, (params, optimizer.init(params)))[0])

    start = task.start()

    @functools.cache
    def run(rate, gradients, seed):
        # A pair costs one more gradient, so qnjax gets fewer steps.
        steps = gradients * PAIR_EVERY // (PAIR_EVERY + 1) if name == "qnjax" else gradients
        loss = float(train(start, rate, steps, jax.random.key(seed)))
        return loss if np.isfinite(loss) else np.inf

    return run


def median(run, rate, gradients=GRADIENTS):
    return float(np.median([run(rate, gradients, seed) for seed in OTHER_SEEDS]))


def best_rate(run):
    """Walks along `RATES` from 0.03 until both neighbours are worse."""
    here = RATES.index(0.03)
    while True:
        near = range(max(here - 1, 0), min(here + 2, len(RATES)))
        best = min(near, key=lambda k: run(RATES[k], GRADIENTS, TUNING_SEED))
        if best == here:
            return RATES[here]
        here = best


def table(title, columns, rows):
    """Ratios by task, and their geometric means."""
    print(f"\n{title}")
    header("Task", *columns)
    means = np.exp(np.mean(np.log(list(rows.values())), axis=0))
    for name, ratios in {**rows, "Geometric mean": means}.items():
        row(name, *(f"{ratio:.2f}" if ratio < 10 else f"{ratio:.0f}" for ratio in ratios))


def sweep():
    long, short, robust = {}, {}, {}
    for title, task in tasks().items():
        runs = {name: trainer(task, name) for name in OPTIMIZERS}
        rates = {name: best_rate(run) for name, run in runs.items()}
        losses = np.array([median(runs[name], rate) for name, rate in rates.items()])
        solved = float(qnjax.lbfgs(task.loss, task.start(), maxiter=2000).fun)
        least = float(f"{min(solved, *losses) * (1 - 1e-3):.5g}")
        early = np.array([median(run, rates[name], FEWER) for name, run in runs.items()])
        others = [DEFAULT_RATE, 3 * DEFAULT_RATE, 3 * rates["qnjax"]]
        others = [median(runs["qnjax"], rate) for rate in others]
        others += [median(runs["adam"], rate) for rate in (0.03, 3 * rates["adam"])]
        long[title], short[title], robust[title] = (
            (np.array(each) - least) / (losses[1] - least) for each in (losses, early, others)
        )
        print(f"{title}: least {least}, Adam {losses[1]:.5g}, rates {rates}", flush=True)
    print(f"\nLoss above the least, over Adam's after {GRADIENTS} gradients.")
    table(f"After {GRADIENTS} gradients:", OPTIMIZERS, long)
    table(f"After {FEWER} gradients:", OPTIMIZERS, short)
    columns = "Default", "3 × default", "3 × best", "Adam, 0.03", "Adam, 3 × best"
    table("At other rates:", columns, robust)


def seconds(runs, gradients):
    """The least time that each (run, rate) takes. They take turns, so that all meet one load."""

    def once(run, rate):
        began = time.perf_counter()
        run.__wrapped__(rate, gradients, TUNING_SEED)
        return time.perf_counter() - began

    return np.min([[once(*each) for each in runs] for _ in range(4)], axis=0)


def against_time():
    header("Task", "Adam's time", "Time, qnjax", "Muon", "Loss in Adam's time, qnjax", "Muon")
    for title, task in tasks().items():
        least, rates = TUNED[title]
        runs = [(trainer(task, name), rate) for name, rate in rates.items()]
        times = seconds(runs, GRADIENTS)
        allowed = (GRADIENTS * times[0] / times).round().astype(int).tolist()
        excess = np.array([median(*run, n) for run, n in zip(runs, allowed, strict=True)]) - least
        ratios = [*times[1:] / times[0], *excess[1:] / excess[0]]
        row(title, f"{1000 * times[0]:.0f} ms", *(f"{ratio:.2f}" for ratio in ratios))


def step_cost():
    header("Network", "Parameters", "Adam's step", "qnjax, over Adam's")
    for sizes, gradients in [((64, 300, 300, 10), 210), ((64, 1000, 1000, 10), 42)]:
        task = Task(PIXELS, DIGITS, sizes, CLASSES, jax.nn.relu)
        runs = [(trainer(task, name, 128), 0.001) for name in ("adam", "qnjax")]
        adam, ours = seconds(runs, gradients) / [
            gradients,
            gradients * PAIR_EVERY // (PAIR_EVERY + 1),
        ]
        size = optax.tree.size(task.start())
        row(sizes, size, f"{1000 * adam:.1f} ms", f"{ours / adam:.2f}")


if __name__ == "__main__":
    parts = {"full": full, "sweep": sweep, "time": against_time, "step": step_cost}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=parts)
    parts[parser.parse_args().part]()
