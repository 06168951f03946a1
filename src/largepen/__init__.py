"""A solver for large sparse nonlinear programs.

Names are imported on first use, so that ``import largepen`` loads neither SciPy nor numba.
"""

from importlib import import_module
from typing import Any

from largepen import moved

__version__ = "0.1.0"

_HOMES = {
    "DistributedMatrix": "mpi.matrix",
    "ElementModel": "elements",
    "ElementType": "elements",
    "GroupType": "elements",
    "Iteration": "result",
    "MatrixConstraint": "problem.semidefinite.constraints",
    "NLError": "nl",
    "PDEHints": "problem.pde_hints",
    "Problem": "problem.problem",
    "Result": "result",
    "SIFError": "sif",
    "Status": "halt",
    "check_derivatives": "problem.derivative_check",
    "element_from_jax": "interfaces.jax",
    "from_casadi": "interfaces.casadi_problem",
    "from_cyipopt": "interfaces.cyipopt",
    "from_jax": "interfaces.jax",
    "group_from_jax": "interfaces.jax",
    "minimize": "interfaces.scipy",
    "read_nl": "nl",
    "read_sdpa": "sdpa",
    "read_sif": "sif",
    "scipy_method": "interfaces.scipy",
    "solve": "driver",
}
# A star import must not start MPI, or need CasADi.
__all__ = sorted(_HOMES.keys() - {"DistributedMatrix", "from_casadi"})

moved.install()


def __getattr__(name: str) -> Any:
    if name == "gallery" or name in moved.MODULES:
        return import_module(f"{__name__}.gallery")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "from_casadi", "gallery"]
