"""Ipopt's options, in each interface that takes them."""

import re
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from nl_support import HS71, nl_file

from largepen.interfaces import cyipopt
from largepen.interfaces.ampl import options_in, solve_stub
from largepen.interfaces.ipopt_names import NAMES
from largepen.interfaces.ipopt_options import IpoptOptions

pytestmark = pytest.mark.usefixtures("elsewhere")
BOX = {"lb": [-9, -9], "ub": [9, 0.5], "cu": [2.0]}
LEAST = (1.5**0.5 - 3) ** 2 + 1.5**2


@pytest.fixture
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hs71.nl").write_bytes(nl_file(**HS71))


def model(sign=1, **changes):
    functions = {
        "objective": lambda x: sign * ((x - [3, 2]) ** 2).sum(),
        "gradient": lambda x: sign * 2 * (x - [3, 2]),
        "constraints": lambda x: [x[0] ** 2 + x[1]],
        "jacobian": lambda x: [2 * x[0], 1],
    }
    return SimpleNamespace(**functions | changes)


def by_cyipopt(options, source=None, box=BOX):
    nlp = cyipopt.Problem(2, 1, source or model(), **box)
    for option in options.items():
        nlp.add_option(*option)
    return nlp.solve([1.0, 0.0])[1]


def by_minimize(options, sign=1):
    m = model(sign)
    row = {"type": "ineq", "fun": lambda x: 2 - x[0] ** 2 - x[1]}
    bounds = [(np.nan, None), (-9, 0.5)]
    keywords = {"jac": m.gradient, "bounds": bounds, "constraints": row, "options": options}
    return cyipopt.minimize_ipopt(m.objective, [1.0, 0.0], **keywords).info


def by_casadi(options):
    ca = pytest.importorskip("casadi")
    from largepen.interfaces.casadi import nlpsol

    x = ca.SX.sym("x", 2)
    nlp = {"x": x, "f": ca.sumsqr(x - [3, 2]), "g": x[0] ** 2 + x[1]}
    solver = nlpsol("s", "ipopt", nlp, {"ipopt": options})
    solver(x0=[1, 0], ubx=[9, 0.5], ubg=2)
    return solver


INTERFACES = {
    "cyipopt": lambda options: by_cyipopt(options)["result"],
    "minimize_ipopt": lambda options: by_minimize(options)["result"],
    "casadi": lambda options: by_casadi(options).result,
    "ampl": lambda options: solve_stub("hs71", {"print_level": 0} | options),
}
every_interface = pytest.mark.parametrize("solve", INTERFACES.values(), ids=INTERFACES)


def test_the_names_are_those_that_ipopt_lists(capfd):
    ca = pytest.importorskip("casadi")
    x = ca.SX.sym("x")
    options = {"print_options_documentation": "yes", "print_advanced_options": "yes"}
    ca.nlpsol("s", "ipopt", {"x": x, "f": x**2}, {"ipopt": options})(x0=1)
    listed = set(re.findall(r"(?m)^([a-z]\w+) *(?:\S+ +<=? +)?\(", capfd.readouterr().out))
    assert len(listed) > 250 and listed <= NAMES


@pytest.mark.parametrize("name", ["constr_viol_tolerance", "ma57_pivot", "mu_", "resto.tole"])
def test_a_name_that_only_starts_like_one_of_ipopts_is_unknown(name):
    with pytest.raises(ValueError, match=f"unknown option '{name}'"):
        IpoptOptions({name: 1})
    with pytest.warns(UserWarning, match=f"unknown option '{name}'"):
        assert by_cyipopt({name: 1})["status"] == 0


@every_interface
def test_the_options_file_overrides_the_programs_options(solve, tmp_path):
    text = '# few steps\r\nMAX_ITER\t1 # one\r\nresto.tol 1d-3\r\noutput_file "a log#1"\r\n'
    (tmp_path / "ipopt.opt").write_bytes(text.encode("utf-8-sig"))
    (tmp_path / "other").write_text("max_iter 2")
    result = solve({"max_iter": 50})
    assert result.iterations == 1 and "read options from ipopt.opt" in result.notes
    assert (tmp_path / "a log#1").exists()
    assert solve({"option_file_name": "other"}).iterations == 2
    assert solve({"option_file_name": ""}).success
    with pytest.warns(UserWarning, match="absent does not exist"):
        assert solve({"option_file_name": "absent"}).success


@pytest.mark.parametrize(
    ("text", "cause"),
    [("max_iter", "ends in 'max_iter'"), ("tol=1e-8", "no '='"), ("tol low", "tol must be")],
)
def test_a_bad_options_file_is_refused(text, cause, tmp_path):
    (tmp_path / "ipopt.opt").write_text(text)
    with pytest.raises(ValueError, match=cause):
        IpoptOptions({})


def test_pyomos_file_options_take_the_place_of_the_file(tmp_path):
    (tmp_path / "ipopt.opt").write_text("max_iter 1")
    options = options_in(["OF_max_iter=2", "max_iter=3", "print_level=0"])
    assert solve_stub("hs71", options).iterations == 2


@every_interface
def test_the_output_file_has_ipopts_layout(solve, tmp_path, capsys):
    seen = []
    result = solve({"output_file": "123", "callback": seen.append})
    text = (tmp_path / "123").read_text()
    table = text.partition("\niter ")[2].partition("\n\n")[0].splitlines()[1:]
    assert [len(line.split()) for line in table] == [10] * len(seen)
    assert float(table[-1].split()[1]) == pytest.approx(result.fun)
    assert f"\nNumber of Iterations....: {result.iterations}\n" in text
    assert text.endswith("\nEXIT: Optimal Solution Found.\n") and not capsys.readouterr().out
    solve({"output_file": "123", "file_append": "yes", "file_print_level": 3, "max_iter": 1})
    added = (tmp_path / "123").read_text().removeprefix(text)
    assert "Iterations Exceeded" in added and "inf_pr" not in added and "Optimal" not in added


@every_interface
def test_only_an_option_that_could_change_the_answer_gets_a_warning(solve):
    harmless = {"sb": "yes", "linear_solver": "ma57", "bound_relax_factor": 0.0, "mu_target": 0}
    with warnings.catch_warnings(action="error"):
        assert "linear_solver, bound_relax_factor" in solve(harmless).notes[-1]
    for name, value in {"mu_target": 0.01, "bound_relax_factor": 0.1, "dual_inf_tol": 1e-9}.items():
        with pytest.warns(UserWarning, match=f"{name}={value} is ignored"):
            solve({name: value})


@pytest.mark.parametrize("name", ["gradient", "jacobian"])
@pytest.mark.parametrize("more", [{}, {"jacobianstructure": lambda: ([0, 0], [0, 1])}])
def test_differences_replace_a_stub(name, more):
    source = model(**{name: lambda x: np.zeros(2)}, **more)
    info = by_cyipopt({f"{name}_approximation": "finite-difference-values"}, source)
    assert info["status"] == 0 and info["obj_val"] == pytest.approx(LEAST, abs=1e-5)


@every_interface
def test_differences_in_each_interface(solve):
    names = "gradient_approximation", "jacobian_approximation"
    result = solve(dict.fromkeys(names, "finite-difference-values"))
    assert result.success and result.fun == pytest.approx(solve({}).fun, abs=1e-5)
    assert result.evaluations.gradient == result.evaluations.jacobian == 0
    with pytest.raises(ValueError, match="one of exact, finite-difference-values, not 'central'"):
        solve({"gradient_approximation": "central"})


def test_a_negative_scaling_factor_turns_the_objective_round(tmp_path):
    assert by_minimize({"obj_scaling_factor": -2.0}, -1)["obj_val"] == pytest.approx(-LEAST)
    (tmp_path / "a.nl").write_bytes(nl_file([0], [(0.0, {0: 2})], box=[(-1, 3)]))
    assert solve_stub("a", {"obj_scaling_factor": "-1"}).fun == pytest.approx(6)
    name, value = (tmp_path / "a.sol").read_text().split()[-3::2]
    assert (name, float(value)) == ("ipopt_zU_out", pytest.approx(2))


def test_each_time_limit_has_its_own_status():
    assert by_cyipopt({"max_wall_time": 1e-9, "max_cpu_time": 9.0})["status"] == -5
    assert by_minimize({"max_wall_time": 9.0, "max_cpu_time": 1e-9})["status"] == -4
    stats = by_casadi({"max_wall_time": 1e-9}).stats()
    assert stats["return_status"] == "Maximum_WallTime_Exceeded"


def test_bounds_beyond_the_programs_own_infinity_are_none():
    info = by_cyipopt({"nlp_upper_bound_inf": 0.5})
    assert info["x"] == pytest.approx([3, 2], abs=1e-5)


@pytest.mark.parametrize(("level", "lines"), [(0, range(1)), (3, range(5, 10)), (5, range(12, 99))])
def test_print_levels(level, lines, capsys):
    by_cyipopt({"print_level": level})
    assert len(capsys.readouterr().out.splitlines()) in lines


@pytest.mark.parametrize(
    "path", ["run=1/a.npz", "my runs/tol=1 b/a.npz", "bob's/a", "bob's runs/a", 'a "b" c', "1e3"]
)
def test_a_path_may_hold_anything(path):
    assert options_in([f"checkpoint={path}", "tol=1"]) == {"checkpoint": path, "tol": "1"}
    assert IpoptOptions({"checkpoint": path}).settings["checkpoint"] == path


@pytest.mark.parametrize(("bound", "status"), [(5.0, 0), (1.0, 2)])
def test_a_problem_without_variables(bound, status):
    constants = SimpleNamespace(objective=lambda x: 4.0, constraints=lambda x: [3.0])
    x, info = cyipopt.Problem(0, 1, constants, cu=[bound]).solve([])
    assert (x.shape, info["status"], info["obj_val"], info["g"]) == ((0,), status, 4, [3])


def test_bound_push_and_mu_init_shape_the_start():
    def iterates(**options):
        seen = []
        source = model(hessian=lambda x, y, factor: [2 * factor + 2 * y[0], 0, 2 * factor])
        box = BOX | {"lb": [1, -9], "ub": [9, 0.0]}
        assert by_cyipopt(options | {"callback": seen.append}, source, box)["status"] == 0
        return np.array([now.x for now in seen[:2]])

    usual = iterates()
    assert iterates(bound_push=1e-7)[0] == pytest.approx([1 + 1e-7, -1e-7], abs=1e-12)
    assert iterates(bound_push=0.25)[0] == pytest.approx([1.25, -0.25])
    assert iterates(bound_push=0.25, bound_frac=1e-3)[0] == pytest.approx([1.001, -0.001])
    assert abs(iterates(mu_init=1e-9)[1] - usual[1]).max() > 1e-6


@every_interface
def test_a_loose_tol_does_not_loosen_the_constraints(solve):
    result = solve({"tol": 0.5})
    assert result.success and result.violation <= 1e-4
