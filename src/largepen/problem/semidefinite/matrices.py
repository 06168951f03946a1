"""All the matrix functions of a problem as one block-diagonal A(x), in the user's units."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from largepen.arrays import Vector
from largepen.linalg.blocks.cone import NegativePart
from largepen.linalg.matrices import Matrix, SparseMatrix
from largepen.linalg.space import Space
from largepen.problem.conversion import as_matrix, as_vector, real_array
from largepen.problem.derivatives import Derivatives
from largepen.problem.evaluator import Evaluator
from largepen.problem.problem import Problem
from largepen.problem.semidefinite.arrangement import Arrangement
from largepen.problem.semidefinite.constraints import CallbackMatrix, LinearMatrix


def as_rows(problem: Problem, matrix: CallbackMatrix) -> Problem:
    """A problem whose rows are the matrix's entries, and so has its differences and its checks."""
    given, n = matrix.given, problem.n
    functions: dict[str, Any] = {}
    if given.derivatives is not None:
        functions["jacobian"] = matrix.derivatives
    if given.adjoint is not None:
        adjoint, label = matrix.with_matrix(given.adjoint), f"the adjoint of {matrix.name}"
        functions["jacobian_product"] = matrix.product
        functions["jacobian_transpose_product"] = lambda x, y: as_vector(adjoint(x, y), label, n)
    if given.hessian is not None:
        hessian, name = matrix.with_matrix(given.hessian), f"the hessian of {matrix.name}"
        functions["hessian"] = lambda x, y: as_matrix(hessian(x, y), name, (n, n))
    if given.affine:
        functions["hessian"] = lambda x, y: scipy.sparse.csr_array((n, n))
    zeros = np.zeros(math.prod(matrix.shape))
    return Problem(
        None,
        problem.x0,
        constraints=matrix.value,
        c_lower=zeros,
        lower=problem.lower,
        upper=problem.upper,
        **functions,
    )


class Matrices:
    """The linear constraints merged into one sparse map, and the others as `functions`.

    Attributes
    ----------
    functions : list
        For each callback constraint: itself, its places in the stacks, and its derivatives.
    affine : bool
        Whether all the constraints are.
    """

    def __init__(self, problem: Problem, space: Space) -> None:
        self.problem, constraints = problem, problem.matrix_constraints
        self.arrangement = arrangement = Arrangement(constraints)
        self.stacks, self.functions = arrangement.stacks, []
        self.constant = np.zeros(self.stacks.size)
        self.linear = SparseMatrix.zero(problem.n, self.stacks.size)  # the transpose of the map
        linear = {k: c.entries for k, c in enumerate(constraints) if isinstance(c, LinearMatrix)}
        if linear:
            own, terms, values = map(np.concatenate, zip(*linear.values(), strict=True))
            owners = np.repeat(list(linear), [len(entries.values) for entries in linear.values()])
            places, varying = arrangement.places(owners, own), terms > 0
            self.constant[places[~varying]] = values[~varying]
            entries = values[varying], (terms[varying] - 1, places[varying])
            self.linear = SparseMatrix.from_scipy(
                scipy.sparse.coo_array(entries, self.linear.shape)
            )
        for k, matrix in enumerate(constraints):
            if isinstance(matrix, CallbackMatrix):
                rows = as_rows(problem, matrix)
                kind = "exact" if "hessian" in rows.provided else "differences"
                first = arrangement.places(k, np.arange(0, rows.m, matrix.shape[-1] ** 2))[0]
                span = slice(first, first + rows.m)  # its blocks stay together, and in order
                self.functions.append((matrix, span, Derivatives(Evaluator(rows, space), kind)))
        self.affine = all(matrix.given.affine for matrix, _, _ in self.functions)

    def packed(self, multipliers: Sequence[Any]) -> Vector:
        """The stacks of a warm start's multipliers, which are made semidefinite."""
        shapes = [matrix.shape for matrix in self.problem.matrix_constraints]
        given = [real_array(matrix, "warm_start.matrix_multipliers") for matrix in multipliers]
        if [matrix.shape for matrix in given] != shapes:
            raise ValueError("warm_start.matrix_multipliers do not have the constraints' shapes")
        y = self.stacks.plus_transpose(self.arrangement.pack(given)) / 2
        if not np.isfinite(y).all():
            raise ValueError("warm_start.matrix_multipliers must be finite")
        return y - NegativePart(self.stacks, y).value

    def at(self, x: Vector) -> "Values":
        return Values(self, x)


class Values:
    """A(x), and its derivatives on demand."""

    def __init__(self, matrices: Matrices, x: Vector) -> None:
        self.matrices, self.x = matrices, x
        self.a = matrices.linear.tdot(x) + matrices.constant
        for _, places, derivatives in matrices.functions:
            self.a[places] = derivatives.evaluator.values(x)[1]
        self.finite = bool(np.isfinite(self.a).all())
        self._scaled_violation: float | None = None

    @cached_property
    def jacobians(self) -> list[tuple[slice, Matrix]]:
        """The derivative of each callback constraint, and its places."""
        return [(places, source.jacobian(self.x)) for _, places, source in self.matrices.functions]

    @cached_property
    def violations(self) -> Vector:
        """How far below zero the least eigenvalue of each block is."""
        return np.maximum(-self.matrices.stacks.least_eigenvalues(self.a), 0.0)

    def scaled_violation(self, weights: Vector) -> float:
        """The largest violation of ``weights * A(x)``. A solve has one set of weights."""
        if self._scaled_violation is None and weights.min() == weights.max():
            self._scaled_violation = float(weights[0] * self.violations.max())
        elif self._scaled_violation is None:
            least = self.matrices.stacks.least_eigenvalues(weights * self.a).min()
            self._scaled_violation = max(-float(least), 0.0)
        return self._scaled_violation

    def product(self, v: Vector) -> Vector:
        """``DA(x)[v]``."""
        out = self.matrices.linear.tdot(v)
        for places, jacobian in self.jacobians:
            out[places] = jacobian.dot(v)
        return out

    def adjoint(self, y: Vector) -> Vector:
        """The gradient of ``<Y, A(x)>``."""
        out = self.matrices.linear.dot(y)
        for places, jacobian in self.jacobians:
            out += jacobian.tdot(y[places])
        return out

    def hessians(self, y: Vector) -> list[Matrix]:
        """Matrices whose sum is the Hessian of ``<Y, A(x)>``."""
        return [
            source.hessian(self.x, y[places])
            for matrix, places, source in self.matrices.functions
            if not matrix.given.affine
        ]

    def culprit(self) -> str:
        """What is not finite here, of the values and the first derivatives; or nothing."""
        if self.finite and not self.matrices.functions:
            return ""
        for k, (matrix, places, _) in enumerate(self.matrices.functions):
            if not np.isfinite(self.a[places]).all():
                return f"the value of {matrix.name}"
            if (
                self.finite
                and not np.isfinite(self.jacobians[k][1].dot(np.ones(len(self.x)))).all()
            ):
                return f"a derivative of {matrix.name}"
        return "" if self.finite else "a linear matrix constraint"


def matrix_violation(problem: Problem, x: Vector) -> float:
    """How far below zero the least eigenvalue of any matrix constraint is."""
    if not problem.matrix_constraints:
        return 0.0
    values = Matrices(problem, Space()).at(x)
    return float(values.violations.max()) if values.finite else math.inf
