"""What the patch of CasADi assumes, on the real library and against its own Ipopt."""

import copy
import pickle

import numpy as np
import pytest

import largepen
from largepen.interfaces.replacement import is_active

ca = pytest.importorskip("casadi")
nlpsol = ca.nlpsol  # as `from casadi import *` binds it, before any patch
QUIET = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes", "ipopt.tol": 1e-9}


def circle(sign=1):
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p")
    return {"x": x, "p": p, "f": sign * (x[0] + p * x[1]), "g": ca.sumsqr(x)}


def opti_of(scaled=False, **options):
    opti = ca.Opti()
    x, radius = opti.variable(2), opti.parameter()
    rows = ca.sumsqr(x) <= radius**2, x[0] >= -0.5
    opti.minimize(x[0] + x[1])
    opti.subject_to(rows[0], *[4] * scaled)
    opti.subject_to(rows[1])
    if scaled:
        opti.set_linear_scale(x, 10, 1)
    opti.set_value(radius, 2)
    opti.solver("ipopt", QUIET, options)
    return opti, x, radius, rows


@pytest.mark.parametrize("sign", [1, -1])
def test_nlpsol_is_replaced_and_put_back(sign):
    options, inputs = QUIET | {"ipopt.obj_scaling_factor": sign}, {"p": 2, "ubg": 1, "lbx": -0.8}
    with largepen.replace_ipopt():
        ours = nlpsol("s", "ipopt", circle(sign), options)
        assert isinstance(nlpsol("s", "sqpmethod", circle(), {"qpsol": "qrqp"}), ca.Function)
    theirs = nlpsol("s", "ipopt", circle(sign), options)
    assert isinstance(theirs, ca.Function) and not is_active()
    answer = pickle.loads(pickle.dumps(ours))(**inputs)
    for key, value in theirs(**inputs).items():
        assert answer[key].full() == pytest.approx(value.full(), abs=1e-5), key
    assert (ours.name(), ours.name_in(), ours.size_in("lbg")) == ("s", theirs.name_in(), (1, 1))
    for name in theirs.get_function():
        assert str(ours.get_function(name)) == str(theirs.get_function(name))


@pytest.mark.parametrize("scaled", [False, True])
def test_an_opti_answers_as_with_ipopt(scaled):
    def answers():
        opti, x, radius, rows = opti_of(scaled)
        first = opti.solve()
        opti.set_value(radius, 3)
        opti.set_initial(first.value_variables())
        second = opti.solve()
        opti.subject_to(x[1] >= -1)
        third = copy.deepcopy(opti.solve())
        assert isinstance(first, ca.OptiSol) and "OptiSol" in repr(first)
        assert opti.return_status() == opti.debug.stats()["return_status"] == "Solve_Succeeded"
        assert len(first.stats()["iterations"]["obj"]) == first.stats()["iter_count"] + 1
        parts = x, radius, opti.f, *map(opti.dual, rows)
        readers = first, second, third, opti, opti.debug, third.opti
        values = [reader.value(part) for reader in readers for part in parts]
        return opti.debug.casadi_solver, np.hstack([*values, third.value(opti.lam_g)])

    with largepen.replace_ipopt():
        solver, ours = answers()
    assert solver.result.success and ours == pytest.approx(answers()[1], abs=1e-5)


def test_a_failure_can_be_debugged(capsys):
    with largepen.replace_ipopt():
        opti, x, _, _ = opti_of(max_iter=1)
        assert opti.solve_limited().stats()["iter_count"] == 1
        with pytest.raises(RuntimeError, match="return_status is 'Maximum_Iterations_Exceeded'"):
            opti.solve()
        opti.subject_to(x[1] >= 5)
        opti.solver("ipopt")
        with pytest.raises(RuntimeError, match="Infeasible_Problem_Detected"):
            opti.solve_limited()
        assert opti.debug.value(x[1]) > 1 and not opti.stats()["success"]
        opti.debug.show_infeasibilities(1e-3)
    assert "opti.subject_to(" in capsys.readouterr().out


def test_an_optis_callback_reads_each_iterate():
    seen = []
    with largepen.replace_ipopt():
        opti, x, _, _ = opti_of()
        opti.callback(lambda k: seen.append((k, opti.debug.value(x))))
        solution = opti.solve()
        opti.callback()
        opti.solve()
    assert [k for k, _ in seen] == list(range(solution.stats()["iter_count"] + 1))
    assert seen[-1][1] == pytest.approx(solution.value(x), abs=1e-6) and not seen[0][1].any()


def test_an_opti_that_chose_its_solver_earlier():
    opti, x, _, _ = opti_of()
    with largepen.replace_ipopt():
        with pytest.warns(UserWarning, match="before replace_ipopt"):
            assert opti.solve().value(x[0]) == pytest.approx(-0.5, abs=1e-5)
        assert opti.debug.casadi_solver.result.success
        opti.solver("sqpmethod", {"qpsol": "qrqp", "max_iter": 0})
        opti.solve_limited()
        assert isinstance(opti.debug.casadi_solver, ca.Function)


def test_a_solver_within_a_graph_is_refused():
    z = ca.SX.sym("z")
    with largepen.replace_ipopt():
        solver, (opti, x, radius, _) = nlpsol("s", "ipopt", circle()), opti_of()
        for use in (
            lambda: solver(p=ca.MX.sym("p")),
            lambda: solver.map(3),
            lambda: solver.generate_dependencies("nlp.c"),
            lambda: opti.to_function("f", [radius], [x]),
            lambda: ca.rootfinder("r", "nlpsol", {"x": z, "g": z - 1}, {"nlpsol": "ipopt"}),
            lambda: ca.qpsol("q", "nlpsol", {"x": z, "f": z**2}, {"nlpsol": "ipopt"}),
        ):
            with pytest.raises(NotImplementedError, match="expression graph"):
                use()


def test_no_variables():
    p = ca.SX.sym("p")
    with largepen.replace_ipopt():
        solver = nlpsol("s", "ipopt", {"x": ca.SX.sym("z", 0), "p": p, "f": p**2, "g": p})
    answer = solver(p=3, ubg=4)
    assert (float(answer["f"]), float(answer["lam_p"]), answer["x"].numel()) == (9, -6, 0)
    solver(p=5, ubg=4)
    assert solver.stats()["return_status"] == "Infeasible_Problem_Detected"
    with largepen.replace_ipopt():
        opti = ca.Opti()
        opti.minimize((q := opti.parameter()) ** 2)
        opti.set_value(q, 3)
        opti.solver("ipopt")
        assert opti.solve().value(opti.f) == 9
