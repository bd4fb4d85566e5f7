"""How many problems of an eager batch go into one compiled call.

Work is counted in numbers: those that one evaluation computes, and those of the data and result.
A solve takes about 20 ns for each. Nothing is timed, so that a script does the same at each run.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

from qnjax import _platforms as platforms
from qnjax._drivers import memory
from qnjax._drivers.schedule import LONG_BATCH

# The work that takes as long as a call from Python, and as a compilation.
CALL, COMPILATION = 2**14, 2**27
# The most work in a piece on a CPU. A piece that has begun runs on after Ctrl-C.
LONGEST = 2**23


def best_size(count: int, work: int, devices: Sequence[Any], padded: bool = True) -> int:
    """A power of two. A short batch is `padded` as long as that costs no more than the call."""
    if platforms.is_cpu(devices[0]):
        share = max(count // (2 * len(devices)), padded * CALL // work)
        # Longer pieces would run no faster, and leave a core idle for longer at the end.
        most = min(share, LONG_BATCH, LONGEST // work)
    else:
        # The work is at least what an evaluation holds, in numbers of at most eight bytes.
        room = memory.lanes(8 * work, platforms.accelerator_memory())
        most = min(2 * -(-count // len(devices)) - 1, room)
    return 1 << max(most.bit_length() - 1, 0)


@dataclasses.dataclass
class Sizes:
    """The sizes for which one program has been compiled."""

    known: set[int] = dataclasses.field(default_factory=set)
    wasted: int = 0

    def choose(self, count: int, work: int, devices: Sequence[Any]) -> int:
        """A known size, until the work that this wastes would have paid for compiling the best."""

        def cost(size: int) -> int:
            return -(-count // (size * len(devices))) * (size * work + CALL)

        best = best_size(count, work, devices)
        # An accelerator idles through a short piece, which these costs do not count.
        if self.known and best not in self.known and platforms.is_cpu(devices[0]):
            size = min(self.known, key=cost)
            self.wasted += max(cost(size) - cost(best), 0)
            if self.wasted < COMPILATION:
                return size
            self.wasted = 0
        self.known.add(best)
        return best
