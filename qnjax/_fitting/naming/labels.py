"""The names that a report prints, such as `c[0]` or `z.real`, and what each stands for."""

import difflib
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

MOST = 40  # Of the names that a message or a report lists.
_ENTRY = re.compile(r"(.*?)(?:\[(-?\d+(?:, *-?\d+)*)\])?(?:\.(real|imag))?")


def size(array: Any, rank: int = 0) -> int:
    """How many real numbers it holds after its first `rank` axes."""
    return math.prod(array.shape[rank:]) * (1 + (array.dtype.kind == "c"))


def of(name: str, array: Any, rank: int = 0) -> list[str]:
    """A label for each of those: the real parts first, as in the solver's vector."""
    suffixes = (".real", ".imag") if array.dtype.kind == "c" else ("",)
    return [f"{name}{list(i) or ''}{s}" for s in suffixes for i in np.ndindex(array.shape[rank:])]


class Choice(NamedTuple):
    """A parameter by its position in `p0`, or some of its numbers."""

    position: int
    entry: tuple[int, ...] = ()
    part: str | None = None

    @property
    def whole(self) -> bool:
        return not self.entry and self.part is None


def unknown(name: Any, every: Sequence[str], argument: str) -> ValueError:
    close = difflib.get_close_matches(str(name), every, 1)
    hint = f"Did you mean {close[0]}?" if close else f"They are {', '.join(every[:MOST])}."
    return ValueError(f"`{argument}` names {name!r}, which is not a parameter. {hint}")


def select(name: Any, every: Sequence[str], argument: str) -> list[Choice]:
    """What the name stands for: a parameter, all those in a branch of `p0`, or an entry."""
    if name in every:
        return [Choice(every.index(name))]
    text = re.sub(r"""\[['"](.*?)['"]\]""", r".\1", str(name))
    branch = (f"{text}.", f"{text}[")
    if found := [Choice(k) for k, own in enumerate(every) if own == text or own.startswith(branch)]:
        return found
    match = _ENTRY.fullmatch(text)
    if not match or match[1] not in every:
        raise unknown(name, every, argument)
    entry = tuple(map(int, match[2].split(","))) if match[2] else ()
    return [Choice(every.index(match[1]), entry, match[3])]


def mask(choice: Choice, name: Any, like: Any, argument: str, stack: int = 0) -> np.ndarray:
    """The chosen numbers of a parameter, with a first axis for its real and imaginary parts.

    The entry may leave out the first `stack` axes, and then holds for all the curves along them.
    """
    shape, is_complex, count = like.shape, like.dtype.kind == "c", len(choice.entry)
    counted = not count or count <= len(shape) and len(shape) - count in (0, stack)
    inside = all(-n <= k < n for k, n in zip(choice.entry[::-1], shape[::-1], strict=False))
    if not (counted and inside) or choice.part and not is_complex:
        kind = "complex" if is_complex else "real"
        raise ValueError(
            f"`{argument}` names {name!r}, which is not a parameter: that one is {kind}, and has "
            f"shape {shape}."
        )
    chosen = np.zeros((1 + is_complex, *shape), bool)
    part: Any = {None: slice(None), "real": 0, "imag": 1}[choice.part]
    chosen[part, ..., *choice.entry] = True
    return chosen
