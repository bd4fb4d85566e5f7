"""What users of SciPy and pandas take for granted."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose
from problems import START, rosenbrock
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

import qnjax

BOX = [(-2.0, 0.1), (-2.0, 2.0)]


def test_ftol_alone_keeps_a_gradient_test():
    options = {"ftol": 1e-6, "maxiter": 99.5}
    assert qnjax.minimize(
        lambda x: jnp.sum(x**4), START, method="L-BFGS-B", options=options
    ).success


def test_a_result_reads_as_a_mapping():
    ours = qnjax.minimize(rosenbrock, START, bounds=BOX)
    theirs = scipy.optimize.minimize(rosenbrock, START, jac=jax.grad(rosenbrock), bounds=BOX)
    assert theirs.keys() <= ours.keys() and len(ours) == len(dict(ours)) == len(list(ours))
    assert {**ours}["x"] is ours.x and ours.get("nhev", 7) == 7 and "keys" not in ours
    assert np.array([ours, ours], dtype=object)[1] is ours


def test_hess_inv_does_what_scipys_does():
    H, v = qnjax.minimize(rosenbrock, START, bounds=BOX).hess_inv, np.array([1.0, -2.0])
    dense, columns = np.asarray(H.todense()), np.arange(6.0).reshape(2, 3)
    for found in (H(v), H * v, v @ H, H.T.dot(v), H.rmatvec(v), aslinearoperator(H) @ v):
        assert_allclose(found, dense @ v)
    assert_allclose(H.matmat(columns), dense @ columns)
    assert_allclose((2 * H - H @ H) @ v, (2 * dense - dense @ dense) @ v)
    assert H.sk.shape == H.yk.shape == (H.n_corrs, 2) and np.all(H.rho > 0)
    assert_allclose(
        H @ H.yk[-1], H.sk[-1], atol=1e-8 * np.abs(H.sk[-1]).max()
    )  # The secant equation.


@pytest.mark.parametrize("kind", [TimeoutError, KeyboardInterrupt])
def test_an_exception_in_a_callback_keeps_its_type(kind):
    with pytest.raises(kind):
        qnjax.minimize(rosenbrock, START, callback=raise_next(kind))
    assert qnjax.minimize(rosenbrock, START, callback=raise_next(None)).success


def raise_next(kind, pending=[]):  # noqa: B006
    pending[:] = [kind]

    def callback(x):
        if pending[0]:
            raise pending[0]

    return callback


LOCAL = {"method": qnjax.minimize, "bounds": BOX}


@pytest.mark.parametrize(
    "search",
    [
        lambda f: scipy.optimize.minimize(f, START, **LOCAL),
        lambda f: scipy.optimize.minimize(
            jax.value_and_grad(f), START, jac=True, tol=1e-9, **LOCAL
        ),
        lambda f: scipy.optimize.basinhopping(f, START, 2, minimizer_kwargs=dict(LOCAL), rng=0),
        lambda f: scipy.optimize.dual_annealing(f, BOX, (), 3, dict(LOCAL), rng=0),
        lambda f: scipy.optimize.shgo(f, BOX, minimizer_kwargs=dict(LOCAL)),
    ],
    ids=["minimize", "jac=True", "basinhopping", "dual_annealing", "shgo"],
)
def test_as_the_method_of_scipys_optimizers(search):
    result = search(rosenbrock)
    assert isinstance(result, scipy.optimize.OptimizeResult) and isinstance(result.x, np.ndarray)
    assert_allclose(result.x, [0.1, 0.01], atol=1e-7)


def test_a_solve_inside_scipys_objective_gives_our_result():
    def outer(a):
        assert isinstance(qnjax.minimize(rosenbrock, START, bounds=BOX), qnjax.Result)
        return a[0] ** 2

    scipy.optimize.minimize(outer, [0.0])


def test_every_form_of_constraint_gives_slsqps_answer():
    def fun(x, weight):  # Hock and Schittkowski's problem 71.
        return weight * x[0] * x[3] * x[:3].sum() + x[2]

    constraints = [
        NonlinearConstraint(lambda x: jnp.stack([x @ x, x[1]]), [40, -np.inf], [40, 4.5]),
        LinearConstraint(scipy.sparse.csr_array([[1.0, 1, 1, 1]]), 0, 100),
        {"type": "INEQ", "fun": lambda x, least: [jnp.prod(x) - least], "args": (25,)},
    ]
    call = {"args": (1.0,), "bounds": [(1, 5)] * 4, "constraints": constraints}
    call["options"] = {"ftol": 1e-12, "maxiter": 100, "eps": 1e-8, "iprint": 0}
    ours = qnjax.minimize(fun, [1, 5, 5, 1], **call)
    with pytest.warns(scipy.optimize.OptimizeWarning):
        theirs = scipy.optimize.minimize(fun, [1, 5, 5, 1], **call)
    assert ours.success and ours.violation < 1e-10
    assert_allclose(ours.x, theirs.x, rtol=1e-6)
    through = scipy.optimize.minimize(fun, [1, 5, 5, 1], method=qnjax.minimize, **call)
    assert_allclose(through.multipliers, [ours.multipliers.eq[0], *ours.multipliers.ineq])


@pytest.mark.parametrize("solve", [qnjax.minimize, qnjax.bfgs])
def test_a_pandas_argument_is_named(solve):
    table = pandas.DataFrame({"one": 1.0, "t": [0.0, 1, 2]})
    with pytest.raises(TypeError, match=r"args\[1\] is a pandas DataFrame.*to_numpy"):
        solve(lambda b, y, X: jnp.sum((X @ b - y) ** 2), START, (np.ones(3), table))
