"""Quasi-Newton optimization, native to JAX."""

from qnjax import optax, plot, updates
from qnjax._batch import minimize_batch
from qnjax._covariance import covariance
from qnjax._curvature.family import BroydenStep
from qnjax._minimize import minimize
from qnjax._secant import secant
from qnjax._solve.history import History
from qnjax._solve.monitor import Iterate
from qnjax._solve.operator import InverseHessian
from qnjax._solve.options import Options
from qnjax._solve.result import Result
from qnjax._solve.state import State
from qnjax._solve.status import Status
from qnjax._solvers import bfgs, broyden, dfp, lbfgs, newton, sr1, steepest_descent
from qnjax._steps.backtracking import Backtracking
from qnjax._steps.dogleg import Dogleg
from qnjax._steps.exact import Exact
from qnjax._steps.hager_zhang import HagerZhang
from qnjax._steps.more_thuente import MoreThuente
from qnjax._steps.steihaug import Steihaug
from qnjax._steps.zoom import Zoom

__all__ = [
    "Backtracking",
    "BroydenStep",
    "Dogleg",
    "Exact",
    "HagerZhang",
    "History",
    "InverseHessian",
    "Iterate",
    "MoreThuente",
    "Options",
    "Result",
    "State",
    "Status",
    "Steihaug",
    "Zoom",
    "bfgs",
    "broyden",
    "covariance",
    "dfp",
    "lbfgs",
    "minimize",
    "minimize_batch",
    "newton",
    "optax",
    "plot",
    "secant",
    "sr1",
    "steepest_descent",
    "updates",
]
