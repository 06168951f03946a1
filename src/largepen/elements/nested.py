"""Element models whose elements may depend on sums of other elements.

The *lifted* model takes the links t as further variables, and has their definitions as further
rows. With ``T = d(x, t)/dx`` the chain rule gives the Jacobian ``J T`` and the Hessian ``T^T H T``,
where H weighs each definition by the total derivative of the Lagrangian in its link.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from largepen.arrays import Mask, Vector
from largepen.elements.culprits import find_culprits, variables_in
from largepen.elements.links import Links, Stored, multiply_into, pull_back, push_forward, reach
from largepen.elements.patterns import CSRFactory, row_range
from largepen.elements.problem import MAX_GROUP_WIDTH, ElementProblem, quietly
from largepen.linalg.matrices import SparseMatrix
from largepen.problem.problem import Culprits, Problem

MAX_ENTRIES = MAX_GROUP_WIDTH**2  # a matrix that may have more is given as an operator
# So is one that fills in, as from a sum that all rows share: it takes 100 bytes an entry to form.
MAX_FILLED_ENTRIES, MAX_FILL = 9_000_000, 100  # the second, in times the entries of its factors


class NestedProblem(Problem):
    """A problem in x alone, from its lifted model.

    `jacobian` and `hessian` return CSR arrays of a fixed pattern, which is found at the first
    call, or LinearOperators if they may be too large to store.

    Attributes
    ----------
    structure : dict
        Counts of groups, elements, their types and the links.
    """

    def __init__(
        self, lifted: ElementProblem, links: Links, x0: Vector, **description: Any
    ) -> None:
        self._lifted, self._links = lifted, links
        self._last: _Point | None = None
        self.structure = lifted.structure | {"links": links.count}
        rows = lifted.m > links.count
        super().__init__(
            lambda x: lifted.objective(self._point(x).extended),
            x0,
            gradient=self._gradient_at,
            constraints=self._constraints_at if rows else None,
            jacobian=self._jacobian_at if rows else None,
            hessian=self._hessian_at,
            **description,
        )

    @quietly
    def _point(self, x: Vector) -> "_Point":
        point, key = self._last, x.tobytes()  # read once: another thread may replace it
        if point is None or point.key != key:
            self._last = point = _Point(self._lifted, self.m, self._links.extend(x), key)
        return point

    @quietly
    def _culprits(self, x: Vector, order: int, rows: Mask | None) -> Culprits | None:
        lifted, point, n = self._lifted, self._point(x), self.n
        indptr, indices, _ = point.definitions

        def beneath(chosen: Mask) -> Mask:
            """Those variables and links, and all that they are defined by."""
            reached = chosen.astype(float)
            pull_back((indptr, indices, np.ones(len(indices))), reached)
            return reached > 0

        groups = lifted._groups_of(rows)
        groups[self.m : lifted.m] = beneath(variables_in(lifted._structure, groups))[n:]
        found = find_culprits(lifted._structure, point.extended, order, groups)
        return found and Culprits(beneath(found.all)[:n], beneath(found.first)[:n], found.operation)

    def _constraints_at(self, x: Vector) -> Vector:
        return self._lifted.constraints(self._point(x).extended)[: self.m]

    def _gradient_at(self, x: Vector) -> Vector:
        point = self._point(x)
        return point.total(self._lifted.gradient(point.extended))[: self.n]

    def _jacobian_at(self, x: Vector) -> Any:
        point = self._point(x)
        if self._jacobian_pattern is None:
            return _operator(
                (self.m, self.n),
                lambda v: point.rows.dot(point.change(v)),
                lambda w: point.total(point.rows.tdot(w))[: self.n],
            )
        pattern, to_csr = self._jacobian_pattern
        return to_csr(_product(point.rows, self._tangents(point), pattern))

    @quietly
    def _hessian_at(self, x: Vector, y: Vector) -> Any:
        point, n = self._point(x), self.n
        totals = point.total(self._lifted.gradient(point.extended) + point.rows.tdot(y))
        lifted = _stored(self._lifted.hessian(point.extended, np.concatenate([y, totals[n:]])))
        if self._hessian_pattern is None:

            def product(v: Vector) -> Vector:
                return point.total(lifted.dot(point.change(v)))[:n]

            return _operator((n, n), product, product)
        right, left, flip, pattern, mirror, to_csr = self._hessian_pattern
        tangents = self._tangents(point)
        half = left.with_data(_product(lifted, tangents, right)[flip])  # (H T)^T
        entries = _product(half, tangents, pattern)
        return to_csr(0.5 * (entries + entries[mirror]))

    def _tangents(self, point: "_Point") -> SparseMatrix:
        """T. Its rows for t are those of the definitions' Jacobian times T itself."""
        assert self._tangent_pattern is not None
        if point.tangents is None:
            pattern, n = self._tangent_pattern, self.n
            data = np.ones(len(pattern.indices))
            own = pattern.indptr[n:], pattern.indices, data
            multiply_into(point.definitions, _arrays(pattern.with_data(data)), own, np.zeros(n))
            point.tangents = pattern.with_data(data)
        return point.tangents

    @cached_property
    def _tangent_pattern(self) -> SparseMatrix | None:
        n, size = self.n, self._lifted.n
        indptr = np.arange(size + 1, dtype=np.int32)
        definitions = self._any_point().definitions[:2]
        room = min(n * self._links.count, _most_entries(len(definitions[1])))
        indices = np.empty(n + room, np.int32)
        indices[:n] = indptr[:n]
        if not reach(definitions, n, indptr, indices):
            return None
        return SparseMatrix(indptr, indices[: indptr[-1]].copy(), np.zeros(0), (size, n))

    @cached_property
    def _jacobian_pattern(self) -> tuple[SparseMatrix, CSRFactory] | None:
        pattern = _product_pattern(self._any_point().rows, self._tangent_pattern)
        return None if pattern is None else (pattern, CSRFactory(pattern))

    @cached_property
    def _hessian_pattern(self) -> tuple[Any, ...] | None:
        """Those of ``H T``, its transpose and ``T^T H T``, with the orders that transpose them."""
        lifted = self._lifted.hessian(self._any_point().extended, np.ones(self._lifted.m))
        if (right := _product_pattern(_stored(lifted), self._tangent_pattern)) is None:
            return None
        left, flip = _transposed(right)
        if (pattern := _product_pattern(left, self._tangent_pattern)) is None:
            return None
        return right, left, flip, pattern, _transposed(pattern)[1], CSRFactory(pattern)

    def _any_point(self) -> "_Point":
        return self._last or self._point(self.x0)


@dataclass(eq=False)
class _Point:
    """The lifted model's first derivatives at one x, each found when first needed."""

    lifted: ElementProblem
    m: int
    extended: Vector
    key: bytes
    tangents: SparseMatrix | None = None

    @cached_property
    def _jacobian(self) -> SparseMatrix:
        return _stored(self.lifted.jacobian(self.extended))

    @cached_property
    def rows(self) -> SparseMatrix:
        return row_range(self._jacobian, 0, self.m)

    @cached_property
    def definitions(self) -> Stored:
        return _arrays(row_range(self._jacobian, self.m, self.lifted.m))

    def total(self, partial: Vector) -> Vector:
        pull_back(self.definitions, partial)
        return partial

    def change(self, v: Vector) -> Vector:
        extended = np.empty(len(self.extended))
        extended[: len(v)] = v
        push_forward(self.definitions, extended)
        return extended


def _stored(csr: Any) -> SparseMatrix:
    return SparseMatrix(csr.indptr, csr.indices, csr.data, csr.shape)


def _arrays(matrix: SparseMatrix) -> Stored:
    return matrix.indptr, matrix.indices, matrix.data


def _product(outer: SparseMatrix, inner: SparseMatrix, pattern: SparseMatrix) -> Vector:
    product = pattern.with_data(np.empty(len(pattern.indices)))
    multiply_into(_arrays(outer), _arrays(inner), _arrays(product), np.zeros(pattern.shape[1]))
    return product.data


def _product_pattern(outer: SparseMatrix, inner: SparseMatrix | None) -> SparseMatrix | None:
    """None if the product may be too large to store."""
    if inner is None:
        return None
    outer, inner = (a.with_data(np.ones(len(a.indices))) for a in (outer, inner))
    products = outer.dot(np.diff(inner.indptr).astype(float))
    most = _most_entries(len(outer.indices) + len(inner.indices))
    if np.minimum(products, inner.shape[1]).sum() > most:
        return None
    return SparseMatrix.from_scipy(outer.to_scipy() @ inner.to_scipy())


def _most_entries(in_factors: int) -> int:
    return min(MAX_ENTRIES, max(MAX_FILLED_ENTRIES, MAX_FILL * in_factors))


def _transposed(matrix: SparseMatrix) -> tuple[SparseMatrix, np.ndarray]:
    """The transpose's pattern, and where each of its entries is in `matrix`."""
    numbered = matrix.with_data(np.arange(len(matrix.indices), dtype=float))
    transpose = SparseMatrix.from_scipy(numbered.to_scipy().T)
    return transpose, transpose.data.astype(np.int32)


def _operator(shape: tuple[int, int], product: Any, transposed: Any) -> Any:
    from scipy.sparse.linalg import LinearOperator

    def flat(function: Any) -> Any:
        return lambda v: function(np.ascontiguousarray(v, float).ravel())

    return LinearOperator(shape, flat(product), flat(transposed), dtype=float)
