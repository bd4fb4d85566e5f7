"""What the plots draw."""

import sys

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_array_equal
from problems import START, rosenbrock

import qnjax

matplotlib.use("agg")


@pytest.fixture
def result():
    yield qnjax.bfgs(rosenbrock, START, history="full", maxiter=100)
    pyplot.close("all")


def test_the_curves_are_the_history(result):
    rows, (_, ax) = int(result.nit) + 1, pyplot.subplots()
    assert qnjax.plot.convergence({"a": result, "b": result}, x="nfev", ax=ax) is ax
    assert [line.get_label() for line in ax.lines] == ["a", "b"] and ax.get_yscale() == "log"
    expected = np.stack([result.history.nfev, result.history.grad_norm], axis=1)
    assert_array_equal(ax.lines[0].get_xydata(), expected[:rows])
    path = qnjax.plot.path(rosenbrock, result).lines[0]
    assert_array_equal(path.get_xydata(), result.history.x[:rows])


def test_what_is_missing_is_named(result, monkeypatch):
    with pytest.raises(ValueError, match="history"):
        qnjax.plot.convergence(qnjax.bfgs(rosenbrock, START))
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install"):
        qnjax.plot.convergence(result)
