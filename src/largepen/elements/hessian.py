"""The Lagrangian's Hessian ``U^T B U + G^T D G``, as products or assembled.

U takes x to the internal variables, B holds the weighted element Hessians, G is the Jacobian of
the groups' arguments, and the diagonal D holds the weighted curvature of the group functions.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from largepen.arrays import Indices, Vector
from largepen.elements.patterns import CSRFactory, Integers, entries_of, linear_map, pattern_of
from largepen.elements.structure import Structure
from largepen.linalg.matrices import SparseMatrix
from largepen.linalg.threads import kernel

DENSE_SPEEDUP = 8  # how many more multiplications BLAS may do and still beat the sparse kernel
MIN_DENSE_WORK = 20_000  # below this the kernel's smaller overhead wins


class HessianTerms(NamedTuple):
    elements: Vector  # the stored entries of B
    gradients: Vector  # the stored entries of G
    groups: Vector  # D


def curved_groups(structure: Structure) -> tuple[Integers, Vector]:
    """The groups that add a rank-one term, and how many variables each has."""
    rows = [batch.rows for batch in structure.functions if batch.function.hessian_entries]
    curved = np.sort(np.concatenate([np.zeros(0, np.intp), *rows]))
    return curved, np.diff(structure.linear_gradients.indptr)[curved].astype(float)


def multiply(structure: Structure, terms: HessianTerms, v: Vector) -> Vector:
    first, second = structure.first, structure.second
    u = structure.internals.dot(v)
    product = np.zeros(len(u))
    product += np.bincount(first, terms.elements * u[second], len(u))
    product += np.bincount(second, np.where(first == second, 0, terms.elements) * u[first], len(u))
    gradients = structure.linear_gradients.with_data(terms.gradients)
    return structure.internals.tdot(product) + gradients.tdot(terms.groups * gradients.dot(v))


def diagonal(structure: Structure, terms: HessianTerms) -> Vector:
    rows, columns, entries, factors = _element_contributions(structure)
    on = rows == columns
    squares = structure.linear_gradients.with_data(terms.gradients**2).tdot(terms.groups)
    return squares + np.bincount(rows[on], factors[on] * terms.elements[entries[on]], structure.n)


def _element_contributions(structure: Structure) -> tuple[Integers, Integers, Integers, Vector]:
    """Row, column, entry of B and factor of every product in ``U^T B U``."""
    internals, first, second = structure.internals, structure.first, structure.second
    used = np.zeros(structure.sizes[0], bool)
    used[structure.weights.indices] = True
    upper = np.flatnonzero(used[structure.entry_owner])
    lower = upper[first[upper] != second[upper]]
    entries = np.concatenate([upper, lower])
    outer, left = entries_of(internals, np.concatenate([first[upper], second[lower]]))
    inner, right = entries_of(internals, np.concatenate([second[upper], first[lower]])[outer])
    left = left[inner]
    factors = internals.data[left] * internals.data[right]
    return internals.indices[left], internals.indices[right], entries[outer[inner]], factors


def _prefers_dense(widths: Vector, n: int) -> bool:
    """Whether the curved groups are so many and so full that BLAS forms ``G^T D G`` sooner."""
    work, count = float(widths @ widths), len(widths)
    return count > DENSE_SPEEDUP and work > max(MIN_DENSE_WORK, count * n * n / DENSE_SPEEDUP)


@kernel
def _add_rank_one_terms(
    indptr: Indices,
    indices: Indices,
    data: Vector,
    use_starts: Indices,
    uses: Indices,
    group_of: Indices,
    group_starts: Indices,
    variables: Indices,
    gradients: Vector,
    curvature: Vector,
    row_sum: Vector,
) -> None:
    """Add ``G^T D G`` row by row. `uses` lists each variable's entries in the curved groups."""
    for row in range(len(row_sum)):
        for use in range(use_starts[row], use_starts[row + 1]):
            group = group_of[uses[use]]
            own, weight = gradients[uses[use]], curvature[group]
            for k in range(np.uint32(group_starts[group]), np.uint32(group_starts[group + 1])):
                # Bracketed so that the two triangles round alike.
                row_sum[np.uint32(variables[k])] += weight * (own * gradients[k])
        for k in range(np.uint32(indptr[row]), np.uint32(indptr[row + 1])):
            column = np.uint32(indices[k])
            data[k] += row_sum[column]
            row_sum[column] = 0.0


class HessianAssembler:
    """Fills one fixed, full symmetric CSR pattern."""

    def __init__(self, structure: Structure) -> None:
        n, self._gradients = structure.n, structure.linear_gradients
        self._curved, widths = curved_groups(structure)
        self._group_of, self._places = entries_of(self._gradients, self._curved)
        self._variables = self._gradients.indices[self._places]

        rows, columns, entries, factors = _element_contributions(structure)
        own, targets = pattern_of(rows, columns, (n, n))
        self._pattern = own
        if len(self._places):
            self._pattern, moved = self._with_rank_one_terms(own)
            targets = moved[targets]
        shape = (len(self._pattern.data), len(structure.first))
        self._element_map = linear_map(targets, entries, factors, shape)
        self.to_csr = CSRFactory(self._pattern)

        self._dense = _prefers_dense(widths, n)
        self._uses = self._places[np.argsort(self._variables, kind="stable")].astype(np.int32)
        counts = np.bincount(self._variables, minlength=n)
        self._use_starts = np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)

    def _with_rank_one_terms(self, own: SparseMatrix) -> tuple[SparseMatrix, Integers]:
        """The pattern widened by that of ``G^T G``, and where the entries of `own` are in it."""
        shape = (len(self._curved), own.shape[1])
        ones = np.ones(len(self._places), bool)
        incidence = scipy.sparse.csr_array((ones, (self._group_of, self._variables)), shape)
        marks = own.with_data(np.full(len(own.data), 2.0)).to_scipy()
        union = SparseMatrix.from_scipy(incidence.T.tocsr() @ incidence + marks)
        return union, np.flatnonzero(union.data >= 2)

    def entries(self, terms: HessianTerms) -> Vector:
        data, pattern, gradients = (
            self._element_map.dot(terms.elements),
            self._pattern,
            self._gradients,
        )
        if self._dense:
            block = np.zeros((len(self._curved), pattern.shape[1]))
            block[self._group_of, self._variables] = terms.gradients[self._places]
            product = block.T @ (terms.groups[self._curved, None] * block)
            data += 0.5 * (product + product.T)[pattern.rows, pattern.indices]
        elif len(self._places):
            _add_rank_one_terms(
                pattern.indptr,
                pattern.indices,
                data,
                self._use_starts,
                self._uses,
                gradients.rows,
                gradients.indptr,
                gradients.indices,
                terms.gradients,
                terms.groups,
                np.zeros(pattern.shape[0]),
            )
        return data
