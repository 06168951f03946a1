"""Sequential quadratic programming with a line search on the l1 penalty function.

See Nocedal and Wright, Numerical Optimization, sections 18.3 and 18.4. Here every rank holds the
values, the ranges and the multipliers of all rows.
"""

import numpy as np

from largepen.arrays import Vector
from largepen.halt import Status
from largepen.linalg.matrices import SparseMatrix
from largepen.linalg.probing.budget import most_vectors
from largepen.linalg.probing.rows import Rows
from largepen.methods.lbfgs.curvature import Curvature
from largepen.methods.lbfgs.memory import Memory
from largepen.methods.lbfgs.search import LineSearch
from largepen.methods.lbfgs.subproblem import Step, Subproblem
from largepen.methods.penalties import GROWTH, PRICE_LIMITS
from largepen.methods.run import Run
from largepen.problem.model import Point
from largepen.stalling import PROGRESS

READ_ROWS = 20  # of an operator, at a product each; more cost more than an augmented Lagrangian


def has_few_rows(point: Point) -> bool:
    """Whether J is worth reading in full at each step, and fits the memory."""
    space = point.model.space
    m, most = space.size(point.c), most_vectors(space.size(point.x))
    return m <= (most if isinstance(point.jacobian, SparseMatrix) else min(most, READ_ROWS))


def solve_by_sqp(run: Run, point: Point, y: Vector | None) -> Status:
    """Each step takes one value, one gradient and one Jacobian, unless it is cut back."""
    space, model, rows = run.space, point.model, _AllRows(point)
    memory, search, jacobian = Memory(run, point), LineSearch(run), rows.jacobian(point)
    y = np.zeros(len(jacobian)) if y is None else rows.gathered(y)
    step = Step(np.zeros(0), y, point.x <= model.lower, point.x >= model.upper)
    weights, boost, is_new = np.abs(y), 1.0, True
    residual = point.gradient + y @ jacobian
    while True:
        if is_new:
            memory.publish(point, y[rows.own], 0.0, np.zeros(0))
            if run.record(point, y[rows.own], weights.max(initial=0.0), residual):
                run.end_outer_iteration(solved=True)
                return Status.SOLVED
        terms = np.abs(point.gradient) + sum(
            abs(v * row) for v, row in zip(y, jacobian, strict=True)
        )
        pull = point.gradient if space.max_norm(point.gradient) else rows.excess(point) @ jacobian
        curvature = memory.curvature(point.x, pull, terms)
        program = _subproblem(point, rows, jacobian, curvature, memory, boost)
        step = program.solve(step)

        before = np.abs(rows.excess(point))
        after = np.abs(rows.excess(point, program.times_rows(step.d)))
        broken = np.abs(step.y) >= PROGRESS * program.price
        lagging = broken.any() and after @ program.price > PROGRESS * (before @ program.price)
        boost = min(GROWTH * boost, PRICE_LIMITS[1]) if lagging else boost
        # Powell's weights, kept above the multipliers so that the violation has a price.
        weights = np.maximum(np.abs(step.y) / PROGRESS, (weights + np.abs(step.y)) / 2)
        slope = space.dot(point.gradient, step.d) + weights @ (after - before)

        def merit(at: Point, weights: Vector = weights) -> float:
            return at.f + float(weights @ np.abs(rows.excess(at)))

        is_new = False
        for trial in search.trials(point, step.d, merit, slope):
            new_jacobian = rows.jacobian(trial)
            residual = trial.gradient + step.y @ new_jacobian
            if is_new := space.all_finite(residual, new_jacobian.ravel()):
                y, change = step.y, residual - point.gradient - step.y @ jacobian
                memory.learn(trial.x - point.x, change, curvature)
                point, jacobian = trial, new_jacobian
                break
        del curvature, program  # before the next ones take as much room
        if is_new and not search.stalled:
            continue
        if not is_new and _passes_with(run, point, rows, step.y, jacobian, weights):
            return Status.SOLVED
        if search.stalled or not (len(memory) or (lagging and boost < PRICE_LIMITS[1])):
            stuck = lagging and before.sum() * PROGRESS < after.sum()
            return Status.INFEASIBLE if stuck and boost >= PRICE_LIMITS[1] else Status.STALLED
        memory.forget()


def _passes_with(
    run: Run, point: Point, rows: "_AllRows", y: Vector, jacobian: np.ndarray, weights: Vector
) -> bool:
    """Whether a point from which no step leads is a solution, with the subproblem's multipliers."""
    if not (len(y) and np.isfinite(y).all()):
        return False
    return run.record(point, y[rows.own], weights.max(), point.gradient + y @ jacobian)


def _subproblem(
    point: Point,
    rows: "_AllRows",
    jacobian: np.ndarray,
    curvature: Curvature,
    memory: Memory,
    boost: float,
) -> Subproblem:
    """A row's price is well above the multiplier that would balance g, or remove its violation."""
    space, gradient, c = point.model.space, point.gradient, rows.gathered(point.c)
    reciprocal = ~point.model.fixed / curvature.diagonal
    give = space.total(np.array([row**2 @ reciprocal for row in jacobian]))
    give = np.where(give > 0, give, 1.0)
    balance = np.sqrt(space.dot(gradient**2, reciprocal) / give)
    price = np.clip(GROWTH * boost * (balance + np.abs(rows.excess(point)) / give), *PRICE_LIMITS)
    box, ranges = memory.limits(point.x), (rows.lower - c, rows.upper - c)
    return Subproblem(space, gradient, curvature, *box, jacobian, *ranges, price, give)


class _AllRows:
    """The rows of all ranks. `own` is this rank's slice of them."""

    def __init__(self, point: Point) -> None:
        model, self._space = point.model, point.model.space
        counts, rank = self._space.gather(model.m), self._space.rank
        self.own = slice(sum(counts[:rank]), sum(counts[: rank + 1]))
        self._layout = Rows(np.zeros((sum(counts), 0)), self.own)
        self.lower, self.upper = self.gathered(model.c_lower), self.gathered(model.c_upper)

    def gathered(self, values: Vector) -> Vector:
        return self._layout.spread(self._space, values)

    def excess(self, point: Point, change: Vector | float = 0.0) -> Vector:
        c = self.gathered(point.c) + change
        return c - np.clip(c, self.lower, self.upper)

    def jacobian(self, point: Point) -> np.ndarray:
        """Each row, cut to this rank's variables. An operator gives them by ``J^T w``."""
        matrix, rows = point.jacobian, np.zeros((len(self.lower), len(point.x)))
        if isinstance(matrix, SparseMatrix):
            matrix.to_scipy().toarray(out=rows[self.own])
        else:
            for row, unit in zip(rows, np.eye(len(rows)), strict=True):
                row[:] = matrix.tdot(unit[self.own])
        return rows
