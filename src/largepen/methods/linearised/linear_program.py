"""The linear program ``min g.d + mu |excess of c + J d|_1`` in a box, by HiGHS's simplex method."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import highspy
import numpy as np

from largepen.arrays import Mask, Vector
from largepen.linalg.compiling import clock
from largepen.linalg.matrices import SparseMatrix
from largepen.methods.linearised.elastic import ElasticStep, Linearisation, summed
from largepen.methods.linearised.penalty_model import PenaltyModel
from largepen.methods.nested import beside
from largepen.methods.run import Run
from largepen.problem.model import Point

TOLERANCE = 1e-9  # of HiGHS, on a program whose box and largest slope are 1
PIVOTS_PER_UNKNOWN = 20  # a solve that takes more is cycling
SETTINGS: dict[str, bool | float | str] = {
    "output_flag": False,
    "solver": "simplex",
    "parallel": "off",
    "primal_feasibility_tolerance": TOLERANCE,
    "dual_feasibility_tolerance": TOLERANCE,
    "small_matrix_value": 1e-12,
    "large_matrix_value": math.inf,
}


class WorkingSet(NamedTuple):
    """Where each variable and each row is held: -1 on its lower bound, 1 on its upper, or 0.

    The `broken` rows are not held, but paid for.
    """

    variables: np.ndarray
    rows: np.ndarray
    broken: Mask

    @classmethod
    def at(cls, point: Point, y: Vector) -> "WorkingSet":
        """The bounds that x is on, the equalities, and the rows that y presses on."""
        model = point.model
        variables = np.where(point.x <= model.lower, -1, point.x >= model.upper)
        finite = np.isfinite(np.where(y > 0, model.c_upper, model.c_lower))
        rows = np.where(model.c_lower == model.c_upper, 1, finite * np.sign(y).astype(int))
        return cls(variables, rows, np.zeros(model.m, bool))


class Simplex:
    """Solves successive programs, each from the basis of the one before.

    Attributes
    ----------
    working_set : WorkingSet
        The equalities, and the bounds and rows that bind the latest solution.
    """

    def __init__(self, run: Run) -> None:
        self._run, self._highs = run, highspy.Highs()
        self._basis: highspy.HighsBasis | None = None
        self.working_set: WorkingSet
        for name, value in SETTINGS.items():
            self._highs.setOptionValue(name, value)

    def minimise(self, rows: Linearisation, gradient: Vector, mu: float) -> ElasticStep:
        """A failed solve gives the step zero."""
        point, radius = rows.point, rows.radius
        model, n = point.model, len(point.x)
        assert isinstance(point.jacobian, SparseMatrix)
        below, above = (model.lower - point.x) / radius, (model.upper - point.x) / radius
        elastics = summed(model.c_lower, model.c_upper)
        matrix, count = beside(point.jacobian, elastics.columns), elastics.columns.shape[1]
        # A range beyond the box's reach is drawn in, lest it dwarf the other numbers.
        reach = 1 + 2 * abs(point.jacobian.to_scipy()).sum(axis=1)
        low, high = ((limit - rows.c) / radius for limit in (model.c_lower, model.c_upper))
        low, high = (np.where(np.isinf(v), v, np.clip(v, -reach, reach)) for v in (low, high))
        money = np.abs(gradient).max(initial=TOLERANCE * mu) if gradient.any() else mu
        self._highs.passModel(
            n + count,
            model.m,
            matrix.nnz,
            int(highspy.MatrixFormat.kRowwise),
            int(highspy.ObjSense.kMinimize),
            0.0,
            np.concatenate([gradient, np.full(count, mu)]) / money,
            np.concatenate([np.maximum(below, -1.0), np.zeros(count)]),
            np.concatenate([np.minimum(above, 1.0), np.full(count, math.inf)]),
            low,
            high,
            matrix.indptr,
            matrix.indices,
            matrix.data,
            np.zeros(n + count, np.int32),
        )
        if not self._solve(n + count + model.m):
            self.working_set = WorkingSet.at(point, np.zeros(model.m))
            return ElasticStep(np.zeros(n), np.zeros(model.m), point.excess)

        solution = self._highs.getSolution()
        v, y = np.array(solution.col_value), -money * np.array(solution.row_dual)
        u, broken = np.clip(v[:n], below, above), np.abs(elastics.columns @ v[n:]) > TOLERANCE
        # A constraint that no multiplier presses on stays out, so the rest are independent.
        pressure = np.array(solution.col_dual[:n])
        variables = np.where(pressure > 0, -1 * (u <= below), (pressure < 0) & (u >= above))
        sides = WorkingSet.at(point, y).rows
        self.working_set = WorkingSet(variables, sides * ~broken, broken)
        return ElasticStep(radius * u, y, rows.excess(radius * u))

    def _solve(self, unknowns: int) -> bool:
        """Try from the last basis, and then afresh."""
        highs, space = self._highs, self._run.space
        highs.setOptionValue("simplex_iteration_limit", PIVOTS_PER_UNKNOWN * unknowns)
        for basis in (self._basis, None) if self._basis is not None else (None,):
            left = max(space.deadline - clock(), 0.0)
            highs.setOptionValue("time_limit", highs.getRunTime() + left)
            if basis is None:
                highs.clearSolver()
            else:
                highs.setBasis(basis)
            highs.run()
            space.poll()
            if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                self._basis = highs.getBasis()
                return True
        self._basis = None
        return False


@dataclass
class LinearModel(PenaltyModel):
    """The l1 model without its curvature."""

    simplex: Simplex
    working_set: WorkingSet = field(init=False)  # that of the latest minimiser

    def minimiser(self, y: Vector | None = None) -> ElasticStep:
        step = self.simplex.minimise(self.rows, self.quadratic.g, self.mu)
        self.working_set = self.simplex.working_set
        return step

    def gain(self, step: ElasticStep) -> float:
        """Less its cost in f, since a vertex may gain much and yet not lower the model."""
        return super().gain(step) - max(float(self.quadratic.g @ step.d) / self.mu, 0.0)

    def attainable_gain(self) -> float:
        step = self.simplex.minimise(self.rows, np.zeros_like(self.quadratic.g), 1.0)
        return max(0.0, super().gain(step))
