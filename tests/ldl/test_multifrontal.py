"""The parts of the sparse factorisation, on patterns of many shapes."""

import numpy as np
import pytest
import scipy.sparse as sp
from support import laplacian
from threadpoolctl import threadpool_info, threadpool_limits

from largepen.linalg import threads
from largepen.linalg.blas_threads import one_blas_thread
from largepen.linalg.ldl.assembly import GrowingPattern, Triangle
from largepen.linalg.ldl.multifrontal import Multifrontal, Plan
from largepen.linalg.ldl.ordering import minimum_degree
from largepen.linalg.ldl.symbolic import Analysis
from largepen.linalg.matrices import SparseMatrix


def random_symmetric(seed):
    """From forests to full matrices, some made of blocks so that rows are indistinguishable."""
    rng = np.random.default_rng(seed)
    order, block = rng.integers(1, 60), rng.integers(1, 4)
    pattern = rng.random((order, order)) < 10 ** rng.uniform(-0.5, 1.2) / order
    pattern = np.kron(pattern, np.ones((block, block)))
    half = pattern * rng.standard_normal(pattern.shape)
    return half + half.T


def triangle(a, n):
    h, j = SparseMatrix.from_scipy(a[:n, :n]), SparseMatrix.from_scipy(a[n:, :n])
    return Triangle(h, j, None), h.data, j.data


def order_of(a):
    graph = sp.csr_array(sp.triu(a, 1) + sp.tril(a, -1))
    return minimum_degree(graph.indptr.astype(np.int32), graph.indices.astype(np.int32))


def test_predicted_fill_is_that_of_elimination_in_the_chosen_order():
    for seed in range(60):
        a = random_symmetric(seed)
        order = order_of(sp.csr_array(a))
        assert sorted(order) == list(range(len(a)))
        filled = (a != 0)[np.ix_(order, order)] | np.eye(len(a), dtype=bool)
        for k in range(len(a)):
            filled[k:, k:] |= np.outer(filled[k:, k], filled[k:, k])
        assert Analysis(triangle(a, len(a))[0]).fill.nonzeros == np.tril(filled).sum()


def test_ordering_of_a_grid_is_far_better_than_its_band():
    side = 60
    line = sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(side, side))
    grid = SparseMatrix.from_scipy(sp.kronsum(line, line))
    fill = Analysis(Triangle(grid, SparseMatrix.zero(0, side**2), None)).fill
    assert fill.nonzeros < 0.3 * side**3


@pytest.mark.parametrize("tightenings", [0, 2])
def test_inertia_and_solution_with_tiny_diagonals(tightenings):
    convex = 0
    for seed in range(150):
        a = random_symmetric(seed)
        rng = np.random.default_rng(seed)
        n = rng.integers(1, len(a) + 1)
        a[n:, n:] = 0.0
        a[:n, :n] *= rng.choice([0.0, 1e-8, 1e-2])
        shifts = 10.0 ** rng.uniform(-7, 1, len(a))
        matrix, *entries = triangle(a, n)
        matrix.fill(*entries, shifts[:n], shifts[n:])
        a += np.diag(np.concatenate([shifts[:n], -shifts[n:]]))
        factors = Multifrontal(matrix, Plan(Analysis(matrix)))
        for _ in range(tightenings):
            assert factors.tighten()
        expected = np.count_nonzero(np.linalg.eigvalsh(a) < 0) == matrix.m
        assert (factors.factorize(matrix.values) == matrix.m) == expected
        if expected:
            convex += 1
            x = factors.solve(np.ones(len(a)))
            assert np.abs(a @ x - 1).max() < (1e-10 if tightenings else 1e-6) * np.abs(x).max()
    assert 50 < convex < 140


def test_any_order_gives_the_solution():
    for seed in range(30):
        a = random_symmetric(seed)
        matrix, *entries = triangle(a, len(a))
        matrix.fill(*entries, np.full(len(a), 100.0), np.zeros(0))
        order = np.random.default_rng(seed).permutation(len(a)).astype(np.int32)
        factors = Multifrontal(matrix, Plan(Analysis(matrix, lambda *graph, order=order: order)))
        assert factors.factorize(matrix.values) == 0
        x = factors.solve(np.ones(len(a)))
        np.testing.assert_allclose(a @ x + 100 * x, 1.0)


@pytest.mark.parametrize("payback", [0.0, np.inf])
def test_a_pde_constraint_is_reordered_so_that_no_pivot_waits(monkeypatch, payback):
    monkeypatch.setattr("largepen.linalg.ldl.planning.DISSECTION_PAYBACK", payback)
    j, n = SparseMatrix.from_scipy(laplacian(11, 3)), 11**3
    matrix = Triangle(SparseMatrix.zero(n, n), j, None)
    matrix.fill(np.zeros(0), j.data, np.zeros(n), np.full(n, 1e-10))
    factors = Multifrontal(matrix, Plan(Analysis(matrix)))
    assert factors.factorize(matrix.values) == n
    x = factors.solve(np.repeat([0.0, 1.0], n))
    np.testing.assert_allclose(j.dot(x[:n]), 1.0)
    assert factors._blocks["delayed"].max() < 12


def test_storage_grows_when_it_runs_out():
    a = random_symmetric(3)
    matrix, *entries = triangle(a, len(a))
    matrix.fill(*entries, np.full(len(a), 100.0), np.zeros(0))
    factors = Multifrontal(matrix, Plan(Analysis(matrix)))
    factors._allocate([np.array([k, k + 1] * 2) for k in range(3)])
    assert factors.factorize(matrix.values) == 0
    x = factors.solve(np.ones(len(a)))
    np.testing.assert_allclose(a @ x + 100 * x, 1.0)


def test_blas_has_one_thread_while_moderate_fronts_are_factorised(monkeypatch):
    def blas_threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    matrix, *entries = triangle(np.ones((150, 150)), 150)
    matrix.fill(*entries, np.ones(150), np.zeros(0))
    factors, seen = Multifrontal(matrix, Plan(Analysis(matrix))), []
    monkeypatch.setattr(factors, "_sweep", lambda values: seen.append(blas_threads()) or 0)
    with threadpool_limits(2):
        before = blas_threads()
        with one_blas_thread:  # as another solve would hold it
            factors.factorize(matrix.values)
            assert 1 in blas_threads()
        factors.factorize(matrix.values)
        assert 1 in seen[1] and blas_threads() == before


def test_a_pattern_inside_the_union_does_not_replace_it():
    patterns = GrowingPattern()
    first, second = np.triu(np.ones((3, 3))), np.array([[0, 0, 0], [2.0, 0, 0], [0, 0, 3]])
    patterns.embed(SparseMatrix.from_scipy(first))
    union = patterns.embed(SparseMatrix.from_scipy(second))
    again = patterns.embed(SparseMatrix.from_scipy(first))
    assert again.indices is union.indices
    np.testing.assert_array_equal(union.to_scipy().toarray(), second)
    np.testing.assert_array_equal(again.to_scipy().toarray(), first)


@pytest.mark.parametrize("shift", [1e-3, -1.0])
def test_subtrees_on_two_cores_give_the_same_factors_and_inertia(monkeypatch, shift):
    side = 70
    h, n = sp.csr_array(laplacian(side, 2)), side**2
    j = sp.csr_array(sp.eye_array(n) - sp.eye_array(n, k=side))[::3]
    stored = SparseMatrix.from_scipy(h), SparseMatrix.from_scipy(j)
    matrix, e = Triangle(*stored, None), np.full(j.shape[0], 1e-10)
    matrix.fill(stored[0].data, stored[1].data, np.full(n, shift), e)
    solutions = []
    for cores in (1, 2):
        monkeypatch.setattr(threads, "core_count", lambda cores=cores: cores)
        factors = Multifrontal(matrix, Plan(Analysis(matrix)))
        assert all(map(len, factors.plan.members))
        assert (factors.factorize(matrix.values) == matrix.m) == (shift > 0)
        if shift > 0:
            solutions.append(factors.solve(np.ones(matrix.order)))
    if solutions:
        np.testing.assert_array_equal(*solutions)
        whole = sp.block_array([[h + shift * sp.eye_array(n), j.T], [j, -sp.diags_array(e)]])
        np.testing.assert_allclose(whole @ solutions[0], 1.0, atol=1e-5)
