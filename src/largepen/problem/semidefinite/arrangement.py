"""Gather the matrices of all constraints into stacks of equal order."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from largepen.arrays import Vector
from largepen.linalg.blocks.stacks import Stacks
from largepen.problem.semidefinite.constraints import CallbackMatrix, LinearMatrix


class Arrangement:
    """Where each entry goes. A linear matrix whose pattern falls apart is split into its parts.

    The lines (row i with column i) of all the user's matrices are numbered in one sequence.

    Attributes
    ----------
    stacks : Stacks
    owners : ndarray
        The constraint that each block comes from.
    """

    def __init__(self, constraints: Sequence[LinearMatrix | CallbackMatrix]) -> None:
        from scipy.sparse.csgraph import connected_components  # slow to import

        self._shapes = [constraint.shape for constraint in constraints]
        self._orders = np.array([shape[-1] for shape in self._shapes])
        sizes = np.array([math.prod(shape) for shape in self._shapes])
        self._first_line = np.concatenate([[0], np.cumsum(sizes // self._orders)])
        self._starts = np.concatenate([[0], np.cumsum(sizes)])
        lines = self._first_line[-1]

        links = [_links(constraint) for constraint in constraints]
        linked = np.repeat(np.arange(len(links)), [len(places) for places in links])
        edges = self._lines(linked, np.concatenate(links))
        graph = scipy.sparse.coo_array((np.ones(len(linked), bool), edges), shape=(lines, lines))
        _, block = connected_components(graph, directed=False)
        order = np.bincount(block)[block]
        ranked = np.lexsort((block, order))
        orders, counts = np.unique(order, return_counts=True)
        self.stacks = Stacks(
            (int(c // o), int(o), int(o)) for o, c in zip(orders, counts, strict=True)
        )

        owner = np.repeat(np.arange(len(sizes)), sizes // self._orders)
        own_line = np.arange(lines) - self._first_line[owner]
        user_row = self._starts[owner] + own_line * self._orders[owner]
        user_column = own_line % self._orders[owner]
        self._row, self._column = np.empty((2, lines), np.int64)
        self._row[ranked] = np.cumsum(order[ranked]) - order[ranked]
        sources, owners = [], []
        for members, size in zip(np.split(ranked, np.cumsum(counts)), orders, strict=False):
            members = members.reshape(-1, size)
            self._column[members] = np.arange(size)
            sources.append(
                (user_row[members][:, :, None] + user_column[members][:, None, :]).ravel()
            )
            owners.append(owner[members[:, 0]])
        self._sources, self.owners = np.concatenate(sources), np.concatenate(owners)

    def places(self, constraint: np.ndarray | int, own: np.ndarray) -> np.ndarray:
        """The places in the stacks of entries of flattened constraints."""
        rows, columns = self._lines(constraint, own)
        return self._row[rows] + self._column[columns]

    def pack(self, matrices: Sequence[Vector]) -> Vector:
        """The stacks, from a matrix for each constraint."""
        return np.concatenate([matrix.ravel() for matrix in matrices])[self._sources]

    def unpack(self, a: Vector) -> list[Vector]:
        """A matrix for each constraint, from the stacks."""
        whole = np.zeros(self._starts[-1])
        whole[self._sources] = a
        parts = zip(np.split(whole, self._starts[1:-1]), self._shapes, strict=True)
        return [part.reshape(shape) for part, shape in parts]

    def _lines(self, constraint: np.ndarray | int, own: np.ndarray) -> tuple[np.ndarray, ...]:
        order = self._orders[constraint]
        row, column = np.divmod(own, order)
        first = self._first_line[constraint]
        return first + row, first + row - row % order + column


def _links(constraint: LinearMatrix | CallbackMatrix) -> np.ndarray:
    """Entries that tie lines into a block. A function's first column stands for all of it."""
    if isinstance(constraint, LinearMatrix):
        return constraint.entries.places
    return np.arange(0, math.prod(constraint.shape), constraint.shape[-1])
