"""What the matrix constraints add to the optimality test."""

from dataclasses import dataclass, replace

import numpy as np

from largepen.arrays import Vector
from largepen.problem.model import Point
from largepen.problem.optimality import Errors
from largepen.problem.semidefinite.matrices import Matrices, Values

GAP_ALLOWANCE = 50.0  # times tol: the duality gap that stands where round-off allows no smaller


@dataclass(frozen=True, eq=False)
class MatrixRecord:
    """The matrix constraints' part of an iterate: Y in the user's units, and the errors."""

    matrices: Matrices
    multipliers: Vector
    violations: Vector  # of each block
    errors: Errors
    gap: float  # the duality gap of the whole problem

    def joined(self, errors: Errors) -> Errors:
        """The errors of the whole problem, given those of the variables and the rows."""
        violation, optimality, scaled = map(max, errors[:3], self.errors[:3])
        return Errors(violation, optimality, scaled)

    def user_multipliers(self) -> list[Vector]:
        """Y, as a matrix for each constraint."""
        return self.matrices.arrangement.unpack(self.multipliers)

    def worst(self, count: int) -> list[tuple[float, str]]:
        """The violations and the names of that many constraints, the most violated first."""
        constraints = self.matrices.problem.matrix_constraints
        amounts = np.zeros(len(constraints))
        np.maximum.at(amounts, self.matrices.arrangement.owners, self.violations)
        return [(amounts[k], constraints[k].name) for k in np.argsort(-amounts)[:count]]

    def afresh(self, point: Point, y: Vector, residual: Vector) -> tuple[Vector, "MatrixRecord"]:
        """The whole residual and the record at an unscaled point, with the sign of Y tested too."""
        values = self.matrices.at(point.x)
        residual = residual - values.adjoint(self.multipliers)
        record = matrix_record(point, y, residual, values, self.multipliers)
        least = self.matrices.stacks.least_eigenvalues(self.multipliers).min()
        wrong_sign = -float(least) / max(1.0, point.model.space.max_norm(point.gradient))
        return residual, replace(record, errors=record.joined(Errors(0.0, wrong_sign, 0.0)))


def matrix_record(
    point: Point,
    y: Vector,
    residual: Vector,
    values: Values,
    multipliers: Vector,
    scaled_violation: float = 0.0,
) -> MatrixRecord:
    """Judge A(x) and a semidefinite Y, which is in the units of the point's objective.

    `residual` is the gradient of the whole Lagrangian. Small entries of it do not bound the error
    of f where x is large, nor does a small violation where Y is, so those products count too.
    """
    model, space, x = point.model, point.model.space, point.x
    violation = float(values.violations.max())
    slackness = sum(
        np.abs(np.einsum("kij,kij->k", *pair)).sum()
        for pair in values.matrices.stacks.each(values.a, multipliers)
    )
    room = np.where(residual > 0, x - model.lower, model.upper - x)
    held = room < np.maximum(1.0, np.abs(x))
    row_room = np.where(y > 0, model.c_upper - point.c, point.c - model.c_lower)
    gap = float(
        slackness
        + np.abs(y[y != 0] * row_room[y != 0]).sum()
        + np.abs(residual[held] * room[held]).sum()
        + abs(residual[~held] @ (x - model.problem.x0)[~held])
    )
    # Neither a constant added to f nor a shift of x may loosen the test.
    size = min(abs(point.f), abs(space.dot(point.gradient, x)))
    unit = max(model.objective_scale, space.max_norm(point.gradient), size)
    optimality = max(float(slackness), gap / GAP_ALLOWANCE) / unit
    scaled = max(scaled_violation, gap / max(min(model.objective_scale, 1.0), size))
    errors = Errors(violation, float(optimality), float(scaled))
    user = multipliers / model.objective_scale
    return MatrixRecord(
        values.matrices, user, values.violations, errors, gap / model.objective_scale
    )
