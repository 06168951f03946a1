"""Links: intermediate variables t, each defined by x and the links before it, ``t = d(x, t)``.

Vectors here run over x and then t. In every product an outer derivative of zero wins over an inner
one that is NaN, so a link may be undefined where an if-then-else does not choose it.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from largepen.arrays import Indices, Vector
from largepen.elements.patterns import Integers, row_range
from largepen.elements.types import VALUE, BoundFunction
from largepen.linalg.matrices import SparseMatrix
from largepen.linalg.threads import kernel

Pattern = tuple[Indices, Indices]  # the indptr and indices of CSR storage
Stored = tuple[Indices, Indices, Vector]


class Step(NamedTuple):
    """Some elements of one type, whose function takes their variables and then their parameters."""

    function: BoundFunction
    variables: Integers
    parameters: list[Vector]
    elements: Integers


class Links:
    """Finds the links' values, a level at a time.

    Parameters
    ----------
    arguments : SparseMatrix
        Takes ``[x, t, element values, 1]`` to m other rows, and then to the definitions.
    levels : list
        For each level, the number of its links and the steps that must come before them.
    """

    def __init__(
        self, arguments: SparseMatrix, n: int, m: int, levels: list[tuple[int, list[Step]]]
    ) -> None:
        self._arguments, self._levels, self._m = arguments, levels, m
        self.n, self.count = n, sum(size for size, _ in levels)

    @cached_property
    def _definitions(self) -> list[SparseMatrix]:
        stops = self._m + np.cumsum([size for size, _ in self._levels])
        starts = [self._m, *stops[:-1]]
        return [row_range(self._arguments, *rows) for rows in zip(starts, stops, strict=True)]

    def extend(self, x: Vector) -> Vector:
        """x and then t."""
        known, done, size = np.empty(self._arguments.shape[1]), self.n, self.n + self.count
        known[:done], known[-1] = x, 1.0
        for (count, steps), definitions in zip(self._levels, self._definitions, strict=True):
            for function, variables, parameters, elements in steps:
                out = np.empty((1, len(elements)))
                function.evaluate(VALUE, [*known.take(variables), *parameters], out)
                known[size:][elements] = out[0]
            known[done : done + count] = definitions.dot(known)
            done += count
        return known[:size]


@kernel
def push_forward(definitions: Stored, v: Vector) -> None:
    """Complete a change of x by that of t. `definitions` is the Jacobian of d."""
    indptr, indices, data = definitions
    n = len(v) - len(indptr) + 1
    for link in range(len(indptr) - 1):
        total = 0.0
        for k in range(indptr[link], indptr[link + 1]):
            if data[k] != 0:
                total += data[k] * v[indices[k]]
        v[n + link] = total


@kernel
def pull_back(definitions: Stored, w: Vector) -> None:
    """Turn partial derivatives into total ones, by reverse accumulation."""
    indptr, indices, data = definitions
    n = len(w) - len(indptr) + 1
    for link in range(len(indptr) - 2, -1, -1):
        if w[n + link] != 0:
            for k in range(indptr[link], indptr[link + 1]):
                w[indices[k]] += w[n + link] * data[k]


@kernel
def reach(definitions: Pattern, n: int, indptr: Indices, indices: Indices) -> bool:
    """Fill in the pattern of ``d(x, t)/dx`` after its first n rows; False if there is no room."""
    listed_by, size = np.full(n, -1), n
    for link in range(len(definitions[0]) - 1):
        for k in range(definitions[0][link], definitions[0][link + 1]):
            operand = definitions[1][k]
            for j in range(indptr[operand], indptr[operand + 1]):
                if listed_by[indices[j]] != link:
                    if size == len(indices):
                        return False
                    listed_by[indices[j]], indices[size] = link, indices[j]
                    size += 1
        indptr[n + link + 1] = size
    return True


@kernel
def multiply_into(outer: Stored, inner: Stored, product: Stored, row_sum: Vector) -> None:
    """Fill the known pattern of a product, row by row, so `inner` may hold its earlier rows."""
    for row in range(len(outer[0]) - 1):
        for k in range(outer[0][row], outer[0][row + 1]):
            factor, middle = outer[2][k], outer[1][k]
            if factor != 0:
                # Unsigned indices spare numba its test for negative ones.
                for j in range(np.uint32(inner[0][middle]), np.uint32(inner[0][middle + 1])):
                    row_sum[np.uint32(inner[1][j])] += factor * inner[2][j]
        for j in range(np.uint32(product[0][row]), np.uint32(product[0][row + 1])):
            column = np.uint32(product[1][j])
            product[2][j], row_sum[column] = row_sum[column], 0.0
