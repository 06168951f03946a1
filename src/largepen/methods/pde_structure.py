"""Find the PDE in a problem, from its hints or its Jacobian, and build its preconditioner."""

from collections.abc import Callable

import numpy as np

from largepen.arrays import Mask, Vector
from largepen.linalg.augmented import AugmentedSolver
from largepen.linalg.matrices import Matrix, SparseMatrix
from largepen.linalg.multigrid import (
    BlockPreconditioner,
    CoupledMultigrid,
    Effort,
    Geometry,
    MatchedSolves,
    MultigridSolver,
    Renumbered,
    Renumbering,
    SaddleMultigrid,
    Split,
    find_split,
    front_width,
    is_scattered,
    paired_split,
)
from largepen.linalg.multigrid.preconditioner import StateAdjointInverse
from largepen.methods.run import Run
from largepen.problem.model import Point
from largepen.problem.pde_hints import PDEHints

Solve = Callable[[Vector], Vector]

# The fewest states, and the narrowest grid, at which multigrid beats the alternative.
BEATS_LDL = 3500, 50
BEATS_CHOLESKY_CG = 100, 8
BEATS_PLAIN_CG = 100, 0
SHORTEST_STENCIL = 4  # entries in a row of a PDE, with its control
NO_HINTS = PDEHints()


def split_of(run: Run, point: Point, stored: bool) -> Split | None:
    """The states and their equations, or None if multigrid is not to be used.

    `stored` says whether the Hessian, as well as the Jacobian, is a matrix.
    """
    model, structure = point.model, run.learner.structure
    jacobian = point.jacobian if structure is None else structure.first_jacobian or point.jacobian
    hints = run.problem.pde or NO_HINTS
    equalities = model.c_lower == model.c_upper
    if hints.has_solver:
        return Split(hints.equation_indices(equalities), hints.state_indices(model.n))
    if not isinstance(jacobian, SparseMatrix) or run.space.distributed:
        if hints.states is not None and (structure or not run.options.probes):
            run.note("no multigrid: an operator needs a state solver as well as the states")
        return None
    if hints.equations is not None:
        pairs = hints.equation_indices(equalities), hints.state_indices(model.n)
        return paired_split(jacobian, *pairs)
    if hints.states is not None:
        listed = np.isin(np.arange(model.n), hints.state_indices(model.n))
        return find_split(jacobian, equalities, listed & ~model.fixed, insist=True)
    if run.options.preconditioner == "multigrid":
        return find_split(jacobian, equalities, ~model.fixed)

    fewest, narrowest = BEATS_PLAIN_CG
    if stored:
        fewest, narrowest = BEATS_LDL if run.options.linear_solver == "auto" else BEATS_CHOLESKY_CG
    if model.m < fewest or _stencil_count(jacobian, equalities) < fewest:
        return None
    known = run.splits.setdefault(jacobian, {})
    if narrowest not in known:
        known[narrowest] = _wide_split(jacobian, equalities, ~model.fixed, narrowest)
    split = known[narrowest]
    return None if split is None or len(split.states) < fewest else split


def reuse_split(run: Run, point: Point, split: Split | None) -> None:
    """Spare `split_of` its search at this point, if multigrid has worked on this problem before."""
    if split is not None and isinstance(point.jacobian, SparseMatrix):
        limits = BEATS_LDL, BEATS_CHOLESKY_CG, BEATS_PLAIN_CG
        run.splits[point.jacobian] = {width: split for _, width in limits if split.width >= width}


def _wide_split(jacobian: SparseMatrix, rows: Mask, free: Mask, narrowest: int) -> Split | None:
    """A chain is ruled out first, for far less than a search costs."""
    if narrowest and front_width(jacobian, rows) < narrowest:
        return None
    split = find_split(jacobian, rows, free)
    return None if split is None or split.width < narrowest else split


def note_unknown_pde(run: Run, point: Point) -> None:
    """Where plain CG is all that is left for what may be a PDE, say which hint would help."""
    jacobian, equalities = point.jacobian, point.model.c_lower == point.model.c_upper
    if isinstance(jacobian, SparseMatrix) and not run.space.distributed:
        stencils = _stencil_count(jacobian, equalities)
        if stencils >= BEATS_LDL[0] and run.options.preconditioner_name in ("auto", "multigrid"):
            run.note(
                f"no multigrid: {stencils:,} equalities couple several variables, but they are not "
                "an elliptic system or a flow on a 2-D or 3-D grid. If they are a PDE, give "
                "PDEHints(states=..., equations=...), and for waves a state_solver too"
            )


def _stencil_count(jacobian: SparseMatrix, equalities: Mask) -> int:
    return int(np.count_nonzero(np.diff(jacobian.indptr)[equalities] >= SHORTEST_STENCIL))


def multigrid_solver(
    run: Run, point: Point, split: Split, effort: Callable[[], Effort]
) -> AugmentedSolver:
    """GMRES with the block preconditioner. Stored matrices are renumbered if that pays."""
    model, structure, jacobian = point.model, run.learner.structure, point.jacobian
    run.work.split = split
    masses = (run.problem.pde or NO_HINTS).masses(model.n, model.m)
    inverse, numbers = _inverse_for(run, point, split), None
    stored = structure is None and not run.space.distributed
    if stored and isinstance(jacobian, SparseMatrix) and is_scattered(split):
        numbers = Renumbering(jacobian, split)
        split, masses = numbers.split, numbers.masses(masses)
    preconditioner = BlockPreconditioner(run.space, (model.m, model.n), split, inverse, masses)
    solver = MultigridSolver(run.space, run.work, preconditioner, effort, entries_for(run))
    return solver if numbers is None else Renumbered(solver, numbers)


def entries_for(run: Run) -> Callable[[Matrix, Matrix], tuple[Matrix, Matrix]]:
    """Gives H and J, each as a stored matrix if products have shown it to be sparse."""
    structure = run.learner.structure
    return (lambda h, j: (h, j)) if structure is None else structure.entries


def _inverse_for(run: Run, point: Point, split: Split) -> StateAdjointInverse:
    model, hints = point.model, run.problem.pde or NO_HINTS
    row_scale, first_x = model.row_scale[split.equations], point.x

    def solves(shift: Vector) -> tuple[Solve, Solve]:
        x = first_x if run.latest is None else run.latest.x
        x = run.derivatives.to_user(x)
        run.evaluator.visit(x)
        return hints.solves_at(x, shift)

    geometry = Geometry(*hints.geometry(model.n, split.states))
    if hints.has_solver:
        return MatchedSolves(run.space, solves, hints.state_solver is None, row_scale)
    if split.pressures:
        return SaddleMultigrid(row_scale, split.pressures, geometry)
    return CoupledMultigrid(row_scale, geometry)
