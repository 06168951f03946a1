"""Other shapes of control problem, each checked against the factorising solver."""

import runpy

import numpy as np
import pytest
import scipy.sparse as sp
from pde_support import dirichlet_control, error, linear_control, rebuilt, solve_by_multigrid
from support import ROOT, assert_solved

import largepen
from largepen.gallery import pde
from largepen.gallery.pde.grid import Grid

K = 32
GRID = Grid(K, 2)
LAPLACIAN, IDENTITY = GRID.laplacian(), sp.eye_array(K * K, format="csr")
MASS = GRID.stencil(1 / 8, 1 / 4, 1 / 8)
BUMPS = sp.csr_array(np.maximum([GRID.wave(i, j) for i in (1, 2, 3) for j in (1, 2)], 0).T)

CASES = {
    "consistent mass": lambda: linear_control(K, actuator=MASS, cost=1e-4 * MASS),
    "large control coefficients": lambda: linear_control(
        K, actuator=1e5 * MASS, cost=1e6, control_bound=15e-5
    ),
    "H1 control cost": lambda: linear_control(K, cost=1e-6 * LAPLACIAN),
    "no control cost": lambda: linear_control(K, cost=0.0),
    "no bounds": lambda: linear_control(K, cost=1e-8, control_bound=np.inf),
    "six controls": lambda: linear_control(K, actuator=BUMPS),
    "Dirichlet control": lambda: dirichlet_control(K),
    "partial observation": lambda: linear_control(K, observed=GRID.wave(1, 1) > 0.6),
    "pure Neumann": lambda: linear_control(K, LAPLACIAN - sp.diags_array(LAPLACIAN.sum(axis=1))),
    "indefinite operator": lambda: linear_control(K, LAPLACIAN - 100 * IDENTITY),
    "central convection": lambda: linear_control(K, LAPLACIAN + GRID.stencil(-800.0, 0.0, 800.0)),
    "state limits as rows": lambda: linear_control(K, extra=(IDENTITY, -np.inf, 0.5)),
    "prescribed mean": lambda: linear_control(
        K, extra=(sp.csr_array(np.full((1, K * K), K**-2.0)), 0.2, 0.2)
    ),
    "concave in the state": lambda: linear_control(K, observed=-1.0),
}


def assert_as_ldl(problem, states, steps_each):
    result = solve_by_multigrid(problem)
    assert_solved(problem, result)
    assert error(result.x, largepen.solve(problem, linear_solver="ldl").x, states) < 1e-4
    assert result.cg_iterations <= steps_each * result.iterations


@pytest.mark.parametrize("case", CASES)
def test_multigrid_agrees_with_ldl(case):
    assert_as_ldl(CASES[case](), K * K, steps_each=25 if case == "H1 control cost" else 14)


def test_the_finite_element_example():
    pytest.importorskip("skfem")
    example = runpy.run_path(ROOT / "examples" / "finite_elements.py")
    problem = example["control_problem"](example["disc_mesh"](2000))
    assert_as_ldl(problem, problem.m, steps_each=8)


def test_fixed_controls_stay_put():
    problem = pde.control2d(K)
    fixed = np.arange(problem.n) >= problem.m + K * K // 2
    lower, upper = (np.where(fixed, problem.solution, b) for b in (problem.lower, problem.upper))
    result = solve_by_multigrid(rebuilt(problem, lower=lower, upper=upper))
    assert np.array_equal(result.x[fixed], problem.solution[fixed])
    assert error(result.x, problem.solution, problem.m) < 1e-4


def test_a_hessian_is_not_needed():
    problem = pde.control2d(K)
    result = solve_by_multigrid(rebuilt(problem, hessian=None))
    assert error(result.x, problem.solution, problem.m) < 1e-4
    assert result.cg_iterations <= 75
