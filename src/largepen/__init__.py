"""A solver for large sparse nonlinear programs.

Names are imported on first use, so that ``import largepen`` loads neither SciPy nor numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from largepen import moved

__version__ = "0.2.0"

_HOMES = {
    "Diagnosis": "problem.diagnosis",
    "DistributedMatrix": "mpi.matrix",
    "ElementModel": "elements",
    "ElementType": "elements",
    "GroupType": "elements",
    "Iteration": "result",
    "MatrixConstraint": "problem.semidefinite.constraints",
    "NLError": "nl",
    "OpenMDAODriver": "interfaces.openmdao",
    "PDEHints": "problem.pde_hints",
    "Problem": "problem.problem",
    "PyadjointSolver": "interfaces.pyadjoint",
    "Result": "result",
    "SIFError": "sif",
    "Sensitivity": "parametric",
    "SensitivityWarning": "parametric",
    "Status": "halt",
    "check_derivatives": "problem.derivative_check",
    "diagnose": "problem.diagnosis",
    "element_from_jax": "interfaces.jax",
    "from_casadi": "interfaces.casadi_problem",
    "from_cyipopt": "interfaces.cyipopt",
    "from_jax": "interfaces.jax",
    "from_pyadjoint": "interfaces.pyadjoint",
    "from_torch": "interfaces.torch",
    "group_from_jax": "interfaces.jax",
    "jax_solution": "interfaces.jax",
    "minimize": "interfaces.scipy",
    "read_nl": "nl",
    "read_sdpa": "sdpa",
    "read_sif": "sif",
    "replace_ipopt": "interfaces.replacement",
    "scipy_method": "interfaces.scipy",
    "sensitivity": "parametric",
    "solve": "driver",
    "torch_solution": "interfaces.torch",
}

moved.install()

if TYPE_CHECKING:  # the names of `_HOMES`, for type checkers and editors
    from largepen import gallery as gallery
    from largepen.driver import solve as solve
    from largepen.elements import ElementModel as ElementModel
    from largepen.elements import ElementType as ElementType
    from largepen.elements import GroupType as GroupType
    from largepen.halt import Status as Status
    from largepen.interfaces.casadi_problem import from_casadi as from_casadi
    from largepen.interfaces.cyipopt import from_cyipopt as from_cyipopt
    from largepen.interfaces.jax import element_from_jax as element_from_jax
    from largepen.interfaces.jax import from_jax as from_jax
    from largepen.interfaces.jax import group_from_jax as group_from_jax
    from largepen.interfaces.jax import jax_solution as jax_solution
    from largepen.interfaces.openmdao import OpenMDAODriver as OpenMDAODriver
    from largepen.interfaces.pyadjoint import PyadjointSolver as PyadjointSolver
    from largepen.interfaces.pyadjoint import from_pyadjoint as from_pyadjoint
    from largepen.interfaces.replacement import replace_ipopt as replace_ipopt
    from largepen.interfaces.scipy import minimize as minimize
    from largepen.interfaces.scipy import scipy_method as scipy_method
    from largepen.interfaces.torch import from_torch as from_torch
    from largepen.interfaces.torch import torch_solution as torch_solution
    from largepen.mpi.matrix import DistributedMatrix as DistributedMatrix
    from largepen.nl import NLError as NLError
    from largepen.nl import read_nl as read_nl
    from largepen.parametric import Sensitivity as Sensitivity
    from largepen.parametric import SensitivityWarning as SensitivityWarning
    from largepen.parametric import sensitivity as sensitivity
    from largepen.problem.derivative_check import check_derivatives as check_derivatives
    from largepen.problem.diagnosis import Diagnosis as Diagnosis
    from largepen.problem.diagnosis import diagnose as diagnose
    from largepen.problem.pde_hints import PDEHints as PDEHints
    from largepen.problem.problem import Problem as Problem
    from largepen.problem.semidefinite.constraints import MatrixConstraint as MatrixConstraint
    from largepen.result import Iteration as Iteration
    from largepen.result import Result as Result
    from largepen.sdpa import read_sdpa as read_sdpa
    from largepen.sif import SIFError as SIFError
    from largepen.sif import read_sif as read_sif
else:  # hidden from them, so that a misspelt name is an error
    # A star import must not start MPI, or need these extras.
    _EXTRAS = ("mpi.", "casadi", "torch", "openmdao", "pyadjoint")
    __all__ = [name for name, home in _HOMES.items() if not any(e in home for e in _EXTRAS)]

    def __getattr__(name: str) -> Any:
        if name == "gallery" or name in moved.MODULES:
            return import_module(f"{__name__}.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*_HOMES.keys() - {"DistributedMatrix"}, "gallery"]
