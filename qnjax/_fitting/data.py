"""The shapes of ydata and of its noise: which axes are a curve's, and which are the stack's."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qnjax._host import is_known
from qnjax._inputs.data.arrays import gaps, numbers, refuse

Shape = tuple[int, ...]


def known(*trees: Any) -> bool:
    return all(map(is_known, jax.tree.leaves(trees)))


def library(*trees: Any) -> Any:
    """NumPy, unless some array is traced."""
    return np if known(trees) else jnp


def python_loop(going: Callable, step: Callable, carry: Any) -> Any:
    """`lax.while_loop`, for functions that JAX cannot trace."""
    while going(carry):
        carry = step(carry)
    return carry


def kind(array: Any, real: Any) -> np.dtype:
    """The working precision, for a real or a complex array."""
    return np.result_type(real, np.complex64) if array.dtype.kind == "c" else real


def scattered(shape: Any, *pieces: tuple[Any, Any]) -> Any:
    """An array of zeros with these pieces in it, each an index and the values there."""
    xp = library([values for _, values in pieces])
    whole = xp.zeros(shape, pieces[0][1].dtype)
    for where, values in pieces:
        if xp is np:
            whole[where] = values
        else:
            whole = whole.at[where].set(values)
    return whole


def batch_of(y: Shape, curve: Shape) -> Shape:
    """The leading axes of ydata."""
    if not y:  # As in SciPy, one number stands for all the points.
        return ()
    batch = y[: max(len(y) - len(curve), 0)]
    if batch + curve == y:
        return batch
    cure = "The last axes of `ydata` must be the model's, and any before them are a batch."
    if [k for k in y if k != 1] == [k for k in curve if k != 1] or curve == 2 * y:
        cure = "One of `xdata` and `ydata` is a column and the other is not. Use .ravel() on it."
    elif y[::-1][-len(curve) :] == curve:
        cure += " Pass ydata.T."
    raise ValueError(f"`ydata` has shape {y}, but the model returns shape {curve}. {cure}")


def fits(shape: Shape, batch: Shape) -> bool:
    """Whether these leading axes are the batch's, with 1 for any that is shared."""
    return len(shape) == len(batch) and all(a in (1, b) for a, b in zip(shape, batch, strict=True))


class Sigma(NamedTuple):
    values: Any  # With the batch's axes first, if it has them.
    shape: Shape  # For one curve.
    correlated: bool

    def spread(self, batch: Shape, y: Shape) -> "Sigma":
        """With a value for every point of every curve, all as one curve's."""
        shape = batch + self.shape if self.correlated else y
        return Sigma(library(self.values).broadcast_to(self.values, shape), shape, self.correlated)


def _is_covariance(matrices: Any) -> Any:
    matrices = np.asarray(matrices, float)
    scale = np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)))
    slack = np.finfo(np.float32).eps ** 0.5 * scale[..., None] * scale[..., None, :]
    try:
        return np.all(
            (abs(matrices - matrices.mT) <= slack) & np.isfinite(np.linalg.cholesky(matrices))
        )
    except np.linalg.LinAlgError:
        return False


def read_sigma(value: Any, y: Any, batch: Shape, curve: Shape, omitted: Any = None) -> Sigma:
    sigma, m, rank = numbers(value, "sigma"), math.prod(curve), len(batch)
    if sigma.dtype.kind == "c":
        raise TypeError("`sigma` must be real. It applies to both parts of complex data.")
    sigma = sigma.reshape(()) if sigma.size == 1 else sigma
    shape, lead, rest = sigma.shape, sigma.shape[:rank], sigma.shape[rank:]
    each = shape in ((), curve) or fits(lead, batch) and rest == curve
    # With as many curves as points, a column might be meant for either.
    whole = fits(lead, batch) and rest == (1,) * len(curve) and lead != curve
    matrix = shape == (m, m) or fits(lead, batch) and rest == (m, m)
    if each and matrix:
        if not is_known(sigma) or _is_covariance(sigma):
            raise ValueError(
                f"`sigma` has shape {shape}, which could be a covariance matrix or the deviations "
                "of each curve. Pass sigma[None] for the first, or give `ydata` and `sigma` one "
                "more leading axis for the second."
            )
        matrix = False
    if matrix:
        if is_known(sigma) and not _is_covariance(sigma):
            raise ValueError("`sigma` as a covariance must be symmetric and positive definite.")
        return Sigma(sigma, (m, m), True)
    if not (each or whole):
        more = f", {batch + curve} or {batch + (1,) * len(curve)}" if batch else ""
        raise ValueError(
            f"`sigma` has shape {shape}. It must be a number, deviations of shape {curve}{more}, "
            f"or a covariance matrix of shape {(m, m)}."
        )
    if is_known(sigma) and np.any(bad := ~(np.asarray(sigma) > 0)):
        bad &= ~np.asarray(gaps(value))
        if known(y, omitted):  # A point that is left out needs no deviation.
            needed = ~np.isnan(y) & np.logical_not(omitted)
            bad = bad & needed if shape == y.shape else bad & np.any(bad & needed)
        refuse(bad, "sigma", sigma, "Each must be positive. For counts, use loss='poisson'.")
        sigma = np.where(gaps(value), np.inf, sigma)
    return Sigma(sigma, shape if shape in ((), curve) else rest, False)
