"""A Python function, evaluated in float64 on the host, and its tangent plane as a JAX program.

The rest of the package sees only the plane, whose height and slopes are constants of the program.
Before each evaluation the eager driver sets them to those at the trial point.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qnjax._inputs.untraced import noise
from qnjax._inputs.untraced.differences import Differences
from qnjax._inputs.variables import Start
from qnjax._vectors import flatten, matmul

# A solve returns to points that it has seen. This many bytes of their results are kept.
REMEMBERED = 2**24
# A value is noise within this many standard deviations.
NOISY = 3

Flat = Callable[[Sequence[Any], Sequence[Any]], tuple[Any, list]]


def joined(parts: Sequence[Any]) -> np.ndarray:
    return np.concatenate([np.asarray(part, float).ravel() for part in parts])


class Plain:
    """`flat(leaves, data)` as a function of one vector of float64, called with NumPy's arrays.

    It returns a tree of outputs, and the arrays of the user's `aux`.

    Attributes:
        start: The start, inside the bounds `lower` and `upper`.
    """

    def __init__(self, flat: Flat, start: Start, data: Sequence[Any]) -> None:
        assert start.room is not None
        self._flat, self.data = flat, data
        layout, shapes = start.layout, start.layout.part_shapes
        wide = [np.promote_types(dtype, float) for dtype in layout.dtypes]
        self._wide = dataclasses.replace(layout, dtypes=tuple(wide))
        self.lower, self.upper = (joined([*map(np.broadcast_to, s, shapes)]) for s in start.room)
        self.start = self.inside(joined(layout.real_parts(jax.device_get(start.leaves))))
        self.convert: Callable[[np.ndarray], Any] = lambda a: a[()]
        self._errors: Any = np.geterr()  # The caller's own, whatever the solver has set since.

    def inside(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, self.lower, self.upper)

    def __call__(self, x: np.ndarray, wide: bool = True) -> tuple[Any, list]:
        """If `wide`, what the function does with JAX is in float64 too."""
        with jax.enable_x64(wide), np.errstate(**self._errors):
            return self._flat([self.convert(a) for a in self._wide.unpack(x)], self.data)


class HostFunction:
    """A function that Python evaluates. Its methods take x as one vector, as `joined` gives it.

    Attributes:
        calls: How often it has been called.
        uses_jax: Whether its first output is JAX's kind of array.
        differences: Those of all its outputs, as one vector.
    """

    def __init__(self, flat: Flat, start: Start, data: Sequence[Any], differenced: bool) -> None:
        self.plain = plain = Plain(flat, start, data)
        self._layout, self.differenced = start.layout, differenced
        try:
            outputs, aux = plain(plain.start)
        except AttributeError as error:
            if not hasattr(start.leaves[0], error.name or ""):
                raise
            plain.convert = jnp.asarray  # It mixes JAX's idioms, such as `.at`, with Python's.
            outputs, aux = plain(plain.start)
        arrays, self.tree = flatten(outputs)
        self.uses_jax = any(isinstance(a, Array) for a in arrays[:1])
        self.count, first = len(arrays), [np.array(a) for a in (*arrays, *aux)]
        self.types = [(a.shape, jax.dtypes.canonicalize_dtype(a.dtype)) for a in first]
        floats = [a.dtype for a in first[: self.count] if a.dtype.kind in "fc"]
        self.eps = float(max(np.finfo(dtype).eps for dtype in (np.dtype(float), *floats)))
        self._size = first[0].size if arrays else 0  # Of the first output.
        self._forget()
        self.calls, self._latest = 1, {plain.start.tobytes(): first}

    def _forget(self) -> None:
        self.calls, self._latest = 0, {}
        self._seen: dict[bytes, list[np.ndarray]] = {}
        self.differences = Differences(self._outputs, self.plain.lower, self.plain.upper, self.eps)

    def use(self, data: Sequence[Any]) -> None:
        """Begins a solve with these arguments."""
        if list(map(id, data)) != list(map(id, self.plain.data)):
            self.plain.data = data
            self._forget()

    def _arrays(self, x: np.ndarray) -> list[np.ndarray]:
        if not np.isfinite(x).all():
            return [np.full(s, np.nan if t.kind in "fc" else 0) for s, t in self.types]
        self.calls += 1
        outputs, aux = self.plain(x)
        arrays = [np.array(a) for a in (*jax.tree.leaves(outputs), *aux)]
        shapes, expected = [a.shape for a in arrays], [shape for shape, _ in self.types]
        if shapes != expected:
            raise ValueError(
                f"The function must return the same shapes at every point, but they changed from "
                f"{expected} to {shapes}."
            )
        return arrays

    def _vector(self, arrays: list[np.ndarray]) -> np.ndarray:
        return np.concatenate([np.zeros(0), *(a.ravel() for a in arrays[: self.count])])

    def _outputs(self, x: np.ndarray) -> np.ndarray:
        return self._vector(self._arrays(x))

    def _sum(self, outputs: np.ndarray) -> np.ndarray:
        return outputs[..., : self._size].real.sum(axis=-1, keepdims=True)

    def _centre(self, x: np.ndarray) -> list[np.ndarray]:
        """The arrays at a point that differences are taken around, which are asked for often."""
        if (key := x.tobytes()) not in self._latest:
            self._latest = {key: self._arrays(x)}
        return self._latest[key]

    def at(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The point and its outputs, as the methods of `differences` take them."""
        x = self.plain.inside(x)  # A bound that was rounded to float32 may have moved.
        return x, self._vector(self._centre(x))

    @property
    def noises(self) -> np.ndarray:
        """Samples of the noise in the first output, as rows. Round-off alone counts as none."""
        samples = self.differences.samples
        return samples[:, : self._size] if samples.any() else np.zeros((1, self._size))

    @property
    def noise(self) -> float:
        """The standard deviation of the sum of the first output, as last measured.

        Without noise, it is the least change of that sum which a gradient by differences explains.
        """
        truncation = self.differences.truncation * self.differenced
        return noise.level(self._sum(self.noises)) or truncation

    def shaken(self, x: np.ndarray) -> list[list[np.ndarray]]:
        """The constants at x with each sample of the noise added, to show what it does to f."""
        constants, samples = self.constants(x), self.differences.samples
        ends = np.cumsum([a.size for a in constants[: self.count]])

        def added(sample: np.ndarray) -> list[np.ndarray]:
            pairs = zip(constants[: self.count], np.split(sample, ends), strict=False)
            parts = ((a, b if a.dtype.kind == "c" else b.real) for a, b in pairs)
            return [np.asarray(a + b.reshape(a.shape), a.dtype) for a, b in parts]

        return [added(row) + constants[self.count :] for row in samples if row.any()]

    def constants(self, x: np.ndarray) -> list[np.ndarray]:
        """Those of `plane` at x."""
        x = self.plain.inside(x)
        if (key := x.tobytes()) not in self._seen:
            arrays = self._centre(x)
            arrays = arrays + self._slopes(x, arrays)
            with np.errstate(over="ignore"):
                found = [a.astype(t.dtype) for a, t in zip(arrays, self.inputs, strict=True)]
            if len(self._seen) * sum(a.nbytes for a in (x, *found)) > REMEMBERED:
                del self._seen[next(iter(self._seen))]
            self._seen[key] = found
        return self._seen[key]

    def _slopes(self, x: np.ndarray, arrays: list[np.ndarray]) -> list[np.ndarray]:
        values = self._vector(arrays)
        usable = np.isfinite(values).any() and np.isfinite(x).all()
        if not self.differenced:
            if usable:
                self.differences.observe(x, values)
            return []
        J = self.differences.jacobian(x, values) if usable else np.zeros((len(values), len(x)))
        blocks = np.split(J, np.cumsum([a.size for a in arrays[: self.count]]))
        pairs = zip(blocks, arrays[: self.count], strict=False)
        return [b if a.dtype.kind == "c" else b.real for b, a in pairs]

    def is_noisy_root(self, x: np.ndarray) -> bool:
        """Whether x is a root of the real outputs, as nearly as their noise can tell.

        Newton's step must be no longer than the noise makes it. That holds along an asymptote too,
        so from further out, on both sides, the step must lead back.
        """
        (x, f), n, samples = self.at(x), self._layout.size, self.differences.samples
        if not samples.any() or f.dtype.kind == "c" or not np.isfinite(f).all():
            return False
        J = np.vstack(self.constants(x)[-self.count :]) if self.differenced else f[n:]
        try:
            inverse = np.linalg.inv(J.reshape(n, n))
        except np.linalg.LinAlgError:
            return False
        steps = samples[:, :n] @ inverse.T
        doubt = NOISY * np.array([noise.level(step) for step in steps.T]) + np.spacing(np.abs(x))
        worst = max(steps, key=lambda step: noise.norm(step / doubt))
        away = NOISY**2 * worst / np.abs(worst / doubt).max()

        def leads_back(start: np.ndarray) -> bool:
            left = start - inverse @ self._outputs(start)[:n] - x
            return bool(np.all(np.abs(left) <= NOISY * doubt))

        sides = (self.plain.inside(x + sign * away) for sign in (1, -1))
        return bool(np.all(np.abs(inverse @ f[:n]) <= doubt)) and all(map(leads_back, sides))

    # Second derivatives, of the sum of the first output. Unless that is differenced, the other
    # outputs are its gradient.

    def _gradient(self, outputs: np.ndarray) -> np.ndarray:
        """The given gradient's part of the outputs, or of their changes, by the real variables."""
        sizes = [math.prod(shape) for shape in self._layout.shapes]
        leaves = np.split(outputs[self._size :], np.cumsum(sizes)[:-1])
        return np.concatenate(self._layout.real_parts(leaves, gradient=True)).real

    def hessian(self, x: np.ndarray) -> np.ndarray:
        x, f = self.at(x)
        if not np.isfinite(self._sum(f)):
            H = np.full((len(x), len(x)), np.nan)
        elif self.differenced:
            H = self.differences.of(lambda x: self._sum(self._outputs(x))).hessian(x, self._sum(f))
        else:
            H = self._gradient(self.differences.jacobian(x, f))
        return ((H + H.T) / 2).astype(self._layout.dtype)

    @property
    def inputs(self) -> list[jax.ShapeDtypeStruct]:
        """The types of `constants`."""
        slopes = [((math.prod(s), self._layout.size), t) for s, t in self.types[: self.count]]
        return [jax.ShapeDtypeStruct(*kind) for kind in self.types + slopes * self.differenced]

    def plane(self, constants: list[Array], leaves: list[Array], data: Any) -> list[Array]:
        """The outputs and `aux`, with their first derivatives, at the point of these constants."""
        values, slopes = constants[: len(self.types)], constants[len(self.types) :]
        x = dataclasses.replace(self._layout, flat=True).pack(leaves)
        move = x - lax.stop_gradient(x)
        for k, J in enumerate(slopes):
            values[k] += matmul(J, move.astype(J.dtype)).reshape(values[k].shape)
        return values
