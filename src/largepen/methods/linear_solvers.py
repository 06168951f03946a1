"""Choose among multigrid, factorisation and CG, and change the choice if it turns out badly."""

import math
from functools import cached_property, partial

import numpy as np

from largepen.linalg.augmented import Abilities, AugmentedSolver, SolverUnfit
from largepen.linalg.cg.condensed import CondensedSolver
from largepen.linalg.ldl import DirectSolver, Fill
from largepen.linalg.ldl.factorization import require_memory
from largepen.linalg.matrices import Matrix, SparseMatrix
from largepen.linalg.multigrid import Effort, Split
from largepen.linalg.probing.preconditioners import preconditioner_on
from largepen.linalg.probing.solver import ModelSolver
from largepen.linalg.probing.structure import Kind, Structure
from largepen.methods.handover import Apprentice, Guarded
from largepen.methods.pde_structure import entries_for, multigrid_solver, note_unknown_pde, split_of
from largepen.methods.run import Run
from largepen.problem.model import Model, Point

AFFORDABLE_FLOPS = 2e11  # of one factorisation
RESCUE_FLOPS = 2e12  # of one factorisation, where multigrid has failed
WIDEST_GRID = 4000  # the factors of a wider grid are not worth even an estimate
FLOPS_PER_ENTRY = 600.0  # a multigrid step takes as long as this many, for each entry of J
FLOPS_PER_PRODUCT_ENTRY = 20.0  # and a step of plain CG, for each entry of H and J
FACTORISATIONS = 10  # of a short solve
SEPARATION_STEPS = 1000  # of CG cost about as much as finding and using a dense H's sparse part
MOST_STEPS = 600  # of one multigrid solve
USABLE_ERROR = 0.1  # Newton's method still converges with steps this poor


def direct_solver(run: Run, point: Point, hessian: Matrix) -> DirectSolver | None:
    """The factorising solver to use, or None if CG is to be used. Tells the run which."""
    return run.uses(_direct_solver(run, point, hessian))


def augmented_solver(run: Run, point: Point, hessian: Matrix) -> AugmentedSolver:
    """The solver of augmented systems to use. Tells the run which."""
    return run.uses(_augmented_solver(run, point, hessian))


def _direct_solver(run: Run, point: Point, hessian: Matrix) -> DirectSolver | None:
    options, jacobian = run.options, point.jacobian
    if options.linear_solver == "cg":
        return None
    stored = _stored(hessian, jacobian)
    if options.linear_solver == "ldl" and (run.derivatives.operators or not stored):
        raise ValueError(_why_no_ldl(run))
    if not stored:
        run.note("linear solver: CG (a derivative is given as an operator)")
        return None
    solver = DirectSolver(run.work, point.model.fixed, options.ldl_backend)
    if options.linear_solver == "auto":
        fill = solver.estimate(hessian, jacobian)
        if run.before_factorising is not None:
            run.before_factorising(_in_cg_steps(fill, hessian, jacobian))
        if not _affordable(fill, AFFORDABLE_FLOPS):
            run.note(f"linear solver: CG (LDL^T factors would have {fill.nonzeros:,} entries)")
            return None
        run.note(f"linear solver: sparse LDL^T ({fill.nonzeros:,} entries in the factors)")
    return solver


def _augmented_solver(run: Run, point: Point, hessian: Matrix) -> AugmentedSolver:
    options, stored = run.options, _stored(hessian, point.jacobian)
    learns = options.preconditioner_name == "auto" and options.linear_solver != "ldl"
    learns &= not stored or run.space.distributed
    if learns and learn_when_due(run, point.model):
        return _modelled_solver(run, point)
    if (split := multigrid_split(run, point, stored)) is not None:
        return _GuardedMultigrid(run, point, split, stored and options.linear_solver == "auto")
    if learns:
        ready = partial(learn_when_due, run, point.model)
        return Apprentice(run, ready, lambda: _modelled_solver(run, _latest(run, point.model)))
    direct = _direct_solver(run, point, hessian)
    if direct is None:
        note_unknown_pde(run, point)
        return _condensed_solver(run)
    if options.linear_solver == "ldl":
        return direct
    return Guarded(run, direct, lambda: _condensed_solver(run))


def multigrid_split(run: Run, point: Point, stored: bool) -> Split | None:
    """The states of the PDE, if there is one and the options allow multigrid."""
    options = run.options
    allowed = options.linear_solver != "ldl" and options.preconditioner_name in (
        "auto",
        "multigrid",
    )
    return split_of(run, point, stored) if allowed else None


def learn_when_due(run: Run, model: Model, step: int = 0) -> bool:
    """At that step of CG, learn a model of the operators if due, and say whether to use it."""
    learner, problem = run.learner, run.problem
    approximation, operators = run.derivatives.approximation, run.derivatives.operators
    # Updates have their low rank at hand, so that nothing need be probed.
    given = not operators and approximation is not None and approximation.kind != "differences"
    given |= "jacobian" in operators and problem.jacobian_pattern is not None
    given |= "hessian" in operators and problem.hessian_pattern is not None
    if learner.structure is None and (given or learner.is_due(step)):
        point = _latest(run, model)
        y = np.zeros(model.m) if run.latest is None else run.latest.y
        with run.account.aside():
            structure = learner.learn(model, point.x, y)
        run.note(f"after {run.work.cg_iterations} CG steps, products showed {structure}")
        learner.price = 0 if given else _price_of(run, point, structure)
    if (known := learner.structure) is None:
        return False
    # Once a model is in use nobody asks again, so then the closer look cannot wait.
    if (known.useful or run.work.cg_iterations >= SEPARATION_STEPS) and known.looks_closer():
        run.note(f"after {run.work.cg_iterations} CG steps, more products showed {known}")
    return known.useful and learner.is_due(step)


def suits_newton_steps(run: Run, point: Point) -> bool:
    """Whether the model of the operators solves a barrier's systems in a few Krylov steps."""
    structure = run.learner.structure
    assert structure is not None
    if structure.sparse:
        return _is_pde(run, point) or _affordable(structure.fill, AFFORDABLE_FLOPS)
    return structure.hessian_is_close and structure.jacobian_kind is not Kind.DENSE


def _price_of(run: Run, point: Point, structure: Structure) -> float:
    """The CG steps that cost as much as reading dense rows, or as the factors of a solve."""
    if structure.jacobian_kind is Kind.ROWS:
        return structure.rows / 2
    if structure.jacobian_kind is Kind.WHOLE:
        return structure.size / 2
    if not structure.sparse or _is_pde(run, point) or not suits_newton_steps(run, point):
        return 0.0
    return FACTORISATIONS * structure.fill.flops / (FLOPS_PER_ENTRY * structure.entry_count)


def _is_pde(run: Run, point: Point) -> bool:
    return multigrid_split(run, point, stored=True) is not None


def _modelled_solver(run: Run, point: Point) -> AugmentedSolver:
    structure = run.learner.structure
    assert structure is not None
    if (split := multigrid_split(run, point, structure.sparse)) is not None:
        return _GuardedMultigrid(run, point, split, structure.sparse)
    condensed = _condensed_solver(run)
    if not suits_newton_steps(run, point):
        return condensed
    if structure.jacobian_is_exact:
        return Guarded(run, ModelSolver(run.space, run.work, structure), lambda: condensed)
    condensed.abilities = Abilities()  # the sketch takes in the rows that a tiny E makes heavy
    return condensed


def _latest(run: Run, model: Model) -> Point:
    return model.evaluate(
        run.derivatives.from_user(run.problem.x0) if run.latest is None else run.latest.x
    )


class _GuardedMultigrid(Guarded):
    """Multigrid until it takes longer than a factorisation would, or fails."""

    def __init__(self, run: Run, point: Point, split: Split, can_factorise: bool) -> None:
        self._fixed = point.model.fixed
        self._can_factorise = can_factorise and split.width <= WIDEST_GRID
        self._entries = entries_for(run)
        super().__init__(run, multigrid_solver(run, point, split, self._effort), self._rescuer)
        states, size = map(int, run.space.sums(len(split.states), point.model.n))
        self._hinted = run.problem.pde is not None and run.problem.pde.has_solver
        means = "your state solver" if self._hinted else "multigrid"
        share = f"{states:,} of the {size:,} variables are the state of a PDE"
        run.note(f"linear solver: GMRES with {means} ({share})")

    @cached_property
    def _direct(self) -> tuple[AugmentedSolver, Fill] | None:
        """Analysed only once multigrid is in trouble."""
        if not self._can_factorise:
            return None
        run = self._run
        solver: AugmentedSolver
        if (structure := run.learner.structure) is not None:
            solver, fill = ModelSolver(run.space, run.work, structure), structure.fill
        else:
            solver = DirectSolver(run.work, self._fixed, run.options.ldl_backend)
            fill = solver.estimate(*self._system[:2])
        return (solver, fill) if _affordable(fill, RESCUE_FLOPS) else None

    def _effort(self) -> Effort:
        jacobian = self._entries(*self._system[:2])[1]
        if self._direct is not None and isinstance(jacobian, SparseMatrix):
            steps = self._direct[1].flops / (FLOPS_PER_ENTRY * len(jacobian.data))
            if steps < MOST_STEPS:
                return Effort(steps, 0.0)
        if not self._hinted:
            self._run.note(
                "multigrid is slow on this PDE. PDEHints(states=...) with the coordinates or the "
                "near_null_space may help a solid, and a state_solver any other"
            )
        # Plain CG would do worse than the poorest state solver.
        return Effort(MOST_STEPS, math.inf if self._hinted else USABLE_ERROR)

    def _rescuer(self) -> AugmentedSolver:
        return _condensed_solver(self._run) if self._direct is None else self._direct[0]


def _condensed_solver(run: Run) -> CondensedSolver:
    structure, choice = run.learner.structure, run.options.preconditioner
    if structure is not None and structure.useful:
        choice = preconditioner_on(structure, run.space, run.work)
    return CondensedSolver(run.space, run.work, choice)


def _stored(*matrices: Matrix) -> bool:
    return all(isinstance(matrix, SparseMatrix) for matrix in matrices)


def _in_cg_steps(fill: Fill, *matrices: Matrix) -> float:
    """How many steps of CG, with a diagonal preconditioner, take as long as a factorisation."""
    entries = sum(
        len(each.data) + each.shape[1] for each in matrices if isinstance(each, SparseMatrix)
    )
    return min(fill.flops, AFFORDABLE_FLOPS) / (FLOPS_PER_PRODUCT_ENTRY * entries)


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
