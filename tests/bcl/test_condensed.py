"""CG on the condensed system, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse
from support import laplacian

from largepen.linalg.augmented import NotConvex, Work
from largepen.linalg.cg import Exit, Region
from largepen.linalg.cg.bands import Bands
from largepen.linalg.cg.condensed import CondensedSolver
from largepen.linalg.cg.condensed_matrix import PRODUCTS_BEFORE_PACKING
from largepen.linalg.cg.preconditioners import patterns
from largepen.linalg.matrices import Operator, SparseMatrix
from largepen.linalg.space import Space


def system(k=13, m=40, dense_rows=0):
    rng = np.random.default_rng(0)
    n = k * k
    j = rng.normal(size=(m, n)) * (rng.random((m, n)) < 3 / n)
    j[:dense_rows] = rng.normal(size=(dense_rows, n))
    d, e = 0.01 * rng.random(n), np.full(m, 0.1)
    d[5::7], e[4::5] = np.inf, np.inf
    return laplacian(k, 2).toarray(), j, d, e, rng.normal(size=n), rng.normal(size=m)


def stored(a):
    return SparseMatrix.from_scipy(scipy.sparse.csr_array(a))


def hidden(a):
    return Operator(lambda v: a @ v, lambda w: a.T @ w, a.shape)


def reference(h, j, d, e, rx, ry):
    keep = np.isfinite(np.concatenate((d, e)))
    whole = np.block([[h + np.diag(d), j.T], [j, -np.diag(e)]])
    solution = np.zeros(len(keep))
    solution[keep] = np.linalg.solve(whole[keep][:, keep], np.concatenate((rx, ry))[keep])
    return solution


def steps_to_solve(data, name, hessian=stored, jacobian=stored, repeats=1):
    h, j, d, e, rx, ry = data
    work = Work()
    solver = CondensedSolver(Space(), work, name)
    for _ in range(repeats):
        work.cg_iterations = 0
        solver.prepare(hessian(h), jacobian(j), d, e)
        found = np.concatenate(solver.solve(rx, ry, 1e-10))
        np.testing.assert_allclose(found, reference(*data), atol=1e-6)
    factorises = name in ("auto", "band", "incomplete-cholesky") and stored in (hessian, jacobian)
    assert work.factorizations == 0 and bool(work.preconditioner_factorizations) == factorises
    return work.cg_iterations


NAMES = ["auto", "none", "diagonal", "band", "incomplete-cholesky", "limited-memory", "multigrid"]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("kinds", [(stored, stored), (hidden, stored), (stored, hidden)])
def test_every_preconditioner_solves_the_system(name, kinds):
    assert steps_to_solve(system(dense_rows=1), name, *kinds, repeats=2) < 300


@pytest.mark.parametrize("dense_rows", [0, 3])
def test_modest_fill_makes_the_factor_complete(dense_rows):
    assert steps_to_solve(system(dense_rows=dense_rows), "auto") <= 2


def test_heavy_fill_is_dropped_and_the_factor_still_helps(monkeypatch):
    monkeypatch.setattr(patterns, "MAX_FLOPS", 0)
    steps = steps_to_solve(system(), "incomplete-cholesky")
    assert 2 < steps < steps_to_solve(system(), "diagonal") / 2


def test_limited_memory_learns_from_the_last_solve():
    first = steps_to_solve(system(), "limited-memory", hidden, hidden)
    assert steps_to_solve(system(), "limited-memory", hidden, hidden, repeats=2) < 0.8 * first


def test_probing_finds_the_scale_of_an_operator():
    h, j, d, e, rx, ry = system(m=0)
    h = h + np.diag(np.logspace(0, 4, len(h)))
    data = h, j, d, e, rx, ry
    assert 4 * steps_to_solve(data, "diagonal", hidden, hidden) < steps_to_solve(data, "none")


@pytest.mark.parametrize("name", ["auto", "diagonal", "band"])
def test_an_indefinite_system_is_refused(name):
    h, j, d, e, rx, ry = system()
    solver = CondensedSolver(Space(), Work(), name)
    with pytest.raises(NotConvex):
        solver.prepare(stored(h - 2 * np.eye(len(h))), stored(j), d, e)
        solver.solve(rx, ry, 1e-8)


def test_a_dense_row_may_make_an_indefinite_hessian_convex():
    n = 200
    h, j = np.diag(np.r_[-1.0, np.full(n - 1, 1e3)]), np.ones((1, n))
    data = h, j, np.zeros(n), np.array([0.1]), np.ones(n), np.ones(1)
    assert steps_to_solve(data, "auto") <= 2
    with pytest.raises(NotConvex):
        steps_to_solve((h, j, np.zeros(n), np.array([10.0]), *data[4:]), "auto")


@pytest.mark.parametrize("shift", [0.0, -5.0])
def test_cg_stops_on_the_boundary_of_a_region(shift):
    h, j, d, e, rx, ry = system()
    metric = np.linspace(1, 2, len(h))
    solver = CondensedSolver(Space(), Work(), "diagonal")
    solver.prepare(stored(h + shift * np.eye(len(h))), stored(j), d, e)
    dx, _, exit_ = solver.solve_within(Region(metric, 3.0), rx, ry, 1e-8)
    assert exit_ is Exit.BOUNDARY
    assert metric @ dx**2 == pytest.approx(9.0)


@pytest.mark.parametrize("name", ["diagonal", "limited-memory"])
def test_a_step_makes_two_reductions(name):
    class Counting(Space):
        count = 0

        def sums(self, *shares):
            self.count += 1
            return shares

        maxima = sums

    h, j, d, e, rx, ry = system()
    space, work = Counting(), Work()
    solver = CondensedSolver(space, work, name)
    for _ in range(2):
        solver.prepare(hidden(h), hidden(j), d, e)
        space.count = work.cg_iterations = 0
        solver.solve(rx, ry, 1e-10)
        assert space.count <= 2 * work.cg_iterations + 2


def test_a_factor_needs_entries():
    with pytest.raises(ValueError, match="needs matrix entries"):
        steps_to_solve(system(), "band", hidden, hidden)


@pytest.mark.parametrize("n", [7, 2500])
def test_storage_by_diagonals_gives_the_same_product(n):
    rng = np.random.default_rng(0)
    values = [rng.normal(size=n - abs(k)) for k in (-2, -1, 1, 2, 3)]
    a = scipy.sparse.diags_array(values, offsets=[-2, -1, 1, 2, 3])
    if n < 10:
        a = a + scipy.sparse.eye_array(n)
    d, v, out = rng.random(n), rng.normal(size=n), np.empty(n)
    curvature = Bands.of(stored(a), d).product(v, out)
    np.testing.assert_allclose(out, a @ v + d * v, atol=1e-12)
    assert curvature == pytest.approx(v @ out)
    assert Bands.of(stored(a.tocsr()[rng.permutation(n)]), d) is None


def test_a_long_run_on_a_stencil_stays_accurate():
    n, work = 3000, Work()
    h = scipy.sparse.diags_array([-1.0, 2.01, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    d, rx = np.where(np.arange(n) % 100, 0.01, np.inf), np.ones(n)
    solver = CondensedSolver(Space(), work, "diagonal")
    solver.prepare(stored(h), SparseMatrix.zero(0, n), d, np.zeros(0))
    dx, _ = solver.solve(rx, np.zeros(0), 1e-10)
    assert work.cg_iterations > PRODUCTS_BEFORE_PACKING
    np.testing.assert_allclose(np.where(d < 1, h @ dx + 0.01 * dx - rx, dx), 0, atol=1e-8)
