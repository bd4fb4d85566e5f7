"""optax's wrappers, tree utilities and conventions, with `optax.lbfgs` as the reference."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import qnjax

START = {"a": jnp.zeros(2), "b": jnp.zeros((1, 3))}
OURS = {
    "search": qnjax.optax.lbfgs,
    "optax search": lambda: qnjax.optax.lbfgs(linesearch=optax.scale_by_zoom_linesearch(9)),
    "no search": lambda: qnjax.optax.lbfgs(0.5, linesearch=None),
    "dense": qnjax.optax.bfgs,
    "scaling": qnjax.optax.scale_by_lbfgs,
    "minibatch": qnjax.optax.minibatch_lbfgs,
}


def bowl(params):
    return sum(jnp.sum(np.arange(1, a.size + 1) * (a.ravel() - 1) ** 2) for a in leaves(params))


def leaves(tree):
    return jax.tree.leaves(tree)


def advance(optimizer, params, state, loss=bowl, convert=lambda grad: (grad, grad)):
    value, grad = jax.value_and_grad(loss)(params)
    updates, grad = convert(grad)
    updates, state = optax.with_extra_args_support(optimizer).update(
        updates, state, params, value=value, grad=grad, value_fn=loss
    )
    return optax.apply_updates(params, updates), state


def train(optimizer, steps, params=START, **how):
    carry = params, optimizer.init(params)
    return jax.lax.scan(lambda c, _: (advance(optimizer, *c, **how), None), carry, length=steps)[0]


WRAPPERS = {
    "partition": lambda o: optax.partition({0: o, 1: optax.sgd(0.1)}, {"a": 0, "b": 1}),
    "empty partition": lambda o: optax.partition({0: o, 1: optax.sgd(0.1)}, {"a": 1, "b": 1}),
    "masked arguments": lambda o: optax.masked(
        o, {"a": True, "b": False}, mask_compatible_extra_args=True
    ),
    "selective": lambda o: optax.selective_transform(o, freeze_mask={"a": False, "b": True}),
    "named chain": lambda o: optax.named_chain(("clip", optax.clip(9.0)), ("newton", o)),
    "if finite": lambda o: optax.apply_if_finite(o, 3),
    "multi steps": lambda o: optax.MultiSteps(o, 2).gradient_transformation(),
    "conditionally mask": lambda o: optax.conditionally_mask(o, lambda k: k % 2 == 0),
    "conditionally transform": lambda o: optax.conditionally_transform(o, lambda k: k % 2 == 0),
    "flatten": optax.flatten,
    "split complex": optax.contrib.split_real_and_imaginary,
}


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_under_a_wrapper_the_steps_are_optaxs(wrapper):
    theirs, ours = (
        train(WRAPPERS[wrapper](library.lbfgs(0.1, 3, False, None)), 6)[0]
        for library in (optax, qnjax.optax)
    )
    chex.assert_trees_all_close(ours, theirs, rtol=1e-8)


@pytest.mark.parametrize("kind", OURS)
@pytest.mark.parametrize("wrapper", ["partition", "empty partition"])
def test_every_transformation_keeps_its_structure_under_a_wrapper(wrapper, kind):
    optimizer = WRAPPERS[wrapper](OURS[kind]())
    jax.eval_shape(lambda: train(optimizer, 2))  # `scan` checks the state.


def test_a_search_in_a_partition():
    params, _ = train(WRAPPERS["partition"](qnjax.optax.lbfgs()), 8)
    assert_allclose(params["a"], 1, atol=1e-6)


@pytest.mark.parametrize("name", ["lbfgs", "minibatch_lbfgs"])
def test_injected_hyperparameters(name):
    make, rate = getattr(qnjax.optax, name), optax.linear_schedule(0.5, 0.1, 9)
    plain, injected = (train(m(rate, 3), 9)[0] for m in (make, optax.inject_hyperparams(make)))
    chex.assert_trees_all_close(injected, plain, rtol=1e-6)
    with pytest.raises(TypeError, match="static_args"):
        jax.jit(lambda size: make(memory_size=size).init(START))(3)


@pytest.mark.parametrize("kind", OURS)
def test_map_params_reaches_what_follows_the_parameters(kind):
    optimizer = OURS[kind]()
    state = optimizer.init({"w": jnp.zeros(7), "b": jnp.zeros(7)})
    marks = optax.tree.map_params(
        optimizer, lambda _: True, state, transform_non_params=lambda _: False
    )
    assert leaves(marks) == [leaf.shape[-1:] == (7,) for leaf in leaves(state)]


@pytest.mark.parametrize("kind", ["search", "optax search"])
def test_a_state_can_be_edited_with_python_numbers(kind):
    optimizer, start = OURS[kind](), optax.tree.cast(START, "float32")
    state = optax.tree.set(optimizer.init(start), count=4, value=np.inf, learning_rate=1.0)
    params, later = jax.jit(advance, static_argnums=0)(optimizer, start, state)
    assert optax.tree.get(later, "count") == 5 and bowl(params) < bowl(start)
    assert (
        optax.tree.get(later, "value").dtype == optax.tree.get(optimizer.init(start), "value").dtype
    )


def conjugate(tree):
    return jax.tree.map(jnp.conj, tree)


@pytest.mark.parametrize("kind", ["search", "optax search", "minibatch"])
def test_complex_gradients_in_each_convention(kind):
    start, target = {"z": jnp.zeros(2, complex), "r": jnp.zeros(())}, np.array([0.5 + 2j, -1j])

    def loss(p):
        return jnp.sum(np.array([1, 9]) * jnp.abs(p["z"] - target) ** 2) + (p["r"] - 1) ** 2

    @jax.jit
    def solve(first, second):
        def convert(grad):
            return tuple(optax.tree.where(flag, conjugate(grad), grad) for flag in (first, second))

        return train(OURS[kind](), 300, start, loss=loss, convert=convert)[0]["z"]

    assert_allclose(solve(True, False), target, atol=1e-3)
    assert_allclose(solve(True, True), solve(True, False), atol=1e-12)
    if kind != "minibatch":  # It has no gradient of its own at the parameters to compare with.
        assert_allclose(solve(False, False), solve(True, False), atol=1e-12)


def test_the_rate_can_be_differentiated():
    def final(rate):
        return bowl(train(qnjax.optax.lbfgs(rate, linesearch=None), 3)[0])

    both = jax.jit(jax.value_and_grad(final))
    assert_allclose(both(0.3)[1], (both(0.3 + 1e-6)[0] - both(0.3 - 1e-6)[0]) / 2e-6, rtol=1e-5)
