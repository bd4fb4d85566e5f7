"""A user's own update and search, against the built-in ones that they restate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import START, rosenbrock

import qnjax


class Bfgs(qnjax.Update):
    def start(self, diagonal):
        return jnp.diag(diagonal)

    def update(self, H, s, y):
        return qnjax.updates.bfgs_inverse(H, s, y)

    def apply(self, H, v):
        return H @ v


class Shrinking(qnjax.LineSearch):
    factor: float

    def propose(self, state, trial, slope0, count):
        accept = trial.change <= 1e-4 * trial.linear
        return state, qnjax.Proposal(accept, self.factor * trial.alpha)


def test_they_take_the_steps_of_the_built_in_ones():
    shared = {"hess_inv0": 0.01, "maxiter": 12, "upper": 0.9}
    own = qnjax.quasi_newton(rosenbrock, START, update=Bfgs(), line_search=Shrinking(0.3), **shared)
    search = qnjax.Backtracking(shrink=0.3)
    built_in = qnjax.bfgs(rosenbrock, START, secant="standard", line_search=search, **shared)
    assert own.nfev == built_in.nfev
    assert_allclose(own.x, built_in.x, rtol=1e-9)
    assert_allclose(own.hess_inv, built_in.hess_inv, rtol=1e-7)


def test_an_update_is_batched_and_differentiated():
    def solution(shift):
        return qnjax.quasi_newton(lambda x: rosenbrock(x - shift**2), START, update=Bfgs()).x[0]

    shifts = np.array([0.5, 1.0])
    assert_allclose(jax.jit(jax.vmap(jax.grad(solution)))(shifts), 2 * shifts, rtol=1e-8)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"update": Bfgs}, "instance"),
        ({"update": Bfgs(), "trust_region": qnjax.Dogleg()}, "trust_region"),
        ({"update": Bfgs(), "hess_inv0": np.eye(2)}, "diagonal"),
    ],
)
def test_mistakes_are_named(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        qnjax.quasi_newton(rosenbrock, START, **options)
