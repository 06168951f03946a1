"""Renumber a system whose neighbours lie far apart in memory, where products wait for the cache."""

from dataclasses import replace
from typing import Any

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.augmented import AugmentedSolver
from largepen.linalg.matrices import Matrix, SparseMatrix
from largepen.linalg.multigrid.blocks import Block, Part
from largepen.linalg.multigrid.pairing import Positions
from largepen.linalg.multigrid.split import SCATTERED, Split


def is_scattered(split: Split) -> bool:
    """Whether successive states, or successive equations, are mostly far apart."""
    return any(
        np.median(np.abs(np.diff(positions))) > SCATTERED * len(positions)
        for positions in (split.states, split.equations)
    )


class Renumbering:
    """The states and the equations in the order of a split; each control near its equations.

    Attributes
    ----------
    split : Split
        In the new numbers.
    """

    def __init__(self, jacobian: SparseMatrix, split: Split) -> None:
        m, n = jacobian.shape
        rows = _then_the_rest(split.equations, np.zeros(m))
        pattern = jacobian.with_data(np.ones(len(jacobian.data)))
        ranks = np.argsort(rows).astype(float)
        place = pattern.tdot(ranks) / np.maximum(pattern.tdot(np.ones(m)), 1.0)
        self.rows, self.columns = Part(rows, m), Part(_then_the_rest(split.states, place), n)
        first = np.arange(len(split.states))
        self.split = replace(split, equations=first, states=first)

    def masses(self, masses: tuple[Any, Any]) -> tuple[Any, Any]:
        """The inner products of the variables and of the multipliers, in the new numbers."""
        variables, multipliers = (
            None if mass is None else mass[part.positions][:, part.positions]
            for mass, part in zip(masses, (self.columns, self.rows), strict=True)
        )
        return variables, multipliers


def _then_the_rest(first: Positions, keys: Vector) -> Positions:
    rest = np.delete(np.arange(len(keys)), first)
    return np.append(first, rest[np.argsort(keys[rest], kind="stable")])


class Renumbered:
    """An `AugmentedSolver` that gives another its systems in the new numbers."""

    def __init__(self, solver: AugmentedSolver, numbers: Renumbering) -> None:
        self._solver, self.name, self.abilities = solver, solver.name, solver.abilities
        self._rows, self._columns = rows, columns = numbers.rows, numbers.columns
        self._hessian, self._jacobian = Block(columns, columns), Block(rows, columns)

    def prepare(self, hessian: Matrix, jacobian: Matrix, d: Vector, e: Vector) -> None:
        matrices = self._hessian.of(hessian), self._jacobian.of(jacobian)
        self._solver.prepare(*matrices, d[self._columns.index], e[self._rows.index])

    def solve(self, rx: Vector, ry: Vector, tolerance: float) -> tuple[Vector, Vector]:
        dx, dy = self._solver.solve(rx[self._columns.index], ry[self._rows.index], tolerance)
        return self._columns.padded(dx), self._rows.padded(dy)
