"""What the two penalties start from, and what they report after each step."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from largepen.arrays import Vector
from largepen.problem.model import Point
from largepen.problem.semidefinite.matrices import Values


@dataclass(frozen=True, eq=False)
class State:
    """A smooth point and its multipliers, in the units of the scaled objective.

    Attributes
    ----------
    multipliers : ndarray
        Y, for the user's own A(x). That of the scaled ``weights * A(x)`` is ``Y / weights``.
    mu : float
        Of the quadratic penalty.
    ends_subproblem : bool
    """

    point: Point
    values: Values
    y: Vector
    multipliers: Vector
    mu: float
    ends_subproblem: bool = False

    def cold(self) -> "State":
        """The same point, with no multipliers."""
        return replace(self, y=np.zeros_like(self.y), multipliers=np.zeros_like(self.multipliers))

    @cached_property
    def pull(self) -> Vector:
        """The constraints' part of the Lagrangian's gradient."""
        return self.point.jacobian.tdot(self.y) - self.values.adjoint(self.multipliers)
