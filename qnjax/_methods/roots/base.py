"""What all the methods for equations share: how a point is reported, and the evidence."""

from typing import Any, ClassVar, TypeVar

import jax.numpy as jnp
from jax import Array

from qnjax import _vectors as vec
from qnjax._domains.box import Box
from qnjax._methods.family import Family, Setting, Summary
from qnjax._methods.roots.state import State
from qnjax._point import Point
from qnjax._vectors import Scalar
from qnjax._verdict.evidence import Evidence

Evaluation = TypeVar("Evaluation")
OwnState = TypeVar("OwnState")


def point_at(x: Array, residuals: Array, aux: list[Array]) -> Point:
    return Point(x, jnp.sum(residuals**2) / 2, residuals, aux)


def bounds(setting: Setting) -> tuple[Array, Array] | None:
    domain = setting.domain
    return (domain.lower, domain.upper) if isinstance(domain, Box) else None


class RootFamily(Family[Evaluation, OwnState]):
    steps_read_start: ClassVar[bool] = False

    def newtons(self, state: Any) -> State:
        """The state of Newton's method, which keeps the best point and gives every verdict."""
        return state.newton

    def evidence(self, setting: Setting, state: OwnState) -> Evidence:
        now = self.newtons(state)
        zero = jnp.zeros_like(now.best.fun)
        return Evidence(
            decrement=jnp.where(now.is_root, now.best.fun, jnp.inf),
            negligible=zero,
            round_off=zero,
            noise=zero,
            undetermined=now.model.undetermined,
            plateau=now.sank & ~now.is_root,
            stationary=now.is_root,
            no_root=now.done & ~now.is_root,
        )

    def point(self, state: OwnState) -> Point:
        """Its `jac` holds the residuals, which stand where a minimizer has its gradient."""
        return self.newtons(state).best

    def gradient_norm(self, setting: Setting, state: OwnState) -> Scalar:
        residuals = self.point(state).jac
        return jnp.where(vec.finite(residuals), vec.largest(residuals), jnp.sum(jnp.abs(residuals)))

    def is_finite(self, setting: Setting, state: OwnState) -> Array:
        point = self.point(state)
        return vec.finite((point.x, point.jac))

    def summary(self, setting: Setting, state: OwnState) -> Summary:
        now = self.newtons(state)
        scales, radius = now.model.scales, jnp.where((now.attempt == 0) & ~now.done, now.radius, 0)
        return Summary(None, jnp.where(scales > 0, scales, 1), radius)

    def blank_curvature(self, x: Array) -> None:
        return None

    def precondition(self, curvature: Any, v: Array) -> Array:
        return v
