"""Run on two ranks by test_mpi.py, in a Python that has petsc4py."""

import runpy
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
import scipy.sparse
from petsc4py import PETSc
from support import ROOT

import largepen
from largepen.gallery.pde.grid import Grid

EXAMPLE = runpy.run_path(ROOT / "examples" / "petsc_control.py")
RANK, K, ALPHA = PETSc.COMM_WORLD.rank, 20, 1e-4
control_problem, multigrid = partial(EXAMPLE["control_problem"], K, ALPHA), EXAMPLE["multigrid"]


def serial_problem(convert=lambda matrix: matrix, **extras):
    """The example's problem in one process, by SciPy alone."""
    grid, m, diagonal = Grid(K, 2), K * K, scipy.sparse.diags_array
    laplacian, weights = grid.laplacian(), np.repeat([1.0, ALPHA], m)
    centre = np.concatenate([grid.wave(1, 1), np.zeros(m)])
    return largepen.Problem(
        lambda x: weights @ (x - centre) ** 2 / 2,
        np.zeros(2 * m),
        gradient=lambda x: weights * (x - centre),
        constraints=lambda x: laplacian @ x[:m] + x[:m] ** 3 - x[m:],
        jacobian=lambda x: convert(
            scipy.sparse.hstack([laplacian + diagonal(3 * x[:m] ** 2), diagonal(-np.ones(m))])
        ),
        hessian=lambda x, y: convert(diagonal(weights + np.r_[6 * x[:m] * y, np.zeros(m)])),
        lower=np.repeat([-np.inf, -15.0], m),
        upper=np.repeat([np.inf, 15.0], m),
        **extras,
    )


def sequential(matrix):
    csr = matrix.tocsr()
    arrays = csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data
    return PETSc.Mat().createAIJ(csr.shape, csr=arrays, comm=PETSc.COMM_SELF)


def krylov(operator, kind="preonly", preconditioner="gamg"):
    ksp = PETSc.KSP().create(operator.comm)
    ksp.setType(kind)
    ksp.getPC().setType(preconditioner)
    ksp.setTolerances(rtol=1e-8)
    ksp.setOperators(operator)
    return ksp


@cache
def reference():
    return largepen.solve(serial_problem(), linear_solver="cg")


def assert_matches_the_reference(result):
    assert result.success, result.message
    assert result.fun == pytest.approx(reference().fun, rel=1e-6)
    assert result.cg_iterations <= 2.5 * reference().cg_iterations


@pytest.mark.parametrize(
    "settings",
    [
        {"solver": multigrid},
        {"solver": partial(krylov, preconditioner="hypre"), "rows": (0, K * K)[RANK]},
    ],
)
def test_a_pc_or_a_ksp_is_the_state_solve(settings):
    assert_matches_the_reference(largepen.solve(control_problem(**settings)))


def test_bcl_needs_only_the_matrices():
    problem = EXAMPLE["control_problem"](3, 1e-2)
    expected = largepen.solve(problem).fun
    problem.pde = None
    result = largepen.solve(problem, method="bcl")
    assert result.success and result.fun == pytest.approx(expected, rel=1e-5)


def test_a_shell_matrix_is_the_hessian():
    class Doubling:
        def mult(self, mat, v, out):
            out.setArray(2 * v.getArray(readonly=True))

    shell = PETSc.Mat().createPython([(1 + RANK, None)] * 2, Doubling())
    shell.setUp()
    problem = largepen.Problem(
        lambda x: np.sum((x - RANK) ** 2),
        np.full(1 + RANK, 0.5),
        gradient=lambda x: 2 * (x - RANK),
        hessian=lambda x, y: shell,
        comm=shell.comm,
    )
    result = largepen.solve(problem)
    assert result.x == pytest.approx(RANK, abs=1e-6) and result.evaluations.hessian_products > 0


def test_one_process_needs_no_comm():
    result = largepen.solve(serial_problem(sequential), linear_solver="cg")
    assert (result.fun, result.cg_iterations) == (reference().fun, reference().cg_iterations)
    ksp = krylov(sequential(Grid(K, 2).laplacian()), "cg", "icc")
    hints = largepen.PDEHints(states=slice(K * K), state_solver=ksp)
    result = largepen.solve(serial_problem(sequential, pde=hints))
    assert result.success and result.fun == pytest.approx(reference().fun, rel=1e-6)
    assert ksp.getIterationNumber() > 0


@pytest.mark.parametrize(("kind", "error"), [("lu", 1e-12), ("hypre", 0.1)])
def test_the_transposed_solve_is_the_transpose(kind, error):
    matrix = Grid(3, 2).stencil(-3.0, 4.0, -1.0)
    ksp, r = krylov(sequential(matrix), preconditioner=kind), np.ones(9)
    for solver in (ksp, ksp.getPC()):
        solve, transposed = largepen.PDEHints(slice(9), state_solver=solver).solves_at(r, r)
        assert matrix @ solve(r) == pytest.approx(r, rel=error)
        assert matrix.T @ transposed(r) == pytest.approx(r, rel=error)


def test_mistakes_are_named():
    spread = EXAMPLE["diagonal_matrix"](np.ones(2))
    with pytest.raises(ValueError, match="spread over 2 ranks, but the problem over 1"):
        largepen.solve(serial_problem(lambda matrix: spread))
    empty = PETSc.Mat().createAIJ((K * K, 2 * K * K), nnz=1, comm=PETSc.COMM_SELF)
    with pytest.raises(ValueError, match="not assembled"):
        largepen.solve(serial_problem(lambda matrix: empty))
    problem = control_problem()
    problem.pde = replace(problem.pde, shifted_state_solver=lambda x, shift: spread)
    with pytest.raises(TypeError, match="must return a KSP or a PC, not a PETSc Mat"):
        largepen.solve(problem)
    problem.pde = replace(problem.pde, shifted_state_solver=lambda x, shift: krylov(spread))
    with pytest.raises(ValueError, match="PETSc expects 2 entries"):
        largepen.solve(problem)
