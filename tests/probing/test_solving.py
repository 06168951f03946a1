"""Solves that learn the structure of their operators, or of their missing derivatives."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator
from support import as_operators, assert_solved

import largepen
from largepen import gallery
from largepen.linalg.ldl import DirectSolver
from largepen.linalg.probing.structure import Structure
from largepen.options import MATRIX_FREE, METHODS

from .problems import ceiling, chain, factor_model


def products(result):
    return result.evaluations.jacobian_products + result.evaluations.hessian_products


def noted(result, words):
    return any(words in note for note in result.notes)


def solved(problem, **options):
    result = largepen.solve(problem, max_iterations=200, **options)
    assert_solved(problem, result)
    return result


@pytest.mark.parametrize("method", ["auto", "bcl", "barrier"])
def test_a_chain_behind_operators_is_solved_as_with_matrices(method):
    result = solved(as_operators(chain()), method=method)
    assert result.fun == pytest.approx(solved(chain()).fun, rel=1e-5)
    assert noted(result, "H is sparse, and J is sparse") and noted(result, "complete factorisation")
    assert result.factorizations == 0 < result.preconditioner_factorizations
    assert result.history[-1].preconditioner_factorizations == result.preconditioner_factorizations
    assert products(result) < 1500


def test_a_model_that_misses_a_dense_term_costs_no_accuracy():
    n, faint = 400, 1e-7
    stiff = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))

    def product(v):
        return stiff @ v + faint * v.sum()

    problem = largepen.Problem(
        lambda x: x @ product(x) / 2 - x.sum() / n**2,
        np.zeros(n),
        gradient=lambda x: product(x) - 1 / n**2,
        hessian_product=lambda x, y, v: product(v),
        hessian_sparsity=stiff,
    )
    exact = np.linalg.solve(stiff.toarray() + faint, np.full(n, 1 / n**2))
    result = solved(problem)
    assert noted(result, "H is sparse") and result.x == pytest.approx(exact, rel=1e-6)


def test_a_pde_behind_operators_gets_multigrid_without_hints():
    result = solved(as_operators(gallery.load("control2d", k=72)))
    assert noted(result, "state of a PDE")
    assert result.factorizations == result.preconditioner_factorizations == 0
    assert result.cg_iterations < 250


def test_low_rank_curvature_and_a_few_dense_rows():
    result = solved(largepen.Problem(**factor_model()), linear_solver="cg")
    assert noted(result, "H is nearly of low rank, and J is a few dense rows")
    assert result.method == "barrier" and products(result) < 1500


def test_many_active_dense_rows():
    problem = ceiling()
    result = solved(problem)
    assert noted(result, "J is nearly of low rank") and products(result) < 5000
    assert np.sum(problem.constraints(result.x) > problem.c_upper - 1e-4) > 15


def test_an_easy_problem_pays_next_to_nothing():
    problem = gallery.load("entropy", n=2000)
    result, plain = solved(problem), solved(problem, preconditioner="limited-memory")
    assert products(result) <= 1.05 * products(plain) and result.preconditioner_factorizations == 0


@pytest.mark.parametrize("method", [name for name in METHODS if name not in ("slqp", "lbfgs")])
@pytest.mark.parametrize("preconditioner", MATRIX_FREE)
def test_matrix_free_preconditioners_never_probe_or_factorise(method, preconditioner, monkeypatch):
    def refuse(*arguments):
        raise AssertionError("entries were asked for")

    monkeypatch.setattr(Structure, "__init__", refuse)
    monkeypatch.setattr(DirectSolver, "prepare", refuse)
    for problem in (gallery.spins(n=60), as_operators(gallery.spins(n=60))):
        options = {"linear_solver": "cg", "preconditioner": preconditioner, "max_iterations": 1}
        result = largepen.solve(problem, method=method, **options)
        assert (
            result.factorizations
            == result.preconditioner_factorizations
            == 0
            < result.cg_iterations
        )


@pytest.mark.parametrize("name", ["auto", "cholesky", "incomplete-cholesky"])
def test_a_complete_preconditioner_is_counted_and_said(name):
    result = solved(chain(100), linear_solver="cg", preconditioner=name)
    assert result.factorizations == 0 < result.to_dict()["preconditioner_factorizations"]
    assert noted(result, "complete factorisation")


def patterns():
    problem = chain()
    x, y = np.ones(problem.n), np.ones(problem.m) / 2
    return {"jacobian_sparsity": problem.jacobian(x), "hessian_sparsity": problem.hessian(x, y)}


def test_patterns_spare_plain_cg_and_the_search():
    hidden = as_operators(chain())
    told = solved(chain(jacobian=hidden.jacobian, hessian=hidden.hessian, **patterns()))
    assert noted(told, "after 0 CG steps") and products(told) < products(solved(hidden))


def test_a_pattern_that_leaves_entries_out_is_mended():
    wrong = {"jacobian_sparsity": scipy.sparse.eye_array(1000, 2000)}
    hidden = as_operators(chain())
    assert solved(chain(jacobian=hidden.jacobian, **wrong)).iterations < 25
    assert solved(chain(jacobian=None, **wrong)).iterations < 25


@pytest.mark.parametrize(
    ("value", "error"),
    [(np.ones((2, 2)), ValueError), (LinearOperator((20, 20), abs, dtype=float), TypeError)],
)
def test_a_bad_pattern_is_refused_by_name(value, error):
    with pytest.raises(error, match="hessian_sparsity"):
        chain(10, hessian_sparsity=value)


def test_a_missing_hessian_is_differenced_by_colours():
    exact, result = solved(chain()), solved(chain(hessian=None))
    assert result.linear_solver == "ldl" and result.iterations <= exact.iterations + 2
    assert result.evaluations.gradient <= 5 * result.iterations + 30


@pytest.mark.parametrize("told", [False, True])
def test_a_missing_jacobian_is_differenced_by_colours(told):
    given = {"jacobian_sparsity": patterns()["jacobian_sparsity"]} if told else {}
    result = largepen.solve(chain(jacobian=None, **given))
    assert_solved(chain(), result)
    assert result.evaluations.constraints < 500  # a column at a time, one Jacobian takes 2000


def test_updates_of_a_large_hessian_serve_barrier_steps():
    result = solved(chain(hessian=None), hessian_approximation="bfgs")
    assert result.method == "barrier" and result.evaluations.gradient <= 2 * result.iterations + 10


def test_jax_is_probed_in_batches():
    jnp = pytest.importorskip("jax.numpy")
    steps = 1000

    def constraints(x):
        u = jnp.append(1.0, x[:steps])
        return jnp.diff(u) - (u[:-1] ** 2 - x[steps:]) / steps

    upper = chain().upper
    problem = largepen.from_jax(
        lambda x: x @ x / steps, np.zeros(2 * steps), constraints=constraints, upper=upper
    )
    batches, jacobian = [], problem.jacobian

    def watched(x):
        operator = jacobian(x)
        many = operator.matmat
        operator.matmat = lambda vs: batches.append(vs.shape[1]) or many(vs)
        return operator

    problem.jacobian = watched
    result = solved(problem)
    assert result.fun == pytest.approx(solved(chain()).fun, rel=1e-5)
    assert noted(result, "J is sparse") and min(batches) > 1
