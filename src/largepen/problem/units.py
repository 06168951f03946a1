"""Units for the variables that do not depend on the user's: Curtis and Reid's scaling.

With ``2^s`` for the units of the variables and ``2^r`` for factors on f and the rows, every entry
of the gradient, the Jacobian and the Hessian should be near 1, as should x and the widths of its
box. In logarithms that is a linear least-squares problem. A change of the user's units only shifts
its solution, so the scaled problem stays the same.

An operator has no entries. It counts by one row, of the norms of its columns.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from largepen.arrays import Indices, Vector
from largepen.linalg.matrices import Matrix, SparseMatrix
from largepen.linalg.space import local_dot
from largepen.linalg.threads import kernel
from largepen.problem.model import Point
from largepen.problem.scaling import LARGEST_EXPONENT, row_norms

MIXED_WEIGHT = 0.125  # of H off its diagonal: such entries are there twice, and often cancel
HINT_WEIGHT = 0.25  # of bounds, which are often generous, and of a row's value at the point
INERTIA = 1e-3  # the weight of the present units, which decides what nothing else does
NARROWEST = 0.1  # of a variable's size: a narrower box is a tolerance, and no measure of size
OUTLIER = 4.0  # a misfit of more bits than this counts by its size rather than its square
WILD = 30.0  # bits: such an entry is zero but for rounding
REWEIGHTINGS = 3
ZERO = 1e-23  # less than this is more often a stand-in for zero than a size
ACCURACY, MOST_STEPS = 1e-2, 50  # of CG


@dataclass
class _Equations:
    """``r + A s + logs = 0``. A has a 1 for each variable that an entry belongs to."""

    logs: Vector
    weights: Vector

    @classmethod
    def of(cls, entries: Vector, weight: Vector | float = 1.0) -> "_Equations":
        sizes = np.abs(entries)
        known = (sizes > ZERO) & (sizes < np.inf)
        sizes[~known] = 1.0
        return cls(np.log2(sizes, out=sizes), np.multiply(known, weight, dtype=float))


class Evidence:
    """What a point says of the units, in bits beside the present ones.

    Parameters
    ----------
    point, slopes : Point
        Where x and where the derivatives are taken.
    hessian : Matrix or None
        Of a Lagrangian whose rows weigh about as much as its objective.
    x0 : ndarray
        Where the solve began. A variable that has shrunk since may be on its way to zero.
    """

    def __init__(self, point: Point, slopes: Point, hessian: Matrix | None, x0: Vector) -> None:
        model, space = point.model, point.model.space
        self._space, self._free = space, ~model.fixed
        n, free, jacobian = model.n, self._free, slopes.jacobian
        width = np.maximum(model.upper - model.lower, NARROWEST * np.abs(point.x))
        # Beside a bound, or at 0, x is where it is for a reason other than its size.
        inside = (model.lower < point.x) & (point.x < model.upper) | np.isinf(width)
        farthest = np.fmax(
            *(np.where(np.isinf(b), 0.0, np.abs(b)) for b in (model.lower, model.upper))
        )
        self._anchors = [
            _Equations.of(np.maximum(np.abs(point.x), np.abs(x0)), free * inside),
            _Equations.of(np.where(np.isinf(width), farthest, width), free * HINT_WEIGHT),
        ]
        for anchor in self._anchors:  # x is divided by its unit, where a derivative is multiplied
            anchor.logs *= -1
        self._objective = [_Equations.of(slopes.gradient, free)]
        self._columns: list[_Equations] = []
        self._j, self._h = SparseMatrix.zero(0, n), SparseMatrix.zero(n, n)
        sides = np.where(np.isinf(model.c_lower), model.c_upper, model.c_lower)
        self._values = _Equations.of(np.zeros(0))
        if isinstance(jacobian, SparseMatrix):
            self._j = jacobian
            self._values = _Equations.of(point.c - sides, HINT_WEIGHT)
        else:
            rows = row_norms(jacobian, free, space)
            scaled = jacobian.scaled(1 / np.where(rows > 0, rows, np.inf)).transpose()
            self._columns = [_Equations.of(row_norms(scaled, np.ones(model.m), space), free)]
        if isinstance(hessian, SparseMatrix):
            self._h = hessian
        elif hessian is not None:
            self._objective.append(_Equations.of(row_norms(hessian, free, space), free))
        j, h = self._j, self._h
        self._jacobian = _Equations.of(j.data, free[j.indices])
        _drop_rounded_zeros(j.indptr, j.indices, n, self._jacobian.logs, self._jacobian.weights)
        self._hessian = _Equations.of(
            h.data,
            np.where(h.indices == h.rows, 1.0, MIXED_WEIGHT) * (free[h.indices] & free[h.rows]),
        )
        self._all = [
            *self._anchors,
            *self._objective,
            *self._columns,
            self._jacobian,
            self._values,
            self._hessian,
        ]

    def best_exponents(self) -> Vector:
        """The s of least misfit, by reweighted least squares. Wild entries are then dropped."""
        s, plain = self._least_squares(np.zeros(len(self._free))), [e.weights for e in self._all]
        for _ in range(REWEIGHTINGS):
            misfits = [np.abs(misfit) / OUTLIER for misfit in self._misfits(s)]
            for each, weights, misfit in zip(self._all, plain, misfits, strict=True):
                each.weights = weights / np.maximum(misfit, 1.0)
            s = self._least_squares(s)
        for each, weights, misfit in zip(self._all, plain, self._misfits(s), strict=True):
            each.weights = weights * (np.abs(misfit) < WILD)
        return np.clip(np.round(s), -LARGEST_EXPONENT, LARGEST_EXPONENT)

    def misfit(self, s: Vector) -> float:
        """The mean size of the equations' errors, which a few wild entries cannot sway."""
        pairs = list(zip(self._all, self._misfits(s), strict=True))
        total, count = self._space.sums(
            sum(local_dot(each.weights, np.abs(misfit)) for each, misfit in pairs),
            sum(float(each.weights.sum()) for each, _ in pairs),
        )
        return total / (count or 1.0)

    def _misfits(self, s: Vector) -> list[Vector]:
        """The error of each equation at s and the best r."""
        j, h = self._j, self._h
        anchors = [s + each.logs for each in self._anchors]
        objective = [s + each.logs for each in self._objective]
        objective.append(self._hessian.logs.copy())
        _add_both_units(h.indptr, h.indices, s, objective[-1])
        *objective, hessian = self._centred(objective, [*self._objective, self._hessian])
        columns = self._centred([s + each.logs for each in self._columns], self._columns)
        entries, values = self._jacobian.logs.copy(), self._values.logs.copy()
        weights = self._jacobian.weights, self._values.weights
        _centre_rows(j.indptr, j.indices, s, *weights, entries, values)
        return [*anchors, *objective, *columns, entries, values, hessian]

    def _centred(self, errors: list[Vector], equations: list[_Equations]) -> list[Vector]:
        """Less their mean, as one r serves them all."""
        total, count = self._space.sums(
            sum(local_dot(each.weights, e) for each, e in zip(equations, errors, strict=True)),
            sum(float(each.weights.sum()) for each in equations),
        )
        return [e - total / (count or 1.0) for e in errors]

    def _gathered(self, errors: list[Vector]) -> Vector:
        """``A^T W errors``."""
        *own, entries, _, hessian = (
            each.weights * e for each, e in zip(self._all, errors, strict=True)
        )
        j, h = self._j.with_data(entries), self._h.with_data(hessian)
        return sum(own) + _column_sums(j) + 2 * _row_sums(h)

    def _normal_matrix(self) -> tuple[Callable[[Vector], Vector], Vector]:
        """The product with ``A^T W A`` once every r is eliminated, and a diagonal to go with it."""
        space, zeros = self._space, np.zeros(len(self._free))
        j, h = self._j.with_data(self._jacobian.weights), self._h.with_data(self._hessian.weights)
        in_rows, in_hessian = _row_sums(j) + self._values.weights, _row_sums(h)
        in_rows[in_rows == 0] = 1.0
        objective, columns = (
            sum((each.weights for each in group), zeros)
            for group in (self._objective, self._columns)
        )
        counts = space.sums(float(objective.sum() + in_hessian.sum()), float(columns.sum()))
        objective += 2 * in_hessian
        anchors = sum(each.weights for each in self._anchors)
        diagonal = anchors + objective + columns + _column_sums(j) + INERTIA

        def product(p: Vector) -> Vector:
            q = diagonal * p + 2 * h.dot(p)
            _subtract_row_means(j.indptr, j.indices, j.data, in_rows, p, q)
            totals = space.dots((objective, p), (columns, p))
            for weights, total, count in zip((objective, columns), totals, counts, strict=True):
                if count:
                    q -= total / count * weights
            return q

        return product, diagonal

    def _least_squares(self, s: Vector) -> Vector:
        """CG on the normal equations, from s, with Jacobi's preconditioner."""
        space, (product, diagonal) = self._space, self._normal_matrix()
        residual = -self._gathered(self._misfits(s)) - INERTIA * s
        p = z = residual / diagonal
        rz = space.dot(residual, z)
        for _ in range(MOST_STEPS):
            if not space.max_norm(z) > ACCURACY:
                break
            q = product(p)
            alpha = rz / space.dot(p, q)
            s, residual = s + alpha * p, residual - alpha * q
            z = residual / diagonal
            previous, rz = rz, space.dot(residual, z)
            p = z + (rz / previous) * p
        return s


@kernel
def _drop_rounded_zeros(
    indptr: Indices, indices: Indices, n: int, logs: Vector, weights: Vector
) -> None:
    """Finite elements leave many. Units alone seldom make an entry wild in its row and column."""
    in_column = np.full(n, -np.inf)
    for k in range(len(logs)):
        if weights[k]:
            j = np.uint32(indices[k])
            in_column[j] = max(in_column[j], logs[k])
    for i in range(len(indptr) - 1):
        row, in_row = range(np.uint32(indptr[i]), np.uint32(indptr[i + 1])), -np.inf
        for k in row:
            in_row = max(in_row, logs[k]) if weights[k] else in_row
        for k in row:
            if logs[k] + WILD < in_row and logs[k] + WILD < in_column[np.uint32(indices[k])]:
                weights[k] = 0.0


@kernel
def _centre_rows(
    indptr: Indices, indices: Indices, s: Vector, entry_weights: Vector, value_weights: Vector,
    entries: Vector, values: Vector,
) -> None:  # fmt: skip
    """Add s to the entries of J. Then take each row's mean, its best r, off them and its value."""
    for i in range(len(values)):
        total = count = 0.0
        for k in range(np.uint32(indptr[i]), np.uint32(indptr[i + 1])):
            entries[k] += s[np.uint32(indices[k])]
            total += entry_weights[k] * entries[k]
            count += entry_weights[k]
        mean = (total + value_weights[i] * values[i]) / (count + value_weights[i] or 1.0)
        values[i] -= mean
        for k in range(np.uint32(indptr[i]), np.uint32(indptr[i + 1])):
            entries[k] -= mean


@kernel
def _add_both_units(indptr: Indices, indices: Indices, s: Vector, entries: Vector) -> None:
    for i in range(len(s)):
        for k in range(np.uint32(indptr[i]), np.uint32(indptr[i + 1])):
            entries[k] += s[i] + s[np.uint32(indices[k])]


@kernel
def _subtract_row_means(
    indptr: Indices, indices: Indices, weights: Vector, totals: Vector, p: Vector, q: Vector
) -> None:
    """``q -= W^T (W p / totals)``, while each row is in the cache."""
    for i in range(len(totals)):
        row, mean = range(np.uint32(indptr[i]), np.uint32(indptr[i + 1])), 0.0
        for k in row:
            mean += weights[k] * p[np.uint32(indices[k])]
        mean /= totals[i]
        for k in row:
            q[np.uint32(indices[k])] -= weights[k] * mean


def _row_sums(matrix: SparseMatrix) -> Vector:
    return np.asarray(matrix.to_scipy().sum(axis=1))


def _column_sums(matrix: SparseMatrix) -> Vector:
    return matrix.tdot(np.ones(matrix.shape[0]))
