"""Finding the split, choosing multigrid, and giving it up."""

import numpy as np
import pytest
import scipy.sparse as sp
from pde_support import dirichlet_control, linear_control, rebuilt, shuffled
from scipy.sparse.linalg import aslinearoperator
from support import assert_solved

import largepen
from largepen.gallery import pde
from largepen.gallery.pde.grid import Grid
from largepen.linalg.ldl import DirectSolver, factorization
from largepen.linalg.matrices import SparseMatrix
from largepen.linalg.multigrid import find_split, front_width
from largepen.methods import pde_structure


def split_of(jacobian):
    m, n = jacobian.shape
    return find_split(SparseMatrix.from_scipy(jacobian), np.ones(m, bool), np.ones(n, bool))


@pytest.fixture
def searches(monkeypatch):
    calls = []

    def counted(*arguments, **keywords):
        calls.append(arguments)
        return find_split(*arguments, **keywords)

    monkeypatch.setattr(pde_structure, "find_split", counted)
    return calls


@pytest.mark.parametrize(
    "problem", [pde.control2d(40), shuffled(pde.control2d(40))[0], pde.control3d(12)]
)
def test_the_quick_width_of_a_grid_is_no_less_than_the_true_one(problem):
    jacobian = problem.jacobian(problem.x0)
    quick = front_width(SparseMatrix.from_scipy(jacobian), np.ones(problem.m, bool))
    true = split_of(jacobian).width
    assert true <= quick <= 4 * true


def test_a_chain_with_a_shared_parameter_is_not_searched_for_states(searches):
    m = 5000
    line = sp.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(m, m))
    jacobian = sp.hstack([line, sp.eye_array(m), np.ones((m, 1))], format="csr")
    problem = largepen.Problem(
        lambda x: x @ x / 2,
        np.zeros(2 * m + 1),
        gradient=lambda x: x,
        constraints=lambda x: jacobian @ x - 1,
        jacobian=lambda x: jacobian,
        hessian=lambda x, y: sp.eye_array(len(x)),
    )
    result = largepen.solve(problem)
    assert result.success and result.linear_solver == "ldl" and not searches


def test_a_pde_behind_operators_is_searched_for_once(searches):
    grid = pde.control2d(64)
    problem = rebuilt(grid, jacobian=lambda x: aslinearoperator(grid.jacobian(x)))
    result = largepen.solve(problem)
    assert result.success and any("multigrid" in note for note in result.notes)
    assert len(searches) == 1


def helmholtz(k):
    """Far too many negative eigenvalues for multigrid."""
    return linear_control(k, Grid(k, 2).laplacian() - k * k * sp.eye_array(k * k), cost=1e-2)


@pytest.mark.parametrize("name", pde.__all__)
def test_the_states_are_found_in_any_order(name):
    problem = getattr(pde, name)(8)
    disguised, order = shuffled(problem)
    split = split_of(disguised.jacobian(problem.solution[order]))
    assert sorted(order[split.states]) == list(range(problem.m))


def test_dirichlet_rows_are_left_out_of_the_state_operator():
    problem = dirichlet_control(10)
    split = split_of(problem.jacobian(problem.x0))
    interior = np.arange(100).reshape(10, 10)[1:-1, 1:-1].ravel()
    assert sorted(split.states) == list(interior)
    assert np.array_equal(split.states, split.equations)


def test_one_sided_neumann_rows_do_not_steal_an_interior_state():
    operator = Grid(20, 1).laplacian().tolil()
    operator[0, :2] = [-1e4, 1e4]
    split = split_of(sp.csr_array(operator)[:, ::-1])
    assert np.array_equal(split.states, 19 - split.equations)
    assert len(split.states) == 20


def test_width_tells_the_dimensions_apart():
    widths = [split_of(Grid(k, d).laplacian()).width for k, d in ((4096, 1), (64, 2), (16, 3))]
    assert widths[0] == 1
    assert 32 <= widths[1] <= 64
    assert 128 <= widths[2] <= 256


def test_a_random_matrix_is_no_pde():
    assert split_of(sp.random_array((300, 600), density=0.03, rng=0, format="csr")) is None


def test_auto_takes_multigrid_without_analysing_the_fill(monkeypatch):
    monkeypatch.delattr(DirectSolver, "estimate")
    result = largepen.solve(pde.control3d(16))
    assert (result.success, result.linear_solver, result.factorizations) == (True, "cg", 0)


def test_auto_factorises_a_small_grid_unless_told_otherwise():
    problem = pde.control2d(24)
    assert largepen.solve(problem).cg_iterations == 0
    assert largepen.solve(problem, preconditioner="multigrid").factorizations == 0
    hinted = rebuilt(problem, pde=largepen.PDEHints(states=slice(problem.m)))
    assert largepen.solve(hinted).factorizations == 0


def test_auto_factorises_a_long_ode():
    m = 5000
    jacobian = sp.hstack((Grid(m, 1).laplacian() / m, -sp.eye_array(m)), "csr")
    problem = largepen.Problem(
        lambda x: (x - 1) @ (x - 1) / 2,
        np.zeros(2 * m),
        gradient=lambda x: x - 1,
        constraints=lambda x: jacobian @ x,
        jacobian=lambda x: jacobian,
        hessian=lambda x, y: sp.eye_array(2 * m),
    )
    result = largepen.solve(problem)
    assert (result.success, result.cg_iterations) == (True, 0)


def test_failing_multigrid_hands_over_to_ldl():
    problem = helmholtz(64)
    result = largepen.solve(problem)
    assert_solved(problem, result)
    assert result.linear_solver == "ldl"
    assert 0 < result.cg_iterations <= 100
    assert any("changes to ldl: multigrid" in note for note in result.notes)


def test_no_factorisation_is_tried_that_would_not_fit(monkeypatch):
    monkeypatch.setattr(factorization, "ALWAYS_AVAILABLE", 0)
    monkeypatch.setattr(factorization, "memory_size", lambda: 1000)
    result = largepen.solve(pde.control2d(10))
    assert (result.success, result.factorizations) == (True, 0)


def test_a_rotating_ode_is_not_taken_for_a_wide_grid():
    steps = 3000
    shift = sp.eye_array(steps, k=-1)
    difference, turn = 1.01 * sp.eye_array(steps) - shift, (shift + shift.T) / steps
    jacobian = sp.block_array([[difference, turn], [-turn, difference]], format="csr")
    assert split_of(jacobian).width < 5
