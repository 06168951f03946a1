"""What the patch of Pyomo assumes, on the real library, with no Ipopt on the path."""

import subprocess

import pytest
from nl_support import HS71_DUALS, HS71_OPTIMUM
from pyomo_support import hs71, pyo

import largepen

v2 = pytest.importorskip("pyomo.contrib.solver.common.factory").SolverFactory
ApplicationError = pytest.importorskip("pyomo.common.errors").ApplicationError


@pytest.fixture(autouse=True)
def replaced(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    with largepen.replace_ipopt() as replacement:
        monkeypatch.setattr(subprocess, "run", None)  # every solve stays in the process
        yield replacement


def assert_solved(model):
    assert pyo.value(model.cost) == pytest.approx(HS71_OPTIMUM)
    assert [model.dual[model.product], model.dual[model.sphere]] == pytest.approx(HS71_DUALS, 1e-5)


@pytest.mark.parametrize(
    ("name", "keywords"),
    [("ipopt", {}), ("ipopt", {"executable": "/no/ipopt"}), ("ipopt_v2", {}), ("asl:ipopt", {})],
)
def test_the_legacy_factory(name, keywords, capfd):
    model, solver = hs71(), pyo.SolverFactory(name, **keywords)
    assert solver.available() and solver.version()[:2] == (3, 14)
    answer = solver.solve(model, tee=True, options={"OF_max_iter": 50, "linear_solver": "ma57"})
    pyo.assert_optimal_termination(answer)
    assert_solved(model)
    assert "EXIT: Optimal Solution Found." in capfd.readouterr().out
    assert name != "ipopt" or "Optimal Solution Found" in answer.solver.message
    limited = solver.solve(hs71(), options={"OF_max_iter": 1}).solver
    assert limited.termination_condition == pyo.TerminationCondition.maxIterations
    with pytest.raises(ApplicationError, match="did you mean 'max_iter'"):
        solver.solve(model, options={"max_itre": 1})


@pytest.mark.parametrize("name", ["ipopt", "largepen"])
def test_the_newer_factory(name):
    model, solver = hs71(), v2(name)
    answer = solver.solve(model)
    assert_solved(model)
    assert answer.incumbent_objective == pytest.approx(HS71_OPTIMUM) and solver.available()
    assert answer.solution_loader.get_reduced_costs()[model.x[0]] == pytest.approx(1.087871, 1e-5)
    parsed = solver._parse_ipopt_output(answer.solver_log)
    assert len(parsed["iteration_log"]) - 1 == parsed["iters"] == answer.extra_info.iteration_count
    keywords = {"raise_exception_on_nonoptimal_result": False, "load_solutions": False}
    answer = solver.solve(hs71(), time_limit=0, **keywords)
    assert answer.termination_condition.name == "maxTimeLimit"
    assert solver.has_linear_solver("ma27")


def test_undoing_reaches_solvers_that_already_exist(replaced, monkeypatch):
    solvers = pyo.SolverFactory("ipopt"), pyo.SolverFactory("ipopt_v2")
    replaced.undo()
    monkeypatch.undo()
    installed = pytest.importorskip("pyomo.common").Executable("ipopt").available()
    assert [s.available(exception_flag=False) for s in solvers] == [installed] * 2
    with largepen.replace_ipopt():
        assert all(pyo.check_optimal_termination(s.solve(hs71())) for s in solvers)


def test_integer_variables_are_relaxed_as_by_ipopt():
    model = hs71()
    model.x[1].domain = pyo.Integers
    pyo.SolverFactory("ipopt").solve(model)
    assert_solved(model)


def test_parmest_reads_the_output_file():
    wrapper = pytest.importorskip("pyomo.contrib.parmest.utils.ipopt_solver_wrapper")
    _, solved, steps, _, _ = wrapper.ipopt_solve_with_stats(hs71(), pyo.SolverFactory("ipopt"))
    assert solved and 3 < steps < 20


def test_ctrl_c_ends_the_program():
    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        pyo.SolverFactory("ipopt").solve(hs71(), options={"callback": interrupt})


def test_what_cannot_be_served_is_refused():
    with pytest.raises(NotImplementedError, match="appsi_ipopt"):
        pyo.SolverFactory("appsi_ipopt").solve(hs71())
