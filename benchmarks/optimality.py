"""One test of first-order optimality for every solver. It shares no code with any of them."""

from typing import Any

import numpy as np

TOLERANCE = 1e-6


def kkt_errors(problem: Any, x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """Return the violation and the optimality error of (x, y), from the problem's own functions.

    Variables and constraints are treated alike, as values between limits. The multipliers of the
    variables are ``z = -(g + J^T y)``. A positive multiplier needs its value at the upper limit,
    and a negative one at the lower: the error is its size times the distance from there, capped
    at 1, over ``max(1, |g|_inf)``. Anything that is not a number gives an infinite error.
    """
    gradient = problem.gradient(x)
    values, multipliers = x, -gradient
    lower, upper = problem.lower, problem.upper
    if problem.m:
        values = np.append(x, problem.constraints(x))
        multipliers = np.append(multipliers - problem.jacobian(x).T @ y, y)
        lower, upper = np.append(lower, problem.c_lower), np.append(upper, problem.c_upper)
    if not (np.isfinite(values).all() and np.isfinite(multipliers).all()):
        return np.inf, np.inf
    violation = np.abs(values - np.clip(values, lower, upper)).max()
    distance = np.where(multipliers > 0, upper - values, values - lower)
    distance[lower == upper] = 0.0
    error = np.abs(multipliers * distance.clip(0.0, 1.0)).max()
    return float(violation), float(error / max(1.0, np.abs(gradient).max()))


def is_solved(problem: Any, x: np.ndarray, y: np.ndarray) -> bool:
    """Whether both errors of (x, y) are within `TOLERANCE`."""
    return max(kkt_errors(problem, x, y)) <= TOLERANCE
