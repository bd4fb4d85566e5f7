"""A solve inside `jax.shard_map`.

There the type of an array says along which axes of the mesh it differs from device to device, and a
loop's carry or a branch's result must keep one type. Along the axes where each device has a problem
of its own, every array of a solve differs. So those axes are taken out of the types on the way in,
and put back for the user's function and on the way out, and no part of the loop need know of them.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

import jax
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

Axes = frozenset[Hashable]
NOWHERE: Axes = frozenset()
_LOCAL = ("pvary", "axis_index")  # They name an axis, and send nothing along it.


def inside() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def of_type(aval: Any) -> Axes:
    return frozenset(aval.manual_axis_type.varying) if inside() else NOWHERE


def of(tree: Any) -> Axes:
    """The axes along which any leaf varies."""
    if not inside():
        return NOWHERE
    return NOWHERE.union(*(of_type(jax.typeof(leaf)) for leaf in jax.tree.leaves(tree)))


def retyped(array: Any, axes: Axes) -> Any:
    """The same array, said to vary along just these axes. No data moves, nor in its derivative."""
    return array if of(array) == axes else _retype.bind(array, axes=axes)


def _type(aval: Any, axes: Axes) -> Any:
    if aval.sharding.mesh.empty:  # A constant has no mesh yet.
        mesh = jax.sharding.get_abstract_mesh()
        aval = aval.update(sharding=jax.NamedSharding(mesh, aval.sharding.spec))
    return aval.update(manual_axis_type=aval.manual_axis_type.update(varying=axes))


_retype = core.Primitive("qnjax_retype")
_retype.def_abstract_eval(_type)
mlir.register_lowering(_retype, lambda context, array, axes: [array])
batching.defvectorized(_retype)
ad.deflinear2(_retype, lambda cotangent, array, axes: [retyped(cotangent, of_type(array.aval))])


def spread(array: Any, axes: Axes) -> Any:
    """A copy for each device along these axes, so that reverse mode sums over them."""
    missing = tuple(sorted(axes - of(array), key=str))
    return lax.pcast(array, missing, to="varying") if missing else array


def on_any_device(flag: Any) -> Any:
    axes = jax.sharding.get_abstract_mesh().manual_axes
    return lax.psum(flag.astype("int32"), axes) > 0 if axes else flag


def _exchanged(eqns: Iterable[Any]) -> Iterator[tuple[str, Hashable]]:
    """Each collective among these equations, with each axis of the mesh that it uses."""
    manual = jax.sharding.get_abstract_mesh().manual_axes
    for eqn in eqns:
        names = eqn.params.get("axis_name", eqn.params.get("axes", ()))
        if eqn.primitive is not _retype and eqn.primitive.name not in _LOCAL:
            names = names if isinstance(names, tuple) else (names,)
            yield from ((eqn.primitive.name, name) for name in names if name in manual)
        for inner in core.jaxprs_in_params(eqn.params):
            yield from _exchanged(inner.eqns)


def check_separate(jaxpr: Any, axes: Axes) -> None:
    """Devices with problems of their own take different steps, so they cannot meet in each."""
    for operation, axis in _exchanged(jaxpr.eqns):
        if axis in axes:
            raise ValueError(
                f"The objective calls {operation.removesuffix('_invariant')} along {axis!r}, but "
                f"its value, the start or an option differs along {axis!r}. For one problem over "
                "sharded data, pass x0 with in_specs=P() and return the psum of the whole value. "
                "For a problem on each device, do the collective before the solve. For sharded "
                "variables, call qnjax.lbfgs outside shard_map."
            )


def check_gradient(jaxpr: Any, variables: Sequence[Any]) -> None:
    """Refuses a `psum` of the variables that is not checked: its transpose is another `psum`."""
    moving = set(variables)
    for eqn in jaxpr.eqns:
        if any(isinstance(v, core.Var) and v in moving for v in eqn.invars):
            moving.update(eqn.outvars)
            own_rule = eqn.primitive.name == "custom_vjp_call"
            if not own_rule and any(name == "psum" for name, _ in _exchanged([eqn])):
                raise ValueError(
                    "With check_vma=False, and in pmap, JAX gives each device the wrong gradient "
                    "of an objective that calls psum. Use jax.shard_map with its default checks."
                )
