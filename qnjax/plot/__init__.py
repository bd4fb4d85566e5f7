"""Pictures of a solve and of a fit. They need matplotlib, the `plot` extra."""

from qnjax.plot._fits import fit
from qnjax.plot._solves import convergence, path

__all__ = ["convergence", "fit", "path"]
