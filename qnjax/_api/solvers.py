"""The solvers. Each minimizes `fun(x, *args)` from `x0`, and takes the shared `Options`."""

from collections.abc import Callable
from typing import Any, Literal, Unpack

from jax.typing import ArrayLike

from qnjax._api import options as shared
from qnjax._api import prepare
from qnjax._api.named import choose
from qnjax._api.options import DescentOptions
from qnjax._inputs.calls import numpy_call
from qnjax._inputs.checks import check_names
from qnjax._methods.quasi_newton.matrices.broyden import BroydenStep
from qnjax._methods.quasi_newton.matrices.custom import Custom, Update
from qnjax._methods.quasi_newton.matrices.secant import Secant
from qnjax._methods.quasi_newton.method import QuasiNewton
from qnjax._methods.quasi_newton.searches.zoom import Zoom
from qnjax._reports.result import Result


def solve(name: str, fun: Callable, x0: Any, args: Any, /, **options: Any) -> Result:
    method, given = choose(name, options)
    return prepare.solve(method, fun, x0, args, given)


@numpy_call
def bfgs(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    l1: Any = None,
    manifold: Any = None,
    form: Literal["inverse", "cholesky"] | None = None,
    secant: Secant | None = None,
    self_scaling: bool = False,
    **options: Unpack[DescentOptions],
) -> Result:
    """Minimizes `fun(x, *args)` by BFGS: the first choice up to a few thousand variables.

    With no tolerance given, it runs while digits are cheap, and then tests that x is a minimizer.

    Args:
        fun: The objective, written with JAX. It returns a real scalar.
        x0: The start: a number, an array, a list of numbers, or any pytree.
        args: Further arguments of `fun`. Anything but a tuple is one argument.
        l1: Adds the sum of wᵢ·abs(xᵢ) to `fun`, and gives exact zeros. The weights w are a number,
            an array, or a prefix of the tree of `x0` with 0 or `None` for no penalty.
        manifold: One of `qnjax.manifolds`, or a prefix of the tree of `x0` with `None` for a free
            leaf. The start is projected onto it, and every iterate stays on it.
        form: `"inverse"` holds H. `"cholesky"` holds the factor of B, updated in O(n²); it is the
            default in a trust region.
        secant: `"standard"`, `"yuan"` for Yuan's update by function values, or `"damped"` for
            Powell's. The default is damped only where the step rule does not ensure yᵀs > 0.
        self_scaling: Enlarge H before every update that finds it too small (Al-Baali). By default
            that is done only in the first 2n updates.
        **options: See `DescentOptions`.

    >>> import jax.numpy as jnp, qnjax
    >>> result = qnjax.bfgs(lambda x: jnp.sum((x - 3) ** 2), [0.0, 1.0])
    >>> print(result.success, result.x)
    True [3. 3.]
    """
    own = {"form": form, "secant": secant, "self_scaling": self_scaling}
    return solve("bfgs", fun, x0, args, l1=l1, manifold=manifold, **own, **options)


@numpy_call
def lbfgs(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    l1: Any = None,
    manifold: Any = None,
    memory: int = 10,
    secant: Secant | None = None,
    **options: Unpack[DescentOptions],
) -> Result:
    """Minimizes `fun(x, *args)` by L-BFGS, in time and memory linear in the number of variables.

    With `eq` or `ineq` it is the method of `interior_point` with L-BFGS in place of the Hessian,
    and returns a `ConstrainedResult` as `sqp` does. It then takes `memory` and
    the options of `sqp`.

    Args:
        fun: As for `bfgs`.
        x0: As for `bfgs`. Sharded leaves stay sharded.
        args: As for `bfgs`.
        eq: `eq(x, *args)` returns an array or a pytree, which is to be zero.
        ineq: `ineq(x, *args)` returns an array or a pytree, which is to be zero or more.
        l1: As for `bfgs`.
        manifold: As for `bfgs`.
        memory: How many pairs of vectors to keep.
        secant: As for `bfgs`.
        **options: See `DescentOptions`.

    >>> import jax.numpy as jnp, qnjax
    >>> print(qnjax.lbfgs(lambda x: jnp.sum((x - 3) ** 2), [0.0, 1.0], upper=[2, None]).x)
    [2. 3.]
    """
    own = {"eq": eq, "ineq": ineq, "memory": memory, "secant": secant}
    return solve("lbfgs", fun, x0, args, l1=l1, manifold=manifold, **own, **options)


@numpy_call
def dfp(
    fun: Callable[..., Any], x0: Any, args: Any = (), **options: Unpack[DescentOptions]
) -> Result:
    """Minimizes by the method of Davidon, Fletcher and Powell. The arguments are those of `bfgs`.

    DFP repairs a bad matrix slowly, so its default search is the tighter `Zoom(c2=0.1)`.
    """
    return solve("dfp", fun, x0, args, **options)


@numpy_call
def broyden(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    phi: ArrayLike | Callable[[BroydenStep], ArrayLike] | None = None,
    secant: Secant | None = None,
    self_scaling: bool = False,
    **options: Unpack[DescentOptions],
) -> Result:
    """Minimizes by a member of the Broyden class.

    Args:
        fun: As for `bfgs`.
        x0: As for `bfgs`.
        args: As for `bfgs`.
        phi: The φ of the B form: 0 is BFGS, 1 is DFP, and the default is 0.5. It may be traced, or
            be a function of a `BroydenStep`. A step whose φ is at or below the critical value,
            where B would lose positive definiteness, uses BFGS.
        secant: As for `bfgs`.
        self_scaling: Choose φ and the scale of the matrix at each step (Al-Baali). This is the
            method for physics-informed networks.
        **options: See `DescentOptions`.
    """
    return solve(
        "broyden", fun, x0, args, phi=phi, secant=secant, self_scaling=self_scaling, **options
    )


@numpy_call
def sr1(
    fun: Callable[..., Any], x0: Any, args: Any = (), **options: Unpack[DescentOptions]
) -> Result:
    """Minimizes by symmetric rank-one updates. The arguments are those of `bfgs`.

    By default this is Nocedal and Wright's Algorithm 6.2, in a `Steihaug` trust region: it learns
    from rejected steps too, and follows negative curvature. With `line_search` it carries H.
    """
    return solve("sr1", fun, x0, args, **options)


@numpy_call
def newton(
    fun: Callable[..., Any], x0: Any, args: Any = (), **options: Unpack[DescentOptions]
) -> Result:
    """Minimizes by Newton's method, a baseline. The arguments are those of `bfgs`.

    Each step forms the Hessian, which `nfev` does not count, and shifts it if it is not positive
    definite.
    """
    return solve("newton", fun, x0, args, **options)


@numpy_call
def steepest_descent(
    fun: Callable[..., Any], x0: Any, args: Any = (), **options: Unpack[DescentOptions]
) -> Result:
    """Minimizes by steepest descent, a baseline. The arguments are those of `bfgs`.

    It descends in the scales that it guesses for the variables. For the textbook's method, in
    Euclidean units with a first trial of 1 in every search, pass `hess_inv0=1`.
    """
    return solve("steepest_descent", fun, x0, args, **options)


@numpy_call
def quasi_newton(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    update: Update,
    **options: Unpack[DescentOptions],
) -> Result:
    """Minimizes with your own approximation of the inverse Hessian, and a line search.

    Args:
        fun: As for `bfgs`.
        x0: As for `bfgs`.
        args: As for `bfgs`.
        update: An instance of your subclass of `Update`.
        **options: See `DescentOptions`. All apply but `trust_region`.
    """
    if not isinstance(update, Update):
        raise TypeError(f"`update` must be an instance of a qnjax.Update, not {update!r}.")
    check_names("quasi_newton", options, ["update", *DescentOptions.__annotations__])
    given = shared.checked(options)
    if "trust_region" in given:
        raise ValueError("A `trust_region` needs products with B, and an `Update` holds only H.")
    family = QuasiNewton(Custom(update), given.get("line_search", Zoom()))
    method = prepare.Method("quasi_newton", family)
    return prepare.solve(method, fun, x0, args, given)
