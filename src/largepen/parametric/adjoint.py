"""A solve as one step of reverse-mode differentiation."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

from numpy.typing import ArrayLike

from largepen.arrays import Vector
from largepen.driver import solve
from largepen.parametric.sensitivity import LINEAR_OPTIONS, Sensitivity, sensitivity
from largepen.problem.differences import directional
from largepen.problem.problem import Problem


class Solved:
    """A problem's solution, through which gradients can be taken by its parameters p.

    If ``(u, v)`` is the `adjoint` of a gradient by x, then the gradient by p is that of
    ``u.grad_x L + v.c``, because the KKT matrix is symmetric.
    """

    def __init__(self, problem: Problem, options: Mapping[str, Any] | None) -> None:
        self._problem, self._options = problem, dict(options or {})
        self.result = solve(problem, **self._options)
        if not self.result.success:
            raise RuntimeError(f"the solve ended as {self.result.status}: {self.result.message}")

    @cached_property
    def _sensitivity(self) -> Sensitivity:
        shared = {name: value for name, value in self._options.items() if name in LINEAR_OPTIONS}
        return sensitivity(self._problem, self.result, **shared)

    def adjoint(self, gradient: ArrayLike) -> tuple[Vector, Vector]:
        return self._sensitivity.solve(gradient)

    def pull_back_by_differences(
        self, gradient: ArrayLike, slope: Callable[[Vector, Vector], Vector]
    ) -> Vector:
        """The gradient by p, from nothing but ``slope(x, y)``, which is that of the Lagrangian."""
        problem, x, y = self._problem, self.result.x, self.result.y
        u, v = self.adjoint(gradient)
        space, box = problem.space, (problem.lower, problem.upper)
        total = slope(x, y + v) - slope(x, y)  # exact, as the Lagrangian is linear in y
        if u.any():
            total += directional(lambda at: slope(at, y), x, box, problem.slope_error, space)(u)
        return total
