"""Complementarity conditions, as inequalities on products.

Row c complements x in [l, u] if c >= 0 where x = l, c <= 0 where x = u, and c = 0 between. With
both bounds finite that is ``(x - l) c <= 0`` and ``(x - u) c <= 0``. An infinite bound leaves the
sign of c in place of its product. Such rows have no interior, but their l1 penalty is exact.
"""

import numpy as np

from largepen.arrays import Vector
from largepen.elements.patterns import Integers
from largepen.nl.forest import Forest
from largepen.nl.operators import CONSTANT, MINUS, TIMES
from largepen.nl.segments import Bounds, Complementarity
from largepen.problem.conversion import INFINITE_BOUND


class Products:
    """The rows that the conditions add: first those of lower bounds, then those of upper."""

    def __init__(self, pairs: Complementarity, box: Bounds) -> None:
        self.pairs = pairs
        limits = np.array([box.lower[pairs.variables], box.upper[pairs.variables]])
        self._bounded = (np.abs(limits) < INFINITE_BOUND) & (pairs.sides & [[1], [2]] > 0)
        _, self._pair = np.nonzero(self._bounded)
        self._rows, self._variables = pairs.rows[self._pair], pairs.variables[self._pair]
        self._limits = limits[self._bounded]

    def add_to(self, forest: Forest, bodies: Integers) -> Integers:
        """Append the products, given the node of each condition's c, and return their nodes."""
        if not len(self._pair):
            return self._pair
        gaps = forest.add(MINUS, self._variables, forest.add(CONSTANT, values=self._limits))
        return forest.add(TIMES, gaps, bodies[self._pair])

    def row_bounds(self, rows: Bounds) -> tuple[Vector, Vector]:
        """The bounds of the file's rows, and then of the products."""
        lower = np.append(rows.lower, np.full(len(self._pair), -np.inf))
        upper = np.append(rows.upper, np.zeros(len(self._pair)))
        lower[self.pairs.rows[~self._bounded[1]]] = 0.0
        upper[self.pairs.rows[~self._bounded[0]]] = 0.0
        return lower, upper

    def row_names(self, rows: list[str] | None, variables: list[str] | None) -> list[str] | None:
        if rows is None:
            return None
        return rows + [
            f"{rows[i]} complements {f'x[{j}]' if variables is None else variables[j]}"
            for i, j in zip(self._rows, self._variables, strict=True)
        ]

    def fold(self, x: Vector, c: Vector, y: Vector, z: Vector) -> tuple[Vector, Vector]:
        """The multipliers of the file's rows and bounds, with those of the products shared out."""
        own, products = np.split(y, [len(y) - len(self._pair)])
        own, z = own.copy(), z.copy()
        np.add.at(own, self._rows, products * (x[self._variables] - self._limits))
        np.add.at(z, self._variables, products * c[self._rows])
        return own, z
