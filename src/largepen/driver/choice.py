"""The method that `auto` starts with."""

from largepen.linalg.matrices import SparseMatrix
from largepen.methods.pde_structure import split_of
from largepen.methods.run import Run
from largepen.problem.model import Point


def first_method(run: Run, point: Point) -> str:
    """Either "barrier" or "bcl". A note says why."""
    derivatives, options = run.derivatives, run.options
    model = point.model
    equalities = run.space.count(model.c_lower == model.c_upper)
    if equalities > run.space.count(~model.fixed):
        run.note("bcl: with more equations than unknowns, least squares is the safer way")
        return "bcl"
    entries = isinstance(point.jacobian, SparseMatrix) and derivatives.has_stored_hessian(point.x)
    if options.linear_solver == "ldl" or (entries and options.linear_solver == "auto"):
        run.note("barrier: the derivatives have entries, so Newton steps can be solved closely")
        return "barrier"
    named = options.preconditioner if isinstance(options.preconditioner, str) else None
    if named in ("auto", "multigrid") and split_of(run, point, entries) is not None:
        run.note("barrier: the constraints are a PDE, and its steps suit multigrid")
        return "barrier"
    run.note("bcl: it keeps the systems that CG must solve well conditioned")
    return "bcl"
