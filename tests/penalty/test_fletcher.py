import numpy as np
import pytest
from textbook import circle, hs71

import largepen
from largepen.linalg.space import Space
from largepen.methods.fletcher.least_squares import LeastSquares
from largepen.methods.run import Run
from largepen.options import Options

pytestmark = pytest.mark.filterwarnings("ignore:divide by zero")  # `solve` silences it


def least_squares(problem, linear_solver):
    run = Run(problem, Options(linear_solver=linear_solver, scaling=False), Space())
    return LeastSquares(run, run.start_at(problem.x0).model)


@pytest.mark.parametrize("mu", [1, 10])
def test_exact_for_a_finite_mu(mu):
    """The quadratic penalty's minimiser for mu = 1 is -1.107 in each coordinate."""
    result = largepen.solve(circle(), method="fletcher", penalty=mu, max_outer_iterations=1)
    assert result.x == pytest.approx([-1, -1], abs=1e-4)
    assert result.penalty == mu


@pytest.mark.parametrize("linear_solver", ["ldl", "cg"])
def test_multipliers_at_a_solution_with_an_active_bound(linear_solver):
    problem = hs71()
    result = largepen.solve(problem, method="bcl", tol=1e-9)
    estimate = least_squares(problem, linear_solver).at(np.r_[result.x, 25.0])
    assert estimate.y == pytest.approx(result.y, abs=1e-3)


@pytest.mark.parametrize("linear_solver", ["ldl", "cg"])
def test_gradient_against_differences(linear_solver):
    multipliers, v = least_squares(hs71(), linear_solver), np.array([1.2, 4.5, 3.9, 1.4, 28.0])

    def value(at):
        estimate = multipliers.at(at)
        return estimate.point.f + estimate.y @ estimate.residual

    expected = [(value(v + step) - value(v - step)) / 2e-5 for step in 1e-5 * np.eye(5)]
    assert multipliers.at(v).gradient == pytest.approx(expected, rel=1e-5, abs=1e-6)
