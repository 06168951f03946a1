"""A sparse Hessian with a dense term of low rank."""

import numpy as np
import pytest
import scipy.sparse
from support import assert_solved

import largepen
from largepen.gallery.pde.grid import Grid
from largepen.linalg.matrices import Operator
from largepen.linalg.probing import structure
from largepen.linalg.probing.separation import separated

from .problems import smooth_fit

SIDE = 60
N = SIDE**2
ORDER = np.random.default_rng(0).permutation(N)
STENCIL = scipy.sparse.csr_array(Grid(SIDE, 2).laplacian() / SIDE**2)[ORDER][:, ORDER]
RANDOM = np.random.default_rng(1).normal(size=(20, N))
BLUR = np.exp(-(np.subtract.outer(np.linspace(0, 1, 100), np.linspace(0, 1, N)) ** 2) / 0.04) / SIDE


def counted(apply, log):
    def product(v):
        log.append(1)
        return apply(v)

    return Operator(product, product, (N, N))


@pytest.mark.parametrize(
    ("factors", "sign"),
    [(RANDOM, 1), (1e-4 * RANDOM, 1), (RANDOM[:3], -1), (np.ones((1, N)), 1), (BLUR, 1)],
    ids=["strong", "faint", "negative", "mean", "blur"],
)
def test_the_couplings_are_told_from_the_dense_term(factors, sign):
    log = []
    operator = counted(lambda v: STENCIL @ v + sign * (factors @ v) @ factors, log)
    model, v = separated(operator), np.cos(ORDER)
    sparse = model.couplings.to_scipy() + scipy.sparse.diags_array(model.diagonal)
    assert sparse.nnz == STENCIL.nnz and abs(sparse - STENCIL).max() < 1e-6
    product = sparse @ v + model.weights * (model.basis @ v) @ model.basis
    assert product == pytest.approx(operator.dot(v), abs=1e-6)
    assert len(log) < 250


@pytest.mark.parametrize(
    ("apply", "most"),
    [
        (lambda v: ORDER * v + (RANDOM @ v) @ RANDOM, 70),
        (lambda v: np.fft.irfft(np.cos(ORDER[: N // 2 + 1]) * np.fft.rfft(v)), 40),
        (lambda v: STENCIL @ v + np.nan, 20),
        (np.zeros_like, 20),
    ],
    ids=["diagonal", "full rank", "not finite", "zero"],
)
def test_without_couplings_the_search_ends_soon(apply, most):
    log = []
    assert separated(counted(apply, log)) is None and len(log) <= most


def with_rows(rows):
    return {"constraints": lambda x: rows @ x - 0.1, "jacobian": lambda x: rows}


@pytest.mark.parametrize(
    ("changes", "most"),
    [
        ({}, 400),
        ({"stiffening": 1e6}, 12000),
        ({"weight": 0.01}, 1600),
        (with_rows(scipy.sparse.eye_array(3000, format="csr")[::100]), 400),
        (with_rows(np.ones((1, 3000)) / 3000), 400),
    ],
    ids=["bounds", "nonlinear", "faint", "sparse rows", "dense row"],
)
def test_a_regularised_fit_takes_few_products(changes, most):
    problem = smooth_fit(**changes)
    result = largepen.solve(problem)
    assert_solved(problem, result)
    assert any("H is a sparse matrix plus a low rank" in note for note in result.notes)
    assert result.evaluations.hessian_products < most and result.factorizations == 0


def test_a_sparse_part_whose_factors_are_past_the_budget_is_not_used(monkeypatch):
    monkeypatch.setattr(structure, "MOST_NUMBERS", 1000)
    result = largepen.solve(smooth_fit(n=600))
    assert result.success and any("H is nearly of low rank" in note for note in result.notes)


@pytest.mark.parametrize("method", ["auto", "bcl"])
def test_an_indefinite_sparse_part_still_leads_to_a_minimiser(method):
    fit, wells = smooth_fit(n=1000), 1e-3
    problem = largepen.Problem(
        lambda x: fit.objective(x) + wells * np.sum((x**2 - 1) ** 2) / 4,
        fit.x0,
        gradient=lambda x: fit.gradient(x) + wells * x * (x**2 - 1),
        hessian_product=lambda x, y, v: fit.hessian(x) @ v + wells * (3 * x**2 - 1) * v,
    )
    result = largepen.solve(problem, method=method)
    assert_solved(problem, result)
    assert any("a sparse matrix plus a low rank" in note for note in result.notes)
    assert np.linalg.eigvalsh(problem.hessian(result.x) @ np.eye(1000))[0] > 0
