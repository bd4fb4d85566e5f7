"""The optax transformations, with the real libraries."""

import chex
import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import START, rosenbrock

import qnjax

both = pytest.mark.parametrize("make", [qnjax.optax.lbfgs, qnjax.optax.bfgs])
X = np.random.default_rng(0).normal(size=(64, 3)).astype("float32")
WEIGHTS = np.array([1, -2, 0.5], "float32")
Y = X @ WEIGHTS + 3


def train(optimizer, loss, params, steps, stored=True, **extra):
    """The loop of optax's manual. `scan` holds the state to the structure that `init` gave it."""

    def step(carry, _):
        params, state = carry
        if stored:
            value, grad = optax.value_and_grad_from_state(loss)(params, state=state, **extra)
        else:
            value, grad = jax.value_and_grad(loss)(params, **extra)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=loss, **extra
        )
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, optimizer.init(params)), length=steps)[0]


@both
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_loop_of_optax_converges_and_stays(make, dtype):
    x, state = train(make(), rosenbrock, jnp.asarray(START, dtype), 200)
    assert_allclose(x, 1, atol=1e-4)
    assert optax.tree.get(state, "count") == 200
    assert_allclose(optax.tree.get(state, "value"), rosenbrock(x), atol=1e-9)


@pytest.mark.parametrize("name", ["lbfgs", "bfgs"])
def test_the_steps_are_those_of_the_solver(name):
    x, _ = train(getattr(qnjax.optax, name)(), rosenbrock, jnp.asarray(START), 10)
    assert_allclose(x, getattr(qnjax, name)(rosenbrock, START, maxiter=10).x, rtol=1e-7)


@pytest.mark.parametrize("member", [{}, {"phi": lambda step: 0.2}, {"self_scaling": True}])
def test_the_broyden_class_takes_the_steps_of_the_solver(member):
    x, _ = train(qnjax.optax.broyden(**member), rosenbrock, jnp.asarray(START), 10)
    solved = qnjax.broyden(rosenbrock, START, maxiter=10, line_search=qnjax.Zoom(), **member)
    assert_allclose(x, solved.x, rtol=1e-7)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_self_scaled_broyden_converges_and_stays(dtype):
    optimizer = qnjax.optax.broyden(self_scaling=True)
    assert_allclose(train(optimizer, rosenbrock, jnp.asarray(START, dtype), 300)[0], 1, atol=1e-4)
    with pytest.raises(ValueError, match="leave `phi` out"):
        qnjax.optax.broyden(phi=0.3, self_scaling=True)


def test_unscaled_it_is_optaxs_transformation():
    results = [
        train(
            optax.chain(library.scale_by_lbfgs(3, False), optax.scale(-0.1)),
            lambda x: jnp.sum(jnp.cosh(np.arange(1, 5) * x)),
            jnp.full(4, 0.3),
            8,
            False,
        )[0]
        for library in (optax, qnjax.optax)
    ]
    assert_allclose(*results, rtol=1e-9)


@pytest.mark.parametrize(
    "search",
    [qnjax.Backtracking(), optax.scale_by_zoom_linesearch(20, initial_guess_strategy="one")],
)
def test_other_searches_and_extra_arguments(search):
    optimizer = qnjax.optax.lbfgs(linesearch=search)
    x, _ = train(optimizer, lambda x, shift: rosenbrock(x - shift), jnp.zeros(2), 90, shift=2.0)
    assert_allclose(x, 3, atol=1e-6)


def test_in_masks_and_schedules():
    newton = optax.chain(qnjax.optax.scale_by_bfgs(), optax.scale_by_schedule(lambda k: -0.5))
    rest = optax.masked(optax.chain(qnjax.optax.scale_by_lbfgs(), optax.scale(-0.5)), True)
    optimizer = optax.multi_transform({0: newton, 1: rest}, {"a": 0, "b": 1})
    start = {"a": jnp.ones(2), "b": jnp.ones(3)}
    p, _ = train(
        optimizer, lambda p: jnp.sum((p["a"] - 2) ** 2) + p["b"] @ p["b"], start, 40, False
    )
    chex.assert_trees_all_close(p, {"a": jnp.full(2, 2.0), "b": jnp.zeros(3)}, atol=1e-6)


@both
@pytest.mark.parametrize("stored", [True, False])
@pytest.mark.parametrize(("dtype", "wide"), [("bfloat16", "float32"), ("float32", "float64")])
def test_a_loss_wider_than_the_parameters(make, stored, dtype, wide):
    def loss(w):
        return jnp.mean((X @ w.astype(wide) + 3 - Y) ** 2)

    w, _ = train(make(value_dtype=wide if stored else None), loss, jnp.zeros(3, dtype), 30, stored)
    assert w.dtype == dtype
    assert_allclose(w.astype(float), WEIGHTS, atol=0.02)


@pytest.mark.parametrize("make", [qnjax.optax.lbfgs, qnjax.optax.bfgs, qnjax.optax.minibatch_lbfgs])
def test_a_nan_batch_does_no_harm_and_a_step_compiles_once(make):
    optimizer, w = make(), jnp.zeros(3, "float32")
    chex.clear_trace_counter()

    def loss(w, y):
        return jnp.mean((X @ w + 3 - y) ** 2)

    @jax.jit
    @chex.assert_max_traces(n=1)
    def step(w, state, y):
        value, grad = jax.value_and_grad(loss)(w, y)
        updates, state = optimizer.update(
            grad, state, w, value=value, grad=grad, value_fn=loss, y=y
        )
        return optax.apply_updates(w, updates), state

    state = optimizer.init(w)
    for k in range(300):
        before, bad = w, k in (0, 2, 21)
        w, state = step(w, state, Y * np.nan if bad else Y)
        if bad:
            assert_array_equal(w, before)
    assert_allclose(w, WEIGHTS, atol=1e-3)


def test_minibatches_find_a_badly_scaled_regression():
    rng = np.random.default_rng(1)
    scales, truth = np.geomspace(0.1, 10, 6), rng.normal(size=6)
    A = rng.normal(size=(600, 32, 6)) * scales
    b = A @ truth + 0.01 * rng.normal(size=(600, 32))
    optimizer = qnjax.optax.minibatch_lbfgs(
        optax.cosine_decay_schedule(0.2, 600), damping=1e-4, pair_every=5
    )

    def loss(w, A, b):
        return jnp.mean((A @ w - b) ** 2)

    def step(carry, batch):
        w, state = carry
        grad = jax.grad(loss)(w, *batch)
        updates, state = optimizer.update(grad, state, w, value_fn=loss, A=batch[0], b=batch[1])
        return (w + updates, state), None

    (w, _), _ = jax.lax.scan(step, (jnp.zeros(6), optimizer.init(jnp.zeros(6))), (A, b))
    assert_allclose(w, truth, atol=0.01)


def test_an_unfiltered_equinox_model():
    model, optimizer = (
        eqx.nn.MLP(3, "scalar", 4, 1, jnp.tanh, key=jax.random.key(0)),
        qnjax.optax.lbfgs(),
    )

    def loss(model):
        return jnp.mean((jax.vmap(model)(X) - Y) ** 2)

    @eqx.filter_jit
    def step(model, state):
        value, grad = eqx.filter_value_and_grad(loss)(model)
        updates, state = optimizer.update(grad, state, model, value=value, grad=grad, value_fn=loss)
        return eqx.apply_updates(model, updates), state

    state = optimizer.init(model)
    for _ in range(100):
        model, state = step(model, state)
    assert loss(model) < 1e-2


def test_flax_linen():
    model = nn.Dense(1)
    params = model.init(jax.random.key(0), X)
    params, _ = train(
        qnjax.optax.lbfgs(), lambda p: jnp.mean((model.apply(p, X)[:, 0] - Y) ** 2), params, 20
    )
    assert_allclose(params["params"]["kernel"][:, 0], WEIGHTS, atol=1e-4)


def test_flax_nnx():
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)  # It lags behind a new jax.
    model = nnx.Linear(3, 1, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, qnjax.optax.lbfgs(), wrt=nnx.Param)

    def loss(model):
        return jnp.mean((model(X)[:, 0] - Y) ** 2)

    @nnx.jit
    def step(model, optimizer):
        value, grad = nnx.value_and_grad(loss)(model)
        graph = nnx.graphdef(model)
        optimizer.update(
            model, grad, value=value, grad=grad, value_fn=lambda p: loss(nnx.merge(graph, p))
        )

    for _ in range(20):
        step(model, optimizer)
    assert_allclose(model.kernel[:, 0], WEIGHTS, atol=1e-4)


def test_mistakes_are_named():
    optimizer, x = qnjax.optax.lbfgs(), jnp.ones(2)
    with pytest.raises(TypeError, match="value_fn"):
        optimizer.update(x, optimizer.init(x), x)
    with pytest.raises(ValueError, match="other parameters"):
        optimizer.update(x, optimizer.init(jnp.ones(3)), x, value=x @ x, grad=x, value_fn=jnp.sum)
    with pytest.raises(ValueError, match="memory_size"):
        qnjax.optax.lbfgs(memory_size=0)
