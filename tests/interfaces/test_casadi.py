"""Real CasADi, with its own Ipopt as the reference."""

import numpy as np
import pytest
from support import assert_solved

import largepen

ca = pytest.importorskip("casadi")
nlpsol = pytest.importorskip("largepen.interfaces.casadi").nlpsol
QUIET = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}, "ipopt.tol": 1e-9}
INPUTS = {"x0": [1, 5, 5, 1], "lbx": 1, "ubx": 5, "lbg": [25, 0], "ubg": [np.inf, 0]}


def hs71(kind):
    x, p = kind.sym("x", 4), kind.sym("p", 2)
    f = x[0] * x[3] * (x[0] + x[1] + x[2]) + p[0] * x[2]
    return {"x": x, "p": p, "f": f, "g": ca.vertcat(x[0] * x[1] * x[2] * x[3], ca.sumsqr(x) - p[1])}


@pytest.mark.parametrize(("kind", "expand"), [(ca.SX, False), (ca.MX, False), (ca.MX, True)])
def test_nlpsol_answers_as_ipopt_does(kind, expand):
    makers = nlpsol, ca.nlpsol
    ours, theirs = (make("s", "ipopt", hs71(kind), QUIET | {"expand": expand}) for make in makers)
    for p in ([1, 40], ca.DM([2, 38])):
        answer, expected = ours(p=p, **INPUTS), theirs(p=p, **INPUTS)
        assert answer.keys() == expected.keys()
        for key, value in expected.items():
            assert isinstance(answer[key], ca.DM) and answer[key].shape == value.shape
            assert answer[key].full() == pytest.approx(value.full(), abs=1e-5), key
    assert ours.stats().keys() <= {*theirs.stats(), "t_wall_total", "message"}
    assert ours.stats()["success"] and ours.stats()["return_status"] == "Solve_Succeeded"

    cold = ours.stats()["iter_count"]
    again = ours(answer["x"], p, 1, 5, [25, 0], [np.inf, 0], answer["lam_x"], answer["lam_g"])
    assert float(again[1]) == pytest.approx(float(answer["f"]))
    assert ours.stats()["iter_count"] < cold / 2


def test_missing_parts_and_inputs_have_casadis_defaults():
    x = ca.SX.sym("x", 2, 2)
    target = np.array([[1.0, 2.0], [3.0, 4.0]])
    solver = nlpsol("s", "ipopt", {"x": x, "f": ca.sumsqr(x - target)})
    assert solver(ubx=[[9, 1], [9, 9]])["x"].nonzeros() == pytest.approx([1, 3, 1, 4], abs=1e-5)
    answer = solver()  # the bound is forgotten
    assert float(answer["f"]) < 1e-10 and answer["g"].shape == answer["lam_p"].shape == (0, 1)
    rows = ca.SX(3, 1)  # sparse
    rows[1] = x[0] ** 2
    function = ca.Function("nlp", [x, ca.SX.sym("p", 0)], [0, rows])
    answer = nlpsol("s", "ipopt", function)(x0=1, lbg=[0, 4, 0], ubg=[0, 4, 0])
    assert answer["g"].nonzeros() == pytest.approx([0, 4, 0], abs=1e-6)


def test_failures_and_options():
    options = {"ipopt.max_iter": 1, "ipopt.mu_max": 1.0, "largepen": {"method": "bcl"}}
    solver = nlpsol("s", "ipopt", hs71(ca.SX), options)
    solver(p=[1, 40], **INPUTS)
    assert solver.stats()["return_status"] == "Maximum_Iterations_Exceeded"
    assert solver.result.method == "bcl" and "mu_max" in solver.result.notes[-1]
    with pytest.raises(RuntimeError, match="infeasible"):
        nlpsol("s", "ipopt", hs71(ca.SX), {"error_on_fail": True})(p=[1, 1], **INPUTS)
    for bad, cause in (({"discrete": [0, 1, 0, 0]}, "integer"), ({"ipopt.toll": 1}, "'toll'")):
        with pytest.raises(ValueError, match=cause):
            nlpsol("s", "ipopt", hs71(ca.SX), bad)
    for bad, cause in (({"p": [1, 2, 3]}, "p has 3"), ({"lbx": 2, "ubx": 1}, "no value lies")):
        with pytest.raises(ValueError, match=cause):
            solver(**bad)
    with pytest.raises(TypeError, match="unknown input 'lb'"):
        solver(lb=0)


def test_the_iteration_callback_sees_each_step_and_may_stop():
    seen = []

    class Watcher(ca.Callback):
        def get_n_in(self):
            return ca.nlpsol_n_out()

        def get_sparsity_in(self, k):
            return ca.Sparsity.dense(*[(4, 1), (1, 1), (2, 1), (4, 1), (2, 1), (0, 0)][k])

        def eval(self, arguments):
            seen.append(arguments[3])
            return [len(seen) == 3]

    watcher = Watcher()
    watcher.construct("watcher")
    solver = nlpsol("s", "ipopt", hs71(ca.SX), {"iteration_callback": watcher})
    solver(p=[1, 40], **INPUTS)
    assert solver.stats()["return_status"] == "User_Requested_Stop" and len(seen) == 3
    answer = solver(p=[1, 40], **INPUTS)
    assert seen[-1].full() == pytest.approx(answer["lam_x"].full()) and seen[-1][0] < -1


def test_parameters_change_between_solves():
    problem = largepen.from_casadi(hs71(ca.SX), p=[1, 40], **INPUTS)
    assert largepen.check_derivatives(problem).ok
    result = largepen.solve(problem)
    assert result.fun == pytest.approx(17.0140173)
    for radius, change in (
        (41, lambda: problem.update(p=[1, 41])),
        (42, lambda: setattr(problem, "p", ca.DM([1, 42]))),
        (43, lambda: problem.p.put(1, 43)),
    ):
        change()
        result = largepen.solve(problem, warm_start=result)
        assert_solved(problem, result)
        assert result.x @ result.x == pytest.approx(radius)


def test_an_opti_is_read_again_for_each_solve():
    opti = ca.Opti()
    x, start, weight, unused = opti.variable(2, 3), *(opti.parameter() for _ in range(3))
    first = x[:, 0] == start
    opti.minimize(weight * ca.sumsqr(x[:, 1:] - x[:, :-1]) + ca.sumsqr(x[:, -1] ** 2 - 1))
    opti.subject_to(first)
    problem = largepen.from_casadi(opti)
    with pytest.raises(RuntimeError, match="unset value"):
        largepen.solve(problem)
    opti.set_value(ca.vertcat(start, weight, unused), [0.1, 1, 7])
    opti.set_initial(x, 1)
    opti.solver("ipopt", QUIET)
    for change in (
        lambda: None,
        lambda: opti.set_value(ca.vertcat(start, weight), [-0.1, 0.2]),
        lambda: opti.set_initial(x, -1),
        lambda: opti.subject_to(opti.bounded(-0.5, x[0, 2], 0.5)),
        lambda: opti.minimize(opti.f + (opti.variable() - x[1]) ** 2),
    ):
        change()
        result, expected = largepen.solve(problem), opti.solve()
        for part in (x, opti.f, opti.dual(first), unused * x[0]):
            assert problem.value(part, result) == pytest.approx(expected.value(part), abs=1e-5)
    opti.set_domain(x, "integer")
    with pytest.raises(ValueError, match="integer"):
        largepen.from_casadi(opti)


def test_a_failing_evaluation_shortens_the_step():
    x = ca.MX.sym("x")
    guarded = x.attachAssert(x > 0, "x must be positive")
    problem = largepen.from_casadi({"x": x, "f": guarded - ca.log(ca.fabs(guarded))}, 10)
    with pytest.warns(UserWarning, match="x must be positive"):
        assert np.isnan(problem.objective([-1]))
        assert largepen.solve(problem).x == pytest.approx([1], abs=1e-5)
