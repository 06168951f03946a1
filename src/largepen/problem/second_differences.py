"""A sparse Hessian from a few coloured differences of the Lagrangian's gradient."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse

from largepen.arrays import Vector
from largepen.linalg.matrices import Operator, SparseMatrix
from largepen.linalg.probing.probe import SAFETY, Noise, Probe
from largepen.linalg.probing.sparse import SparseReader


def gradient_probe(
    gradient: Callable[[Vector], Vector], x: Vector, value: Vector, steps: Vector, error: Vector
) -> Probe:
    """The derivative of `gradient`, whose `value` at x has that `error`, for steps in the box."""

    def change(step: Vector) -> Vector:
        return gradient(x + step) - value

    def row(unit: Vector) -> Vector:
        """By symmetry it is a column."""
        step = unit * steps
        found = change(step)
        return np.where(np.abs(found) > SAFETY * error, found, 0.0) / (step.sum() or np.inf)

    return Probe(Operator(change, row, (len(x), len(x))), steps, floor=error)


class SparseHessian:
    """Reads successive Hessians, and makes each symmetric."""

    def __init__(self, reader: SparseReader) -> None:
        self._reader = reader
        entries = reader.matrix
        reader.accept(SparseMatrix.diagonal(np.zeros(entries.shape[0])))  # noise may have hidden it
        reader.accept(entries)
        self._mirrored: tuple[object, np.ndarray] = None, np.zeros(0, int)

    @classmethod
    def of_pattern(cls, pattern: SparseMatrix, relative_error: float) -> "SparseHessian":
        return cls(SparseReader(pattern, True, Noise(relative_error)))

    @classmethod
    def full(cls, n: int, relative_error: float) -> "SparseHessian":
        pattern = SparseMatrix.from_scipy(scipy.sparse.csr_array(np.ones((n, n))))
        return cls.of_pattern(pattern.with_data(np.zeros(n * n)), relative_error)

    @classmethod
    def discover(cls, probe: Probe) -> "SparseHessian | None":
        """None if the Hessian is dense."""
        reader = SparseReader.discover(probe, symmetric=True)
        return None if reader is None else cls(reader)

    @property
    def cost(self) -> float:
        """About the gradients that one Hessian takes: the entries in a typical row."""
        matrix = self._reader.matrix
        return len(matrix.data) / matrix.shape[0]

    def read(self, probe: Probe) -> SparseMatrix:
        """Of an entry and its mirror image, the one from the longer step counts for more."""
        full = self.cost == len(probe.steps)
        matrix = self._reader.read(replace(probe, has_rows=not full), searches=not full)
        if matrix.indices is not self._mirrored[0]:
            self._mirrored = matrix.indices, np.argsort(matrix.indices, kind="stable")
        mirror, weights = self._mirrored[1], np.square(probe.steps)[matrix.indices]
        weighted, total = weights * matrix.data, weights + weights[mirror]
        return matrix.with_data((weighted + weighted[mirror]) / np.where(total, total, 1.0))
