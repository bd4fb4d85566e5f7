"""Quasi-Newton optimization, native to JAX."""

from qnjax import _old_paths, manifolds, optax, plot, updates
from qnjax._api.batch import minimize_batch
from qnjax._api.covariance import covariance
from qnjax._api.least_squares import SquaresResult
from qnjax._api.minimize import minimize
from qnjax._api.options import DescentOptions, Options
from qnjax._api.roots.solvers import RootOptions, fixed_point, root
from qnjax._api.secant import secant
from qnjax._api.solvers import (
    bfgs,
    broyden,
    dfp,
    lbfgs,
    newton,
    quasi_newton,
    sr1,
    steepest_descent,
)
from qnjax._api.sqp import interior_point, sqp
from qnjax._api.squares.solver import least_squares
from qnjax._fitting.curve_fit import curve_fit
from qnjax._fitting.fit import Fit
from qnjax._fitting.likelihood.mle import mle
from qnjax._fitting.uncertainty.comparison import likelihood_ratio
from qnjax._methods.constrained.functions import Multipliers
from qnjax._methods.constrained.result import ConstrainedResult
from qnjax._methods.quasi_newton.matrices.broyden import BroydenStep
from qnjax._methods.quasi_newton.matrices.custom import Update
from qnjax._methods.quasi_newton.regions.dogleg import Dogleg
from qnjax._methods.quasi_newton.regions.steihaug import Steihaug
from qnjax._methods.quasi_newton.rule import Trial
from qnjax._methods.quasi_newton.searches.backtracking import Backtracking
from qnjax._methods.quasi_newton.searches.base import LineSearch, Proposal
from qnjax._methods.quasi_newton.searches.exact import Exact
from qnjax._methods.quasi_newton.searches.hager_zhang import HagerZhang
from qnjax._methods.quasi_newton.searches.more_thuente import MoreThuente
from qnjax._methods.quasi_newton.searches.zoom import Zoom
from qnjax._methods.roots.result import RootResult
from qnjax._reports.history import History
from qnjax._reports.monitor import Iterate
from qnjax._reports.operator import InverseHessian
from qnjax._reports.result import Result
from qnjax._reports.state import State
from qnjax._status import Status

__all__ = [
    "Backtracking",
    "BroydenStep",
    "ConstrainedResult",
    "DescentOptions",
    "Dogleg",
    "Exact",
    "Fit",
    "HagerZhang",
    "History",
    "InverseHessian",
    "Iterate",
    "LineSearch",
    "MoreThuente",
    "Multipliers",
    "Options",
    "Proposal",
    "Result",
    "RootOptions",
    "RootResult",
    "SquaresResult",
    "State",
    "Status",
    "Steihaug",
    "Trial",
    "Update",
    "Zoom",
    "bfgs",
    "broyden",
    "covariance",
    "curve_fit",
    "dfp",
    "fixed_point",
    "lbfgs",
    "least_squares",
    "manifolds",
    "likelihood_ratio",
    "minimize",
    "minimize_batch",
    "mle",
    "newton",
    "optax",
    "plot",
    "quasi_newton",
    "root",
    "secant",
    "sqp",
    "interior_point",
    "sr1",
    "steepest_descent",
    "updates",
]

_old_paths.register()
