"""Read the entries of a known pattern from a few products (Curtis, Powell and Reid)."""

import numpy as np

from largepen.arrays import Indices, Mask, Vector
from largepen.linalg.matrices import SparseMatrix
from largepen.linalg.probing.probe import Probe
from largepen.linalg.threads import kernel


@kernel
def _colour_columns(
    starts: Indices, rows: Indices, row_starts: Indices, columns: Indices
) -> Indices:
    """Give each column the first colour that none of its rows has yet; an empty one gets -1."""
    n = len(starts) - 1
    colours, barred_for = np.full(n, -1, np.int32), np.full(n + 1, -1, np.int32)
    for j in range(n):
        for p in range(starts[j], starts[j + 1]):
            for q in range(row_starts[rows[p]], row_starts[rows[p] + 1]):
                if columns[q] >= j:
                    break
                barred_for[colours[columns[q]]] = j
        if starts[j + 1] > starts[j]:
            colours[j] = 0
            while barred_for[colours[j]] == j:
                colours[j] += 1
    return colours


@kernel
def _read_colour(
    places: Indices, rows: Indices, columns: Indices, steps: Vector, product: Vector, data: Vector
) -> None:
    for k in places:
        data[k] = product[rows[k]] / (steps[columns[k]] or np.inf)


class Colouring:
    """A plan to read the `wanted` rows of a pattern.

    Columns of one colour share no row, so one product gives all their entries. A row that would
    force more colours than it is worth is read by itself, if the operator `has_rows`.
    """

    def __init__(self, pattern: SparseMatrix, wanted: Mask, has_rows: bool) -> None:
        self._pattern, self.wanted = pattern, wanted
        lengths = np.diff(pattern.indptr) * wanted
        self._long = lengths > (_longest_to_colour(lengths) if has_rows else np.inf)
        coloured = (lengths > 0) & ~self._long
        by_row = pattern.to_scipy()[coloured]
        by_column = by_row.tocsc()
        arrays = by_column.indptr, by_column.indices, by_row.indptr, by_row.indices
        self._colours = _colour_columns(*(array.astype(np.int32) for array in arrays))
        self.count = int(self._colours.max(initial=-1)) + 1
        places = np.flatnonzero(coloured[pattern.rows]).astype(np.int32)
        colours = self._colours[pattern.indices[places]]
        ends = np.cumsum(np.bincount(colours, minlength=self.count))
        self._places = np.split(places[np.argsort(colours, kind="stable")], ends)[:-1]

    def read(self, probe: Probe, stale: Mask, data: Vector) -> None:
        """Overwrite in `data` the entries of the `stale` rows, and of any that come with them."""
        pattern = self._pattern
        if (stale & ~self._long).any():
            products = probe.products(self._colours == colour for colour in range(self.count))
            for places, product in zip(self._places, products, strict=True):
                _read_colour(places, pattern.rows, pattern.indices, probe.steps, product, data)
        long = np.flatnonzero(stale & self._long)
        for index, row in zip(long, probe.rows(long), strict=True):
            own = slice(pattern.indptr[index], pattern.indptr[index + 1])
            data[own] = row[pattern.indices[own]]


def _longest_to_colour(lengths: np.ndarray) -> int:
    """The length at which that many colours, and a product for each longer row, cost the least."""
    longer = len(lengths) - np.cumsum(np.bincount(lengths, minlength=1))
    return int(np.argmin(np.arange(len(longer)) + longer))
