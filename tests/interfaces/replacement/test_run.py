"""``largepen run``, and what only a fresh process can show."""

import subprocess
import sys
from pathlib import Path

import pytest

import largepen
from largepen.cli import main
from largepen.interfaces.replacement import NOTICE

SHOW = """\
import sys
print(__name__, __file__, sys.argv, sys.path[0], __spec__ and __spec__.name)
assert not {"numpy", "pyomo", "casadi", "cyipopt"} & set(sys.modules)
if "fail" in sys.argv:
    raise ValueError("the program's own")
sys.exit(7)
"""


def python(*words, cwd):
    done = subprocess.run([sys.executable, *words], cwd=cwd, capture_output=True, text=True)
    return done.returncode, done.stdout, done.stderr


def run(*words, cwd):
    code, out, errors = python("-m", "largepen", "run", *words, cwd=cwd)
    assert errors.startswith(NOTICE) and errors.count(NOTICE) == 1
    return code, out, errors.removeprefix(NOTICE + "\n")


@pytest.mark.parametrize(
    "words",
    [
        ["app/show.py", "-s", "-AMPL", "--help"],
        ["app/show.py", "fail"],
        ["-m", "app.show", "-m", "a b"],
        ["-c", "import sys; print(sys.argv, repr(sys.path[0]), __name__)", "-v"],
    ],
)
def test_a_program_runs_as_under_python(words, tmp_path):
    (tmp_path / "app").mkdir()
    (tmp_path / "app" / "show.py").write_text(SHOW)
    assert run(*words, cwd=tmp_path) == python(*words, cwd=tmp_path)


@pytest.mark.parametrize("words", [[], ["-m"], ["absent.py"], ["--fast", "a.py"]])
def test_bad_input(words, capsys):
    assert main(["run", *words]) == 2 and "largepen" in capsys.readouterr().err


WORKERS = """\
import importlib.util, multiprocessing, sys
import largepen

def origin(_):
    return importlib.util.find_spec("cyipopt").origin

if __name__ == "__main__":
    with largepen.replace_ipopt():  # a second holder, whose end must change nothing
        pass
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        print(pool.map(origin, [0]), origin(0))
"""


def test_workers_inherit_the_replacement(tmp_path):
    (tmp_path / "workers.py").write_text(WORKERS)
    assert run("workers.py", cwd=tmp_path) == (0, "[None] None\n", "")


PYNUMERO = """\
import sys
sys.path.append(sys.argv[1])
from pyomo_support import hs71, pyo
import cyipopt
from cyipopt.exceptions import CyIpoptEvaluationError
assert cyipopt.scipy_interface.minimize_ipopt.__module__.startswith("largepen")
model, solver, steps = hs71(), pyo.SolverFactory("cyipopt"), []
assert solver.available() and solver.version() >= (1, 3)
answer = solver.solve(model, intermediate_callback=lambda *given: steps.append(given[2]))
pyo.assert_optimal_termination(answer)
print(round(pyo.value(model.cost), 4), round(model.dual[model.product], 4), 3 < steps[-1] < 20)
for limit in ({"max_iter": 1}, {"max_wall_time": 1e-9}):
    print(solver.solve(hs71(), options=limit).solver.termination_condition)
"""


def test_pyomos_cyipopt_needs_no_compiled_library(tmp_path):
    pytest.importorskip("pyomo")
    done = run("-c", PYNUMERO, str(Path(__file__).parents[2]), cwd=tmp_path)
    assert done[:2] == (0, "17.014 -0.5523 True\nmaxIterations\nmaxTimeLimit\n"), done[2]


def test_cyipopt_is_put_back(monkeypatch):
    real = pytest.importorskip("cyipopt")
    problem, finders = real.Problem, list(sys.meta_path)
    with largepen.replace_ipopt():
        assert real.Problem.__module__ == "largepen.interfaces.cyipopt"
        with pytest.raises(TypeError, match="did you mean 'tol'"):
            real.Problem(1, 0).add_option("toll", 1.0)
    assert real.Problem is problem and sys.meta_path == finders
    for name in [name for name in sys.modules if name.startswith("cyipopt")]:
        monkeypatch.delitem(sys.modules, name)
    with largepen.replace_ipopt():
        import cyipopt

        assert cyipopt is not real and cyipopt.Problem is not problem
    assert "cyipopt" not in sys.modules


def test_a_library_that_pytest_loads_is_patched_too(tmp_path):
    pytest.importorskip("casadi")
    (tmp_path / "conftest.py").write_text("import pytest\npytest.register_assert_rewrite('casadi')")
    (tmp_path / "test_it.py").write_text(
        "import casadi\n"
        "def test_it():\n"
        "    x = casadi.SX.sym('x')\n"
        "    assert 'largepen' in repr(casadi.nlpsol('s', 'ipopt', {'x': x, 'f': x * x}))\n"
    )
    code, out, _ = run("-m", "pytest", "-q", "-p", "no:cacheprovider", cwd=tmp_path)
    assert code == 0 and "1 passed" in out, out
