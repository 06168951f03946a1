"""Direct solution of the augmented system by sparse LDL^T."""

from largepen.linalg.ldl.factorization import Fill
from largepen.linalg.ldl.solver import BACKENDS, DirectSolver

__all__ = ["BACKENDS", "DirectSolver", "Fill"]
