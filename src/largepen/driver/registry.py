"""The table of methods. A method's module is imported on first use."""

from functools import cache
from importlib import import_module
from types import ModuleType

from largepen.arrays import Vector
from largepen.halt import Status
from largepen.methods.run import Run
from largepen.problem.model import Point

HOMES = {  # in largepen.methods
    "barrier": "barrier",
    "bcl": "lagrangian.bcl",
    "multipliers": "lagrangian.multipliers",
    "quadratic-penalty": "lagrangian.quadratic_penalty",
    "exact-penalty": "linearised.exact_penalty",
    "slqp": "linearised.slqp",
    "lcl": "linearised.lcl",
    "fletcher": "fletcher",
    "lbfgs": "lbfgs",
    "elastic": "least_violation",  # for the rules alone
}


def run_method(name: str, run: Run, point: Point, y: Vector | None) -> Status:
    """Call ``solve_<name>`` of the method's module."""
    run.method = name
    return getattr(_module(name), f"solve_{name.replace('-', '_')}")(run, point, y)


@cache
def _module(name: str) -> ModuleType:
    return import_module(f"largepen.methods.{HOMES[name]}")
