"""One evaluation, as all the parts see it."""

from typing import Any, NamedTuple

from jax import Array

from qnjax._vectors import Scalar, Vector


class Point(NamedTuple):
    x: Vector
    fun: Scalar  # With the domain's penalty, if it has one.
    jac: Vector  # The objective's own gradient, whatever the domain.
    aux: list[Array]  # The user's.
    extra: Any = None  # Whatever else the objective gives, such as a Jacobian.
