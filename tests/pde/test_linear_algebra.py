"""The cycle, GMRES and the augmented solver, against dense algebra."""

import numpy as np
import pyamg
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from largepen.gallery import pde
from largepen.gallery.pde.grid import Grid
from largepen.linalg import threads
from largepen.linalg.augmented import NotConvex, Work
from largepen.linalg.ldl import DirectSolver
from largepen.linalg.matrices import SparseMatrix
from largepen.linalg.multigrid import (
    BlockPreconditioner,
    CoupledMultigrid,
    Effort,
    MultigridSolver,
    Renumbered,
    Renumbering,
    Split,
    classical,
    hierarchy,
    is_scattered,
)
from largepen.linalg.multigrid.blocks import Block, Part
from largepen.linalg.multigrid.gmres import gmres
from largepen.linalg.multigrid.smoothing import Level
from largepen.linalg.space import Space

LAPLACIAN = Grid(40, 2).laplacian()
M = LAPLACIAN.shape[0]
JACOBIAN = sp.hstack((LAPLACIAN, -sp.eye_array(M)), "csr")


def noise(size, seed=0):
    return np.random.default_rng(seed).standard_normal(size)


def cycle_for(operator, f):
    cycle = hierarchy.Hierarchy()
    cycle.update(SparseMatrix.from_scipy(operator), np.ones(M), np.full(M, f))
    return cycle


def prepared(curvature, d, e):
    space, work = Space(), Work()
    split = Split(np.arange(M), np.arange(M))
    preconditioner = BlockPreconditioner(space, (M, 2 * M), split, CoupledMultigrid(np.ones(M)))
    solver = MultigridSolver(space, work, preconditioner, lambda: Effort(100, 0.0))
    solver.prepare(*map(SparseMatrix.from_scipy, (sp.diags_array(curvature), JACOBIAN)), d, e)
    return solver, work


@pytest.mark.parametrize("f", [0.0, 1e2, 1e6, 1e10])
def test_one_cycle_gains_a_digit_at_any_control_cost(f):
    y, p = noise(M), noise(M, 1) / (20 + np.sqrt(f))
    found, _ = cycle_for(LAPLACIAN, f).solve(y + LAPLACIAN @ p, LAPLACIAN @ y - f * p)
    assert np.linalg.norm(found - y) < 0.1 * np.linalg.norm(y)


def test_a_cycle_in_chunks_is_the_same_on_any_number_of_threads(monkeypatch):
    monkeypatch.setattr(threads, "MIN_WORK_PER_CHUNK", 1000)
    y, found = noise(M), []
    for cores in (1, 4):
        monkeypatch.setattr(threads, "core_count", lambda cores=cores: cores)
        found.append(cycle_for(LAPLACIAN, 1e4).solve(y, LAPLACIAN @ y)[0])
    assert np.array_equal(*found)
    assert np.linalg.norm(found[0] - y) < 0.1 * np.linalg.norm(y)


@pytest.mark.parametrize(
    ("changed", "coarsens"),
    [(LAPLACIAN + 500 * sp.eye_array(M), False), (1.5 * LAPLACIAN, False), (3 * LAPLACIAN, True)],
)
def test_the_interpolation_is_kept_until_it_is_stale(monkeypatch, changed, coarsens):
    cycle, calls, coarsen = cycle_for(LAPLACIAN, 0.0), [], classical.interpolation
    monkeypatch.setattr(classical, "interpolation", lambda a: calls.append(1) or coarsen(a))
    cycle.update(SparseMatrix.from_scipy(changed), np.zeros(M), np.zeros(M))
    y = Grid(40, 2).wave(1, 1)
    assert np.linalg.norm(cycle.solve(0 * y, changed @ y)[0] - y) < 0.1 * np.linalg.norm(y)
    assert bool(calls) == coarsens


@pytest.mark.parametrize("spread", [0.0, 2.0])
def test_the_interpolation_is_that_of_pyamgs_own_solver(spread):
    weights = sp.diags_array(np.exp(spread * noise(M)))
    operator = sp.csr_array(weights @ LAPLACIAN @ weights + 0.01 * LAPLACIAN @ LAPLACIAN / M)
    operator.sort_indices()
    strength = "classical", {"theta": classical.STRONG, "norm": "min"}
    theirs = pyamg.ruge_stuben_solver(operator.copy(), strength, ("RS", {"second_pass": True}))
    assert abs(classical.interpolation(operator) - theirs.levels[0].P).max() < 1e-12


def test_the_residual_after_a_sweep_in_chunks_is_exact(monkeypatch):
    monkeypatch.setattr(threads, "MIN_WORK_PER_CHUNK", 1000)
    operator = sp.csr_array(LAPLACIAN + 50 * sp.eye_array(M, k=45))
    level, rhs = Level(operator), noise((M, 2))
    level.pivots[:] = np.column_stack((np.ones(M), level.diagonal, np.full(M, 3.0)))
    level.rhs[:], level.x[:] = rhs, noise((M, 2), 1) / 1e4
    level.smooth()
    y, p = level.x.T
    product = np.column_stack((y + operator.T @ p, operator @ y - 3 * p))
    assert np.array_equal(level.rhs, rhs)
    assert np.allclose(level.residual(), rhs - product, rtol=0, atol=1e-12)


@pytest.mark.parametrize("smallest", [0.5, 0.01])
def test_gmres_stops_on_the_error_not_the_residual(smallest):
    matrix = np.diag(np.linspace(smallest, 1.5, 60)) + 0.01 * np.triu(noise((60, 60)), 1)
    exact, x = noise(60, 1), np.zeros(60)
    steps, estimate, suspect = gmres(Space(), matrix.dot, matrix @ exact, x, 1e-4, 60)
    assert steps < 60 and estimate <= 1e-4 and suspect is None
    assert np.linalg.norm(x - exact) < 3e-4 * np.linalg.norm(exact)


def test_held_variables_and_dropped_rows():
    curvature, d, e = np.repeat([1.0, 1e-4], M), np.zeros(2 * M), np.full(M, 1e-9)
    d[[7, M + 90]] = e[500] = np.inf
    solver, work = prepared(curvature, d, e)
    rhs, kept = noise(3 * M), np.isfinite(np.append(d, e))
    found = np.append(*solver.solve(rhs[: 2 * M], rhs[2 * M :], 1e-9))
    whole = sp.block_array(
        [[sp.diags_array(curvature), JACOBIAN.T], [JACOBIAN, -1e-9 * sp.eye_array(M)]], format="csc"
    )
    exact = spsolve(whole[kept][:, kept], rhs[kept])
    assert not found[~kept].any()
    assert np.linalg.norm(found[kept] - exact) < 1e-6 * np.linalg.norm(exact)

    before = work.cg_iterations
    solver.solve(rhs[: 2 * M], rhs[2 * M :], 1e-6)
    assert work.cg_iterations <= before + 2


@pytest.mark.parametrize(("cost", "convex"), [(1e-2, True), (1e-3, False)])
def test_negative_curvature_counts_only_along_the_constraints(cost, convex):
    # The reduced Hessian is cost - 1/lambda^2, and the least lambda is near 2 pi^2.
    solver, _ = prepared(np.repeat([-1.0, cost], M), np.zeros(2 * M), np.full(M, 1e-9))
    rx, ry = np.append(np.zeros(M), noise(M)), np.zeros(M)
    if convex:
        assert solver.solve(rx, ry, 1e-6)[0] @ rx > 0
    else:
        with pytest.raises(NotConvex):
            solver.solve(rx, ry, 1e-6)


@pytest.mark.parametrize("name", pde.__all__)
def test_gallery_derivatives_match_differences(name):
    problem = getattr(pde, name)(5)
    x, v, y = problem.solution, 1e-6 * noise(problem.n), noise(problem.m, 1)

    def lagrangian_gradient(at):
        return problem.gradient(at) + problem.jacobian(at).T @ y

    for function, derivative in (
        (problem.objective, problem.gradient(x)),
        (problem.constraints, problem.jacobian(x)),
        (lagrangian_gradient, problem.hessian(x, y)),
    ):
        difference = (function(x + v) - function(x - v)) / 2
        assert np.linalg.norm(difference - derivative @ v) < 1e-5 * np.linalg.norm(difference)


@pytest.mark.parametrize("bad", [{"k": 1}, {"k": 2.5}, {"alpha": 0}, {"alpha": "small"}])
def test_bad_gallery_parameters(bad):
    with pytest.raises(ValueError, match=f"{next(iter(bad))} must be"):
        pde.control2d(**bad)


def test_a_block_follows_new_values_and_a_new_pattern():
    rows, columns = np.array([4, 0, 2]), np.array([5, 1, 3, 0])
    block = Block(Part(rows, 6), Part(columns, 7))
    first, other = (
        SparseMatrix.from_scipy(sp.random_array((6, 7), density=0.6, random_state=seed))
        for seed in (0, 1)
    )
    for matrix in (first, first.with_data(first.data + 1), other, first):
        cut = block.of(matrix).to_scipy()
        assert cut.has_sorted_indices
        assert (cut.toarray() == matrix.to_scipy().toarray()[np.ix_(rows, columns)]).all()


def test_a_dense_row_is_renumbered_without_quadratic_work():
    n = 2_000_000
    row = SparseMatrix.from_scipy(sp.csr_array(np.arange(1.0, n + 1)[None]))
    cut = Block(Part(np.arange(1), 1), Part(np.arange(n)[::-1], n)).stored(row)
    assert (cut.indices == np.arange(n)).all() and (cut.data == row.data[::-1]).all()


def test_renumbering_brings_neighbours_together_and_changes_no_solution():
    random = np.random.default_rng(0)
    rows, columns = random.permutation(M), random.permutation(2 * M)
    jacobian = sp.hstack([LAPLACIAN, sp.eye_array(M)], format="csr")[rows][:, columns]
    split = Split(np.argsort(rows), np.argsort(columns)[:M])
    stored = SparseMatrix.from_scipy(jacobian)
    numbers = Renumbering(stored, split)
    assert is_scattered(split) and not is_scattered(numbers.split)
    assert (columns[numbers.columns.positions] == np.arange(2 * M)).all()
    sizes = random.uniform(1, 2, 2 * M)
    mass, none = numbers.masses((sp.diags_array(sizes, format="csr"), None))
    assert none is None and (mass.diagonal() == sizes[np.argsort(columns)]).all()

    system = SparseMatrix.diagonal(sizes), stored, random.random(2 * M), random.random(M)
    rx, ry, steps = random.random(2 * M), random.random(M), []
    for solver in (DirectSolver(Work()), Renumbered(DirectSolver(Work()), numbers)):
        solver.prepare(*system)
        steps.append(np.concatenate(solver.solve(rx, ry, 1e-10)))
    assert steps[1] == pytest.approx(steps[0], abs=1e-8)
