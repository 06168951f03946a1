"""Multifrontal LDL^T with threshold pivoting and delayed pivots, after Duff and Reid."""

from contextlib import nullcontext

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.augmented import SolverUnfit
from largepen.linalg.blas_threads import one_blas_thread
from largepen.linalg.ldl import sweeps
from largepen.linalg.ldl.assembly import Triangle
from largepen.linalg.ldl.factorization import require_memory
from largepen.linalg.ldl.planning import paired_analysis
from largepen.linalg.ldl.pointers import blas_addresses
from largepen.linalg.ldl.subtrees import TOP, parts_of
from largepen.linalg.ldl.symbolic import Analysis
from largepen.linalg.matrices import same
from largepen.linalg.threads import MIN_WORK_PER_CHUNK, core_count, split_range

# The limit on the entries of L, and how many delayed pivots a front takes beyond its own size.
# Each level takes over when the one before it proves inaccurate.
CAUTION = ((1e8, 4), (1e5, 32), (1e2, 256))
CAUTIOUS_FACTORIZATIONS = 10  # after which the cheaper level is given another try
# Pairing is tried, once, when delays raise the flops by the first factor, and above the second for
# each entry of the matrix. It is kept if it needs under the third share of the flops so reached.
DELAY_OVERHEAD, PAIRING_FLOPS, PAIRING_GAIN = 2.0, 1000.0, 0.75
# BLAS starts threads on fronts of this many rows, but they pay only from this many flops in all.
THREADED_FRONT, THREADED_FLOPS = 100, 1e10


class Plan:
    """What every factorisation of one pattern shares. It never changes.

    Attributes
    ----------
    members : list of ndarray
        The fronts of each part.
    settled : tuple of int
        For each part, the constraint rows that the subtrees before it eliminate.
    ranges : list of ndarray
        For each part, where its row indices start and stop, and then its entries.
    """

    def __init__(self, analysis: Analysis) -> None:
        matrix, self.fill = analysis.matrix, analysis.fill
        self._pattern: tuple = matrix.n, matrix.indptr, matrix.indices
        fronts, rows = analysis.tree[:2]
        sizes, pivots = fronts["size"].astype(np.int64), fronts["pivots"]
        self.tree = *analysis.tree, np.cumsum(pivots) - pivots
        self.flops = float((sizes.astype(float) ** 3 - (sizes - pivots) ** 3.0).sum() / 3)
        parts, self.widest = parts_of(fronts), int(sizes.max(initial=0))
        self.members = [np.flatnonzero(parts == part) for part in range(TOP + 1)]
        self.settled = 0, 0, 0
        if len(self.members[0]):
            home = np.repeat(np.arange(len(fronts)), pivots)
            eliminated = rows[(fronts["start"] - self.tree[-1])[home] + np.arange(len(home))]
            constraints = (eliminated >= matrix.n) & (parts[home] == 0)
            self.settled = 0, int(np.count_nonzero(constraints)), 0
        entries = sizes * pivots
        indices = sizes + (entries + 2 * pivots) * (sizes <= sweeps.SMALL_FRONT)
        needed = [
            (indices[own].sum(), entries[own].sum() + 2 * sizes[own].max(initial=0) ** 2)
            for own in self.members
        ]
        # With room for delays: pages that are never written take no memory.
        self.ranges = _ranges(2 * np.array(needed) + 4 * (sweeps.SMALL_FRONT + CAUTION[0][1]) ** 2)

    def suits(self, matrix: Triangle) -> bool:
        n, indptr, indices = self._pattern
        return n == matrix.n and same(indptr, matrix.indptr) and same(indices, matrix.indices)


def _ranges(room: np.ndarray) -> list[np.ndarray]:
    ends = np.cumsum(room, axis=0)
    return list(np.stack([ends - room, ends], 2).reshape(-1, 4))


class Multifrontal:
    """The `Factorization` for sparse matrices. Independent subtrees run on two cores."""

    def __init__(self, matrix: Triangle, plan: Plan) -> None:
        self._matrix = matrix
        self._caution = self._since_change = 0
        self._inverse, self._local = np.empty(3 * matrix.order), np.empty(2 * matrix.order)
        self._work = np.empty((TOP + 1, 4 * matrix.order), np.int32)
        self._adopt(plan)
        self._budget = max(DELAY_OVERHEAD * self.plan.flops, PAIRING_FLOPS * len(matrix.values))

    def factorize(self, values: Vector) -> int:
        self._since_change += 1
        if self._caution and self._since_change > CAUTIOUS_FACTORIZATIONS:
            self._caution, self._since_change = self._caution - 1, 0
        while True:
            with self._blas:
                outcome = self._sweep(values)
            if outcome == sweeps.OUT_OF_SPACE:
                self._allocate([2 * each for each in self._ranges])
            elif outcome == sweeps.OVER_BUDGET:
                paired = paired_analysis(self._matrix)
                if paired.fill.flops < PAIRING_GAIN * self._budget:
                    self._adopt(Plan(paired))
                self._budget = np.inf
            else:
                return self._matrix.order + 1 if outcome == sweeps.TOO_MANY_NEGATIVES else outcome

    def solve(self, rhs: Vector) -> Vector:
        x = np.empty(len(rhs))
        factors = self._blocks, self._rows, self._factor, self._inverse
        sweeps.solve(*factors, self._local, self._work[TOP], rhs, x)
        return x

    def tighten(self) -> bool:
        self._since_change = 0
        if self._caution == len(CAUTION) - 1:
            return False
        self._caution += 1
        return True

    def _sweep(self, values: Vector) -> int:
        """The count of negative pivots, or why there is none."""
        plan = self.plan
        shared: tuple = (
            *plan.tree, values, *CAUTION[self._caution], self._budget, blas_addresses(),
            self._blocks, self._rows, self._factor, self._inverse, self._stack,
        )  # fmt: skip

        def factorize_parts(start: int, stop: int) -> list[int]:
            own = zip(plan.members, self._ranges, plan.settled, self._work, strict=True)
            return [sweeps.factorize_part(*(shared + part)) for part in list(own)[start:stop]]

        outcomes = [0]
        if len(plan.members[0]):
            halves = split_range(factorize_parts, TOP, TOP * MIN_WORK_PER_CHUNK)
            outcomes = [outcome for half in halves for outcome in half]
        if min(outcomes) >= 0:
            outcomes += factorize_parts(TOP, TOP + 1)
        return min(outcomes) if min(outcomes) < 0 else sum(outcomes)

    def _adopt(self, plan: Plan) -> None:
        self.plan = plan
        gains = plan.flops > THREADED_FLOPS and core_count() > TOP
        self._blas = nullcontext() if gains or plan.widest < THREADED_FRONT else one_blas_thread
        self._blocks = np.zeros(len(plan.tree[0]), sweeps.BLOCK)
        self._allocate(plan.ranges)

    def _allocate(self, ranges: list[np.ndarray]) -> None:
        self._ranges, (_, rows, _, entries) = ranges, ranges[-1].tolist()
        require_memory(8 * entries)
        try:
            self._rows = np.empty(rows, np.int32)
            self._factor, self._stack = np.empty(entries), np.empty(entries)
        except MemoryError as error:
            raise SolverUnfit(f"no memory for the factorisation: {error}") from error
