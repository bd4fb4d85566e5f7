"""The arguments of `curve_fit`, checked against one another and against the model."""

import functools
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from qnjax._fitting import data, parameters
from qnjax._fitting.data import Shape, Sigma, library
from qnjax._fitting.parameters import Names
from qnjax._fitting.points import gaps, orthogonal, usage, xdata
from qnjax._fitting.points.xdata import Form
from qnjax._host import staging
from qnjax._inputs import tracing
from qnjax._inputs.checks import choice
from qnjax._inputs.data import arrays

Call = SimpleNamespace  # The arguments of `curve_fit` or `mle`, by their names.


class Shapes(NamedTuple):
    """What a trace of the model shows."""

    parameters: list[Any]  # The shape and dtype of each.
    output: Any  # Those of the model's values.
    jaxpr: Any  # Its first inputs are the arrays of xdata. It is `None` if JAX cannot trace it.
    form: Any = None  # That of xdata which the model takes.
    real: Any = None  # The working precision.
    integers: Any = ()  # The leaves of xdata that stay integers.
    read: Any = ()  # Those on which the values depend.
    axes: tuple[int | None, ...] | None = None  # See `usage.point_axes`.

    def typed(self, form: Form) -> Form:
        """As the model is given it."""
        for k in {*self.read} - {*self.integers}:
            arrays.check_precision(form.leaves[k], form.names[k], self.real, xdata.COARSE)
        return form.cast(self.real, self.integers)


def _first(attempt: Callable[[Any], Any], choices: Sequence[Any]) -> Any:
    """What the first choice gives that the model can use, or else the error of the first.

    No error is kept in a variable: its traceback would keep a failed trace and its arrays alive.
    """
    try:
        return attempt(choices[0])
    except xdata.MISUSE as error:
        if len(choices) == 1:
            raise
        try:
            return _first(attempt, choices[1:])
        except xdata.MISUSE:
            # A matrix has no names, so a model that asks for one has failed for another reason.
            if isinstance(error, AttributeError) or "string" in str(error):
                raise
        raise


class Model(NamedTuple):
    function: Callable
    names: Names
    starts: list[Any]
    has_aux: bool = False
    p0: Any = None

    def __call__(self, x: Any, params: list[Any]) -> tuple:
        """The values, and any `aux`."""
        output, aux = self.names.call(self.function, x, params), None
        if self.has_aux:
            output, aux = tracing.pair(output, "has_aux=True the model must return (values, aux)")
        if output is None or isinstance(output, dict):
            raise TypeError(f"The model must return an array, not {output!r:.100}.")
        output = tracing.array(output)
        if output.ndim == 0 and eqx.is_array(x):  # A constant.
            output = library(output).broadcast_to(output, x.shape[-1:])
        return output, aux

    def by_trace(self, x: Any, types: list[Any]) -> Shapes:
        given, rest = eqx.partition(x, tracing.is_data)
        closed, output = jax.make_jaxpr(
            lambda given, params: self(eqx.combine(given, rest), params)[0], return_shape=True
        )(given, types)
        return Shapes(types, output, closed.jaxpr)

    def by_call(self, x: Any, types: list[Any]) -> Shapes:
        """At the first curve's start."""
        first = [
            np.asarray(a, np.result_type(p.dtype, float))[(0,) * (a.ndim - p.ndim)][()]
            for a, p in zip(self.starts, types, strict=True)
        ]
        with jax.enable_x64(True), np.errstate(all="ignore"):
            return Shapes(types, self(x, first)[0], None)

    def shapes(self, forms: list[Form], y: Any, shape: Shape) -> Shapes:
        """For the first form of xdata with which it suits a ydata like y, of this shape."""
        real = parameters.precision(self.p0, [*forms[-1].leaves, y])

        def of_types(inspect: Callable, x: Any, types: list[Any]) -> Shapes:
            found = inspect(x, types)
            batch = data.batch_of(shape, found.output.shape)
            odd = (
                a.shape not in (p.shape, batch + p.shape)
                for a, p in zip(self.starts, types, strict=True)
            )
            if self.names.keywords and any(odd):
                raise ValueError(f"The arrays of `p0` do not suit a stack of shape {batch}.")
            return found

        def of_form(inspect: Callable, form: Form) -> Shapes:
            choices = parameters.types(self.names, self.starts, shape, real)
            integers, found = xdata.typed(
                form, real, lambda x: _first(functools.partial(of_types, inspect, x), choices)
            )
            read = usage.reads(found.jaxpr, form.data)
            axes = usage.point_axes(found.jaxpr, form.arrays, found.output.shape)
            return found._replace(form=form, real=real, integers=integers, read=read, axes=axes)

        try:
            return _first(functools.partial(of_form, self.by_trace), forms)
        except Exception as failure:
            untraceable = tracing.needs_values(failure)
            if not staging() and data.known(self.starts, forms[-1].leaves):
                try:
                    return _first(functools.partial(of_form, self.by_call), forms)
                except Exception as error:
                    error.__context__ = None  # It has nothing to do with the trace.
                    if untraceable and not tracing.needs_values(error):
                        raise
            if untraceable:
                raise tracing.refusal("The model") from failure
            raise


class Stack(NamedTuple):
    """The data of a curve, or of curves along the first axes of y."""

    form: Form  # The xdata of the first.
    y: Any
    sigma: Sigma | None
    sigma_x: orthogonal.Shifts | None
    omitted: Any  # The points that xdata leaves out, or `None` if there can be no gap.
    x: dict[int, Any] = {}  # The leaves of xdata that differ from curve to curve.
    members: Any = slice(None)  # Which of all the curves these are.
    places: Any = None  # Of the points in the flattened ydata, or −1 for padding.

    def marked(self, batch: Shape = ()) -> "Stack":
        """The same with a deviation for every point, and NaN in y for just those to leave out."""
        y = self.y if self.y.dtype.kind in "fc" else self.y.astype(jnp.result_type(float))
        xp = library(y, self.omitted)
        if self.omitted is not None:
            y = xp.where(self.omitted, np.nan, y)
        elif not data.known(y) or np.isnan(y).any():
            y = xp.where(xp.isnan(y), np.inf, y)
        return self._replace(y=y, sigma=self.sigma and self.sigma.spread(batch, y.shape))


def checked(call: Call, found: Shapes, form: Form, y: Any, curve: Shape) -> Stack:
    """The data of the call, whose ydata has been read as y."""
    if (y.dtype.kind == "c") != (found.output.dtype.kind == "c"):
        raise TypeError(
            f"`ydata` is {y.dtype}, but the model returns {found.output.dtype}. Both must be real, "
            "or both complex."
        )
    if call.loss == "poisson":
        if call.sigma is not None:
            raise ValueError(
                "loss='poisson' takes no `sigma`: the model gives each count's variance."
            )
        if y.dtype.kind == "c":
            raise TypeError("loss='poisson' is for counts, but `ydata` is complex.")
        if data.known(y):
            arrays.refuse(np.less(y, 0), "ydata", y, "With loss='poisson' no count is negative.")
    policy = "raise" if call.check_finite is None or call.check_finite else "unchecked"
    if call.nan_policy is not None:
        policy = choice("nan_policy", call.nan_policy, ("raise", "omit"))
    y, sigma, shifts = y if y.ndim else library(y).broadcast_to(y, curve), None, None
    omitted = gaps.read(form, found.read, y, arrays.gaps(call.ydata), policy, curve)
    if call.sigma is not None:
        sigma = data.read_sigma(call.sigma, y, data.batch_of(y.shape, curve), curve, omitted)
    if call.sigma_x is not None:
        typed = form.cast(found.real, found.integers)
        shifts = orthogonal.read(call.sigma_x, typed, found.read, y, curve)
    return Stack(form, y, sigma, shifts, omitted)
