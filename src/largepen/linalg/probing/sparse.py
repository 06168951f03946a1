"""Follow a sparse operator from point to point: its values, and a pattern that may grow."""

import numpy as np
import scipy.sparse

from largepen.arrays import Indices, Mask, Vector
from largepen.linalg.ldl.assembly import GrowingPattern
from largepen.linalg.matrices import SparseMatrix
from largepen.linalg.probing.colouring import Colouring
from largepen.linalg.probing.probe import Noise, Probe
from largepen.linalg.probing.search import MARGIN, find_entries, unseen
from largepen.linalg.space import local_max_norm
from largepen.linalg.threads import kernel


@kernel
def _compare_rows(
    indptr: Indices, indices: Indices, data: Vector, v: Vector, product: Vector, error: Vector,
    size: Vector,
) -> None:  # fmt: skip
    for row in range(len(product)):
        total = terms = 0.0
        for k in range(np.uint32(indptr[row]), np.uint32(indptr[row + 1])):
            term = data[k] * v[np.uint32(indices[k])]
            total += term
            terms += abs(term)
        error[row], size[row] = abs(product[row] - total), terms


class SparseReader:
    """Gives the entries of successive operators.

    One random product at each shows which rows have changed, and then whether the entries that
    were read explain the operator. If they do not, the pattern is searched for again.

    Parameters
    ----------
    matrix : SparseMatrix
        The pattern, with the entries at some point if they are known.
    symmetric : bool
        Whether the pattern is to be kept symmetric.

    Attributes
    ----------
    verified : bool
        Whether the latest matrix explained the random product.
    noise : Noise
    """

    def __init__(self, matrix: SparseMatrix, symmetric: bool, noise: Noise | None = None) -> None:
        self._symmetric, self.noise = symmetric, noise or Noise()
        self._union = GrowingPattern()
        self._plan: Colouring | None = None
        self._weights = np.zeros(0)
        self._patience = self._failures = 0
        self.verified = True
        self.matrix = self._embed(matrix)

    @classmethod
    def discover(cls, probe: Probe, symmetric: bool) -> "SparseReader | None":
        """A reader for operators like this one, or None if it is dense."""
        noise, size = Noise.measure(probe)
        found = find_entries(probe, noise, size)
        return None if found is None else cls(found[0], symmetric, found[1])

    def read(self, probe: Probe, searches: bool = True) -> SparseMatrix:
        """The operator's entries. If none has changed, this is the very matrix of the last call."""
        product = self._random_product(probe)
        error, size = self._misfit(probe, product)
        if (stale := self._stale_rows(probe, error, size)).any():
            self._read_rows(probe, stale)
            error, size = self._misfit(probe, product)
        self._verify(probe, error, size)
        self._failures += searches and not self.verified
        if self._failures > self._patience:
            self._search_again(probe, error, size)
        return self.matrix

    def read_all(self, probe: Probe) -> SparseMatrix:
        """Every entry afresh, which is more accurate than what a search leaves."""
        product = self._random_product(probe)
        if self.matrix.shape[0]:
            self._read_rows(probe, np.ones(self.matrix.shape[0], bool))
        self._verify(probe, *self._misfit(probe, product))
        self._plan = None
        return self.matrix

    def is_unchanged(self, probe: Probe) -> bool:
        return not self._stale_rows(probe, *self._misfit(probe, self._random_product(probe))).any()

    def accept(self, matrix: SparseMatrix) -> None:
        """Take entries that were found in another way, and add their places to the pattern."""
        before, self.matrix = self.matrix, self._embed(matrix)
        if self.matrix.indices is not before.indices:
            self._plan = None

    def _random_product(self, probe: Probe) -> Vector:
        if not len(self._weights):
            self._weights = probe.weights(0)
        return next(probe.products([self._weights]))

    def _stale_rows(self, probe: Probe, error: Vector, size: Vector) -> Mask:
        return ~(error <= self.noise.of(probe, MARGIN * size))

    def _verify(self, probe: Probe, error: Vector, size: Vector) -> Mask:
        """Set `verified`, and return the rows that the matrix explains."""
        sound = error <= unseen(probe, self.noise, size)
        self.verified = bool(sound.all())
        return sound

    def _read_rows(self, probe: Probe, stale: Mask) -> None:
        plan = self._plan
        if plan is None or (stale > plan.wanted).any():
            wanted = stale if plan is None else stale | plan.wanted
            # A new plan costs more than it could save on a few rows that have yet to change.
            wanted = wanted | (2 * wanted.sum() > len(wanted) and probe.has_rows)
            self._plan = plan = Colouring(self.matrix, wanted, probe.has_rows)
        data = self.matrix.data.copy()
        if local_max_norm(data) == np.inf:
            np.nan_to_num(data, copy=False)
        plan.read(probe, stale, data)
        self.matrix = self.matrix.with_data(data)

    def _misfit(self, probe: Probe, product: Vector) -> tuple[Vector, Vector]:
        """How far each row of the matrix is from explaining the product, and its terms' size."""
        matrix, v = self.matrix, probe.steps * self._weights
        error, size = np.empty(len(product)), np.empty(len(product))
        _compare_rows(matrix.indptr, matrix.indices, matrix.data, v, product, error, size)
        return error, size

    def _search_again(self, probe: Probe, error: Vector, size: Vector) -> None:
        """Blame the noise or else the pattern. After a search in vain, wait ever longer."""
        self._failures, before = 0, self.matrix
        noise, sizes = Noise.measure(probe)
        if np.isfinite(sizes).all():
            self.noise = noise._replace(excess=self.noise.excess)
        sound = self._verify(probe, error, size)
        known = SparseMatrix.from_scipy(scipy.sparse.diags_array(1.0 * sound) @ before.to_scipy())
        if not self.verified and (found := find_entries(probe, self.noise, sizes, known)):
            self.accept(found[0])
            self.noise = found[1]
            self.read_all(probe)
        if self.matrix.indices is before.indices:
            self._patience = 2 * self._patience + 1

    def _embed(self, matrix: SparseMatrix) -> SparseMatrix:
        if self._symmetric:
            self._union.embed(SparseMatrix.from_scipy(matrix.to_scipy().T))
        return self._union.embed(matrix)
