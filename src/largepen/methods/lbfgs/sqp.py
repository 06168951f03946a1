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
from largepen.methods.lbfgs.memory import Memory, typical_lengths
from largepen.methods.lbfgs.search import LineSearch
from largepen.methods.lbfgs.subproblem import Step, Subproblem
from largepen.methods.penalties import GROWTH, PRICE_LIMITS, RUNAWAY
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
    merit, residual, is_new = _L1Penalty(rows, y), point.gradient + y @ jacobian, True
    while True:
        if is_new or len(y):  # new multipliers alone may make a solution
            memory.publish(point, y[rows.own], 0.0, np.zeros(0))
            if run.record(point, y[rows.own], merit.weights.max(initial=0.0), residual):
                run.end_outer_iteration(solved=True)
                return Status.SOLVED
        if search.stalled or not (is_new or len(memory) or merit.may_rise):
            return Status.INFEASIBLE if merit.lags and not merit.may_rise else Status.STALLED
        if not is_new:
            memory.forget()
        merit.widen(point, jacobian)
        program = _subproblem(point, y, rows, jacobian, memory, merit)
        step = program.solve(step)
        slope = space.dot(point.gradient, step.d) + merit.adjust(point, program, step)
        is_new, y = False, step.y if np.isfinite(step.y).all() else y
        residual = point.gradient + y @ jacobian
        for trial in search.trials(point, step.d, merit, slope):
            new_jacobian = rows.jacobian(trial)
            new_residual = trial.gradient + y @ new_jacobian
            if is_new := space.all_finite(new_residual, new_jacobian.ravel()):
                memory.learn(trial.x - point.x, new_residual - residual, program.curvature)
                point, jacobian, residual = trial, new_jacobian, new_residual
                break
        del program  # before the next one takes as much room


class _L1Penalty:
    """``f + weights . |excess|``, with Powell's weights.

    Far from feasibility f may fall faster than that term grows. So it is infinite beyond a limit on
    the violation: the change of the rows over a typical step from a nearly feasible point.

    Attributes
    ----------
    boost : float
        A factor on the subproblem's prices.
    lags : bool
        Whether the latest subproblem left rows broken, and their violation nearly as it was.
    """

    def __init__(self, rows: "_AllRows", y: Vector) -> None:
        self._rows, self.weights = rows, np.abs(y)
        self.boost, self.lags, self._limit = GROWTH, False, 0.0

    def __call__(self, point: Point) -> float:
        sizes = np.abs(self._rows.excess(point))
        return point.f + float(self.weights @ sizes) if sizes.sum() <= self._limit else np.inf

    def widen(self, point: Point, jacobian: np.ndarray) -> None:
        """Raise the limit to suit that point, if it is the first or nearly feasible."""
        violation = np.abs(self._rows.excess(point)).sum()
        if len(jacobian) and not 0 < self._limit < RUNAWAY * violation:
            lengths = typical_lengths(point)
            changes = point.model.space.total(np.array([np.abs(row) @ lengths for row in jacobian]))
            self._limit = max(self._limit, violation + np.maximum(changes, 1.0).sum())

    @property
    def may_rise(self) -> bool:
        """Whether higher prices are worth a try."""
        return self.lags and self.boost < PRICE_LIMITS[1]

    def adjust(self, point: Point, program: Subproblem, step: Step) -> float:
        """Make the step a descent direction. Returns the change of the term that it predicts."""
        before = np.abs(self._rows.excess(point))
        after = np.abs(self._rows.excess(point, program.times_rows(step.d)))
        sizes, price = np.abs(step.y), program.price
        broken = sizes >= PROGRESS * price
        self.lags = bool(broken.any() and after @ price > PROGRESS * (before @ price))
        self.boost *= GROWTH if self.may_rise else 1.0
        if np.isfinite(sizes).all():
            self.weights = np.clip((self.weights + sizes) / 2, sizes / PROGRESS, price)
        return float(self.weights @ (after - before))


def _subproblem(
    point: Point,
    y: Vector,
    rows: "_AllRows",
    jacobian: np.ndarray,
    memory: Memory,
    merit: _L1Penalty,
) -> Subproblem:
    """A row's price is well above the multiplier that would balance g and the other rows."""
    space, gradient, excess = point.model.space, point.gradient, rows.excess(point)
    terms = np.abs(gradient)
    for multiplier, row in zip(y, jacobian, strict=True):
        terms += np.abs(multiplier * row)
    pull = gradient if space.max_norm(gradient) else excess @ jacobian
    curvature = memory.curvature(point.x, pull, terms)
    reciprocal = ~point.model.fixed / curvature.diagonal
    give = space.total(np.array([row**2 @ reciprocal for row in jacobian]))
    norms = np.sqrt(np.where(give > 0, give, np.inf))
    force = np.sqrt(space.dot(gradient**2, reciprocal)) + np.linalg.norm(excess / norms)
    price = np.clip(np.maximum(merit.boost * force / norms, merit.weights), *PRICE_LIMITS)
    c, give = rows.gathered(point.c), np.where(give > 0, give, 1.0)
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
