"""What the graph of a symmetric matrix says of its factor: an order, a band, a border, a cost."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

CUTS = 3  # How many gaps in the variables' counts of neighbours are tried, in search of a border.
WIDEST = 48  # Beyond this, SuperLU's orders of less fill are quicker than a band.
NARROW, SWEEPS = 3, 8  # A wider band gets so many sweeps that may narrow it.
LARGEST_BORDER, MOST_ENTRIES = 512, 2**26  # Its variables, and its entries, since it is dense.
# Nested dissection takes about this many times the cube of a grid's width (George, 1973).
DISSECTION = 10
CHEAP = 150  # Products are not tried before a factor that costs no more than this many of them.
# A factor is affordable up to this many operations, or if the graph is no wider than a few planes.
MOST_OPERATIONS, PLANES = 1e11, 3


def _cuthill_mckee(graph: sparse.csr_array) -> np.ndarray:
    return csgraph.reverse_cuthill_mckee(sparse.csr_matrix(graph), symmetric_mode=True)


def _envelope(graph: sparse.csr_array, order: np.ndarray) -> np.ndarray:
    """How far each row reaches left of the diagonal, which must be in the graph."""
    place = np.argsort(order)
    return place - np.minimum.reduceat(place[graph.indices], graph.indptr[:-1])


def _narrowest(graph: sparse.csr_array) -> tuple[np.ndarray, int]:
    """An order and its width. Moving each variable to the mean place of its neighbours lines up
    the variables of one stage, which a breadth-first search leaves staggered."""
    orders = [np.arange(graph.shape[0]), _cuthill_mckee(graph)]
    widths = [int(_envelope(graph, order).max()) + 1 for order in orders]
    if NARROW < min(widths) <= WIDEST:
        places = np.argsort(orders[int(np.argmin(widths))]).astype(float)
        for _ in range(SWEEPS):
            places = graph @ places / np.diff(graph.indptr)
        orders.append(np.argsort(places, kind="stable"))
        widths.append(int(_envelope(graph, orders[-1]).max()) + 1)
    return orders[int(np.argmin(widths))], min(widths)


def _hubs(graph: sparse.csr_array) -> np.ndarray:
    """The variables that an order of little fill puts last, by the rule of AMD and COLAMD."""
    degrees = np.diff(graph.indptr)
    return degrees > max(10 * len(degrees) ** 0.5, degrees.min())


def cuts(graph: sparse.csr_array, most: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Ways to set aside the variables with far more neighbours than the rest: (rest, those)."""
    degrees = np.diff(graph.indptr)
    order = np.argsort(-degrees, kind="stable")
    top = degrees[order[: min(most, len(order) // 2) + 1]]
    for count in (0, *(1 + np.argsort(top[1:] / top[:-1], kind="stable")[:CUTS])):
        yield np.sort(order[count:]), np.sort(order[:count])


class Band(NamedTuple):
    """An order in which all entries lie within `width` of the diagonal, or in the last `border`."""

    order: np.ndarray
    width: int  # With the diagonal.
    border: int

    @staticmethod
    def of(graph: sparse.csr_array, largest_border: int = LARGEST_BORDER) -> "Band | None":
        """The cheapest that is found, or `None` if it is too wide to pay."""
        found = []
        for rest, border in cuts(graph, min(largest_border, MOST_ENTRIES // graph.shape[0])):
            order, width = _narrowest(graph[rest][:, rest])
            if width <= WIDEST:
                found.append(Band(np.append(rest[order], border), max(width, 2), len(border)))
        return min(found, key=lambda band: band.width + 2 * band.border, default=None)

    def slots(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Where the entries of these variables lie, in a table of the band beside the border.

        One that is in neither goes to the end of the band's row.
        """
        place, inner = np.argsort(self.order), len(self.order) - self.border
        row, column = np.minimum(place[i], place[j]), np.maximum(place[i], place[j])
        within = np.minimum(column - row, self.width - 1)
        column = np.where(column < inner, within, self.width + column - inner)
        return row * (self.width + self.border) + column


def factor_cost(graph: sparse.csr_array) -> int | None:
    """The products that a sparse factor is worth: 0 if few, or `None` if it is not affordable.

    The fill is predicted from the levels of a breadth-first search, which separate the graph.
    """
    rest = np.flatnonzero(~_hubs(graph))
    inner = graph[rest][:, rest]
    width = np.sqrt(np.mean(_envelope(inner, _cuthill_mckee(inner)) ** 2.0))
    operations = DISSECTION * width**3
    if operations > MOST_OPERATIONS and width > PLANES * len(rest) ** 0.5:
        return None
    products = int(operations / graph.nnz)
    return products if products > CHEAP else 0


def ordering(graph: sparse.csr_array) -> np.ndarray:
    """A minimum-degree order. An incomplete factor that keeps nothing shows it cheaply."""
    A = graph.astype(float)
    A = (A + sparse.diags_array(A.sum(axis=1))).tocsc()
    # Only COLAMD sets dense rows aside.
    kind = "COLAMD" if _hubs(graph).any() else "MMD_AT_PLUS_A"
    factor = linalg.spilu(A, 1, 1, permc_spec=kind, options={"SymmetricMode": True})
    return np.argsort(factor.perm_c)
