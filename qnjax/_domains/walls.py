"""Bounds beside other constraints. The rule's steps respect them, and so clipping only rounds."""

from collections.abc import Callable
from typing import Any

from jax import Array

from qnjax._domains.box import Box
from qnjax._point import Point
from qnjax._vectors import Vector


class Walls(Box):
    def fitted(self, x: Vector, layout: Any) -> "Walls":
        box = super().fitted(x, layout)
        return Walls(box.lower, box.upper)

    def is_bent(self, velocity: Vector, p: Vector) -> Array | bool:  # type: ignore[override]
        return False

    def forced(self, point: Point, face: Any, change: Callable[[Callable], Any]) -> Vector:
        # What presses x against a bound is not the gradient, but what the constraints leave of it.
        return super().forced(point._replace(jac=point.extra.forces), face, change)
