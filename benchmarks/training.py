"""Trains a softmax regression and a small MLP on scikit-learn's digits, in float32.

python benchmarks/training.py full       # qnjax.optax.lbfgs against optax.lbfgs
python benchmarks/training.py minibatch  # qnjax.optax.minibatch_lbfgs against Adam
"""

import argparse
import itertools
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

import qnjax

MODELS = {"regression": (64, 10), "MLP": (64, 32, 10)}
PENALTY = 1e-4
TARGETS = {"regression": (0.1, 0.088, 0.0874), "MLP": (0.1, 0.03, 0.025)}
SEEDS = range(5)
MOST_STEPS = 2000

BATCH, GRADIENTS, PAIR_EVERY = 128, 1500, 20
# Half a decade apart, and placed so that the best rate of each lies inside its grid.
RATES = {"Adam": np.logspace(-3, 0, 7), "qnjax": np.logspace(-2, 1, 7)}
SCHEDULES = {"constant": 1.0, "cosine": 0.0}  # The last rate over the first.

_digits = load_digits()
DATA = jnp.asarray(_digits.data / 16, "float32"), jnp.asarray(_digits.target, "int32")


def initial(sizes, seed):
    rng = np.random.default_rng(seed)
    return [
        (jnp.asarray(rng.normal(0, m**-0.5, (m, n)), "float32"), jnp.zeros(n, "float32"))
        for m, n in itertools.pairwise(sizes)
    ]


def loss(params, batch=DATA):
    h, labels = batch
    for w, b in params[:-1]:
        h = jnp.tanh(h @ w + b)
    w, b = params[-1]
    fit = optax.softmax_cross_entropy_with_integer_labels(h @ w + b, labels).mean()
    return fit + PENALTY / 2 * sum(jnp.sum(w**2) for w, _ in params)


def full_batch_trainer(optimizer):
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
    print("| Model | Loss | Evaluations, optax | qnjax | Time, optax | qnjax |")
    print("| --- | --- | --- | --- | --- | --- |")
    for model, sizes in MODELS.items():
        trainers = [full_batch_trainer(library.lbfgs()) for library in (optax, qnjax.optax)]
        starts = [initial(sizes, seed) for seed in SEEDS]
        for train in trainers:
            jax.block_until_ready(train(starts[0], 1.0))
        for target in TARGETS[model]:
            runs = []
            for params, train in itertools.product(starts, trainers):
                began = time.perf_counter()
                value, evaluations = jax.block_until_ready(train(params, target))
                cost = int(evaluations), time.perf_counter() - began
                runs.append(cost if value <= target else (np.inf, np.inf))
            counts, seconds = np.median(np.reshape(runs, (len(starts), 2, 2)), axis=0).T
            cells = [f"{n:.0f}" for n in counts] + [f"{1000 * t:.0f} ms" for t in seconds]
            print(f"| {model} | {target} | {' | '.join(cells)} |", flush=True)


def minibatch_trainer(name):
    """A function that spends `GRADIENTS` gradients, and returns the loss on all the data."""
    # A pair costs one more gradient, so qnjax gets fewer steps.
    steps = GRADIENTS if name == "Adam" else GRADIENTS * PAIR_EVERY // (PAIR_EVERY + 1)

    @jax.jit
    def train(params, rows, rate, last):
        def schedule(count):
            return rate * (last + (1 - last) * (1 + jnp.cos(jnp.pi * count / steps)) / 2)

        if name == "Adam":
            optimizer = optax.with_extra_args_support(optax.adam(schedule))
        else:
            optimizer = qnjax.optax.minibatch_lbfgs(schedule, pair_every=PAIR_EVERY)

        def step(carry, rows):
            params, state = carry
            batch = DATA[0][rows], DATA[1][rows]
            grad = jax.grad(loss)(params, batch)
            updates, state = optimizer.update(grad, state, params, value_fn=loss, batch=batch)
            return (optax.apply_updates(params, updates), state), None

        (params, _), _ = jax.lax.scan(step, (params, optimizer.init(params)), rows[:steps])
        return loss(params)

    return train


def batches(seed):
    """The rows of each batch, from one shuffle of the data after another."""
    rng, n = np.random.default_rng(seed), len(DATA[1])
    rows = np.concatenate([rng.permutation(n) for _ in range(GRADIENTS * BATCH // n + 1)])
    return rows[: GRADIENTS * BATCH].reshape(GRADIENTS, BATCH).astype("int32")


def minibatch():
    print(f"{GRADIENTS} gradients of {BATCH} rows. The rate is tuned on one seed; the loss is the")
    print(f"median and the range over {len(SEEDS)} others.\n")
    print("| Model | Schedule | Optimizer | Best rate | Training loss | Range | Time |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    for model, sizes in MODELS.items():
        trainers = {name: minibatch_trainer(name) for name in RATES}
        tuning, *runs = [(initial(sizes, s), batches(s)) for s in (len(SEEDS), *SEEDS)]
        for (schedule, last), (name, train) in itertools.product(
            SCHEDULES.items(), trainers.items()
        ):
            rate = RATES[name][np.nanargmin([train(*tuning, r, last) for r in RATES[name]])]
            began = time.perf_counter()
            losses = [float(train(*run, rate, last)) for run in runs]
            seconds = (time.perf_counter() - began) / len(runs)
            print(
                f"| {model} | {schedule} | {name} | {rate:.2g} | {np.median(losses):.5f} | "
                f"{min(losses):.5f} to {max(losses):.5f} | {1000 * seconds:.0f} ms |",
                flush=True,
            )


if __name__ == "__main__":
    parts = {"full": full, "minibatch": minibatch}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=parts)
    parts[parser.parse_args().part]()
