"""The entries of a Jacobian that may be known only by its products."""

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.matrices import Operator, SparseMatrix
from largepen.linalg.probing.budget import MOST_NUMBERS
from largepen.linalg.probing.probe import Probe
from largepen.linalg.probing.sparse import SparseReader
from largepen.methods.run import Run
from largepen.problem.model import Point


class JacobianEntries:
    """Probes a sparse operator, and reads a dense one row by row."""

    def __init__(self, run: Run) -> None:
        self._run, self._dense = run, False
        self._reader: SparseReader | None = None

    def stored(self, point: Point, y: Vector) -> Point:
        """The point, or a copy with a stored Jacobian.

        The copy's gradient makes up for the errors of probing, so that ``g + J^T y`` stays true.
        """
        if not isinstance(point.jacobian, Operator):
            return point
        copy = Point(point.model, point.x, point.f, point.c)
        copy.jacobian = self._read(point.jacobian)
        copy.gradient = point.lagrangian_gradient(y) - copy.jacobian.tdot(y)
        return copy

    def _read(self, operator: Operator) -> SparseMatrix:
        run, (m, n) = self._run, operator.shape
        probe = Probe(operator, np.ones(n))
        if self._reader is not None:
            self._reader.read(probe)
        if not (self._dense or (self._reader is not None and self._reader.verified)):
            self._reader = SparseReader.discover(probe, symmetric=False)
            self._dense = self._reader is None
        if self._reader is not None:
            run.note(f"{run.method}: the Jacobian's entries were found by probing")
            return self._reader.matrix
        if m * n > MOST_NUMBERS:
            raise ValueError(
                f"method={run.method!r} needs the Jacobian's entries, but it is a dense operator "
                f"with {m * n:,} of them: use method='auto'"
            )
        return run.evaluator.stored("rows", np.array(list(probe.rows(range(m)))))
