"""Functions that are NaN or infinite at the start, or beside the point where a solve stalls."""

import numpy as np
import pytest
import scipy.sparse
from nl_support import nl_file
from scipy.optimize import NonlinearConstraint
from support import as_operators, assert_solved

import largepen
from largepen import Problem, solve

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

PLUS, MINUS, TIMES, DIVIDE, POWER, LESS, IF, SUM = 0, 1, 2, 3, 5, 22, 35, 54
SQRT, SINE, LOG, EXP, ASIN, SQUARE = 39, 41, 43, 44, 51, 77
FREE = (None, None)
SIF = """\
NAME          T
VARIABLES
    A
    B
GROUPS
 N  COST      A         1.0
 G  FIRST     A         1.0
 G  SECOND    B         1.0
CONSTANTS
    T         SECOND    {shift}
GROUP TYPE
 GV ROOT      T
GROUP USES
 T  SECOND    ROOT
ENDATA
GROUPS        T
INDIVIDUALS
 T  ROOT
 F                      SQRT(T)
 G                      0.5 / SQRT(T)
 H                      -0.25 / T**1.5
ENDATA
"""


@pytest.fixture
def read(tmp_path):
    def read(*arguments, **keywords):
        (tmp_path / "model.nl").write_bytes(nl_file(*arguments, **keywords))
        return largepen.read_nl(tmp_path / "model.nl")

    return read


def roots(x0, signs=1.0, shifts=0.0, **more):
    """The least ``sum(signs x)`` with each ``sqrt(signs x - shifts) >= 1``."""
    n = len(x0)
    signs = signs * np.ones(n)

    def root(x):
        return np.sqrt(signs * x - shifts)

    return Problem(
        lambda x: signs @ x,
        x0,
        gradient=lambda x: signs,
        constraints=root,
        jacobian=lambda x: scipy.sparse.diags_array(signs / (2 * root(x))),
        hessian=lambda x, y: scipy.sparse.diags_array(-y / (4 * root(x) ** 3)),
        c_lower=np.ones(n),
        **more,
    )


def with_one(value, n=200):
    return np.where(np.arange(n) == 137, value, 2.0)


def first_iterate(problem):
    seen = []
    result = solve(problem, callback=lambda progress: seen.append(progress.x), method="bcl")
    return seen[0], result


@pytest.mark.parametrize("form", [lambda problem: problem, as_operators])
@pytest.mark.parametrize("bad", [0.0, -0.5])
def test_only_the_variable_at_fault_is_moved(form, bad):
    problem = form(roots(with_one(bad)))
    start, result = first_iterate(problem)
    assert_solved(problem, result)
    assert np.flatnonzero(start != problem.x0).tolist() == [137]
    assert "in c[137], where x[137]" in result.notes[0] and "nearby" in result.notes[0]
    assert np.array_equal(start, first_iterate(problem)[0])


def test_many_rows_that_need_moves_of_either_sign():
    signs = np.random.default_rng(0).choice([-1.0, 1.0], 300)
    assert solve(roots(np.zeros(300), signs)).x == pytest.approx(signs, abs=1e-4)


def test_many_pairs_that_must_be_put_in_order(read):
    gaps = [((LOG, (MINUS, 2 * k, 2 * k + 1)), {}, (0, 0)) for k in range(100)]
    result = solve(read(np.zeros(200), rows=gaps))
    assert result.success and result.x[::2] - result.x[1::2] == pytest.approx(1, abs=1e-5)


def test_rows_that_act_as_bounds_lead_into_a_distant_domain(read):
    rows = [((LOG, (MINUS, 0, 40.0)), {}, (1, None)), (0.0, {0: -2.0}, (-200, -80))]
    result = solve(read([0.0], [(0.0, {0: 1.0})], rows))
    assert result.x == pytest.approx([40 + np.e], abs=1e-4)


def test_other_starts_stay_within_the_bounds_and_the_count_of_calls():
    seen = []
    problem = Problem(
        lambda x: seen.append(x) or np.nan, [0, 1, 5], lower=[0, 0, 5], upper=[9, 1, 5]
    )
    assert solve(problem).status == "evaluation_error" and 5 < len(seen) <= 20
    assert (np.array(seen) >= problem.lower).all() and (np.array(seen) <= problem.upper).all()
    assert solve(problem, max_evaluations=4).evaluations.objective <= 4


def test_a_derivative_may_refuse_a_point_that_has_no_value():
    def gradient(x):
        if x[0] <= 0:
            raise RuntimeError("the simulation has no state")
        return 1 - 1 / x

    result = solve(Problem(lambda x: x[0] - np.log(x[0]), [0.0], gradient=gradient))
    assert result.x == pytest.approx([1], abs=1e-4)


@pytest.mark.parametrize("form", [lambda problem: problem, as_operators])
def test_a_hopeless_start_names_the_row_and_its_variable(form):
    result = solve(form(roots(with_one(2.0), shifts=with_one(99.0) - 2)))
    assert result.status == "evaluation_error" and result.x[137] == pytest.approx(2)
    assert "constraints(x)" in result.message and "in c[137], where x[137] = 2)" in result.message


def test_a_derivative_names_its_row_and_variable():
    names = {"variable_names": ["a", "b"], "constraint_names": ["first", "second"]}
    message = solve(roots([2, 0], lower=[None, 0], upper=[None, 0], **names)).message
    assert "jacobian(x)" in message and "in second, where b = 0 (fixed)" in message


def test_scipys_interface_names_the_constraint():
    limits = NonlinearConstraint(lambda x: np.log(x - [0, 50]), 0, 1)
    assert "constraints[0][1]" in largepen.minimize(np.sum, [1, 1], constraints=limits).message


def test_pyomo_is_told_the_names_and_the_operation():
    pyo = pytest.importorskip("pyomo.environ")
    pytest.importorskip("largepen.interfaces.pyomo")
    model = pyo.ConcreteModel()
    model.level = pyo.Var([1, 2], initialize=1)
    model.weir = pyo.Constraint([1, 2], rule=lambda m, k: pyo.log(m.level[k] + 50 - 50 * k) >= 0)
    solver = pyo.SolverFactory("largepen")
    answer = solver.solve(model, symbolic_solver_labels=True, load_solutions=False)
    assert "in weir[2]; log(-49) is undefined, where level[2] = 1" in answer.solver.message


def test_casadi_is_told_the_row_and_the_variable():
    ca = pytest.importorskip("casadi")
    from largepen.interfaces.casadi import nlpsol

    x = ca.SX.sym("x", 3)
    solver = nlpsol("s", "ipopt", {"x": x, "f": x[0], "g": ca.vertcat(x[0], ca.sqrt(x[2] - 50))})
    solver(x0=1, lbg=0)
    assert "in c[1], where x[2] = 1" in solver.stats()["message"]


def test_a_matrix_constraint_is_also_tried_nearby():
    matrix = largepen.MatrixConstraint(lambda x: np.log(x[:, None]))
    result = solve(Problem(np.sum, [0.0], matrix_constraints=[matrix]))
    assert result.x == pytest.approx([1], abs=1e-4) and "nearby" in " ".join(result.notes)


def wide(expression):
    """So many variables that the term is cut into links."""
    return SINE, (SUM, expression, *((SINE, j) for j in range(3, 30)))


@pytest.mark.parametrize(
    ("expression", "words"),
    [
        ((LOG, (MINUS, 1, 50.0)), "log(-48) is undefined, where x[1] = 2)"),
        ((TIMES, 2, (ASIN, (PLUS, 0, 1.0))), "the derivative of asin(1) is infinite"),
        ((TIMES, 2, (DIVIDE, 1, 0)), "2 / 0 is infinite, where x[0] = 0 (fixed), x[1] = 2)"),
        ((TIMES, 1, (SQRT, 0)), "the derivative of sqrt(0) is infinite, where x[0] = 0 (fixed))"),
        ((POWER, 0, 0.3), "the derivative of 0 ^ 0.3 is infinite"),
        ((POWER, (MINUS, 1, 50.0), 0.3), "(-48) ^ 0.3 is undefined"),
        ((SINE, (EXP, (PLUS, 1, 998.0))), "exp(1000) overflows, where x[1] = 2)"),
        ((IF, (LESS, 1, -9.0), (LOG, 0), (SQRT, (MINUS, 2, 50.0))), "sqrt(-47) is undefined"),
        (wide((LOG, (MINUS, 1, 50.0))), "log(-48) is undefined, where x[1] = 2)"),
        (wide((SQRT, 0)), "the derivative of sqrt(0) is infinite, where x[0] = 0 (fixed))"),
        ((LOG, (MINUS, wide(1), 50.0)), "is undefined, where x[1] = 2, x[3] = 0, x[4] = 0 and 25"),
    ],
)
def test_an_nl_file_names_the_operation(read, expression, words):
    x0, box = [0, 2, 3] + [0] * 27, [(0, 0)] + [FREE] * 29
    rows = [((SQUARE, 2), {}, (None, 99)), (expression, {}, (None, 1e3))]
    in_a_row = solve(read(x0, rows=rows, box=box), max_iterations=0)
    in_the_objective = solve(read(x0, [(expression, {})], rows[:1], box=box), max_iterations=0)
    for result in in_a_row, in_the_objective:
        assert result.status == "evaluation_error" and words in result.message
    assert "in c[1];" in in_a_row.message


def test_a_sif_file_names_the_operation(tmp_path):
    (path := tmp_path / "T.SIF").write_text(SIF.format(shift=50.0))
    message = solve(largepen.read_sif(path)).message
    assert "in SECOND; sqrt(-50) is undefined, where B = 0" in message
    path.write_text(SIF.format(shift=0.0))
    assert "in SECOND; 0.5 / 0 is infinite" in largepen.diagnose(largepen.read_sif(path)).notes[0]


@pytest.mark.parametrize(
    ("model", "value"),
    [
        (lambda t: (TIMES, 0, (POWER, t, 1)), lambda t: 2 * t**0.7),
        (lambda t: (POWER, (TIMES, 0, t), 1), lambda t: (2 * t) ** 0.7),
        (lambda t: (EXP, (POWER, (DIVIDE, t, 0), 1)), lambda t: np.exp((t / 2) ** 0.7)),
        (lambda t: (PLUS, 1, (SQRT, (TIMES, 0, t))), lambda t: 0.7 + np.sqrt(2 * t)),
    ],
)
def test_a_fit_with_a_datum_at_zero(read, model, value):
    misfits = [(SQUARE, (MINUS, model(t), float(value(t)))) for t in (0.0, 0.5, 1.0, 2.0, 3.0)]
    problem = read([1.5, 0.5], [((SUM, *misfits), {})])
    assert largepen.check_derivatives(problem).ok
    assert solve(problem).x == pytest.approx([2, 0.7], abs=1e-4)


def test_a_power_whose_variable_base_is_zero(read):
    problem = read([0, 3], [((POWER, 0, 1), {})])
    assert not problem.gradient(problem.x0).any()
    assert not problem.hessian(problem.x0).toarray().any()


def test_a_hessian_that_is_singular_only_at_the_start():
    problem = Problem(
        lambda x: abs(x[0]) ** 1.5 - 3 * x[0],
        [0.0],
        gradient=lambda x: 1.5 * np.sign(x) * abs(x) ** 0.5 - 3,
        hessian=lambda x, y: 0.75 * abs(x) ** -0.5,
    )
    assert solve(problem).x == pytest.approx([4], abs=1e-4)


@pytest.mark.parametrize("method", ["auto", "bcl", "barrier"])
def test_an_overflow_in_mid_solve_is_named_and_the_start_is_not_blamed(read, method):
    slip = (SUM, *((LOG, (EXP, (TIMES, t, 0))) for t in (-1.0, -2.0, 0.5)))
    result = solve(read([0.0], [(slip, {})]), method=method)
    assert result.status == "stalled" and "starting point" not in result.message
    assert "just beside the last point" in result.message and "x[0] = 3" in result.message


@pytest.mark.parametrize("derivatives", [True, False])
def test_a_stall_at_the_edge_of_a_domain_says_so(derivatives):
    problem = Problem(
        lambda x: x[0] + x[1] ** 2,
        [3.0, 1.0],
        constraints=lambda x: (x[0] - 1) ** 2.5,
        gradient=(lambda x: [1, 2 * x[1]]) if derivatives else None,
        jacobian=(lambda x: [2.5 * (x[0] - 1) ** 1.5, 0]) if derivatives else None,
        c_upper=100,
        constraint_names=["weir"],
    )
    result = solve(problem)
    assert result.status == "stalled" and "beside the last point, in weir" in result.message
