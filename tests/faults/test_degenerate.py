"""Problems that break the usual assumptions, and every shape that a problem may have."""

import numpy as np
import pytest
from planted import (
    BIG,
    DERIVATIVES,
    LARGE,
    SMALL,
    circle,
    every_method,
    every_solver,
    hs71,
    quadratic,
    rosenbrock,
    written,
)
from support import assert_solved

INF = np.inf


def repeated(case, times):
    given = case.given
    return case.changed(
        constraints=lambda x: np.tile(given["constraints"](x), times),
        jacobian=lambda x: np.tile(given["jacobian"](x), (times, 1)),
        hessian=lambda x, y: given["hessian"](x, y.reshape(times, -1).sum(axis=0)),
        c_lower=np.tile(given["c_lower"], times),
        c_upper=np.tile(given["c_upper"], times),
    )


def nearest(x, rows, x0=(3, -2), **bounds):
    """The point nearest to the origin under linear rows."""
    return quadratic(x, [], 1, np.zeros(len(x)), rows, x0=x0, **bounds)


FIXED_ROSENBROCK = rosenbrock(
    [2, 2, 2], [1.18861414, 1.41359699, 2], lower=[0, 0, 2], upper=[10, 10, 2]
)
SQUARE = {"lower": 0, "upper": 1, "c_lower": 1, "c_upper": 1}
CASES = {
    "duplicate-rows": repeated(hs71(), 2),
    "more-copies-than-variables": repeated(circle(), 3),
    "zero-jacobian-at-x0": circle().changed(x0=[0, 0]),
    "zero-jacobian-and-gradient-at-x0": written(
        [1, 0],
        objective=lambda x: x[0] ** 2 + 2 * x[1] ** 2,
        gradient=lambda x: [2, 4] * x,
        constraints=lambda x: x @ x - 1,
        jacobian=lambda x: 2 * x,
        hessian=lambda x, y: np.diag([2, 4] + 2 * y),
        x0=[0, 0],
        lower=[0, -0.9],  # without (0, 1) and (0, -1), which are first-order points too
        upper=[None, 0.9],
    ),
    "row-of-zeros": nearest([1, 1], [[0, 0], [1, 1]], c_lower=[0, 2], c_upper=[0, 2]),
    "start-on-a-bound": quadratic([1, 0], [], 1, [-1, 1], x0=[0, 2], lower=0, upper=2),
    "start-outside-the-bounds": hs71().changed(x0=[-9, 50, 50, -9]),
    "start-at-the-solution": SMALL.changed(x0=SMALL.x),
    "equal-bounds": FIXED_ROSENBROCK,
    "zero-curvature": quadratic([0, 1], [], 0, [3, -4], [[1, 1]], x0=[0.5, 0.5], **SQUARE),
    "zero-curvature-from-the-worst-corner": quadratic(
        [0, 1], [], 0, [3, -4], [[1, 1]], x0=[1, 0], **SQUARE
    ),
    "no-constraints": rosenbrock([-1.2, 1]),
    "no-objective": written(
        [1, 2],
        objective=None,
        constraints=lambda x: [x @ x - 5, x[0] * x[1] - 2],
        jacobian=lambda x: [2 * x, x[::-1]],
        hessian=lambda x, y: [[2 * y[0], y[1]], [y[1], 2 * y[0]]],
        x0=[0.2, 3],
        lower=0,
        upper=[1.5, None],
    ),
    "ranges": nearest([1, -2], np.eye(2), c_lower=[1, -5], c_upper=[4, -2]),
    "free-row": nearest([1, 1], [[1, -3], [1, 1]], c_lower=[-INF, 2], c_upper=[INF, 2]),
    "only-free-rows": nearest([0, 0], [[1, -3]], c_lower=-INF, c_upper=INF),
    "no-rows": nearest([0, 0], np.zeros((0, 2))),
    "no-interior": nearest([1, 1], [[1, 1], [1, 1]], c_lower=[2, -INF], c_upper=[INF, 2]),
    "all-fixed": nearest([1, 2], None, lower=[1, 2], upper=[1, 2]),
    "all-fixed-with-rows": nearest(
        [1, 2], [[1, 1], [1, 0]], lower=[1, 2], upper=[1, 2], c_lower=[3, 0], c_upper=[3, 5]
    ),
    "more-equalities-than-variables": written(
        [1, 2],
        objective=lambda x: x @ x,
        gradient=lambda x: 2 * x,
        constraints=lambda x: [x[0] + x[1] - 3, x[0] * x[1] - 2, x[0] ** 2 - x[1] + 1],
        jacobian=lambda x: [[1, 1], x[::-1], [2 * x[0], -1]],
        hessian=lambda x, y: [[2 + 2 * y[2], y[1]], [y[1], 2]],
        x0=[0.5, 3],
    ),
}
every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


@every_solver
@every_case
def test_with_derivatives(case, options):
    result = case.solve(**options)
    case.check(result)
    assert_solved(case.problem(), result)


@every_method
@every_case
def test_without_derivatives(case, options):
    case.check(case.without(*DERIVATIVES).solve(**options))


@every_method
def test_a_fixed_variable_keeps_its_value_exactly(options):
    result = FIXED_ROSENBROCK.solve(**options)
    assert result.x[2] == 2 and result.fun == pytest.approx(0.207005, abs=1e-6)


ONES = np.ones(LARGE)
LARGE_CASES = {
    "duplicate-rows": repeated(BIG, 2),
    "zero-jacobian-at-x0": circle().changed(
        objective=np.sum,
        gradient=np.ones_like,
        hessian=lambda x, y: 2 * y[0] * np.eye(LARGE),
        x0=0 * ONES,
        c_lower=LARGE,
        c_upper=LARGE,
    ),
    "zero-curvature": quadratic([], [], 0, np.arange(LARGE), [ONES], x0=ONES / 2, **SQUARE),
    "no-objective": BIG.without("objective", "gradient", "hessian"),
    "no-constraints": BIG.without("constraints", "jacobian", "hessian", "c_lower", "c_upper"),
    "all-fixed": BIG.changed(lower=BIG.x, upper=BIG.x),
    "more-equalities-than-variables": nearest(
        ONES, np.vstack([np.eye(LARGE), ONES / LARGE]), 0 * ONES, c_lower=1, c_upper=1
    ),
}


@every_method
@pytest.mark.parametrize("case", LARGE_CASES.values(), ids=LARGE_CASES)
def test_large_operators(case, options):
    assert_solved(case.problem(), case.operators().solve(**options))
