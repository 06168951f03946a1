import numpy as np
import pytest

import largepen

om = pytest.importorskip("openmdao.api")
SELLAR_OPTIMUM = 3.18339395


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def driven(model=None, **settings):
    problem = om.Problem(model, driver=largepen.OpenMDAODriver(disp=False), reports=False)
    problem.driver.opt_settings.update(settings)
    return problem


def sellar(scaling=None, row_scaling=None):
    from openmdao.test_suite.components.sellar import SellarDerivatives

    model = SellarDerivatives()
    model.nonlinear_solver = om.NonlinearBlockGS(atol=1e-14, rtol=1e-14, maxiter=50, iprint=-1)
    model.linear_solver = om.DirectSolver()
    model.add_design_var("z", lower=np.array([-10.0, 0.0]), upper=10.0, **scaling or {})
    model.add_design_var("x", lower=0.0, upper=10.0)
    model.add_objective("obj", ref=3.0 if scaling else None)
    model.add_constraint("con1", upper=0.0, **row_scaling or {})
    model.add_constraint("con2", upper=0.0)
    return driven(model)


@pytest.mark.parametrize(
    ("scaling", "row_scaling"),
    [
        (None, None),
        ({"ref0": np.array([1.0, -2.0]), "ref": np.array([5.0, 0.1])}, {"scaler": 7, "adder": 2}),
        ({"scaler": np.array([2.0, -3.0])}, {"ref": -1.0}),
    ],
    ids=["unscaled", "scaled", "negative"],
)
def test_sellar(scaling, row_scaling):
    problem = sellar(scaling, row_scaling)
    problem.setup()
    result = problem.run_driver()
    assert result.success and result.exit_status == "SUCCESS" and result.model_evals < 40
    assert problem["obj"] == pytest.approx(SELLAR_OPTIMUM, rel=1e-5)
    assert [*problem["z"], *problem["x"]] == pytest.approx([1.97763888, 0, 0], abs=1e-4)


def test_each_run_of_the_model_is_recorded_and_the_last_is_the_solution():
    problem = sellar()
    problem.driver.add_recorder(om.SqliteRecorder("cases.sql", record_viewer_data=False))
    problem.driver.recording_options["record_derivatives"] = True
    problem.setup()
    result = problem.run_driver()
    problem.cleanup()
    cases = om.CaseReader(problem.get_outputs_dir() / "cases.sql").get_cases("driver")
    assert len(cases) == result.iter_count > 2
    assert cases[0]["z"] == pytest.approx([5, 2]) and cases[0].derivatives["obj", "x"] > 0
    assert cases[-1]["obj"] == pytest.approx(SELLAR_OPTIMUM, rel=1e-5)


def test_linear_rows_are_differentiated_once_and_keep_their_places():
    class Sum(om.ExplicitComponent):
        linearised = 0

        def setup(self):
            self.add_input("x", np.ones(3), units="m")
            self.add_output("total", units="m")
            self.declare_partials("total", "x")

        def compute(self, inputs, outputs):
            outputs["total"] = inputs["x"].sum()

        def compute_partials(self, inputs, partials):
            Sum.linearised += 1
            partials["total", "x"] = 1.0

    problem = driven()
    model = problem.model
    model.add_subsystem("sum", Sum(), promotes=["*"])
    x = {"val": np.ones(3), "units": "m"}
    squares = om.ExecComp(["f = sum((x - 2)**2)", "g = x**2"], x=x, g=np.ones(3))
    model.add_subsystem("squares", squares, promotes=["*"])
    model.add_design_var("x", units="cm", upper=np.array([900, 900, 25]), ref=100)
    model.add_objective("f")
    model.add_constraint("total", equals=200, units="cm", linear=True)
    model.add_constraint("g", indices=[0], lower=0.01, upper=0.25)
    model.add_constraint("g", indices=[1], upper=9, alias="slack")
    problem.setup()
    assert problem.run_driver().success
    assert problem["x"] == pytest.approx([0.5, 1.25, 0.25], abs=1e-5)
    assert problem.driver.solution.y == pytest.approx([0.015, 1.5, 0], abs=1e-4)
    assert Sum.linearised == 1


class Fragile(om.ExplicitComponent):
    error, failures = om.AnalysisError, 0

    def setup(self):
        self.add_input("x", 5.0)
        self.add_output("f")
        self.declare_partials("f", "x")

    def compute(self, inputs, outputs):
        if inputs["x"][0] < 0.9 or np.isnan(outputs["f"][0]):  # as a solver's first guess
            self.failures, outputs["f"] = self.failures + 1, np.nan
            raise self.error("no convergence")
        outputs["f"] = np.sqrt(0.01 + (inputs["x"] - 1) ** 2)

    def compute_partials(self, inputs, partials):
        partials["f", "x"] = (inputs["x"] - 1) / np.sqrt(0.01 + (inputs["x"] - 1) ** 2)


def fragile(**settings):
    problem = driven(**settings)
    problem.model.add_subsystem("part", Fragile(), promotes=["*"])
    problem.model.add_design_var("x")
    problem.model.add_objective("f")
    return problem.setup()


def test_a_failed_analysis_shortens_the_step_and_any_other_error_passes():
    problem = fragile()
    assert problem.run_driver().success and problem.model.part.failures > 0
    assert problem["x"] == pytest.approx(1, abs=1e-4)
    problem["x"], problem.model.part.error = 5.0, ZeroDivisionError
    with pytest.raises(ZeroDivisionError):
        problem.run_driver()


def test_a_limit_is_a_failure_and_leaves_the_model_at_the_result():
    problem = fragile(max_iterations=1)
    assert problem.run_driver().exit_status == "FAIL"
    assert problem["x"] == problem.driver.solution.x


def test_two_objectives_are_refused():
    problem = sellar()
    problem.model.add_objective("y1")
    with pytest.raises(ValueError, match="one objective"):
        problem.setup().run_driver()


def brachistochrone(segments):
    import dymos as dm
    from dymos.examples.brachistochrone import BrachistochroneODE

    problem = driven()
    problem.driver.declare_coloring(show_summary=False)
    phase = dm.Phase(ode_class=BrachistochroneODE, transcription=dm.Radau(num_segments=segments))
    problem.model.add_subsystem("path", dm.Trajectory()).add_phase("fall", phase)
    phase.set_time_options(fix_initial=True, duration_bounds=(0.5, 10))
    for name in "xyv":
        phase.add_state(name, fix_initial=True, fix_final=name != "v")
    phase.add_control("theta", units="deg", lower=0.01, upper=179.9, ref=100)
    phase.add_parameter("g", val=9.80665, opt=False)
    phase.add_objective("time", loc="final")
    problem.setup()
    phase.set_time_val(0.0, 2.0)
    for name, ends in {"x": [0, 10], "y": [10, 5], "v": [0, 9.9]}.items():
        phase.set_state_val(name, ends)
    phase.set_control_val("theta", [5, 100])
    return problem


def test_a_dymos_trajectory_has_a_sparse_jacobian(monkeypatch):
    dm = pytest.importorskip("dymos")
    from largepen.interfaces import openmdao

    problem, solved = brachistochrone(10), []
    monkeypatch.setattr(
        openmdao, "solve", lambda p, **k: largepen.solve(solved.append(p) or p, **k)
    )
    assert dm.run_problem(problem, run_driver=True).success
    # The cycloid through (10, -5) turns by 3.5084 radians, on a circle of radius 2.586.
    cycloid = 3.50837 * np.sqrt(2.58600 / 9.80665)
    assert problem["path.fall.timeseries.time"][-1] == pytest.approx(cycloid, rel=1e-4)
    (seen,) = solved
    start, end = (seen.jacobian(x) for x in (seen.x0, problem.driver.solution.x))
    assert start.nnz == end.nnz < 0.1 * seen.n * seen.m
