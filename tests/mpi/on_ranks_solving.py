"""Run on three ranks by test_mpi.py."""

from collections import Counter

import numpy as np
import pytest
import scipy.sparse
from probing.problems import factor_model
from scipy.sparse.linalg import aslinearoperator
from support import kkt_error

import largepen
from largepen import gallery
from largepen.mpi.space import DistributedSpace

from .spreading import RANK, WORLD, Cut, Spread, assert_same_everywhere, curved, in_step  # noqa: F401


def assert_solves(spread, problem=None, **options):
    result = largepen.solve(problem or spread.problem(), **options)
    assert result.success, result.message
    assert_same_everywhere((result.fun, result.violation, result.cg_iterations, result.notes))
    x, y = spread.x.whole(result.x), spread.c.whole(result.y)
    assert kkt_error(spread.serial, x, y) <= 1e-6
    assert result.fun == pytest.approx(spread.serial.objective(x), rel=1e-12)
    return result


@pytest.mark.parametrize(
    "options",
    [
        {"method": "auto"},
        {"method": "barrier", "preconditioner": "diagonal"},
        {"method": "bcl"},
        {"method": "multipliers", "preconditioner": "none"},
        {"method": "quadratic-penalty"},
        {"method": "bcl", "hessian_approximation": "sr1"},
        {"method": "barrier", "preconditioner": lambda r: r / 2},
    ],
)
def test_ranks_may_own_no_variables_or_no_constraints(options):
    assert_solves(Spread(curved()), **options)


def test_a_rank_may_own_constraints_alone_and_the_hessian_may_be_missing():
    spread = Spread(curved(), variables=(0, 2, 1), constraints=(1, 1, 1))
    assert_solves(spread, spread.problem(hessian=None), method="bcl")


def test_constraints_are_counted_when_their_bounds_are_scalars():
    problem = Spread(curved()).problem(c_lower=0.0, c_upper=[] if RANK == 0 else np.inf)
    assert (problem.m, problem.total_m, problem.total_n) == ((0, 0, 3)[RANK], 3, 6)
    assert problem.objective(problem.x0) == curved().objective(curved().x0)


@pytest.mark.parametrize("method", ["bcl", "barrier"])
def test_bounds_alone(method):
    assert_solves(Spread(gallery.load("obstacle", n=16)), method=method)


def test_a_warm_start_from_a_solution_takes_no_step():
    spread = Spread(curved())
    assert assert_solves(spread, warm_start=assert_solves(spread)).iterations == 0


def separable(**changes):
    """Each rank minimises its own sum(exp(x)) with sum(x) = 1, and never sends a message."""
    n = 3 + RANK
    functions = {
        "objective": lambda x: np.sum(np.exp(x)),
        "x0": np.linspace(0.01, 3.0, n),
        "gradient": np.exp,
        "constraints": lambda x: [x.sum() - 1],
        "jacobian": lambda x: np.ones((1, n)),
        "hessian": lambda x, y: scipy.sparse.diags_array(np.exp(x)),
    }
    return largepen.Problem(**functions | changes, comm=WORLD)


@pytest.mark.parametrize("method", ["bcl", "barrier"])
def test_a_nan_on_one_rank_shortens_the_step_of_all(method):
    calls = []

    def constraints(x):
        calls.append(x)
        return [np.nan if RANK == 2 and len(calls) in (7, 8) else x.sum() - 1]

    result = largepen.solve(separable(constraints=constraints), method=method)
    assert result.success and len(calls) > 8
    assert result.fun == pytest.approx(sum(n * np.exp(1 / n) for n in (3, 4, 5)), abs=1e-5)


def test_a_nan_at_the_start_on_one_rank_ends_all():
    result = largepen.solve(separable(gradient=lambda x: x * (np.nan if RANK == 1 else 1)))
    assert result.status == "evaluation_error" and "gradient" in result.message
    assert "x[0] of rank 1" in result.message


def test_a_start_that_is_undefined_on_one_rank_is_moved():
    def constraints(x):
        return [np.nan if RANK == 2 and (x == x0).all() else x.sum() - 1]

    x0 = separable().x0
    result = largepen.solve(separable(constraints=constraints))
    assert result.success and "in c[0] of rank 2" in result.notes[0]
    assert_same_everywhere(result.notes)


def test_matrices_may_be_of_another_kind_on_each_rank():
    kind = (np.asarray, scipy.sparse.csr_array, aslinearoperator)[RANK]
    result = largepen.solve(separable(jacobian=lambda x: kind(np.ones((1, len(x))))))
    assert result.x == pytest.approx(1 / (3 + RANK), abs=1e-5)


@pytest.mark.parametrize("method", ["bcl", "barrier"])
def test_all_ranks_name_the_row_that_cannot_hold(method):
    result = largepen.solve(separable(lower=1.0 if RANK == 2 else 1e-3), method=method)
    assert result.status == "infeasible" and "c[0] of rank 2 by 4" in result.message


def test_an_objective_that_is_already_summed_is_pointed_out():
    spread = Spread(curved())
    problem = spread.problem(objective=lambda x: spread.serial.objective(spread.x.whole(x)))
    assert "its own share" in largepen.solve(problem, max_iterations=0).notes[-1]


@pytest.mark.parametrize(
    "options",
    [
        {"method": "barrier"},
        {"method": "bcl", "max_iterations": 3, "preconditioner": "limited-memory"},
    ],
)
def test_a_krylov_step_makes_two_reductions(monkeypatch, options):
    """Between two products with H. The barrier runs GMRES on this problem, and bcl CG."""
    sizes, marks = [], []
    reduce = DistributedSpace._reduce
    monkeypatch.setattr(
        DistributedSpace, "_reduce", lambda s, v, op: sizes.append(len(v)) or reduce(s, v, op)
    )
    given = gallery.load("control2d", comm=WORLD, k=8)

    def hessian_product(x, y, v):
        marks.append(len(sizes))
        return given.hessian(x, y) @ v

    names = "gradient", "constraints", "jacobian", "lower", "upper", "comm"
    problem = largepen.Problem(
        given.objective_share,
        given.x0,
        hessian_product=hessian_product,
        pde=given.pde if options["method"] == "barrier" else None,
        **{name: getattr(given, name) for name in names},
    )
    result = largepen.solve(problem, **options)
    gaps = Counter(np.diff(marks))
    # The first step of a GMRES run makes a third, to judge the preconditioner, and runs are short.
    first_steps = gaps[3] if options["method"] == "barrier" else 0
    assert gaps[2] + first_steps >= result.cg_iterations / 2 > 10
    assert gaps[2] >= result.cg_iterations / 4
    assert max(sizes) < 40  # no vector travels in a reduction


def test_a_distributed_matrix_multiplies_as_the_whole_one_does():
    rng = np.random.default_rng(0)
    whole = scipy.sparse.csr_array(rng.normal(size=(7, 12)) * (rng.random((7, 12)) < 0.4))
    v, w = rng.normal(size=12), rng.normal(size=7)
    for rows, columns in (((1, 1, 1), (1, 1, 1)), ((0, 1, 2), (3, 0, 1))):
        rows, columns = Cut(7, rows).own, Cut(12, columns).own
        matrix = largepen.DistributedMatrix(whole[rows], WORLD, len(v[columns]))
        assert matrix @ v[columns] == pytest.approx((whole @ v)[rows])
        assert matrix.T @ w[rows] == pytest.approx((whole.T @ w)[columns])
    with pytest.raises(ValueError, match="12 columns, but the ranks hold 9"):
        largepen.DistributedMatrix(whole[:3], WORLD)


def test_a_few_dense_rows_and_a_low_rank_are_learnt():
    spread = Spread(largepen.Problem(**factor_model(n=300, factors=5)))
    result = assert_solves(spread, method="barrier")
    assert any("J is a few dense rows" in note for note in result.notes)
    assert result.cg_iterations < 400


@pytest.mark.parametrize("metric", [False, True])
def test_quasi_newton_steps_are_those_of_one_process(metric):
    keywords = factor_model(n=300, factors=5)
    del keywords["hessian"]
    spread, weights = Spread(largepen.Problem(**keywords)), np.linspace(1, 2, 300)
    own = {"metric": weights[spread.x.own]} if metric else {}
    result = assert_solves(spread, spread.problem(**own))
    alone = largepen.solve(largepen.Problem(**keywords, metric=weights if metric else None))
    assert result.method == alone.method == "lbfgs"
    assert result.evaluations.objective < 1.3 * alone.evaluations.objective


def test_variables_in_bad_units_are_scaled():
    given, units = curved(), 10.0 ** np.array([5, -4, 0, 3, -5, 2])
    problem = largepen.Problem(
        lambda z: given.objective(units * z),
        given.x0 / units,
        gradient=lambda z: units * given.gradient(units * z),
        constraints=lambda z: given.constraints(units * z),
        jacobian=lambda z: given.jacobian(units * z) * units,
        hessian=lambda z, y: units[:, None] * given.hessian(units * z, y) * units,
        lower=given.lower / units,
        upper=given.upper / units,
        c_lower=given.c_lower,
        c_upper=given.c_upper,
    )
    result = assert_solves(Spread(problem))
    assert result.x_scale is not None
    assert result.fun == pytest.approx(largepen.solve(given).fun, rel=1e-5)
