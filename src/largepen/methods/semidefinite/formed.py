"""Newton systems of the reciprocal penalty, with their Hessian formed and factorised."""

from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse

from largepen.arrays import Vector
from largepen.linalg.augmented import NotConvex
from largepen.linalg.blocks.schur import Schur
from largepen.linalg.ldl import DirectSolver
from largepen.linalg.matrices import Matrix, SparseMatrix
from largepen.linalg.shifts import NoDirection, Shifts
from largepen.methods.linear_solvers import direct_solver
from largepen.methods.run import ROUND_OFF, Run
from largepen.methods.semidefinite.state import State
from largepen.problem.semidefinite.matrices import Values

Sparse: TypeAlias = scipy.sparse.csr_array

FEW_VARIABLES = 300  # up to this many, the Hessian is dense and always worth forming
MOST_COLUMNS, MOST_OPERATOR_ENTRIES = 2000, 10**8  # of operators that are read column by column
MOST_DENSE_VARIABLES = 10_000
SPARSE_SHARE = 0.02  # of its entries, up to which a Hessian is held sparse
FIRST_SHIFT = 1e-10


class FormedSystem:
    """``H + 2 [trace(A_k Y A_l Z)] + diag(d) + J^T diag(w) J``, shifted until it is definite.

    Attributes
    ----------
    obstacle : str
        Why it cannot be formed, or nothing.
    dense : bool
    from_products : bool
        Whether it takes a product for each of many variables.
    """

    name = "ldl"

    def __init__(self, run: Run, start: State) -> None:
        self._run, self._stacks, self._n = run, start.values.matrices.stacks, len(start.point.x)
        self._start, self._free = start, ~start.point.model.fixed
        self._direct: DirectSolver | None = None
        self._shifts = Shifts(FIRST_SHIFT)
        self.from_products = False
        self.obstacle = self._plan()
        self.dense = self._direct is None

    def _plan(self) -> str:
        start, n = self._start, self._n
        if n <= FEW_VARIABLES:
            return ""
        hessians = _hessians(start)
        given = [start.point.jacobian, *hessians, *(j for _, j in start.values.jacobians)]
        if not all(isinstance(matrix, SparseMatrix) for matrix in given):
            self.from_products = True
            readable = n <= MOST_COLUMNS and n * self._stacks.size <= MOST_OPERATOR_ENTRIES
            return "" if readable else "a derivative is known only by its products"
        stored = [_stored(hessian) for hessian in hessians]
        entries = sum(schur.pairs for schur in self._first_schurs)
        entries += sum(hessian.nnz for hessian in stored)
        if entries <= SPARSE_SHARE * min(n, 5 * MOST_DENSE_VARIABLES) ** 2:
            ones = np.ones(self._stacks.size)
            pattern = self._sparse(stored, self._first_schurs, ones, ones)
            self._direct = direct_solver(self._run, start.point, pattern)
        if self._direct is None and n > MOST_DENSE_VARIABLES:
            return f"the Hessian of {n:,} variables is too large to factorise"
        return ""

    @cached_property
    def _first_schurs(self) -> list[Schur]:
        return _schurs(self._start.values)

    def factorise(self, state: State, z: Vector, d: Vector, w: Vector) -> None:
        """Raises `NoDirection` if no shift helps."""
        y, constant = state.multipliers, state.values.matrices.affine
        schurs = self._first_schurs if constant else _schurs(state.values)
        hessians = [_stored(hessian) for hessian in _hessians(state)]
        self._jacobian = SparseMatrix.from_scipy(_stored(state.point.jacobian))
        hessian: Vector | SparseMatrix  # its diagonal is raised, lest rounding make it indefinite
        if self._direct is None:
            hessian = self._dense(hessians, schurs, y, z, w)
            d = d + ROUND_OFF * np.abs(hessian.diagonal())
        else:
            hessian = self._sparse(hessians, schurs, y, z)
            d = d + ROUND_OFF * np.abs(hessian.to_scipy().diagonal())

        def attempt(shift: float) -> None:
            self._run.space.poll()
            self._factorise(hessian, np.where(self._free, d + shift, np.inf), w)

        self._shifts.climb(attempt)

    def solve(self, rhs: Vector) -> Vector:
        """Raises `NoDirection` if the factors turn out to be useless."""
        if self._direct is None:
            return scipy.linalg.lapack.dpotrs(self._factor, rhs * self._free, lower=True)[0]
        try:
            return self._direct.solve(rhs, np.zeros(self._jacobian.shape[0]), 0.0)[0]
        except NotConvex:
            raise NoDirection from None

    def _factorise(self, hessian: Vector | SparseMatrix, d: Vector, w: Vector) -> None:
        if self._direct is not None:
            assert isinstance(hessian, SparseMatrix)
            return self._direct.prepare(hessian, self._jacobian, d, 1 / w)
        assert isinstance(hessian, np.ndarray)
        self._run.work.factorizations += 1
        self._factor = hessian.copy().T  # in Fortran's order, so that LAPACK works in place
        self._factor[~self._free], self._factor[:, ~self._free] = 0.0, 0.0
        np.fill_diagonal(self._factor, np.where(self._free, hessian.diagonal() + d, 1.0))
        _, failed = scipy.linalg.lapack.dpotrf(self._factor, True, clean=False, overwrite_a=True)
        if failed:
            raise NotConvex("the Cholesky factorisation failed")

    def _dense(
        self, hessians: list[Sparse], schurs: list[Schur], y: Vector, z: Vector, w: Vector
    ) -> Vector:
        half = np.zeros((self._n, self._n))
        for schur, (left, right) in zip(schurs, self._stacks.each(2 * y, z), strict=True):
            schur.add_half(left, right, half)
        rows = self._jacobian.to_scipy()
        for term in (*hessians, rows.T @ scipy.sparse.diags_array(w) @ rows):
            entries = term.tocoo()
            half[entries.coords] += entries.data / 2
        return half + half.T

    def _sparse(
        self, hessians: list[Sparse], schurs: list[Schur], y: Vector, z: Vector
    ) -> SparseMatrix:
        pairs = zip(schurs, self._stacks.each(2 * y, z), strict=True)
        halves = [schur.sparse_half(*pair) for schur, pair in pairs]
        terms = [*halves, *(half.T for half in halves), *(h.tocoo() for h in hessians)]
        # A sum would drop the zeros, and so change the pattern from step to step.
        data, *where = map(np.concatenate, zip(*((t.data, *t.coords) for t in terms), strict=True))
        return SparseMatrix.from_scipy(scipy.sparse.coo_array((data, tuple(where)), terms[0].shape))


def _hessians(state: State) -> list[Matrix]:
    """The terms of the Lagrangian's Hessian."""
    point = state.point
    return [point.model.hessian(point, state.y), *state.values.hessians(-state.multipliers)]


def _schurs(values: Values) -> list[Schur]:
    stacks, parts = values.matrices.stacks, [values.matrices.linear.to_scipy().T.tocoo()]
    for places, jacobian in values.jacobians:
        own = _stored(jacobian).tocoo()
        parts.append(
            scipy.sparse.coo_array((own.data, (own.row + places.start, own.col)), parts[0].shape)
        )
    data, *where = map(np.concatenate, zip(*((p.data, *p.coords) for p in parts), strict=True))
    whole = scipy.sparse.csr_array((data, tuple(where)), parts[0].shape)
    whole.eliminate_zeros()
    ranges = zip(stacks.starts, stacks.starts[1:], stacks.shapes, strict=False)
    return [Schur(whole[start:stop], *shape[:2]) for start, stop, shape in ranges]


def _stored(matrix: Matrix) -> scipy.sparse.csr_array:
    if isinstance(matrix, SparseMatrix):
        return matrix.to_scipy()
    places, values = [], []
    for column in map(matrix.dot, np.eye(matrix.shape[1])):
        places.append(np.flatnonzero(column))
        values.append(column[places[-1]])
    columns = np.concatenate(values), np.concatenate(places), np.cumsum([0, *map(len, places)])
    return scipy.sparse.csc_array(columns, shape=matrix.shape).tocsr()
