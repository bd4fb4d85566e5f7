"""The CPU's layouts of the loop, against the plain one that accelerators run."""

import re
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend import core
from jax.scipy import special
from numpy.testing import assert_allclose, assert_array_equal
from platforms import as_on_an_accelerator
from problems import rosenbrock

import qnjax
from qnjax._drivers import kernel, reductions, schedule

A = np.random.default_rng(0).normal(size=(kernel.LARGEST // 5, 5))
KERNELS = jax.__version_info__ < kernel.UNTESTED


def elementary(x):
    u = jnp.tanh(x) / 2
    functions = [jnp.arccos, jnp.arcsin, jnp.arcsinh, jnp.arctan, jnp.arctanh, jnp.cos, jnp.cosh]
    functions += [jnp.exp2, jnp.expm1, jnp.log1p, jnp.sin, jnp.sinh, jnp.tan, jax.nn.sigmoid]
    functions += [special.erf, special.erfc, special.erfinv, jnp.square, jax.nn.softplus]
    positive = [jnp.arccosh, jnp.cbrt, jnp.log, lax.rsqrt, jnp.sqrt, special.gammaln]
    flat = jnp.floor(u + 0.5) + jnp.ceil(u - 0.5) + jnp.round(u) + jnp.argmax(u) * 0.0
    terms = sum(f(u) for f in functions) + sum(f(2 + u) for f in positive) + flat
    return jnp.sum(terms + jnp.arctan2(u, 2.0) + (2 + u) ** u + jnp.abs(u + 1) + 9 * x**2)


def rearranged(x):
    first, *_ = x
    v = jnp.concatenate([jnp.pad(x[::-1], 1), jnp.tile(x, 2), jnp.stack([x, -x]).T.ravel()])
    total = lax.scan(lambda c, a: (c / 2 + a, None), first, x)[0]
    return (
        special.logsumexp(v) + (total - 1) ** 2 + x @ x + lax.cond(first > 9, jnp.sum, jnp.mean, x)
    )


# Each objective, and whether it fits in one kernel.
OBJECTIVES = {
    "elementary": (elementary, True),
    "rearranged": (rearranged, True),
    "largest constant": (lambda x: jnp.mean(jax.nn.softplus(-A @ x)), True),
    "largest reduction": (lambda x: jnp.sum(jnp.cosh(A * x - 0.1)), True),
    "unused data": (
        lambda x: (A @ x, rosenbrock(x))[1],
        True,
    ),
    "too large": (lambda x: jnp.sum(jnp.cosh(np.tile(A, (2, 1)) * x - 0.1)), False),
    "two matrices": (lambda x: jnp.sum((A[:40] @ jnp.diag(x) - 1) ** 2), False),
    "sort": (lambda x: jnp.sum((jnp.sort(x) - np.arange(5)) ** 2), False),
    "scatter": (lambda x: jnp.sum((x[np.array([0, 1, 1, 2, 3, 4])] - np.arange(6)) ** 2), False),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OBJECTIVES)
def test_one_kernel_only_where_it_can_be_compiled(name):
    (fun, fits), start = OBJECTIVES[name], np.linspace(0.1, 0.9, 5)
    lowered = jax.jit(lambda x: qnjax.bfgs(fun, x)).lower(start)
    assert ("xla_cpu_small_call" in lowered.as_text()) == (fits and KERNELS)
    result = lowered.compile({"xla_backend_optimization_level": 2})(start)
    assert result.success and np.abs(jax.jit(jax.grad(fun))(result.x)).max() < 1e-8


@pytest.mark.slow
def test_the_check_of_many_variables_fits_in_the_kernel():
    lowered = jax.jit(lambda x: qnjax.lbfgs(rosenbrock, x)).lower(np.full(100, 0.5))
    assert ("xla_cpu_small_call" in lowered.as_text()) == KERNELS
    result = lowered.compile({"xla_backend_optimization_level": 2})(np.full(100, 0.5))
    assert result.success and np.abs(result.x - 1).max() < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bfgs", "lbfgs"])
@pytest.mark.parametrize("name", ["largest constant", "sort"])
def test_nested_vmap_takes_the_steps_of_the_plain_loop(method, name):
    def solve(x, shift):
        return getattr(qnjax, method)(lambda x: OBJECTIVES[name][0](x - shift), x, gtol=1e-6)

    # Two layouts may round differently, and in a rare lane BFGS magnifies an ulp up to gtol.
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(2, 67, 5)), rng.normal(size=(67, 1))
    ours = jax.vmap(jax.vmap(solve), (0, None))(*inputs)
    with as_on_an_accelerator():
        plain = jax.vmap(jax.vmap(solve), (0, None))(*inputs)
    assert_array_equal(ours.nfev, plain.nfev)
    assert_allclose(ours.x, plain.x, atol=1e-9)


@pytest.mark.slow
def test_a_long_batch_takes_the_steps_of_short_ones():
    def solve(x):
        return qnjax.bfgs(OBJECTIVES["largest constant"][0], x, gtol=1e-6)

    starts = np.random.default_rng(0).normal(size=(2, schedule.LONG_BATCH // 2, 5))
    long, short = jax.vmap(solve)(starts.reshape(-1, 5)), jax.vmap(solve)(starts[0])
    assert long.success.all() and np.mean(long.nfev[: len(starts[0])] == short.nfev) > 0.99
    assert_allclose(long.x[: len(starts[0])], short.x, atol=1e-4)


@pytest.mark.parametrize("shape", [(32,), (33,), (64,), (3, 100), (2, 7, 9), (4095,), (0, 40)])
def test_sums_by_rows_are_numpys(shape):
    def reduced(a, xp):
        return [xp.sum(a, axis=k) for k in (None, 0, -1, tuple(range(1, a.ndim)))]

    a = np.random.default_rng(0).integers(-99, 100, shape).astype(float)  # Their sums are exact.
    jaxpr = jax.make_jaxpr(lambda a: lax.cond(True, *[lambda: reduced(a, jnp)] * 2))(a)
    rearranged = reductions.by_rows(jaxpr)
    assert (rearranged is jaxpr) == (a.size <= reductions.SHORT)
    for ours, numpys in zip(core.jaxpr_as_fun(rearranged)(a), reduced(a, np), strict=True):
        assert_array_equal(ours, numpys, strict=True)


@pytest.mark.parametrize("shapes", [((33,), (33,)), ((5, 64), (64,)), ((100,), (2, 3, 100))])
def test_products_by_rows_are_numpys(shapes):
    rng = np.random.default_rng(0)
    a, b = (rng.integers(-99, 100, shape).astype(float) for shape in shapes)
    jaxpr = reductions.by_rows(jax.make_jaxpr(lambda a, b: jnp.tensordot(a, b, (-1, -1)))(a, b))
    assert "dot_general" not in str(jaxpr)
    assert_array_equal(core.jaxpr_as_fun(jaxpr)(a, b)[0], np.tensordot(a, b, (-1, -1)), strict=True)


@pytest.mark.parametrize(("count", "width"), [(0, 64), (128, 64), (1001, 64), (3, 10_000)])
def test_blocks_cover_every_row_and_are_small(count, width):
    def function(arrays):
        assert len(arrays[0]) == 1 or arrays[0].nbytes <= kernel.BLOCK_BYTES
        return {"sum": arrays[0].sum(axis=1) + arrays[1]}

    a, b = np.arange(count * width, dtype=float).reshape(count, width), np.arange(count)
    row = {"sum": jax.ShapeDtypeStruct((), float)}
    assert_array_equal(kernel.in_blocks(function, count, [a, b], row)["sum"], a.sum(axis=1) + b)


@pytest.mark.parametrize("solver", ["bfgs", "lbfgs", "least_squares", "sqp"])
def test_what_is_lowered_here_for_an_accelerator_is_what_one_would_run(solver):
    def operations():
        solve = jax.jit(lambda x: getattr(qnjax, solver)(rosenbrock, x).x)
        text = solve.trace(jnp.zeros(3, "float32")).lower(lowering_platforms=("cuda",)).as_text()
        # Choosing a platform leaves a switch with one branch, and some constants.
        return Counter(re.findall(r"stablehlo\.(?!case|constant|return)\w+", text))

    here = operations()
    with as_on_an_accelerator():
        there = operations()
    # The newest jax also leaves one matrix of zeros that nothing uses.
    assert here in (there, there + Counter(["stablehlo.broadcast_in_dim"]))


def test_a_slow_problem_holds_up_no_other_lane():
    """One problem in 16 is slow. In step, each group of lanes would wait for those."""
    calls = []

    def counter(x):  # One call for each iteration, whatever the number of lanes.
        return jax.pure_callback(lambda x: calls.append(1) or x, x, x, vmap_method="broadcast_all")

    def solve(steps):
        both = lambda x: jax.value_and_grad(rosenbrock)(counter(x))  # noqa: E731
        return qnjax.bfgs(both, np.tile([-1.2, 1.0], 3), jac=True, maxiter=steps)

    count = 16 * schedule.CPU_LANES
    budgets = np.where(np.arange(count) % 16 == 0, 40, 2)
    result = jax.block_until_ready(jax.vmap(solve)(budgets))
    assert_array_equal(result.nit, budgets)
    assert_array_equal(result.x[16:], result.x[:-16])
    assert len(calls) < 16 * result.nfev.max() / 3
