"""The direct solver: assemble, factorise, check the inertia, solve, check the residual."""

from functools import cached_property

import numpy as np

from largepen.arrays import Mask, Vector
from largepen.linalg.augmented import Abilities, NotConvex, Work
from largepen.linalg.ldl.assembly import GrowingPattern, Triangle
from largepen.linalg.ldl.factorization import Factorization, Fill, require_memory
from largepen.linalg.ldl.libraries import Cholmod, Dense, Feral
from largepen.linalg.ldl.multifrontal import Multifrontal, Plan
from largepen.linalg.ldl.planning import dissected_if_better
from largepen.linalg.ldl.refinement import refined_solve
from largepen.linalg.ldl.symbolic import Analysis
from largepen.linalg.matrices import Matrix, SparseMatrix

BACKENDS = ("auto", "dense", "multifrontal", "feral", "cholmod")

MAX_DENSE_ORDER = 64
TARGET_ERROR = 1e-10  # refinement stops here, unless the caller asks for far less or for more
UNCHECKED_TOLERANCE = 0.1  # a solution so rough only steers, and is not worth a residual
MIN_TARGET_ERROR = 1e-12  # what rounding allows
GOOD_ERROR = 1e-8  # above this, factorise again with more careful pivots
USABLE_ERROR = 1e-4  # above this even then, the system counts as singular
E_FLOORS = (1e-11, 1e-8)  # tried in turn when rounding hides E from dependent rows of J


class _System:
    """Everything that belongs to one pattern. The costly parts are made when first needed."""

    def __init__(
        self,
        hessian: SparseMatrix,
        jacobian: SparseMatrix,
        fixed: Mask | None,
        backend: str,
        plan: Plan | None,
    ) -> None:
        self.hessian_indices, self.jacobian_indices = hessian.indices, jacobian.indices
        self.matrix = Triangle(hessian, jacobian, fixed)
        automatic = "dense" if self.matrix.order <= MAX_DENSE_ORDER else "multifrontal"
        self.backend = automatic if backend == "auto" else backend
        self._plan = plan if plan is not None and plan.suits(self.matrix) else None

    @cached_property
    def analysis(self) -> Analysis:
        return Analysis(self.matrix)

    @cached_property
    def fill(self) -> Fill:
        if self.backend == "dense":
            return Fill.from_column_counts(np.arange(1, self.matrix.order + 1))
        return (self._plan or self.analysis).fill

    @cached_property
    def static(self) -> Factorization | None:
        """Factors without pivoting, which are tried first and trusted only when all goes well."""
        if self.backend != "cholmod":
            return None
        require_memory(self.fill.bytes)
        return Cholmod(self.matrix)

    @cached_property
    def pivoting(self) -> Factorization:
        require_memory(self.fill.bytes)
        if self.backend == "dense":
            return Dense(self.matrix)
        if self.backend == "feral":
            return Feral(self.matrix)
        return Multifrontal(self.matrix, self._plan or Plan(dissected_if_better(self.analysis)))


class DirectSolver:
    """An `AugmentedSolver` that factorises the system as LDL^T.

    Parameters
    ----------
    work : Work
        Its count of factorisations goes up by one for each, repeats included.
    fixed : ndarray of bool, optional
        Variables that every call holds. They are left out of the pattern.
    backend : str
        One of `BACKENDS`. ``"auto"`` is ``"dense"`` for tiny systems, else ``"multifrontal"``.
    preconditions : bool
        Whether the factors precondition another solver, and so count as a preconditioner's.
    """

    name = "ldl"
    abilities = Abilities(exact=True, knows_inertia=True)

    def __init__(
        self,
        work: Work,
        fixed: Mask | None = None,
        backend: str = "auto",
        preconditions: bool = False,
    ) -> None:
        if backend not in BACKENDS:
            raise ValueError(f"unknown LDL back end {backend!r}; choose from {', '.join(BACKENDS)}")
        self._work, self._fixed, self._backend = work, fixed, backend
        self._preconditions = preconditions
        self._hessians, self._jacobians = GrowingPattern(), GrowingPattern()
        self._system: _System | None = None
        self._factors: Factorization | None = None
        self._prepared = False
        self._entries: tuple[Vector, Vector]  # of the latest H and J
        self._diagonals: tuple[Vector, Vector]  # the latest D and E

    def estimate(self, hessian: Matrix, jacobian: Matrix) -> Fill:
        """Predict the cost of a factorisation from the patterns; `prepare` reuses the analysis."""
        return self._load(hessian, jacobian).fill

    def prepare(self, hessian: Matrix, jacobian: Matrix, d: Vector, e: Vector) -> None:
        """Factorise.

        Raises
        ------
        NotConvex
            If the inertia is not (n, m, 0), or an entry is not finite.
        SolverUnfit
            If the factors would not fit in memory.
        """
        self._factors, self._prepared = None, False
        system = self._load(hessian, jacobian)
        matrix = system.matrix
        if (len(e), len(d)) != jacobian.shape:
            raise ValueError(
                f"J is {jacobian.shape}, but E and D have {len(e)} and {len(d)} entries"
            )
        if not matrix.fill(*self._entries, d, e):
            raise NotConvex("the system has an entry that is not finite")
        self._diagonals = d, e
        if system.static is None or self._factorize(system.static, matrix) != matrix.m:
            self._factorize_with_pivots(system)
        self._prepared = True

    def solve(self, rx: Vector, ry: Vector, tolerance: float) -> tuple[Vector, Vector]:
        """Return (dx, dy), refined and checked. Raises `NotConvex` if no accuracy can be had."""
        system = self._system
        if system is None or not self._prepared:
            raise RuntimeError("solve needs a successful call of prepare")
        if self._factors is None:
            raise NotConvex("an earlier solve, with stricter pivots, found the wrong inertia")
        matrix = system.matrix
        rhs = matrix.right_hand_side(rx, ry)
        if tolerance >= UNCHECKED_TOLERANCE:
            x = self._factors.solve(rhs)
            return x[: matrix.n], x[matrix.n :]
        target = min(
            max(tolerance, MIN_TARGET_ERROR), max(TARGET_ERROR, min(tolerance**2, GOOD_ERROR))
        )
        x, error = refined_solve(matrix, self._factors, rhs, target)
        while error > GOOD_ERROR and np.isfinite(rhs).all():
            if self._factors is not system.static and not self._factors.tighten():
                break
            self._factorize_with_pivots(system)
            x, error = refined_solve(matrix, self._factors, rhs, target)
        if error > USABLE_ERROR:
            raise NotConvex(f"refinement leaves a relative residual of {error:.0e}")
        return x[: matrix.n], x[matrix.n :]

    def _load(self, hessian: Matrix, jacobian: Matrix) -> _System:
        """Keep the entries of H and J, and return the system for their pattern."""
        if not (isinstance(hessian, SparseMatrix) and isinstance(jacobian, SparseMatrix)):
            culprit = "Jacobian" if isinstance(hessian, SparseMatrix) else "Hessian"
            raise ValueError(
                f"linear_solver='ldl' needs the entries of the {culprit}, but has only an "
                "operator: give a sparse matrix or an array, or use linear_solver='cg'"
            )
        hessian, jacobian = self._hessians.embed(hessian), self._jacobians.embed(jacobian)
        system = self._system
        if (
            system is None
            or hessian.indices is not system.hessian_indices
            or jacobian.indices is not system.jacobian_indices
        ):
            self._factors = None
            system = _System(hessian, jacobian, self._fixed, self._backend, self._work.plan)
            self._system = system
        self._entries = hessian.data, jacobian.data
        return system

    def _factorize(self, factors: Factorization, matrix: Triangle) -> int:
        """Return the count of negative eigenvalues, and keep the factors if it is right."""
        if self._preconditions:
            self._work.preconditioner_factorizations += 1
        else:
            self._work.factorizations += 1
        negatives = factors.factorize(matrix.values)
        if isinstance(factors, Multifrontal):
            self._work.plan = factors.plan
        self._factors = factors if negatives == matrix.m else None
        return negatives

    def _factorize_with_pivots(self, system: _System) -> None:
        matrix, (d, e) = system.matrix, self._diagonals
        negatives = self._factorize(system.pivoting, matrix)
        # As E > 0 there are at least m negative eigenvalues. Fewer are due to rounding.
        for floor in E_FLOORS:
            if negatives < matrix.m and e.min(initial=np.inf) < 0.1 * floor:
                matrix.fill(*self._entries, d, np.maximum(e, floor))
                negatives = self._factorize(system.pivoting, matrix)
        if negatives != matrix.m:
            raise NotConvex(
                "the system is " + ("indefinite" if negatives > matrix.m else "singular")
            )
