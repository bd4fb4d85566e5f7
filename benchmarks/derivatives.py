"""The cost of a gradient through a solve, beside that of the solve, for qnjax and optimistix.

python benchmarks/derivatives.py
"""

import functools

import jax
import jax.numpy as jnp
import lineax
import optimistix
from scaling import seconds

import qnjax


def objective(x, target):
    weights = jnp.linspace(1, 30, x.size)
    return jnp.sum(weights * (x - target) ** 2 / 2 + x**4 / 4) + jnp.sum(jnp.diff(x) ** 2)


def ours(target):
    method = qnjax.bfgs if target.size < 100 else qnjax.lbfgs
    return method(objective, jnp.zeros_like(target), (target,), gtol=1e-7).x


def theirs(target):
    """Its default linear solver would form the Hessian, so a large problem is given CG."""
    small = target.size < 100
    solver = (optimistix.BFGS if small else optimistix.LBFGS)(rtol=1e-8, atol=1e-8)
    linear = lineax.Cholesky() if small else lineax.CG(rtol=1e-12, atol=1e-12)
    return optimistix.minimise(
        objective,
        solver,
        jnp.zeros_like(target),
        target,
        max_steps=5000,
        adjoint=optimistix.ImplicitAdjoint(linear),
        tags=frozenset({lineax.positive_semidefinite_tag}),
    ).value


if __name__ == "__main__":
    print("| n | Library | Solve | Solve and gradient | Ratio |\n|" + " --- |" * 5)
    for n in (10, 10**5):
        target, gradients = jnp.sin(jnp.arange(n) + 1.0), []
        for name, solve in {"qnjax": ours, "optimistix": theirs}.items():
            gradient = jax.jit(jax.grad(lambda t, solve=solve: jnp.sum(solve(t) ** 2)))
            runs = (functools.partial(f, target) for f in (jax.jit(solve), gradient))
            alone, both = (seconds(run, 500 if n < 100 else 5) for run in runs)
            times = f"{alone * 1e3:.3g} ms | {both * 1e3:.3g} ms"
            gradients.append(gradient(target))
            print(f"| {n:,} | {name} | {times} | {both / alone:.2f} |")
        assert jnp.allclose(*gradients, atol=1e-5), "The two libraries disagree."
