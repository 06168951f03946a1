"""Pick a method."""

from largepen.arrays import Vector
from largepen.halt import Status
from largepen.methods.registry import run_method
from largepen.methods.run import Run
from largepen.problem.model import Point


def solve_auto(run: Run, point: Point, y: Vector | None) -> Status:
    return run_method("barrier", run, point, y)
