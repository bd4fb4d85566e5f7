"""The Broyden class on a dense inverse Hessian."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnjax import _formulas
from qnjax._curvature import secant
from qnjax._curvature.base import Step, usable
from qnjax._curvature.family import BroydenStep, Family
from qnjax._formulas import RankTwo
from qnjax._vectors import Matrix, branch, dot, masked, matmul


class InverseState(NamedTuple):
    H: Matrix
    updates: Array
    adaptive: Array

    def inverse(self) -> Matrix:
        return (self.H + self.H.T) / 2


def as_matrix(H0: Array) -> Matrix:
    return H0 if H0.ndim == 2 else jnp.where(jnp.eye(H0.size, dtype=bool), H0[None, :], 0)


class Inverse(Family):
    """One product with H and one rank-two change a step."""

    def start(self, H0: Array, adaptive: Array, state: Any = None) -> Any:
        return InverseState(as_matrix(H0), jnp.zeros((), jnp.int32), adaptive)

    def blank(self, ones: Array) -> Any:
        return self.start(jnp.zeros((ones.size, ones.size), ones.dtype), jnp.bool(True))

    def solve(self, state: Any, v: Array) -> Array:
        return matmul(state.H, v)

    def update(self, state: Any, step: Step) -> Any:
        y = masked(step.free, step.y)
        return self._changed(state, *self._change(state, step, y, self.solve(state, y)))

    def advance(self, state: Any, step: Step, g: Array, free: Array | None) -> tuple[Any, Array]:
        if step.p is None:
            return super().advance(state, step, g, free)
        Hg = self.solve(state, g)
        change, valid = self._change(state, step, step.y, masked(step.valid, Hg + step.p))
        return self._changed(state, change, valid), change.product(Hg, g)

    def _change(self, state: Any, step: Step, y: Array, Hy: Array) -> tuple[RankTwo, Array]:
        y, ys, weights = secant.modified(self.secant, step, y)
        Hy = secant.blend(weights, Hy, step.s)
        yHy = dot(y, Hy)
        valid = usable(ys, step) & (yHy > 0)

        def change() -> RankTwo:
            told = BroydenStep(step.s, y, masked(valid, ys), step.sBs, yHy, state.updates)
            phi, sigma = self.member(told, state.adaptive)
            if phi is not None:
                phi = _formulas.dual_phi(phi, _formulas.mu(told.ys, step.sBs, yHy))
            change = _formulas.broyden_class(step.s, sigma * Hy, told.ys, sigma * yHy, phi)
            return change._replace(sigma=sigma)

        def nothing() -> RankTwo:
            v, zero = jnp.zeros_like(y), jnp.zeros_like(ys)
            return RankTwo(v, v, v, None if self.is_bfgs else zero, zero + 1)

        return branch(valid, change, nothing), valid

    def _changed(self, state: Any, change: RankTwo, valid: Array) -> Any:
        return state._replace(H=change.applied(state.H), updates=state.updates + jnp.int32(valid))
