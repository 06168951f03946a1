"""What Ipopt's options may change in a problem, and the problem that has no variables."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from largepen.arrays import Vector
from largepen.driver.solving import solve
from largepen.problem.problem import Problem
from largepen.result import Result

_KEPT = (
    "lower",
    "upper",
    "c_lower",
    "c_upper",
    "name",
    "variable_names",
    "constraint_names",
    "stateful",
)


class Restated(Problem):
    """A problem with its objective times `sign`, and without the derivatives in `differenced`."""

    _may_be_empty = True

    def __init__(self, source: Problem, sign: float, differenced: Collection[str]) -> None:
        functions: dict[str, Any] = {
            "objective": lambda x: sign * source.objective(x),
            "gradient": lambda x: sign * source.gradient(x),
            "constraints": source.constraints,
            "jacobian": source.jacobian,
            "hessian": lambda x, y: sign * source.hessian(x, sign * y),
        }
        kept = {name: functions[name] for name in source.provided - set(differenced)}
        kept |= {name: getattr(source, name) for name in _KEPT}
        super().__init__(kept.pop("objective", None), source.x0, **kept)
        self._source, self.sense = source, sign * source.sense
        self.y0 = None if source.y0 is None else sign * source.y0
        self.jacobian_pattern, self.notes = source.jacobian_pattern, source.notes
        self.scaling_factors = source.scaling_factors
        self.has_complementarity = source.has_complementarity
        self.in_single_precision = source.in_single_precision
        self.monitor = getattr(source, "monitor", None)
        if "jacobian" not in differenced:
            self.rows_with_jacobian = source.rows_with_jacobian

    def differenced_constraints(self, x: Vector) -> Vector:
        in_part = self.rows_with_jacobian is not None
        return self._source.differenced_constraints(x) if in_part else self.constraints(x)

    def given_jacobian(self, x: Vector) -> Any:
        return self._source.given_jacobian(x)


def solve_without_variables(problem: Problem) -> Result:
    """Judge the constant functions, as those of a problem with one fixed variable."""
    none = np.zeros(0)
    f, c = problem.objective(none), problem.constraints(none)
    fixed = Problem(
        lambda _: f,
        [0.0],
        gradient=np.zeros_like,
        constraints=lambda _: c,
        jacobian=lambda _: np.zeros((len(c), 1)),
        hessian=lambda *_: np.zeros((1, 1)),
        lower=0.0,
        upper=0.0,
        c_lower=problem.c_lower,
        c_upper=problem.c_upper,
        constraint_names=problem.constraint_names,
    )
    fixed.sense = problem.sense
    return replace(solve(fixed), x=none, z=none, x_scale=None)
