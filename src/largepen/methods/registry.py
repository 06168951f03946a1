"""Run a method by its name. Its module is imported on first use."""

from importlib import import_module

from largepen.arrays import Vector
from largepen.halt import Status
from largepen.methods.run import Run
from largepen.problem.model import Point


def run_method(name: str, run: Run, point: Point, y: Vector | None) -> Status:
    """Call ``solve_<name>`` of the module ``methods.<name>``."""
    module = name.replace("-", "_")
    method = getattr(import_module(f"largepen.methods.{module}"), f"solve_{module}")
    run.method = name
    return Status(method(run, point, y))
