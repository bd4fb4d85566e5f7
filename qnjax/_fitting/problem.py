"""From the arguments of `curve_fit` to the problem of one curve, and the arrays of a stack."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from qnjax._api import least_squares
from qnjax._api.prepare import Prepared, prepare
from qnjax._fitting import curves, data, free, inputs, parameters
from qnjax._fitting.curve import Curve
from qnjax._fitting.curves import Curves
from qnjax._fitting.free import Lanes, Setup, lanes
from qnjax._fitting.inputs import Call, Model, Shapes, Stack
from qnjax._fitting.joint import model as joining
from qnjax._fitting.joint.objective import Joint
from qnjax._fitting.naming import bounds, groups
from qnjax._fitting.parameters import Names
from qnjax._fitting.points import gaps, orthogonal, xdata
from qnjax._fitting.uncertainty import levels, sandwich
from qnjax._host import namespace, staging
from qnjax._inputs.checks import choice
from qnjax._inputs.data import arrays
from qnjax._inputs.tracing import array, as_arguments
from qnjax._methods.least_squares import losses, objective
from qnjax._methods.least_squares.large.marquardt import Large
from qnjax._reports.state import State
from qnjax._vectors import flatten

# A joint fit of more parameters than the first number is solved by blocks. Intervals need a dense
# Jacobian, and take time with the fourth power of the number of curves, so they stop at the second.
DENSE, DENSE_WITH_INTERVALS = 48, 200
# With any of these, a fit is followed or steered by its caller, and is not begun again.
_STEERED = ("state", "starts", "callback", "history")


def _options(call: Call) -> tuple[Callable, dict[str, Any], int]:
    """The model, the solver's options, and `verbose`."""
    if (call.model is None) == (call.f is None) or call.ydata is None:
        raise TypeError("curve_fit needs one model, `xdata` and `ydata`.")
    options = {**call.options, "method": call.method, "jac": call.jac}
    if as_arguments(options.pop("args", ())):
        raise TypeError("curve_fit has no `args`. Put them in `xdata`, which may be any pytree.")
    if options.get("gtol") is not None and options.get("ftol") is None:
        options["ftol"] = 0.0  # As in SciPy, a fit that can gain no more succeeds whatever gtol.
    return least_squares.checked("curve_fit", call.f or call.model, options)


def _check_pairs(call: Call, given: Mapping[str, Any], stack: Stack) -> None:
    correlated, is_complex = stack.sigma and stack.sigma.correlated, stack.y.dtype.kind == "c"
    x, joint, jac = call.sigma_x is not None, call.shared is not None, callable(given.get("jac"))
    matrix, by_itself = "a covariance matrix as `sigma`", "it takes each point by itself"
    table, aux = call.groups is not None, given.get("has_aux")
    plain = call.errors == "sandwich" and call.loss == "linear"
    for clash, first, second, reason in (
        (x and call.loss == "poisson", "`sigma_x`", "loss='poisson'", "counts have no distance"),
        (x and correlated, "`sigma_x`", matrix, by_itself),
        (x and is_complex, "`sigma_x`", "complex `ydata`", "a point must have one value"),
        (x and jac, "`sigma_x`", "`jac`", "it also needs the slopes by x"),
        (joint and jac, "`shared`", "`jac`", "it finds the derivatives of all curves at once"),
        (joint and aux, "`shared`", "`has_aux`", "each curve would have its own"),
        (table and aux, "`groups`", "`has_aux`", "its shapes would differ. Use `derived`"),
        (
            table and joint and correlated,
            "`shared` with `groups`",
            matrix,
            "it would link the groups",
        ),
        (correlated and plain, "errors='sandwich'", matrix, by_itself),
    ):
        if clash:
            raise ValueError(f"{first} cannot go with {second}: {reason}.")


def _by_blocks(call: Call, given: Mapping[str, Any], unknowns: int) -> bool:
    if call.shared is None or unknowns <= DENSE:
        return False
    if call.intervals is not None and unknowns > DENSE_WITH_INTERVALS:
        raise ValueError(
            f"`intervals` can go with `shared` for up to {DENSE_WITH_INTERVALS} parameters in all, "
            f"and this fit has {unknowns:,}. Use `stderr`, or fit fewer curves at a time."
        )
    if call.intervals is None and "gtol" in given:
        raise ValueError(
            f"`gtol` can go with `shared` for up to {DENSE} parameters. Use `ftol` or `xtol`."
        )
    return call.intervals is None


def _check_enough(y: Any, curve: data.Shape, absent: Any, unknowns: int) -> None:
    count, note = math.prod(curve) - np.sum(absent), " that are not missing" * bool(absent.any())
    if count * (1 + (y.dtype.kind == "c")) < unknowns:
        raise ValueError(
            f"`ydata` has {count} points{note} in a curve, which cannot determine {unknowns} "
            "parameters. Give more points, or name some parameters in `fixed`."
        )


class Fits(NamedTuple):
    """All that a call has to solve."""

    setups: list[Setup]
    stacks: list[Stack]  # The data of each. With `curves` and no `shared`, there may be several.
    batch: data.Shape
    labels: groups.Labels | None
    curves: Curves | None
    verbose: int


def read(call: Call) -> Fits:
    function, given, verbose = _options(call)
    p0, limits, named = call.p0, bounds.given(given, call.bounds), groups.of_rows(call.ydata)
    if call.groups is not None:
        owners, named = groups.read(call.groups, np.shape(call.ydata))
        p0, limits = named.aligned((p0, limits))
    names, starts = parameters.read(function, p0)
    if callable(given.get("jac")):
        parameters.check_order(p0, function, "The columns of `jac` are")
    if p0 is None and (box := bounds.read(limits, names, starts, p0, function)):
        starts = list(map(bounds.inside, *box))
    model = Model(function, names, starts, given.get("has_aux", False), p0)

    # The curves have points of their own, or else they are one stack.
    own: Any = (
        curves.from_lists(call, model)
        if call.groups is None
        else curves.from_table(call, model, owners)
    )
    stack: Any = None
    if own:
        found, batch = own.found, own.sizes.shape
    else:
        y = arrays.numbers(call.ydata, "ydata")
        found = model.shapes(xdata.forms(call.xdata), y, y.shape)
        stack = inputs.checked(call, found, found.form, y, found.output.shape)
        batch = data.batch_of(y.shape, found.output.shape)
    if call.shared is not None:
        kinds = [*map(own.take, own.of_a_kind())] if own else [joining.of_stack(stack, found)]
        whole = own.take(np.arange(*batch)) if own and kinds[1:] else kinds[0]
        (model, found, stack), batch = joining.joined(model, found, call.shared, whole, kinds), ()

    model = model._replace(names=parameters.with_fixed(model.names, call.fixed, found.parameters))
    box = bounds.read(limits, model.names, found.parameters, p0, function)
    params = free.read(model.names, model.starts, box, found.parameters, batch, found.real)
    if isinstance(state := given.get("state"), State):  # It is left with that of one curve.
        (leaves, tree), rank = flatten(state), np.ndim(state.fun)
        states = [lanes(a, a.shape[rank:], batch, a.dtype, "`state`") for a in leaves]
        given["state"] = tree.unflatten([a.one for a in states])
        params.every.extend(a.every for a in states)
    stacks = [stack] if stack else own.in_stacks(params.size)
    setups = [_setup(call, given | params.options, model, found, params, a) for a in stacks]
    return Fits(setups, stacks, batch, named, own, verbose)


def _setup(
    call: Call, given: dict[str, Any], model: Model, found: Shapes, params: free.Free, stack: Stack
) -> Setup:
    _check_pairs(call, given, stack)
    names, real, loss = model.names, found.real, call.loss
    form, y, noise, shifts, omitted, *_ = stack
    poisson = not callable(loss) and choice("loss", loss, (*losses.NAMES, "poisson")) == "poisson"
    derived = levels.read_derived(call.derived, names)
    x, absent = found.typed(form).x, gaps.absent(omitted, y)
    rank, unknowns = y.ndim - found.output.ndim, params.size
    batch, curve, remaining = y.shape[:rank], y.shape[rank:], None
    _check_enough(y, curve, absent, unknowns)
    arrays.check_precision(y, "ydata", real)
    if not (found.axes or names.stack or shifts):
        inspect = model.by_trace if found.jaxpr else model.by_call
        remaining = gaps.remaining(
            absent, lambda a: inspect(a.take(x), found.parameters).output.shape
        )
        x = remaining.take(x) if remaining else x

    # Each array as one curve's problem takes it.
    ys, sigmas, own = lanes(y, curve, batch, data.kind(y, real), "`ydata`"), Lanes(None), []
    if noise:
        sigmas = lanes(noise.values, noise.shape, batch, real, "`sigma`")
    if shifts:
        shifted = lanes(shifts.sigma, (1, *curve), batch, real, "`sigma_x`")
        own = [ys, sigmas if noise else Lanes(np.ones((), real)), shifted]
    args = params.held, [a.one for a in own], x

    def values(free: list[Array], held: list[Array], own: tuple[Any, Any, Any], x: Any) -> Any:
        given = names.join(free, held)
        if shifts:
            xp = namespace(free)
            output, x = orthogonal.values(
                lambda x: model(x, given)[0], shifts, x, *own, not found.axes, xp
            )
            return (output, model(x, given)[1]) if model.has_aux else output
        output, aux = model(x, given)
        output = remaining.spread(output) if remaining else output
        data.batch_of(curve, output.shape)
        return (output, aux) if model.has_aux else output

    # Where values are traced, a model that mixes the points gives NaN, and so a status.
    if shifts and not found.axes and not staging() and data.known(params.starts, args):
        start = names.join(params.starts, params.held)
        if orthogonal.mixes(lambda x: model(x, start)[0], shifts, x, shifted.one):
            raise ValueError(
                "`sigma_x` needs a model in which each value depends on its own point alone. This "
                "one mixes the points, as x - x.mean() does. Compute such constants beforehand."
            )
    unsteered = not any(map(given.get, _STEERED))
    separable = (
        unsteered and not callable(loss) and bool(names.stack and {*names.free} - names.shared)
    )
    given |= {"loss": "linear" if poisson else loss, "f_scale": call.f_scale}
    if callable(jac := given.get("jac")):
        given["jac"] = functools.partial(_free_columns, jac, names, remaining)

    def trace(blocks: bool, _: Any, start: Any, *rest: Any) -> tuple:
        plain, rebuild_aux = objective.trace(values, start, *rest)
        if not blocks:
            cure = "Write the model with jax.numpy" if names.stack else "Use qnjax.least_squares"
            objective.check_dense(plain, given, f"{cure}, which needs no matrix")
        return (Joint if blocks else Curve)(
            **vars(plain),
            **levels.read(call.intervals, derived, names, found.parameters, start, args),
            y=ys.one,
            sigma=sigmas.one,
            omitted=omitted,
            correlated=bool(noise and noise.correlated),
            poisson=poisson,
            absolute=bool(choice("absolute_sigma", call.absolute_sigma, (False, True))) or poisson,
            names=names,
            point_axes=None if omitted is None else found.axes,
            own_arguments=len(own),
            sandwich=sandwich.read(call.errors, default=not poisson and loss != "linear"),
            retries=unsteered and call.p0 is None and not blocks,
            separable=separable and not plain.hosts,
        ), rebuild_aux

    def prepared(blocks: bool) -> Prepared:
        method = least_squares.UNITLESS._replace(objective=functools.partial(trace, blocks))
        method = method._replace(family=Large()) if blocks else method
        ready = prepare(method, model.function, params.starts, args, given)
        # The trace may have proved false.
        return prepared(False) if blocks and "function" in ready.problem.objective.hosts else ready

    varying = [a if a is None else a[stack.members] for a in params.every]
    varying += [*(a.every for a in own), *map(stack.x.get, form.data), ys.every]
    ready = prepared(bool(found.jaxpr) and _by_blocks(call, given, unknowns))
    return Setup(ready, varying + [sigmas.every] * bool(noise))


def _free_columns(
    jac: Callable, names: Names, remaining: Any, free: list, held: list, _: list, x: Any
) -> Array:
    """The user's Jacobian has a column for every parameter, fixed or not."""
    values = names.join(free, held)
    J, kept = array(names.call(jac, x, values)), names.free_rows(values)
    J = remaining.spread(J.reshape(*remaining.shape, -1)) if remaining else J
    return J[..., kept] if names.held and J.shape[-1:] == kept.shape else J
