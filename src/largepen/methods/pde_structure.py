"""Find the PDE in a problem, from its hints or its Jacobian, and build its preconditioner."""

from collections.abc import Callable

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.matrices import SparseMatrix
from largepen.linalg.multigrid import (
    BlockPreconditioner,
    CoupledMultigrid,
    MatchedSolves,
    Split,
    find_split,
    paired_split,
)
from largepen.linalg.multigrid.preconditioner import StateAdjointInverse
from largepen.methods.run import Run
from largepen.problem.model import Point
from largepen.problem.pde_hints import PDEHints

Solve = Callable[[Vector], Vector]

# Under "auto", a factorisation is quicker unless the PDE is at least this large.
FEWEST_STATES = 3500
NARROWEST_GRID = 60
SHORTEST_STENCIL = 4.0  # entries in the mean row; an ODE has fewer
FEWEST_STATES_FOR_CG = 100


def split_of(run: Run, point: Point, can_factorise: bool) -> Split | None:
    """The states and their equations, or None if multigrid is not to be used."""
    model, jacobian, options = point.model, point.jacobian, run.options
    hints = run.problem.pde or PDEHints()
    equalities = model.c_lower == model.c_upper
    if hints.has_solver:
        return Split(hints.equation_indices(equalities), hints.state_indices(model.n))
    if not isinstance(jacobian, SparseMatrix) or run.space.distributed:
        return None
    if hints.equations is not None:
        pairs = hints.equation_indices(equalities), hints.state_indices(model.n)
        return paired_split(jacobian, *pairs)
    candidates = ~model.fixed
    if hints.states is not None:
        candidates &= np.isin(np.arange(model.n), hints.state_indices(model.n))
    if hints.states is not None or options.preconditioner == "multigrid":
        return find_split(jacobian, equalities, candidates, insist=hints.states is not None)
    count = np.count_nonzero(equalities)
    if not can_factorise:
        return (
            find_split(jacobian, equalities, candidates) if count >= FEWEST_STATES_FOR_CG else None
        )
    if count < FEWEST_STATES or np.diff(jacobian.indptr)[equalities].mean() < SHORTEST_STENCIL:
        return None
    split = find_split(jacobian, equalities, candidates)
    wide = split is not None and split.width >= NARROWEST_GRID
    return split if wide and split is not None and len(split.states) >= FEWEST_STATES else None


def preconditioner_for(run: Run, point: Point, split: Split) -> BlockPreconditioner:
    model, hints = point.model, run.problem.pde or PDEHints()
    row_scale, first_x = model.row_scale[split.equations], point.x

    def solves(shift: Vector) -> tuple[Solve, Solve]:
        x = first_x if run.latest is None else run.latest.x
        run.evaluator.visit(x)
        return hints.solves_at(x, shift)

    inverse: StateAdjointInverse = CoupledMultigrid(row_scale)
    if hints.has_solver:
        inverse = MatchedSolves(run.space, solves, hints.state_solver is None, row_scale)
    masses = hints.masses(model.n, model.m)
    return BlockPreconditioner(run.space, (model.m, model.n), split, inverse, masses)
