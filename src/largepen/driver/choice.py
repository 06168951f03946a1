"""The method that `auto` starts with."""

from largepen.linalg.matrices import SparseMatrix
from largepen.methods.linear_solvers import learn_when_due, multigrid_split, suits_newton_steps
from largepen.methods.run import Run
from largepen.problem.model import Point


def choose_method(run: Run, point: Point) -> tuple[str, str]:
    """The method and the reason for it."""
    options, model = run.options, point.model
    if run.problem.has_complementarity:
        return "exact-penalty", "complementarity conditions leave no interior to move in"
    if run.space.count(model.c_lower == model.c_upper) > run.space.count(~model.fixed):
        return "bcl", "with more equations than unknowns, least squares is the safer way"
    stored = run.derivatives.has_stored_hessian(point.x) and isinstance(
        point.jacobian, SparseMatrix
    )
    approximation = run.derivatives.approximation
    if stored and options.linear_solver != "cg" and approximation and approximation.saves_calls:
        return "slqp", "with quasi-Newton updates, its steps take the fewest calls"
    if options.linear_solver == "ldl" or (stored and options.linear_solver == "auto"):
        return "barrier", "the derivatives have entries, so Newton steps can be solved closely"
    learns = options.preconditioner_name == "auto" and (run.space.distributed or not stored)
    if learns and learn_when_due(run, model) and suits_newton_steps(run, point):
        return "barrier", "the model of the operators solves its systems in a few steps"
    if multigrid_split(run, point, stored) is not None:
        return "barrier", "the constraints are a PDE, and its steps suit multigrid"
    return "bcl", "it keeps the systems that CG must solve well conditioned"
