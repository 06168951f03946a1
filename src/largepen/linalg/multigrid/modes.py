"""The near null space of a vector-valued operator: its translations and its rotations."""

from itertools import combinations, permutations
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from largepen.arrays import Indices, Vector
from largepen.linalg.matrices import SparseMatrix
from largepen.linalg.multigrid.aggregation import Aggregation
from largepen.linalg.multigrid.classical import Classical
from largepen.linalg.multigrid.components import find_components, translations
from largepen.linalg.multigrid.hierarchy import Coarsening, Hierarchy

RELAXATIONS = 6  # cycles on K x = 0, which leave the errors that translations cannot hold
POLISHES = 2  # steps of inverse iteration, which smooth those errors
CLAMPED = 1e-6  # a translation leaves a row this share of its diagonal only at a boundary


class Geometry(NamedTuple):
    """What the user has said of the states. Each array has a row for each state."""

    component: Indices | None = None
    coordinates: Vector | None = None
    modes: Vector | None = None

    def of(self, states: slice | Indices) -> "Geometry":
        parts: list[Any] = [None if known is None else known[states] for known in self]
        return Geometry(*parts)


def coarsening_for(operator: csr_array, given: Geometry) -> Coarsening:
    """Classical for a scalar operator, and else aggregation of its near null space."""
    modes = near_null_space(operator, given)
    return Classical() if modes is None else Aggregation(modes)


def near_null_space(operator: csr_array, given: Geometry) -> Vector | None:
    """A column for each mode, or None for a scalar operator."""
    if given.modes is not None:
        return given.modes
    component = find_components(operator) if given.component is None else given.component
    if component is None or not component.any():
        return None
    shifts = translations(component)
    if given.coordinates is not None and given.coordinates.shape[1] == shifts.shape[1]:
        turns = _rotations(operator, shifts, given.coordinates)
    else:
        turns = _slow_errors(operator, shifts)
    return np.hstack((shifts, turns))


def _rotations(operator: csr_array, shifts: Vector, coordinates: Vector) -> Vector:
    """The components may follow the axes in any order. In the right one, rotations cost least."""
    places = (coordinates - coordinates.mean(axis=0)) / (np.ptp(coordinates) or 1.0)

    def about(axes: tuple[int, ...]) -> Vector:
        x, planes = places[:, axes], combinations(range(len(axes)), 2)
        return np.column_stack([shifts[:, a] * x[:, b] - shifts[:, b] * x[:, a] for a, b in planes])

    # Next to a clamped side any motion costs much, whatever the order.
    inside = np.abs(operator @ shifts).sum(axis=1) < CLAMPED * operator.diagonal()
    candidates = map(about, permutations(range(shifts.shape[1])))
    return min(candidates, key=lambda turns: np.abs(operator @ turns)[inside].sum())


def _slow_errors(operator: csr_array, shifts: Vector) -> Vector:
    """Fields that are nearly rigid everywhere. There is one more than there are rotations."""
    size, components = shifts.shape
    cycle, zeros, diagonal = Hierarchy(Aggregation(shifts)), np.zeros(size), operator.diagonal()
    symmetric = SparseMatrix.from_scipy((operator + operator.T) / 2)
    cycle.update(symmetric, zeros, zeros)
    pairs = 1 if components == 2 else 2  # a cycle treats two fields at once
    errors = np.random.default_rng(0).standard_normal((2 * pairs, size))
    for step in range(RELAXATIONS + POLISHES):
        residuals = np.array([symmetric.dot(x) for x in errors])
        if step >= RELAXATIONS:
            quotients = np.sum(errors * residuals, axis=1) / (errors**2 @ diagonal)
            residuals -= quotients[:, None] * diagonal * errors
        for k in range(0, len(errors), 2):
            errors[k : k + 2] -= cycle.solve(residuals[k + 1], residuals[k])
        errors = np.linalg.qr(errors.T)[0].T.copy()
    return errors.T
