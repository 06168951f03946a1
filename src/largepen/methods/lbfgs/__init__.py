"""Limited-memory BFGS, for functions so expensive that only the number of calls matters."""

from largepen.arrays import Vector
from largepen.halt import Status
from largepen.methods.lbfgs.augmented import solve_by_multipliers
from largepen.methods.lbfgs.sqp import has_few_rows, solve_by_sqp
from largepen.methods.run import Run
from largepen.problem.model import Point


def solve_lbfgs(run: Run, point: Point, y: Vector | None) -> Status:
    """Sequential quadratic programming if J is cheap to read, and else an augmented Lagrangian."""
    run.uses(None)
    if has_few_rows(point):
        return solve_by_sqp(run, point, y)
    run.note("the rows are many, so the updates are of the augmented Lagrangian")
    return solve_by_multipliers(run, point, y)
