"""Choose among multigrid, factorisation and CG, and change the choice if it turns out badly."""

import math
from collections.abc import Callable
from functools import cached_property

from largepen.arrays import Vector
from largepen.linalg.augmented import Abilities, AugmentedSolver, SolverUnfit
from largepen.linalg.ldl import DirectSolver, Fill
from largepen.linalg.ldl.factorization import require_memory
from largepen.linalg.matrices import Matrix, SparseMatrix
from largepen.linalg.multigrid import Effort, MultigridSolver, Split
from largepen.methods.pde_structure import preconditioner_for, split_of
from largepen.methods.run import Run
from largepen.problem.model import Point

AFFORDABLE_FLOPS = 2e11  # of one factorisation
RESCUE_FLOPS = 2e12  # of one factorisation, where multigrid has failed
WIDEST_GRID = 4000  # the factors of a wider grid are not worth even an estimate
FLOPS_PER_ENTRY = 600.0  # a multigrid step takes as long as this many, for each entry of J
MOST_STEPS = 600  # of one multigrid solve
USABLE_ERROR = 0.1  # Newton's method still converges with steps this poor


def direct_solver(run: Run, point: Point, hessian: Matrix) -> DirectSolver | None:
    """The factorising solver to use, or None if CG is to be used. Tells the run which."""
    options, jacobian = run.options, point.jacobian
    run.linear_solver = "cg"
    if options.linear_solver == "cg":
        return None
    stored = _stored(hessian, jacobian)
    if options.linear_solver == "ldl" and (run.derivatives.operators or not stored):
        raise ValueError(_why_no_ldl(run))
    if not stored:
        run.note("cg: a derivative is known only by its products")
        return None
    solver = DirectSolver(run.work, point.model.fixed, options.ldl_backend)
    if options.linear_solver == "auto":
        fill = solver.estimate(hessian, jacobian)
        if not _affordable(fill, AFFORDABLE_FLOPS):
            run.note(f"cg: the factors would hold {fill.nonzeros:,} entries")
            return None
        run.note(f"ldl: the factors hold only {fill.nonzeros:,} entries")
    run.linear_solver = "ldl"
    return solver


def augmented_solver(run: Run, point: Point, hessian: Matrix) -> AugmentedSolver:
    """The solver of augmented systems to use. Tells the run which."""
    options = run.options
    named = options.preconditioner if isinstance(options.preconditioner, str) else None
    if options.linear_solver != "ldl" and named in ("auto", "multigrid"):
        stored = _stored(hessian, point.jacobian)
        split = split_of(run, point, stored)
        if split is not None:
            can_factorise = stored and options.linear_solver == "auto"
            return _GuardedMultigrid(run, point, split, can_factorise)
    direct = direct_solver(run, point, hessian)
    if direct is None:
        return _condensed_solver(run)
    if options.linear_solver == "ldl":
        return direct
    return _Guarded(run, direct, lambda: _condensed_solver(run))


class _Guarded:
    """An `AugmentedSolver` that hands over to another when it finds itself unfit."""

    def __init__(
        self, run: Run, solver: AugmentedSolver, successor: Callable[[], AugmentedSolver]
    ) -> None:
        self._run, self._solver, self.name = run, solver, solver.name
        self._successor: Callable[[], AugmentedSolver] | None = successor

    @property
    def abilities(self) -> Abilities:
        return self._solver.abilities

    def prepare(self, hessian: Matrix, jacobian: Matrix, d: Vector, e: Vector) -> None:
        self._system = hessian, jacobian, d, e
        try:
            self._solver.prepare(*self._system)
        except SolverUnfit as reason:
            self._hand_over(reason)

    def solve(self, rx: Vector, ry: Vector, tolerance: float) -> tuple[Vector, Vector]:
        try:
            return self._solver.solve(rx, ry, tolerance)
        except SolverUnfit as reason:
            self._hand_over(reason)
        return self._solver.solve(rx, ry, tolerance)

    def _hand_over(self, reason: SolverUnfit) -> None:
        if self._successor is None:
            raise reason
        self._solver, self._successor = self._successor(), None
        self.name = self._run.linear_solver = self._solver.name
        self._run.note(f"{self.name}: {reason}")
        self.prepare(*self._system)


class _GuardedMultigrid(_Guarded):
    """Multigrid until it takes longer than a factorisation would, or fails."""

    def __init__(self, run: Run, point: Point, split: Split, can_factorise: bool) -> None:
        self._fixed = point.model.fixed
        self._can_factorise = can_factorise and split.width <= WIDEST_GRID
        preconditioner = preconditioner_for(run, point, split)
        solver = MultigridSolver(run.space, run.work, preconditioner, self._effort)
        super().__init__(run, solver, self._rescuer)
        states, size = map(int, run.space.sums(len(split.states), point.model.n))
        self._hinted = run.problem.pde is not None and run.problem.pde.has_solver
        means = "your state solver" if self._hinted else "multigrid"
        run.note(f"cg with {means}: {states:,} of the {size:,} variables are the state of a PDE")
        run.linear_solver = "cg"

    @cached_property
    def _direct(self) -> tuple[DirectSolver, Fill] | None:
        """Analysed only once multigrid is in trouble."""
        if not self._can_factorise:
            return None
        solver = DirectSolver(self._run.work, self._fixed, self._run.options.ldl_backend)
        fill = solver.estimate(*self._system[:2])
        return (solver, fill) if _affordable(fill, RESCUE_FLOPS) else None

    def _effort(self) -> Effort:
        jacobian = self._system[1]
        if self._direct is not None and isinstance(jacobian, SparseMatrix):
            steps = self._direct[1].flops / (FLOPS_PER_ENTRY * len(jacobian.data))
            if steps < MOST_STEPS:
                return Effort(steps, 0.0)
        # Plain CG would do worse than the poorest state solver.
        return Effort(MOST_STEPS, math.inf if self._hinted else USABLE_ERROR)

    def _rescuer(self) -> AugmentedSolver:
        return _condensed_solver(self._run) if self._direct is None else self._direct[0]


def _condensed_solver(run: Run) -> AugmentedSolver:
    from largepen.linalg.cg.condensed import CondensedSolver

    return CondensedSolver(run.space, run.work, run.options.preconditioner)


def _stored(*matrices: Matrix) -> bool:
    return all(isinstance(matrix, SparseMatrix) for matrix in matrices)


def _affordable(fill: Fill, flops: float) -> bool:
    try:
        require_memory(fill.bytes)
    except SolverUnfit:
        return False
    return fill.flops <= flops


def _why_no_ldl(run: Run) -> str:
    operators = " and the ".join(sorted(run.derivatives.operators))
    cause = (
        f"the {operators} came as an operator"
        if operators
        else "the hessian is approximated by an operator"
    )
    return (
        f"linear_solver='ldl' needs matrix entries, but {cause}: "
        "supply sparse matrices, or use linear_solver='cg'"
    )
