"""The augmented system, and what every solver of it offers.

::

    [ H + diag(D)    J^T      ] [dx]   [rx]
    [ J             -diag(E)  ] [dy] = [ry]

with ``D >= 0`` and ``E > 0``. ``D[j] = inf`` holds variable j (``dx[j] = 0``), and
``E[i] = inf`` drops row i (``dy[i] = 0``). The system is *convex* when
``H + D + J^T E^-1 J`` is positive definite, that is, when its inertia is (n, m, 0).
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from largepen.arrays import Vector
from largepen.linalg.matrices import Matrix


@dataclass
class Work:
    """Running totals of one solve's linear algebra, and the `plan` of its latest factors."""

    cg_iterations: int = 0
    factorizations: int = 0  # of the augmented system itself
    preconditioner_factorizations: int = 0
    complete_factors: bool = False  # whether some preconditioner's factors dropped no entry
    most_cg_iterations: float = math.inf  # at which every run of CG stops
    plan: Any = None  # which spares the next system of that pattern its analysis
    split: Any = None  # the states and equations of the PDE that multigrid last worked on

    @property
    def is_out_of_cg_steps(self) -> bool:
        return self.cg_iterations >= self.most_cg_iterations


class NotConvex(Exception):
    """The system is indefinite or too near singular to solve: raise D and try again."""


class SolverUnfit(Exception):
    """This way of solving does not suit the system: too much fill, or a useless preconditioner."""


class Abilities(NamedTuple):
    """What a method may expect of a solver.

    Attributes
    ----------
    exact : bool
        It solves to rounding at little cost, whatever tolerance is asked for.
    knows_inertia : bool
        `prepare` detects every system that is not convex.
    condensed : bool
        It works on ``H + D + J^T E^-1 J``, which a tiny E makes ill conditioned.
    """

    exact: bool = False
    knows_inertia: bool = False
    condensed: bool = False


class AugmentedSolver(Protocol):
    """A direct or iterative solver of successive augmented systems of one size."""

    name: str  # for notes and results alone

    @property
    def abilities(self) -> Abilities:
        """They may change in the course of a solve, if one solver hands over to another."""

    def prepare(self, hessian: Matrix, jacobian: Matrix, d: Vector, e: Vector) -> None:
        """Factorise, or build the preconditioner. May raise `NotConvex` or `SolverUnfit`."""

    def solve(self, rx: Vector, ry: Vector, tolerance: float) -> tuple[Vector, Vector]:
        """Return (dx, dy). May raise `NotConvex` or `SolverUnfit`.

        An iterative solver stops at the relative residual `tolerance`; a direct one does better.
        """
