"""Each back end under the methods that use it."""

import pytest
from support import as_operators, assert_solved

import largepen
from largepen.linalg.ldl import BACKENDS


@pytest.mark.parametrize("method", ["barrier", "bcl"])
@pytest.mark.parametrize("backend", BACKENDS)
def test_a_nonconvex_problem_is_solved_without_cg(backend, method):
    if backend == "cholmod":
        pytest.importorskip("sksparse.cholmod")
    problem = largepen.gallery.load("spins", n=80)
    result = largepen.solve(problem, method=method, linear_solver="ldl", ldl_backend=backend)
    assert_solved(problem, result)
    assert result.factorizations > 0
    assert result.cg_iterations == 0


def test_an_operator_is_refused():
    problem = as_operators(largepen.gallery.load("spins", n=10))
    with pytest.raises(ValueError, match="operator"):
        largepen.solve(problem, linear_solver="ldl")
