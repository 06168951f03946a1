"""The inverse of an augmented system whose H and J are models.

The sparse part is factorised, or divided by if it is diagonal. The dense vectors V, of H's low-rank
term and of J, border it, and are eliminated through a small Schur complement::

    [ K     V^T R^T ]        T = C + R V K^-1 V^T R^T
    [ R V   -C      ]

R weighs the vectors, so that C holds only signs.
"""

import numpy as np
import scipy.linalg

from largepen.arrays import Mask, Vector
from largepen.linalg.augmented import NotConvex, Work
from largepen.linalg.blas_threads import small_eigh
from largepen.linalg.ldl import DirectSolver
from largepen.linalg.matrices import LowRank, SparseMatrix
from largepen.linalg.probing.rows import Rows, Span
from largepen.linalg.space import Space

HessianModel = SparseMatrix | LowRank
JacobianModel = SparseMatrix | Rows | Span

LEAST_PIVOT = 1e-12  # beside the low-rank term's share of the diagonal, or 1
ROUNDING = 1e-14  # of an eigenvalue of T, once its diagonal is 1
TOLERANCE = 1e-8
COLUMNS = 2048  # of V at a time, which bounds the memory of a scaled copy


class ModelInverse:
    """Like an `AugmentedSolver`. With a `Span`, only the condensed system is meant: ry is zero."""

    def __init__(self, space: Space, work: Work, fixed: Mask, backend: str) -> None:
        self._space, self._work = space, work
        self.factors = DirectSolver(work, fixed, backend, preconditions=True)
        self._no_rows = SparseMatrix.zero(0, len(fixed))
        self._reciprocal: Vector | None = None  # of K, if it is diagonal

    def prepare(self, hessian: HessianModel, jacobian: JacobianModel, d: Vector, e: Vector) -> None:
        """Raises `NotConvex` if the model is not."""
        self._rows = jacobian if isinstance(jacobian, Rows) else None
        self._blocks: list[np.ndarray] = []
        mixes, signs = [], []
        if isinstance(hessian, LowRank) and len(hessian.weights):
            self._blocks.append(hessian.basis)
            mixes.append(np.diag(np.sqrt(np.abs(hessian.weights))))
            signs.append(np.where(hessian.weights < 0, -1.0, 1.0))
        if not isinstance(jacobian, SparseMatrix):
            self._blocks.append(jacobian.vectors)
            mixes.append(self._root_of_weights(jacobian, 1 / e))
            signs.append(np.ones(len(jacobian.vectors)))
            if isinstance(jacobian, Span):  # in the condensed form, rounding limits the range too
                d = d + max(jacobian.tail, LEAST_PIVOT * np.square(mixes[-1]).sum())
            jacobian, e = self._no_rows, e[:0]
        self._sparse_rows = len(e)
        negatives = self._prepare_sparse(hessian, jacobian, d, e)
        if self._blocks:
            self._mix = scipy.linalg.block_diag(*mixes)
            negatives += self._prepare_border(np.concatenate(signs))
        if negatives:
            raise NotConvex("the model is indefinite")

    def solve(self, rx: Vector, ry: Vector, tolerance: float = TOLERANCE) -> tuple[Vector, Vector]:
        """A looser `tolerance` is heeded only without a border, which would magnify the error."""
        sparse_ry = ry[: self._sparse_rows]
        if not self._blocks:
            return self._solve_sparse(rx, sparse_ry, tolerance)
        dx, _ = self._solve_sparse(rx, sparse_ry)
        pull = self._mix @ self._space.total(np.concatenate([v @ dx for v in self._blocks]))
        if (rows := self._rows) is not None:
            last = slice(len(pull) - len(rows.vectors), None)
            pull[last] -= self._mix.diagonal()[last] * rows.spread(self._space, ry)
        turns, reciprocals = self._schur
        forces = (turns @ (reciprocals * (pull @ turns))) @ self._mix
        parts = np.split(forces, np.cumsum([len(v) for v in self._blocks[:-1]]))
        pushed = rx - sum(part @ v for part, v in zip(parts, self._blocks, strict=True))
        dx, dy = self._solve_sparse(pushed, sparse_ry)
        return dx, dy if rows is None else parts[-1][rows.own]

    def _root_of_weights(self, jacobian: Rows | Span, weights: Vector) -> np.ndarray:
        """R, for which ``V^T R^T R V`` is the model's ``J^T W J``."""
        if isinstance(jacobian, Rows):
            return np.diag(np.sqrt(jacobian.spread(self._space, weights)))
        gram = self._space.total(weighted_gram([jacobian.images], weights))
        squares, turns = small_eigh(gram)
        return (turns * np.sqrt(np.maximum(squares, 0.0))).T

    def _prepare_sparse(
        self, hessian: HessianModel, jacobian: SparseMatrix, d: Vector, e: Vector
    ) -> int:
        """Return the number of negative eigenvalues in excess, which the border must cancel."""
        self._reciprocal = None
        if isinstance(hessian, LowRank):
            share = np.abs(hessian.weights).sum() / self._space.size(d)
            least, pivots = LEAST_PIVOT * max(share, 1.0), hessian.diagonal + d
            pivots = np.where(np.abs(pivots) < least, least, pivots)
            if not len(e) and hessian.couplings is None:
                self._reciprocal = 1 / pivots
                return self._space.count(pivots < 0)
            hessian, d = hessian.couplings or SparseMatrix.zero(len(d), len(d)), pivots
        self.factors.prepare(hessian, jacobian, d, e)
        return 0

    def _solve_sparse(
        self, rx: Vector, ry: Vector, tolerance: float = TOLERANCE
    ) -> tuple[Vector, Vector]:
        if self._reciprocal is None:
            return self.factors.solve(rx, ry, tolerance)
        return self._reciprocal * rx, ry

    def _prepare_border(self, signs: Vector) -> int:
        """Factorise T. By Sylvester's law, its inertia completes that of the whole."""
        if self._reciprocal is not None:
            gram = weighted_gram(self._blocks, self._reciprocal)
        else:
            zero = np.zeros(self._sparse_rows)
            solved = (self._solve_sparse(row, zero)[0] for v in self._blocks for row in v)
            gram = np.array([np.concatenate([v @ dx for v in self._blocks]) for dx in solved])
        schur = np.diag(signs) + self._mix @ self._space.total(gram) @ self._mix.T
        if not np.isfinite(schur).all():
            raise NotConvex("the model has an entry that is not finite")
        self._work.preconditioner_factorizations += 1
        scale = 1 / np.sqrt(np.maximum(np.abs(np.diag(schur)), 1.0))
        values, turns = small_eigh(scale[:, None] * schur * scale)
        values = np.where(np.abs(values) < ROUNDING * len(values), ROUNDING * len(values), values)
        self._schur = scale[:, None] * turns, 1 / values
        return int((values > 0).sum() - (signs > 0).sum())


def weighted_gram(blocks: list[np.ndarray], weights: Vector) -> np.ndarray:
    """``V diag(weights) V^T``, for the blocks stacked."""
    size = sum(map(len, blocks))
    total, room = np.zeros((size, size)), np.empty(size * min(COLUMNS, len(weights)))
    ends = np.cumsum([len(v) for v in blocks[:-1]], dtype=int)
    for sign in (1.0, -1.0):
        roots = np.sqrt(np.maximum(sign * weights, 0.0))
        for start in range(0, len(weights), COLUMNS):
            part = slice(start, start + COLUMNS)
            if roots[part].any():
                scaled = room[: size * len(roots[part])].reshape(size, len(roots[part]))
                for v, rows in zip(blocks, np.split(scaled, ends), strict=True):
                    np.multiply(v[:, part], roots[part], out=rows)
                total += sign * (scaled @ scaled.T)
    return total
