"""The augmented system, and what every solver of it offers.

::

    [ H + diag(D)    J^T      ] [dx]   [rx]
    [ J             -diag(E)  ] [dy] = [ry]

with ``D >= 0`` and ``E > 0``. ``D[j] = inf`` holds variable j (``dx[j] = 0``), and
``E[i] = inf`` drops row i (``dy[i] = 0``). The system is *convex* when
``H + D + J^T E^-1 J`` is positive definite, that is, when its inertia is (n, m, 0).
"""

from dataclasses import dataclass
from typing import Protocol

from largepen.arrays import Vector
from largepen.linalg.matrices import Matrix


@dataclass
class Work:
    """Running totals of one solve's linear algebra."""

    cg_iterations: int = 0
    factorizations: int = 0


class NotConvex(Exception):
    """The system is indefinite or too near singular to solve: raise D and try again."""


class SolverUnfit(Exception):
    """This way of solving does not suit the system: too much fill, or a useless preconditioner."""


class AugmentedSolver(Protocol):
    """A direct or iterative solver of successive augmented systems of one size."""

    name: str

    def prepare(self, hessian: Matrix, jacobian: Matrix, d: Vector, e: Vector) -> None:
        """Factorise, or build the preconditioner. May raise `NotConvex` or `SolverUnfit`."""

    def solve(self, rx: Vector, ry: Vector, tolerance: float) -> tuple[Vector, Vector]:
        """Return (dx, dy). May raise `NotConvex` or `SolverUnfit`.

        An iterative solver stops at the relative residual `tolerance`; a direct one does better.
        """
