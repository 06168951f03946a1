"""The method that `auto` starts with."""

from largepen.linalg.matrices import SparseMatrix
from largepen.methods.linear_solvers import learn_when_due, multigrid_split, suits_newton_steps
from largepen.methods.run import Run
from largepen.problem.model import Point


def choose_method(run: Run, point: Point) -> tuple[str, str]:
    """The method and the reason for it."""
    options, model = run.options, point.model
    if run.problem.has_complementarity:
        return "exact-penalty", "the problem has complementarity conditions"
    if run.space.count(model.c_lower == model.c_upper) > run.space.count(~model.fixed):
        return "bcl", "there are more equations than unknowns"
    stored = run.derivatives.has_stored_hessian(point.x) and isinstance(
        point.jacobian, SparseMatrix
    )
    approximation = run.derivatives.approximation
    if stored and options.linear_solver != "cg" and approximation and approximation.saves_calls:
        return "slqp", "the problem is small, and has no Hessian"
    if options.linear_solver == "ldl" or (stored and options.linear_solver == "auto"):
        return "barrier", "the Jacobian and Hessian are matrices"
    learns = options.preconditioner_name == "auto" and (run.space.distributed or not stored)
    if learns and learn_when_due(run, model) and suits_newton_steps(run, point):
        return "barrier", "probing gave a good approximation of the operators"
    if multigrid_split(run, point, stored) is not None:
        return "barrier", "the constraints are a PDE, for multigrid"
    return "bcl", "the steps come from CG"
