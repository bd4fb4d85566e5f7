"""Everything that a solve needs besides its start, checked and in the loop's terms."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from qnjax._curvature.base import Model
from qnjax._solve import bounds, initial, objective, options, state, variables
from qnjax._solve.history import Recorder
from qnjax._solve.monitor import Callback, Progress
from qnjax._solve.objective import Objective
from qnjax._solve.options import Limits
from qnjax._solve.state import State
from qnjax._solve.variables import Layout
from qnjax._steps.base import Rule
from qnjax._steps.box import Box


class Method(NamedTuple):
    name: str
    model: Model
    rule: Rule


@dataclasses.dataclass(frozen=True)
class Plan:
    """The choices that shape the compiled program."""

    method: str
    from_hessian: bool
    recorder: Recorder | None
    callback: Callback | None
    progress: Progress | None
    unrolled: int  # The most evaluations to differentiate through, or 0 for implicit derivatives.
    chunked: bool = False  # Under `vmap`, bound the working memory on any hardware.
    one_device: bool = False  # No array is sharded.


class Problem(eqx.Module):
    objective: Objective
    model: Model
    rule: Rule
    limits: Limits
    box: Box | None
    H0: Any
    state: State | None
    plan: Plan = eqx.field(static=True)

    @property
    def layout(self) -> Layout:
        return self.objective.layout


class Prepared(NamedTuple):
    problem: Problem
    leaves: list[Array]  # The variables of the start.
    rest: list[Any]  # Its other leaves.
    rebuild_aux: Callable[[Sequence[Array]], Any]


def _gibibytes(count: float) -> str:
    return f"{count / 2**30:,.3g} GiB" if count < 2**30 * 1000 else f"{count / 2**30:,.0f} GiB"


def check_dense(name: str, layout: Layout, max_bytes: float, cure: str) -> None:
    needed = layout.size**2 * layout.dtype.itemsize
    if needed > max_bytes:
        raise ValueError(
            f"{name} holds a dense matrix, and for {layout.size:,} variables each copy of it takes "
            f"{_gibibytes(needed)}, over the limit of {_gibibytes(max_bytes)}. {cure}, or raise "
            "`max_bytes`."
        )


def check_history(needed: int, max_bytes: float) -> None:
    if needed > max_bytes:
        raise ValueError(
            f"This `history` would take {_gibibytes(needed)}, over the limit of "
            f"{_gibibytes(max_bytes)}, since it has a row for each of `maxiter` steps. Lower "
            "`maxiter`, use history=True in place of 'full', use a `callback`, or raise "
            "`max_bytes`."
        )


def _known(name: str, value: Any, reason: str) -> int:
    if isinstance(value, Tracer):
        raise TypeError(f"`{name}` cannot be traced {reason}: it sets the size of an array.")
    return int(value)


def prepare(
    method: Method, fun: Callable, x0: Any, args: Any, given: Mapping[str, Any]
) -> Prepared:
    """`given` has been through `options.checked`."""
    name, model, rule = method
    layout, leaves, rest = variables.split(x0, flat=model.dense)
    if model.dense:
        check_dense(name, layout, given["max_bytes"], "Use qnjax.lbfgs")
        model = model.sized(0 if given.get("diff") == "unroll" else layout.size)
    limits = options.limits(given, layout.dtype)
    box = bounds.parse(given.get("lower"), given.get("upper"), layout)
    H0 = initial.parse(given.get("hess_inv0"), layout, name)

    recorder = callback = progress = None
    if given.get("history"):
        rows = _known("maxiter", limits.maxiter, "with `history`") + 1
        recorder = Recorder(rows, given["history"] == "full", float(given["max_bytes"]))
        check_history(recorder.bytes(layout), given["max_bytes"])
    if "callback" in given:
        callback = Callback(given["callback"], rest)
    if given.get("progress"):
        known = "maxiter" in given and not isinstance(limits.maxiter, Tracer)
        progress = Progress(name, int(limits.maxiter) if known else None)

    unrolled = 0
    if given.get("diff") == "unroll":
        if callback or progress:
            raise ValueError(
                "diff='unroll' repeats steps on its way back, so it takes no `callback` or "
                "`progress`. Use `history`."
            )
        if "maxfun" in given:
            unrolled = _known("maxfun", limits.maxfun, "with diff='unroll'")
        else:
            unrolled = min(5 * _known("maxiter", limits.maxiter, "with diff='unroll'") + 100, 2**30)
            limits = limits._replace(maxfun=np.asarray(unrolled, np.int32))

    if "state" in given:
        x = jax.eval_shape(layout.pack, leaves)
        blank = jax.eval_shape(lambda x: model.save(model.start(x, jnp.bool(True))), x)
        state.check(given["state"], name, x, blank)
        H0 = None

    traced, rebuild_aux = objective.trace(
        fun, given.get("jac"), given.get("has_aux", False), layout, leaves, rest, args
    )
    plan = Plan(name, isinstance(H0, str), recorder, callback, progress, unrolled)
    H0 = None if plan.from_hessian else H0
    problem = Problem(traced, model, rule, limits, box, H0, given.get("state"), plan)
    return Prepared(problem, leaves, rest, rebuild_aux)
