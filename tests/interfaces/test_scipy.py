import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.optimize import SR1, Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult
from scipy.sparse.linalg import aslinearoperator
from support import ROOT

import largepen
from largepen.interfaces.scipy_problem import ScipyProblem

# The point of the unit disc nearest to (2, 2, 2), with x2 = 1/2 and x0 <= 0.6.
X0, CENTRE, ANSWER = [0, 0, 0], 2.0, [0.6, 0.8, 0.5]
PAIRS = [(None, 0.6), (None, None), (-np.inf, None)]
PLANE = LinearConstraint([0, 0, 1], 0.5, 0.5)


def distance(x, centre=CENTRE):
    return np.sum((x - centre) ** 2)


def slope(x, centre=CENTRE):
    return 2 * (x - centre)


def disc(wrap=np.asarray, **changes):
    derivatives = {
        "jac": lambda x: wrap(np.array([[2 * x[0], 2 * x[1], 0]])),
        "hess": lambda x, v: wrap(v[0] * np.diag([2.0, 2.0, 0.0])),
    }
    return NonlinearConstraint(lambda x: x[:2] @ x[:2], -np.inf, 1, **derivatives | changes)


DICTS = (
    {"type": "ineq", "fun": lambda x, r: r - x[:2] @ x[:2], "args": (1,)},
    {"type": "EQ", "fun": lambda x: x[2] - 0.5, "jac": lambda x: [0, 0, 1]},
)


def solve(fun=distance, **changes):
    arguments = {"bounds": PAIRS, "constraints": [disc(), PLANE]} | changes
    return scipy.optimize.minimize(fun, X0, method=largepen.scipy_method, **arguments)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"jac": "3-point", "hess": SR1()},
        {"jac": slope, "hess": "2-point"},
        {"fun": lambda x: (distance(x), slope(x)), "jac": True},
        {
            "fun": lambda x, c: distance(x, c),
            "args": 2,
            "jac": slope,
            "hessp": lambda x, p, c: c * p,
        },
        {"jac": slope, "args": (2,), "hess": lambda x, c: c * scipy.sparse.eye(3)},
        {"bounds": Bounds(-np.inf, [0.6, np.inf, np.inf], keep_feasible=True)},
        {"bounds": np.array([[-9, 0.6], [-9, 9], [-9, 9]])},
        {"constraints": DICTS},
        {"constraints": [disc(jac="cs", hess=SR1()), PLANE]},
        {"constraints": [disc(aslinearoperator), PLANE]},
        {"constraints": [disc(), LinearConstraint(scipy.sparse.eye(1, 3, 2), [0.5], 0.5)]},
        {"options": {"xtol": 1e-9, "initial_tr_radius": 2, "ftol": 1e-14, "iprint": 2, "eps": 1}},
        {"options": {"method": "bcl", "linear_solver": "cg", "verbose": 0, "disp": False}},
    ],
)
def test_each_way_to_state_the_problem(changes, capsys):
    result = solve(**changes)
    assert isinstance(result, OptimizeResult)
    assert (result.success, result.status) == (True, 0)
    np.testing.assert_allclose(result.x, ANSWER, atol=1e-5)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.coo_matrix, aslinearoperator])
@pytest.mark.parametrize(
    "second",
    [
        (lambda x: 2 * np.eye(3), None),
        (lambda x: 2 * scipy.sparse.eye(3), None),
        (None, lambda x, p: 2 * p),
    ],
)
def test_stacked_derivatives_are_exact(wrap, second):
    problem = ScipyProblem(distance, X0, (), (slope, *second), None, [disc(wrap), PLANE, disc()])
    report = largepen.check_derivatives(problem)
    assert report.ok, report
    assert len(report.checks) == 5


def test_multipliers_have_the_signs_of_each_method():
    result = solve(tol=1e-9, jac=slope)
    np.testing.assert_allclose(np.concatenate(result.v), [1.5, 3, 1, 0, 0], atol=1e-6)
    np.testing.assert_allclose(result.jac, slope(result.x))
    assert result.optimality <= 1e-9
    slsqp = scipy.optimize.minimize(distance, X0, bounds=PAIRS, constraints=DICTS, tol=1e-12)
    expected = slsqp.get("multipliers", [-3, 1.5])  # SciPy reports them from 1.16
    np.testing.assert_allclose(solve(constraints=DICTS).multipliers, expected, atol=1e-4)


@pytest.mark.filterwarnings("ignore:Equality and inequality")
def test_multipliers_have_an_entry_for_each_finite_side():
    def multipliers(minimize, n, constraints):
        answer = minimize(lambda x: np.sum((x - 2) ** 2), np.zeros(n), constraints=constraints)
        return answer.get("multipliers")

    band = LinearConstraint([1, 1], 0, 1)
    np.testing.assert_allclose(multipliers(largepen.minimize, 2, band), [0, 3], atol=1e-4)
    rows = np.eye(5)
    mixed = [
        LinearConstraint(rows[:3], [-np.inf, 0, 5], [1.5, 0, 7]),
        LinearConstraint(rows[3:], [3, -1], [np.inf, 0.5]),
    ]
    expected = multipliers(scipy.optimize.minimize, 5, mixed)
    expected = [-4, 2, 0, 3, 6, 1, 0] if expected is None else expected
    np.testing.assert_allclose(multipliers(largepen.minimize, 5, mixed), expected, atol=1e-4)


def test_a_tolerance_of_zero_asks_for_all_that_can_be_had():
    result = solve(tol=0, jac=slope)
    assert result.success and result.optimality <= 1e-8


def test_each_callback_signature_is_called_once_a_step():
    seen = []
    for callback in (
        seen.append,
        lambda xk: seen.append(xk),
        lambda xk, state: seen.append(state.x),
        lambda xk, state=None: seen.append(state.x),
        lambda xk, log=seen: log.append(xk),
        lambda intermediate_result: seen.append(intermediate_result.x),
    ):
        seen.clear()
        result = solve(callback=callback)
        assert len(seen) == result.nit
        np.testing.assert_allclose(seen[-1], result.x)


def test_a_callback_can_stop_the_solve():
    def stop(intermediate_result):
        raise StopIteration

    for callback in (stop, lambda x, state: True):
        result = solve(callback=callback)
        assert (result.success, result.status, result.nit) == (False, 99, 1)


def test_maxiter_disp_and_warm_start(capsys):
    result = solve(options={"maxiter": 2, "disp": True})
    assert (result.success, result.status, result.nit) == (False, 9, 2)
    assert capsys.readouterr().out.startswith("iteration_limit")
    assert solve(options={"warm_start": solve()}).nit <= 1


@pytest.mark.parametrize("method", [None, "SLSQP", "trust-constr", "bcl"])
def test_minimize_takes_scipys_arguments(method):
    result = largepen.minimize(distance, X0, (2,), method, slope, bounds=PAIRS, constraints=DICTS)
    np.testing.assert_allclose(result.x, ANSWER, atol=1e-5)


def test_constraints_of_a_stateful_model_are_differenced_at_the_right_points():
    state = {}

    def objective(x):
        state["x"] = x
        return distance(x)

    rows = [{"type": "ineq", "fun": lambda x: 1 - state["x"][:2] @ state["x"][:2]}, PLANE]
    np.testing.assert_allclose(solve(objective, constraints=rows).x, ANSWER, atol=1e-5)


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"options": {"max_iteration": 3}}, "did you mean 'max_iterations'"),
        ({"bounds": [(0, 1)] * 2}, "bounds has 2 entries, but must have 3"),
        ({"bounds": [0, 1, 2]}, "pairs"),
        ({"bounds": [(1, 0)] * 3}, r"lower\[0\] = 1"),
        ({"constraints": {"type": "less", "fun": sum}}, "'eq' or 'ineq'"),
        ({"constraints": {"type": "eq"}}, r"\['fun'\] must be a function"),
        ({"constraints": [PLANE, sum]}, r"constraints\[1\] must be a dict"),
        ({"constraints": LinearConstraint([1, 1], 0, 1)}, "2 columns"),
        ({"constraints": NonlinearConstraint(sum, [0, 0], 1)}, "lb has 2 entries"),
        ({"constraints": disc(jac=lambda x: x[:2])}, r"constraints\[0\]'s jac has shape"),
    ],
)
def test_mistakes_are_named(changes, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        solve(**changes)


@pytest.mark.parametrize("hint", ["keep_feasible", "finite_diff_jac_sparsity"])
def test_an_unusable_hint_is_not_dropped_in_silence(hint):
    with pytest.warns(scipy.optimize.OptimizeWarning, match=hint):
        assert solve(constraints=disc(jac="2-point", **{hint: True})).success


@pytest.mark.skipif(
    not (Path(scipy.optimize.__file__).parent / "tests" / "test_slsqp.py").exists(),
    reason="this SciPy was installed without its tests",
)
def test_scipys_own_problems_are_solved():
    # Each problem once: the benchmark also repeats them with other derivatives.
    selection = (
        "(not list_of_problems or prob.hess-prob.grad) and not NelderMead and not Conversion"
    )
    command = [sys.executable, ROOT / "benchmarks" / "scipy_suite.py", "-k", selection]
    run = subprocess.run(command, capture_output=True, text=True, timeout=280)
    assert run.returncode == 0, run.stdout + run.stderr
    assert int(run.stdout.rpartition("calls: ")[2].split()[0]) >= 50


def test_a_sparsity_pattern_makes_differences_cheap():
    n, calls = 2000, []
    x, lower, upper = np.linspace(1, 2, n), np.ones(n), np.full(n, 2.0)
    lower[5] = upper[5] = x[5]

    def products(at):
        assert (lower <= at).all() and (at <= upper).all()
        calls.append(1)
        return at[:-1] * at[1:] ** 2

    exact = scipy.sparse.diags([x[1:] ** 2, 2 * x[:-1] * x[1:]], [0, 1], (n - 1, n))
    rows = NonlinearConstraint(products, 2, np.inf, finite_diff_jac_sparsity=exact)
    problem = ScipyProblem(distance, x, (), (slope, None, None), Bounds(lower, upper), rows)
    assert abs(problem.jacobian(x) - exact.multiply(lower < upper)).max() < 1e-8
    assert len(calls) < 10
