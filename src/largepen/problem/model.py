"""The scaled problem that the methods solve."""

import math
from functools import cached_property

import numpy as np

from largepen.arrays import Vector
from largepen.halt import Halt, Status
from largepen.linalg.matrices import LowRank, Matrix, Operator, SparseMatrix
from largepen.linalg.space import local_max_norm
from largepen.problem.approximation import Slopes
from largepen.problem.box import NEARBY, displaced, projected
from largepen.problem.derivatives import Derivatives
from largepen.problem.names import variables_listed


class Point:
    """Scaled values at x, and derivatives on demand. None of its arrays may be changed."""

    def __init__(self, model: "Model", x: Vector, f: float, c: Vector) -> None:
        self.model, self.x, self.f, self.c = model, x, f, c

    @cached_property
    def finite(self) -> bool:
        """Whether f and c are finite."""
        return math.isfinite(self.f) and self.model.space.all_finite(self.c)

    @cached_property
    def gradient(self) -> Vector:
        gradient = self.model.derivatives.gradient(self.x)
        gradient *= self.model.objective_scale
        return gradient

    @cached_property
    def jacobian(self) -> Matrix:
        return self.model.scale_rows(self.model.derivatives.jacobian(self.x))

    @cached_property
    def smooth(self) -> bool:
        """Whether the first derivatives are finite too. Ask before accepting a step."""
        space = self.model.space
        return self.finite and space.all_finite(self.gradient, _sample(self.jacobian))

    @cached_property
    def excess(self) -> Vector:
        """How far each constraint lies above (+) or below (-) its range."""
        return self.c - projected(self.c, self.model.c_lower, self.model.c_upper)

    def release(self) -> None:
        """Free the derivatives' memory. They are evaluated again if anything asks for them."""
        vars(self).pop("gradient", None)
        vars(self).pop("jacobian", None)

    def lagrangian_gradient(self, y: Vector) -> Vector:
        """``g + J^T y``, in a new array."""
        total = self.jacobian.tdot(y)
        total += self.gradient
        return total


class Model:
    """The problem with f and each row multiplied by a power of two, which rounds nothing.

    The variables are in the units of `derivatives`. Fixed ones stay in place, marked by `fixed`.
    """

    def __init__(self, derivatives: Derivatives, objective_scale: float, row_scale: Vector) -> None:
        self.derivatives, self.evaluator = derivatives, derivatives.evaluator
        self.problem, self.space = derivatives.problem, self.evaluator.space
        problem = self.problem
        self.n, self.m = problem.n, problem.m
        self.objective_scale, self.row_scale = objective_scale, row_scale
        self.lower, self.upper = derivatives.lower, derivatives.upper
        self.c_lower, self.c_upper = row_scale * problem.c_lower, row_scale * problem.c_upper
        self.fixed = problem.lower == problem.upper
        self._rows_scaled = bool(np.count_nonzero(row_scale != 1))

    @classmethod
    def unscaled(cls, derivatives: Derivatives) -> "Model":
        """The problem with f and the rows as the user wrote them."""
        return cls(derivatives, 1.0, np.ones(derivatives.problem.m))

    @property
    def factors(self) -> tuple[float, Vector]:
        """The scale of f and of the rows."""
        return self.objective_scale, self.row_scale

    def project(self, x: Vector) -> Vector:
        """The nearest point within the bounds, in a new array."""
        return projected(x, self.lower, self.upper)

    def evaluate(self, x: Vector) -> Point:
        """The point at the projection of x, so that rounding never takes a call out of bounds."""
        x = self.project(x)
        if not self.space.all_finite(x):
            return Point(self, x, math.nan, np.full(self.m, math.nan))
        f, c = self.derivatives.values(x)
        return Point(self, x, self.objective_scale * f, self.row_scale * c)

    def near(self, x: Vector, distance: float, seed: int) -> Point:
        """A random point at about that relative distance from x."""
        shares = distance * self.space.random(self.n, seed)
        return self.evaluate(displaced(x, self.lower, self.upper, shares))

    def adopt(self, other: Point) -> Point:
        """A point of another scaling of this problem, without evaluating anything again."""
        objective = self.objective_scale / other.model.objective_scale
        rows = self.row_scale / other.model.row_scale
        point = Point(self, other.x, objective * other.f, rows * other.c)
        point.gradient = objective * other.gradient
        point.jacobian = other.jacobian
        if np.count_nonzero(rows != 1):
            point.jacobian = other.jacobian.scaled(rows)
        return point

    def hessian(self, point: Point, y: Vector) -> Matrix:
        """The Hessian of the scaled Lagrangian. Entries that are not finite count as zero."""
        scale, self.derivatives.latest_hessian = self.objective_scale, None
        slopes = Slopes(point.gradient, point.jacobian, scale, self.row_scale)
        hessian = self.derivatives.hessian(point.x, self.user_multipliers(y), slopes)
        start, self.evaluator.unchecked_start = self.evaluator.unchecked_start, None
        if start is not None and not self.space.all_finite(_sample(hessian)):
            self._check_hessian_near(self.derivatives.from_user(start), hessian)
        if isinstance(hessian, SparseMatrix):
            hessian = hessian.with_data(_scaled_finite(hessian.data, scale))
            self.derivatives.latest_hessian = point.x, hessian, scale
            return hessian

        def product(v: Vector) -> Vector:
            return _scaled_finite(hessian.dot(v), scale)

        form = hessian.low_rank
        form = form and LowRank(scale * form.diagonal, form.basis, scale * form.weights)
        return Operator(product, product, hessian.shape, hessian.batched, form)

    def user_multipliers(self, y: Vector) -> Vector:
        """Multipliers in the user's units."""
        return y * self.row_scale / self.objective_scale

    def scaled_multipliers(self, y: Vector) -> Vector:
        """The user's multipliers, for this model."""
        return y * self.objective_scale / self.row_scale

    def scale_rows(self, jacobian: Matrix) -> Matrix:
        return jacobian.scaled(self.row_scale) if self._rows_scaled else jacobian

    def _check_hessian_near(self, start: Vector, first: Matrix) -> None:
        """Halt, unless the first Hessian only met a singularity, as that of |x|^1.5 at zero."""
        if self.derivatives.hessian_kind != "exact":
            return
        broken = ~np.isfinite(first.dot(np.ones(self.n)))
        on_a_bound = self.space.count((start == self.lower) | (start == self.upper))
        if not (point := self.near(start, NEARBY, seed=0)).finite:
            return  # the start is at the edge of a domain, where singularities are the rule
        probe = self.evaluator.hessian(self.derivatives.to_user(point.x), np.ones(self.m))
        finite = np.isfinite(_sample(probe))
        # A fixed variable stays on its bound, so some entries may be singular even here.
        if not self.space.count(~finite) or (on_a_bound and self.space.count(finite)):
            return
        detail = "hessian(x, y) returned NaN or infinity at the starting point and near it, for "
        detail += variables_listed(self.problem, self.space, broken)
        raise Halt(Status.EVALUATION_ERROR, detail, "Correct it, or leave it out.")


def _sample(matrix: Matrix) -> Vector:
    """Numbers that are all finite only if the matrix is."""
    if isinstance(matrix, SparseMatrix):
        return matrix.data
    return matrix.dot(np.ones(matrix.shape[1]))


def _scaled_finite(values: Vector, scale: float) -> Vector:
    """Scale in place."""
    if scale != 1:
        values *= scale
    if local_max_norm(values.ravel()) == math.inf:  # a batch of products is a matrix
        values[~np.isfinite(values)] = 0.0
    return values
