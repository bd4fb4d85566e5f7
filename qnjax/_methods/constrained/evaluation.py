"""One evaluation of f, of the constraints and of their derivatives."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from qnjax import _vectors as vec
from qnjax._point import Point
from qnjax._vectors import Matrix, matmul, matvec


class Evaluation(eqx.Module):
    """The equalities come first among the constraints."""

    point: Point
    c: Array  # With 0 for what is only round-off.
    A: Matrix
    exact: Array  # c as the user's functions gave it.
    equalities: int = eqx.field(static=True)
    eps: float = eqx.field(static=True)

    @property
    def x(self) -> Array:
        return self.point.x

    @property
    def f(self) -> Array:
        return self.point.fun

    @property
    def g(self) -> Array:
        return self.point.jac

    @property
    def equality(self) -> Array:
        return jnp.arange(self.c.size) < self.equalities

    def is_finite(self) -> Array:
        return vec.finite((self.x, self.f, self.g, self.c, self.A))

    def violations(self, c: Array | None = None) -> Array:
        c = self.c if c is None else c
        return jnp.where(self.equality, jnp.abs(c), jnp.maximum(-c, 0))

    def sensitivity(self, sizes: Array) -> Array:
        """The most that each constraint changes if each variable moves by its size."""
        return matvec(jnp.abs(self.A), sizes)

    def terms(self, multipliers: Array) -> Array:
        """The size of what must cancel in each entry of the Lagrangian's gradient."""
        return jnp.abs(self.g) + matmul(jnp.abs(multipliers), jnp.abs(self.A))

    def lagrangian_gradient(self, multipliers: Array) -> Array:
        return self.g - matmul(multipliers, self.A)

    def gradient_change(self, new: "Evaluation", multipliers: Array) -> Array:
        """The change of the Lagrangian's gradient from here to `new`."""
        return new.g - self.g - matmul(multipliers, new.A - self.A)
