"""A sparse matrix whose rows are spread over MPI ranks."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator

from largepen.arrays import Vector
from largepen.linalg.matrices import SparseMatrix
from largepen.mpi.communication import as_communicator, channels_of
from largepen.mpi.space import DistributedSpace


class _Neighbour(NamedTuple):
    rank: int
    entries: slice | NDArray[np.intp]


class DistributedMatrix(LinearOperator):
    """This rank's rows of a sparse matrix, as an operator on the ranks' slices of vectors.

    ``A @ v`` and ``A.T @ w`` each make one halo exchange, and are collective like the constructor.

    Parameters
    ----------
    rows : sparse matrix
        This rank's rows, with all the columns. These are numbered rank by rank: first the
        entries of v that rank 0 holds, then those of rank 1, and so on.
    comm : MPI communicator
    columns : int, optional
        How many entries of v this rank holds; by default as many as it has rows.

    Attributes
    ----------
    shape : tuple
        The sizes of this rank's slices of ``A @ v`` and of v.
    own : SparseMatrix
        The block that multiplies this rank's slice.
    halo_size : int
        How many entries this rank receives for one product.
    """

    def __init__(self, rows: Any, comm: Any, columns: int | None = None) -> None:
        comm = as_communicator(comm)
        space, channels = DistributedSpace(comm, "problem"), channels_of(comm)
        self._comm, self._wait = channels.halos, channels.wait
        rows = space.together(lambda: scipy.sparse.csr_array(rows, dtype=float))
        columns = rows.shape[0] if columns is None else columns
        counts, widths = np.array(space.gather((columns, rows.shape[1]))).T
        if (widths != counts.sum()).any():
            rank = (widths != counts.sum()).argmax()
            raise ValueError(
                f"the rows of rank {rank} have {widths[rank]} columns, but the ranks hold "
                f"{counts.sum()} entries of the vector in all"
            )
        super().__init__(float, (rows.shape[0], columns))
        starts = np.cumsum([0, *counts])
        first = starts[comm.rank]
        # SciPy's column slicing would allocate an index for every column of the whole matrix.
        mine = (first <= rows.indices) & (rows.indices < first + columns)
        ghosts, places = np.unique(rows.indices[~mine], return_inverse=True)
        self.own = _selected(rows, mine, rows.indices[mine] - first, columns)
        remote = _selected(rows, ~mine, places, len(ghosts)).to_scipy()
        self._border = np.flatnonzero(np.diff(remote.indptr))
        self._remote = SparseMatrix.from_scipy(remote[self._border])
        self.halo_size = len(ghosts)

        cuts = np.searchsorted(ghosts, starts)
        parts = [slice(cuts[rank], cuts[rank + 1]) for rank in range(comm.size)]
        wanted = self._comm.alltoall([ghosts[part] for part in parts])
        self._sources = [_Neighbour(r, p) for r, p in enumerate(parts) if p.start < p.stop]
        self._targets = [_Neighbour(r, w - first) for r, w in enumerate(wanted) if len(w)]

    def add_remote(self, v: Vector, out: Vector) -> Vector:
        """Add to `out` what the other ranks' slices contribute to ``A v``."""
        if self._sources or self._targets:
            halo = np.empty(self.halo_size)
            self._exchange(
                [(rank, halo[entries]) for rank, entries in self._sources],
                [(rank, v[entries]) for rank, entries in self._targets],
            )
            out[self._border] += self._remote.dot(halo)
        return out

    def _matvec(self, v: Vector) -> Vector:
        v = np.require(v.ravel(), float, ("C", "W"))
        return self.add_remote(v, self.own.dot(v))

    def _rmatvec(self, w: Vector) -> Vector:
        w = np.require(w.ravel(), float, ("C", "W"))
        out, halo = self.own.tdot(w), self._remote.tdot(w[self._border])
        received = [(rank, np.empty_like(out[entries])) for rank, entries in self._targets]
        self._exchange(received, [(rank, halo[entries]) for rank, entries in self._sources])
        for (_, entries), (_, values) in zip(self._targets, received, strict=True):
            out[entries] += values
        return out

    def _exchange(
        self, incoming: list[tuple[int, Vector]], outgoing: list[tuple[int, Vector]]
    ) -> None:
        self._wait(
            *(self._comm.Irecv(buffer, rank) for rank, buffer in incoming),
            *(self._comm.Isend(buffer, rank) for rank, buffer in outgoing),
        )


def _selected(rows: Any, chosen: NDArray[np.bool_], columns: Any, width: int) -> SparseMatrix:
    """The chosen entries of a CSR matrix, moved to other columns."""
    indptr = np.concatenate(([0], np.cumsum(chosen)))[rows.indptr]
    arrays = rows.data[chosen], columns, indptr
    return SparseMatrix.from_scipy(scipy.sparse.csr_array(arrays, shape=(rows.shape[0], width)))
