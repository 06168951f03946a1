"""Ruge and Stuben's coarsening, for a scalar operator.

It calls pyamg's compiled routines directly, as their wrappers spend as long again on copies.
"""

import numpy as np
from scipy.sparse import csr_array

from largepen.arrays import Indices, Vector
from largepen.linalg.multigrid.smoothing import COARSEST_SIZE
from largepen.linalg.multigrid.transfer import Transfer
from largepen.linalg.threads import kernel

STRONG = 0.25  # a coupling this large beside the largest of its row is strong
SECOND_PASS_STENCIL = 16  # the second pass helps irregular meshes, but bloats longer stencils
SLOWEST_COARSENING = 0.8


class Classical:
    """A `Coarsening` that keeps some of the points."""

    visits = 1

    def transfer(self, operator: csr_array, depth: int) -> Transfer | None:
        found = interpolation(operator)
        return None if found is None else Transfer(found)


def interpolation(operator: csr_array) -> csr_array | None:
    """Classical interpolation, or None where smoothing alone is enough or all that can be done."""
    size = operator.shape[0]
    if size <= COARSEST_SIZE or not (operator.data < 0).any():
        return None
    from pyamg import amg_core

    operator.sort_indices()
    indptr, indices = (np.asarray(a, np.int32) for a in (operator.indptr, operator.indices))
    entries = indptr, indices, operator.data
    starts, columns, values = _strong_couplings(*entries)
    strong = csr_array((values, columns, starts), shape=operator.shape)
    mirror = csr_array((np.ones(len(columns), bool), columns, starts), operator.shape).tocsc()
    coarse, bias = np.empty(size, np.int32), np.zeros(size, np.int32)
    amg_core.rs_cf_splitting(size, starts, columns, mirror.indptr, mirror.indices, bias, coarse)
    if operator.nnz <= SECOND_PASS_STENCIL * size:
        amg_core.rs_cf_splitting_pass2(size, starts, columns, coarse)
    if not 0 < (kept := int(coarse.sum())) <= SLOWEST_COARSENING * size:
        return None

    amg_core.remove_strong_FF_connections(size, strong.indptr, strong.indices, strong.data, coarse)
    strong.eliminate_zeros()
    indptr = np.empty(size + 1, np.int32)
    amg_core.rs_classical_interpolation_pass1(size, strong.indptr, strong.indices, coarse, indptr)
    indices, weights = np.empty(indptr[-1], np.int32), np.empty(indptr[-1])
    amg_core.rs_classical_interpolation_pass2(
        size, *entries, strong.indptr, strong.indices, strong.data, coarse,
        indptr, indices, weights, True,
    )  # fmt: skip
    weights[~np.isfinite(weights)] = 0.0
    return csr_array((weights, indices, indptr), shape=(size, kept))


@kernel
def _strong_couplings(
    indptr: Indices, indices: Indices, data: Vector
) -> tuple[Indices, Indices, Vector]:
    """The CSR arrays of the strong entries off the diagonal. Only negative ones count."""
    starts, count = np.zeros(len(indptr), np.int32), 0
    columns, values = np.empty(len(data), np.int32), np.empty(len(data))
    for i in range(len(indptr) - 1):
        row, lowest = range(np.uint32(indptr[i]), np.uint32(indptr[i + 1])), 0.0
        for k in row:
            lowest = min(lowest, data[k]) if indices[k] != i else lowest
        for k in row:
            if data[k] <= STRONG * lowest < 0 and indices[k] != i:
                columns[count], values[count] = indices[k], data[k]
                count += 1
        starts[i + 1] = count
    return starts, columns[:count], values[:count]
