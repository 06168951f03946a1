"""The method that `auto` starts with, and its second thoughts once operators are understood."""

from largepen.arrays import Vector
from largepen.halt import Status
from largepen.linalg.matrices import SparseMatrix
from largepen.methods.linear_solvers import learn_when_due, multigrid_split, suits_newton_steps
from largepen.methods.run import Method, Run
from largepen.problem.model import Point


class _BarrierSuits(BaseException):
    """Ends the first try. Not an Exception, so that no handler on the way swallows it."""


def first_method(run: Run, point: Point) -> str:
    """A note says why."""
    method, reason = _choose(run, point)
    run.note(f"{method}: {reason}")
    return method


def reconsidering(auto: Method, run: Run, point: Point, y: Vector | None) -> Status:
    """Run `auto`, and start again if plain CG gives way to a model that suits the barrier method.

    Little is lost, as CG has had few steps; and a barrier does badly from a point on the bounds.
    """

    def reconsider() -> None:
        run.learner.listener = None
        if _choose(run, point)[0] == "barrier":
            raise _BarrierSuits

    run.learner.listener = reconsider
    try:
        return auto(run, point, y)
    except _BarrierSuits:
        return auto(run, point, y)
    finally:
        run.learner.listener = None


def _choose(run: Run, point: Point) -> tuple[str, str]:
    options, model = run.options, point.model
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
