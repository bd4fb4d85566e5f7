"""The eager and the compiled driver take the same steps, and a saved state goes on."""

import functools
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qnjax

SAVED = Path(__file__).parents[1] / "saved"


def cubic(x):
    return x**3 + x + jnp.roll(x, 1) / 2 - jnp.arange(2.0, 2 + len(x))


KINDS = {
    "one unknown": functools.partial(qnjax.root, cubic, np.full(1, 5.0)),
    "root": functools.partial(qnjax.root, cubic, np.full(3, 5.0), method="broyden"),
    "anderson": functools.partial(qnjax.root, cubic, np.full(3, 1.5), method="anderson"),
    "large_squares": functools.partial(
        qnjax.least_squares, cubic, np.full(3, 5.0), jacobian="sparse"
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_both_drivers_take_the_same_steps(kind):
    solve, seen = functools.partial(KINDS[kind], maxiter=5, history="full"), []
    eager, compiled = solve(callback=lambda now: seen.append(now.x)), jax.jit(solve)()
    assert eager.nit == compiled.nit == 5 and eager.nfev == compiled.nfev
    assert_allclose(eager.history.x, compiled.history.x, rtol=1e-9)
    assert_allclose(seen, compiled.history.x[1:], rtol=1e-9)


@pytest.mark.parametrize("kind", ["root", "large_squares"])
def test_a_saved_state_opens_and_goes_on(kind):
    like = KINDS[kind](maxiter=0).state
    names = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(like)]
    assert names == (SAVED / f"{kind}.names").read_text().split()
    old = eqx.tree_deserialise_leaves(SAVED / f"{kind}.eqx", like)
    assert_allclose(2 * old.fun, np.sum(cubic(np.ravel(old.x)) ** 2))
    rest, warm = KINDS[kind](state=old), KINDS[kind](warm_start=old)
    assert rest.success and warm.success and rest.state.nit == 3 + rest.nit
    assert_allclose([cubic(rest.x), cubic(warm.x)], 0, atol=1e-12)
