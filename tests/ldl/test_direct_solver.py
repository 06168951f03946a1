"""Every back end against dense linear algebra, on the kinds of system that the methods make."""

import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from support import laplacian

from largepen.linalg.augmented import NotConvex, SolverUnfit, Work
from largepen.linalg.ldl import BACKENDS, DirectSolver, factorization
from largepen.linalg.matrices import Operator, SparseMatrix

stored = SparseMatrix.from_scipy


@pytest.fixture(params=[name for name in BACKENDS if name != "auto"])
def backend(request):
    if request.param == "cholmod":
        pytest.importorskip("sksparse.cholmod")
    return request.param


def random_sparse(rng, rows, columns, per_row=3):
    kept = rng.random((rows, columns)) < per_row / columns
    return rng.standard_normal((rows, columns)) * kept


def random_system(seed, n, m, shift=0.0):
    rng = np.random.default_rng(seed)
    half = random_sparse(rng, n, n, 1.5)
    return half + half.T + shift * np.eye(n), random_sparse(rng, m, n) + np.eye(m, n)


def check(solver, h, j, d, e, accuracy=1e-8):
    """Solve for a known solution, and compare."""
    h, j = sp.csr_array(h), sp.csr_array(j)
    d, e = np.full(h.shape[0], d, float), np.full(j.shape[0], e, float)
    held, dropped = np.isinf(d), np.isinf(e)
    finite_d, finite_e = np.where(held, 0, d), np.where(dropped, 0, e)
    x = np.cos(np.arange(len(d))) * ~held / np.sqrt(1 + finite_d)
    y = np.sin(np.arange(len(e)) + 1.0) * ~dropped / np.sqrt(1 + finite_e)
    solver.prepare(stored(h), stored(j), d, e)
    dx, dy = solver.solve(h @ x + finite_d * x + j.T @ y, j @ x - finite_e * y, 1e-10)
    np.testing.assert_allclose(dx, x, rtol=0, atol=accuracy)
    np.testing.assert_allclose(j.T @ dy, j.T @ y, rtol=0, atol=accuracy)
    assert not dx[held].any()
    assert not dy[dropped].any()
    return dx


@pytest.mark.parametrize(("n", "m"), [(1, 0), (1, 1), (7, 0), (9, 4), (40, 90), (160, 110)])
def test_solves_convex_systems(backend, n, m):
    check(DirectSolver(Work(), backend=backend), *random_system(n, n, m, 12.0), 0.0, 1e-4)


@pytest.mark.parametrize("e", [1e-2, 1e-7, 1e-13])
@pytest.mark.parametrize("seed", range(4))
def test_inertia_changes_at_the_least_eigenvalue(backend, seed, e):
    n, m = 130, 40 + 20 * seed
    h, j = random_system(seed, n, m)
    null = np.linalg.svd(j)[2][m:].T
    least = np.linalg.eigvalsh(h + j.T @ j / e if e > 1e-9 else null.T @ h @ null)[0]
    solver = DirectSolver(Work(), backend=backend)
    with pytest.raises(NotConvex):
        check(solver, h, j, -least - 1e-3, e)
    check(solver, h, j, -least + 1e-3, e, accuracy=1e-5)


@pytest.mark.parametrize("e", [1e-8, 1e-14])
def test_zero_hessian_with_square_jacobian(backend, e):
    j = laplacian(14, 2)
    check(DirectSolver(Work(), backend=backend), sp.csr_array(j.shape), j, 0.0, e)


def test_diagonals_of_every_size(backend):
    h, j = random_system(1, 150, 120, 12.0)
    rng = np.random.default_rng(2)
    d, e = 10.0 ** rng.uniform(-20, 20, 150), 10.0 ** rng.uniform(-8, 20, 120)
    check(DirectSolver(Work(), backend=backend), h, j, d, e, accuracy=1e-6)


@pytest.mark.parametrize("e", [1e-6, 1e-12, 1e-20])
def test_duplicate_rows(backend, e):
    h, j = random_system(3, 120, 30, 12.0)
    solver = DirectSolver(Work(), backend=backend)
    check(solver, h, np.vstack([j, j, 0.3 * j[:9] + j[9:18]]), 0.0, e, accuracy=1e-6)


def test_held_variables_and_dropped_rows_change_between_calls(backend):
    h, j = random_system(4, 60, 40, 12.0)
    rng = np.random.default_rng(5)
    fixed = rng.random(60) < 0.2
    solver, matrices = DirectSolver(Work(), fixed, backend), (stored(h), stored(j))
    for share in (0.5, 0.0, 1.0, 0.2, 0.2):
        free, kept = ~fixed & (rng.random(60) >= share), rng.random(40) >= share
        solver.prepare(*matrices, np.where(free, share, np.inf), np.where(kept, 1e-3, np.inf))
        dx, dy = solver.solve(np.where(free, 1.0, np.nan), np.ones(40), 1e-10)
        np.testing.assert_allclose((h @ dx + share * dx + j.T @ dy)[free], 1.0)
        np.testing.assert_allclose((j @ dx - 1e-3 * dy)[kept], 1.0)
        assert not dx[~free].any()
        assert not dy[~kept].any()


def test_pattern_changes_between_calls(backend):
    solver = DirectSolver(Work(), backend=backend)
    check(solver, np.zeros((50, 50)), np.zeros((20, 50)), 1.0, 1.0)
    for seed in (0, 1, 0, 2, 2):
        check(solver, *random_system(seed, 50, 20, 12.0), 0.0, 1e-6)


def test_singular_and_non_finite_systems_are_not_convex(backend):
    solver = DirectSolver(Work(), backend=backend)
    j = np.array([[1.0, 0.0, 0.0]])
    for last in (0.0, np.nan, np.inf):
        with pytest.raises(NotConvex):
            check(solver, np.diag([1.0, 1.0, last]), j, 0.0, 1e-8)
    with pytest.raises(RuntimeError, match="prepare"):
        solver.solve(np.ones(3), np.ones(1), 1e-8)
    check(solver, np.eye(3), j, 0.0, 1e-8)
    with pytest.raises(NotConvex):
        solver.solve(np.full(3, np.nan), np.ones(1), 1e-8)


def test_dense_rows_and_columns_cause_no_fill():
    n = 4000
    rng = np.random.default_rng(0)
    h = sp.lil_array(laplacian(n, 1) + sp.eye_array(n))
    h[0, 2:], h[2:, 0] = 1e-3, 1e-3
    j = rng.random((3, n))
    solver = DirectSolver(Work())
    assert solver.estimate(stored(h), stored(j)).nonzeros <= 6 * (n + 3)
    check(solver, h, j, 0.0, 1e-10)


def test_tiny_pivots_under_a_dense_row_are_not_all_delayed(monkeypatch):
    monkeypatch.setattr(factorization, "memory_size", lambda: 2**27)
    n = 20_000
    h, j, solver = stored(sp.csr_array((n, n))), stored(np.ones((1, n))), DirectSolver(Work())
    solver.prepare(h, j, np.full(n, 1e-12), np.full(1, 1e-8))
    np.testing.assert_allclose(solver.solve(np.zeros(n), np.ones(1), 1e-10)[0], 1 / n)
    with pytest.raises(NotConvex):
        solver.prepare(h, j, np.zeros(n), np.full(1, 1e-8))


@pytest.mark.parametrize("payback", [0.0, np.inf])
def test_heavy_fill(monkeypatch, payback):
    monkeypatch.setattr("largepen.linalg.ldl.planning.DISSECTION_PAYBACK", payback)
    k = laplacian(11, 3)
    j = sp.hstack([k, sp.eye_array(11**3)])
    d = np.repeat([1e-9, 1.0], 11**3)
    check(DirectSolver(Work()), sp.csr_array((len(d), len(d))), j, d, 1e-12)


def test_too_much_fill_is_refused_before_it_is_allocated(monkeypatch, backend):
    monkeypatch.setattr(factorization, "memory_size", lambda: 2**20)
    monkeypatch.setattr(factorization, "ALWAYS_AVAILABLE", 0)
    with pytest.raises(SolverUnfit, match="GiB"):
        check(DirectSolver(Work(), backend=backend), laplacian(12, 3), np.ones((0, 12**3)), 0, 1)


def test_each_factorisation_is_counted():
    work = Work()
    solver, (h, j) = DirectSolver(work), random_system(0, 150, 50)
    solver.estimate(stored(h), stored(j))
    with pytest.raises(NotConvex):
        check(solver, h, j, 0.0, 1e-6)
    check(solver, h, j, 12.0, 1e-6)
    assert work.factorizations == 2


def test_inaccurate_static_factors_give_way_to_pivoting():
    pytest.importorskip("sksparse.cholmod")
    work = Work()
    check(DirectSolver(work, backend="cholmod"), *random_system(0, 150, 80, 12.0), 0.0, 1e-19)
    assert work.factorizations == 2


def test_bad_arguments_are_named():
    h = stored(np.eye(2))
    operator = Operator(h.dot, h.dot, (2, 2))
    with pytest.raises(ValueError, match=r"Hessian.*operator"):
        DirectSolver(Work()).prepare(operator, h, np.ones(2), np.ones(2))
    with pytest.raises(ValueError, match=r"Jacobian.*operator"):
        DirectSolver(Work()).estimate(h, operator)
    with pytest.raises(ValueError, match="2 and 3 entries"):
        DirectSolver(Work()).prepare(h, h, np.ones(3), np.ones(2))
    with pytest.raises(ValueError, match="'mumps'"):
        DirectSolver(Work(), backend="mumps")


def solve_grid(backend):
    k = laplacian(22, 2)
    return check(DirectSolver(Work(), backend=backend), k, k.tocsr()[::2], 0.0, 1e-8, accuracy=1e-6)


def test_threads_agree_with_a_serial_run(backend):
    expected = solve_grid(backend)
    with ThreadPoolExecutor(3) as pool:
        for found in pool.map(solve_grid, [backend] * 3):
            np.testing.assert_array_equal(found, expected)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_agrees_with_its_parent(backend):
    expected = solve_grid(backend)
    context = multiprocessing.get_context("fork")
    near, far = context.Pipe()
    child = context.Process(target=lambda: far.send(solve_grid(backend)), daemon=True)
    child.start()
    assert near.poll(120)
    np.testing.assert_array_equal(near.recv(), expected)
    child.join()


def test_a_solve_that_finds_the_wrong_inertia_leaves_later_ones_the_same_answer(monkeypatch):
    """Callers answer NotConvex by doing without the direction, and may then ask for another."""
    solver, system = DirectSolver(Work()), (np.zeros(3), np.ones(1))
    solver.prepare(stored(sp.eye_array(3)), stored(np.ones((1, 3))), *system)
    monkeypatch.setattr("largepen.linalg.ldl.solver.refined_solve", lambda *_: (np.zeros(4), 1.0))
    monkeypatch.setattr(type(solver._factors), "tighten", lambda _: True)
    monkeypatch.setattr(type(solver._factors), "factorize", lambda *_: 2)
    for _ in range(2):
        with pytest.raises(NotConvex):
            solver.solve(np.ones(3), np.ones(1), 1e-8)
