"""A Hessian that the user did not give: quasi-Newton updates or differences, by what they cost.

A Hessian by differences takes a gradient for each colour of its pattern, and an update takes none
but leads to more steps. So a sparse Hessian is differenced from the start. A small dense one is
updated until the steps without progress have cost as much as differences would have.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.matrices import Matrix, Operator, SparseMatrix
from largepen.linalg.probing.probe import Probe
from largepen.linalg.space import Space
from largepen.problem.box import NEARBY, displaced, inward, lengths
from largepen.problem.differences import directional
from largepen.problem.evaluator import Evaluator
from largepen.problem.first_differences import FEW_VARIABLES
from largepen.problem.quasi_newton import FullMemory, LimitedMemory
from largepen.problem.second_differences import SparseHessian, gradient_probe
from largepen.stalling import Stall

SMALL_SIZE = 100  # up to this many variables, a dense matrix is cheap
MEMORY = 8  # pairs kept by a quasi-Newton approximation of a larger problem
PATIENCE = (
    10,
    50,
)  # steps in which updates must halve the error: the one plus n, up to the other
FIRST_MOVE = 0.3  # of max(1, |x|): a bolder first step may leave the region where f has any shape
CHEAP_SHARE = 0.2  # of n: a small Hessian that takes fewer gradients is differenced at once
STEP_RATIO = 100.0  # of a step for H to one for the gradient, when both are differenced


class Slopes(NamedTuple):
    """g and J at a point, with f and each row times a factor that the multipliers do not have."""

    gradient: Vector
    jacobian: Matrix
    objective_scale: float = 1.0
    row_scale: Vector | float = 1.0

    def of_lagrangian(self, y: Vector) -> Vector:
        return self.gradient / self.objective_scale + self.jacobian.tdot(y / self.row_scale)

    def terms(self, y: Vector) -> Vector:
        """The size of what is added up in each entry of that, which decides its rounding error."""
        jacobian, y = self.jacobian, y / self.row_scale
        if isinstance(jacobian, SparseMatrix):
            jacobian, y = jacobian.magnitudes(), np.abs(y)
        else:  # random signs keep the terms from cancelling
            y = y * np.sign(Space().random(len(y), seed=0))
        return np.abs(self.gradient) / self.objective_scale + np.abs(jacobian.tdot(y))


class Functions(Protocol):
    """What is needed of `Derivatives`."""

    evaluator: Evaluator
    lower: Vector
    upper: Vector
    units: Vector | None
    small: bool
    probes: bool

    def to_user(self, x: Vector) -> Vector: ...

    def gradient(self, x: Vector) -> Vector: ...

    def jacobian(self, x: Vector, for_one_product: bool = False) -> Matrix: ...


class HessianApproximation:
    """`kind` is "differences", "sr1" or "bfgs", or "auto" until the first Hessian is asked for."""

    def __init__(self, functions: Functions, kind: str) -> None:
        self._functions, self._problem = functions, functions.evaluator.problem
        self._space, self.kind = functions.evaluator.space, kind
        self._chosen = False
        self._sparse: SparseHessian | None = None
        self._updates: FullMemory | LimitedMemory | None = None
        self._previous: tuple[Vector, Slopes] | None = None
        self._stall: Stall | None = None

    @property
    def updated(self) -> Operator | None:
        """The limited-memory matrix as it stands, if there is one."""
        updates = self._updates
        return updates.operator(self._problem.n) if isinstance(updates, LimitedMemory) else None

    @property
    def provisional(self) -> bool:
        """Whether updates are in use only as the cheaper choice, so that differences may follow."""
        return self._stall is not None

    @property
    def saves_calls(self) -> bool:
        """Whether a small problem's Hessian is being updated, as the cheaper choice."""
        return self.provisional and self._functions.small

    def is_stored(self, x: Vector) -> bool:
        self._choose(x)
        return self._functions.small or self._sparse is not None

    def are_updates_slow(self, error: float) -> bool:
        """Take in the error of an iterate, and say whether differences would now be cheaper."""
        return self._stall is not None and self._stall.observe(error)

    def at(self, x: Vector, y: Vector, slopes: Slopes) -> Matrix:
        """See `Derivatives.hessian`."""
        self._choose(x)
        if self.kind == "differences":
            return self._differenced(x, y, slopes)
        updates = self._updates
        assert updates is not None
        if self._previous is None:
            steepest = self._space.max_norm(slopes.gradient / np.maximum(np.abs(x), 1.0))
            updates.restart(max(1.0, steepest / FIRST_MOVE) / slopes.objective_scale)
        elif self._previous[0] is not x:
            old_x, old_slopes = self._previous
            updates.update(x - old_x, slopes.of_lagrangian(y) - old_slopes.of_lagrangian(y))
        self._previous = x, slopes
        if isinstance(updates, LimitedMemory):
            return updates.operator(len(x))
        return self._functions.evaluator.stored("hessian", updates.matrix)

    def _choose(self, x: Vector) -> None:
        if self._chosen:
            return
        self._chosen, n, small = True, len(x), self._functions.small
        exact_slopes = not self._problem.differenced("gradient")
        if self.kind == "differences" or (self.kind == "auto" and exact_slopes):
            self._sparse = self._find_pattern(x)
        if self.kind == "auto":
            cheap = self._sparse is not None and self._sparse.cost <= CHEAP_SHARE * n
            self.kind = "differences" if exact_slopes and (cheap or not small) else "bfgs"
            if self.kind != "differences":
                self._stall = Stall(min(PATIENCE[0] + n, PATIENCE[1]), factor=0.5)
        if self.kind != "differences":
            space = self._space
            self._updates = (
                FullMemory(self.kind, n, space)
                if small
                else LimitedMemory(self.kind, MEMORY, space)
            )

    def _find_pattern(self, x: Vector) -> SparseHessian | None:
        """Near x, and with multipliers of which none is zero."""
        functions, space, problem = self._functions, self._space, self._problem
        if problem.hessian_pattern is not None and functions.probes:
            return SparseHessian.of_pattern(problem.hessian_pattern, self._step_share())
        if len(x) <= FEW_VARIABLES or space.distributed or not functions.probes:
            return None
        shares = NEARBY * space.random(len(x), seed=0)
        for place in (displaced(x, functions.lower, functions.upper, shares), x):
            gradient, jacobian = functions.gradient(place), functions.jacobian(place, True)
            rows = np.abs(jacobian.dot(space.random(len(x), seed=1)))
            y = space.random(problem.m, seed=2) * (space.max_norm(gradient) or 1.0)
            y /= np.maximum(rows, NEARBY * rows.mean() if rows.any() else 1.0)
            slopes = Slopes(gradient, jacobian)
            if space.all_finite(slopes.of_lagrangian(y)):
                return SparseHessian.discover(self._probe(place, y, slopes))
        return None

    def _differenced(self, x: Vector, y: Vector, slopes: Slopes) -> Matrix:
        functions = self._functions
        if self._sparse is None and functions.small:
            self._sparse = SparseHessian.full(len(x), self._step_share())
        if self._sparse is not None:
            return self._sparse.read(self._probe(x, y, slopes))
        if (first := functions.evaluator.differences) is not None:
            first.refine()
        box = functions.lower, functions.upper
        product = directional(
            lambda at: self._lagrangian_gradient(at, y),
            x,
            box,
            self._problem.slope_error,
            self._space,
        )
        return Operator(product, product, (len(x), len(x)))

    def _probe(self, x: Vector, y: Vector, slopes: Slopes) -> Probe:
        value = slopes.of_lagrangian(y)
        functions, first = self._functions, self._functions.evaluator.differences
        box, units = (functions.lower, functions.upper), functions.units
        sizes = self._step_share() * lengths(x, *box, 1.0)
        error: Vector | float = 0.0
        if first is not None:
            if not first.central:
                first.refine()
                value = self._lagrangian_gradient(x, y)
            scale = 1.0 if units is None else units
            steps, error = first.steps_and_errors(functions.to_user(x), y)
            steps, error = steps / scale, error * scale
            sizes = np.minimum(STEP_RATIO * steps, lengths(x, *box, 1.0) / STEP_RATIO)
        error = error + self._problem.rounding("gradient", "jacobian") * slopes.terms(y)
        return gradient_probe(
            lambda at: self._lagrangian_gradient(np.clip(at, *box), y),
            x,
            value,
            inward(x, *box, sizes),
            error,
        )

    def _step_share(self) -> float:
        return math.sqrt(self._problem.slope_error())

    def _lagrangian_gradient(self, x: Vector, y: Vector) -> Vector:
        return self._functions.gradient(x) + self._functions.jacobian(x, True).tdot(y)
