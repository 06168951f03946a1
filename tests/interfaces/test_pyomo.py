"""Real Pyomo, through the command and within the process."""

import os
import sys

import numpy as np
import pytest
from nl_support import HS71_DUALS, HS71_OPTIMUM
from pyomo_support import hs71, pyo

dae, mpec = pytest.importorskip("pyomo.dae"), pytest.importorskip("pyomo.mpec")
pytest.importorskip("largepen.interfaces.pyomo")
Ending = pyo.TerminationCondition


def solve(model, **keywords):
    return pyo.SolverFactory("largepen").solve(model, **keywords).solver


@pytest.mark.parametrize("in_process", [False, True])
def test_solution_duals_and_tee(in_process, monkeypatch, capfd):
    if not in_process:  # as after a plain install, when Pyomo looks for a command of that name
        monkeypatch.delitem(pyo.SolverFactory._cls, "largepen")
        monkeypatch.setenv("PATH", os.path.dirname(sys.executable), prepend=os.pathsep)
    model, solver = hs71(), pyo.SolverFactory("largepen")
    assert solver.available() and hasattr(solver, "result") == in_process
    solver.options["mu_strategy"] = "adaptive"
    pyo.assert_optimal_termination(solver.solve(model, tee=True, options={"tol": 1e-8}))
    assert "violation" in capfd.readouterr().out
    assert pyo.value(model.cost) == pytest.approx(HS71_OPTIMUM)
    assert [model.dual[model.product], model.dual[model.sphere]] == pytest.approx(HS71_DUALS)
    assert model.ipopt_zL_out[model.x[0]] == pytest.approx(1.087871)


def test_termination_conditions(capfd):
    model = hs71()
    assert solve(model, options={"max_iter": 1}).termination_condition == Ending.maxIterations
    assert solve(model, options={"max_cpu_time": 0}).termination_condition == Ending.maxTimeLimit
    assert solve(model, timelimit=1e-9).termination_condition == Ending.maxTimeLimit
    stopped = solve(model, options={"callback": lambda progress: True})
    assert stopped.termination_condition == Ending.userInterrupt
    model.x.setub(2)
    ending = solve(model, symbolic_solver_labels=True)
    assert ending.termination_condition == Ending.infeasible and "sphere by" in ending.message
    model.x[0].setlb(3)
    assert solve(model).termination_condition == Ending.infeasible
    assert "optimality" not in capfd.readouterr().out


def test_repeated_solves_follow_a_parameter():
    model, solver = hs71(), pyo.SolverFactory("largepen")
    model.radius = pyo.Param(initialize=40, mutable=True)
    model.sphere.set_value(model.sphere.body == model.radius)
    solver.solve(model)
    before, slope, steps = pyo.value(model.cost), model.dual[model.sphere], solver.result.iterations
    model.radius = 40.01
    solver.solve(model)
    assert (pyo.value(model.cost) - before) / 0.01 == pytest.approx(slope, rel=1e-2)
    assert solver.result.iterations < steps


def test_integers_and_external_functions():
    model = hs71()
    model.x[1].domain = pyo.Integers
    with pytest.raises(ValueError, match="integer"):
        solve(model)
    assert solve(model, options={"relax_integrality": 1}).termination_condition == Ending.optimal
    model = hs71()
    model.table = pyo.ExternalFunction(library="steam.so", function="enthalpy")
    model.heat = pyo.Constraint(expr=model.table("water", model.x[0]) <= 1)
    with pytest.raises(ValueError, match="enthalpy"):
        solve(model)


def test_optimal_control_by_collocation():
    """The least integral of x^2 + u^2 over [0, 1], with x' = u and x(0) = 1, is tanh 1."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.x, m.u, m.cost = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t)
    m.dx, m.dcost = dae.DerivativeVar(m.x), dae.DerivativeVar(m.cost)
    m.motion = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
    m.price = pyo.Constraint(m.t, rule=lambda m, t: m.dcost[t] == m.x[t] ** 2 + m.u[t] ** 2)
    m.x[0].fix(1)
    m.cost[0].fix(0)
    m.gain = pyo.Objective(expr=-m.cost[1], sense=pyo.maximize)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=20, ncp=3)
    assert solve(m).termination_condition == Ending.optimal
    assert m.cost[1].value == pytest.approx(np.tanh(1), abs=1e-6)


def test_complementarity_and_conditionals():
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(initialize=4), pyo.Var(initialize=0)
    m.either = mpec.Complementarity(expr=mpec.complements(m.a >= 0, m.b >= 0))
    huber = pyo.Expr_if(abs(m.b - 2) <= 1, (m.b - 2) ** 2, 2 * abs(m.b - 2) - 1)
    m.cost = pyo.Objective(expr=(m.a - 3) ** 2 + huber)
    assert solve(m).termination_condition == Ending.optimal
    assert [m.a.value, m.b.value] == pytest.approx([3, 0], abs=1e-5)


def test_a_writer_config_brings_the_newer_interfaces_presolve():
    """IDAES's get_solver sets the options and the configuration in this way."""
    model, solver = hs71(), pyo.SolverFactory.get_class("largepen")()
    model.copy = pyo.Var()
    model.link = pyo.Constraint(expr=model.copy == 2 * model.x[1])
    model.del_component("dual")
    solver.options["max_iter"] = 1
    solver.config.writer_config["linear_presolve"] = True
    pyo.assert_optimal_termination(solver.solve(model, options={"max_iter": 50, "method": "bcl"}))
    assert len(solver.result.x) == 4 and model.copy.value == pytest.approx(9.486, abs=1e-4)
    model.x.set_values(dict.fromkeys(range(4), 3))
    assert solver.solve(model).solver.termination_condition == Ending.maxIterations
    assert solver.result.method != "bcl"
