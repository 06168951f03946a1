"""A call that a release accepted is still accepted, and a type checker sees every name."""

import os
import subprocess
import sys
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest
from released.surface import parameters

import largepen

RELEASED = [line.split() for line in (Path(__file__).parent / "names.txt").read_text().splitlines()]
NEEDS = {"DistributedMatrix": "mpi4py", "from_casadi": "casadi"}


def accepts_every_call(old, new):
    """Whether parameters kept their names and places, and none became compulsory."""

    def places(words):
        return [w.strip("=") for w in words if w[0] not in ":*"]

    def by_name(words):
        return {w.strip(":="): w.endswith("=") for w in words}

    was, now = by_name(old), by_name(new)
    return (
        places(new)[: len(places(old))] == places(old)
        and was.keys() <= now.keys()
        and all(optional or was.get(name) is False for name, optional in now.items())
    )


@pytest.mark.parametrize(
    ("new", "kept"),
    [
        ("x y= :z= :w=", True),
        ("x= y= z=", True),
        ("y= x :z=", False),
        ("x y :z=", False),
        ("x :y= :z=", False),
        ("x y=", False),
        ("x y= :z= :w", False),
    ],
)
def test_the_comparison_of_signatures(new, kept):
    assert accepts_every_call(["x", "y=", ":z="], new.split()) == kept


@pytest.mark.parametrize("top", sorted({line[0].partition(".")[0] for line in RELEASED}))
def test_released_names_keep_their_parameters(top):
    if top in NEEDS:
        pytest.importorskip(NEEDS[top])
    for name, *old in RELEASED:
        if name.partition(".")[0] == top:
            assert accepts_every_call(old, parameters(attrgetter(name)(largepen))), name


def test_for_differences_gives_the_bounds_and_the_precision():
    problem = largepen.Problem(lambda x: np.float32(x @ x), [1.0], lower=0, upper=2)
    problem.objective(problem.x0)
    (lower, upper), precision = problem.for_differences("gradient")
    single = float(np.finfo(np.float32).eps)
    assert (lower[0], upper[0], precision()) == (0, 2, single)
    assert problem.for_differences("jacobian")[1]() == np.finfo(float).eps
    assert problem.for_differences("hessian")[1]() == single ** (2 / 3)


def test_a_moved_module_is_an_attribute_before_it_is_imported():
    program = "import largepen as p; print(p.plot.__name__, p.log.__name__, p.gallery.__name__)"
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert printed.split() == ["largepen.output.plot", "largepen.output.log", "largepen.gallery"]


SCRIPT = """\
import largepen
from largepen import *

result = largepen.solve(largepen.Problem(lambda x: x @ x, [1.0]), tol=1e-8)
value: float = result.fun
solved: bool = result.status is Status.SOLVED and solve(largepen.gallery.load("a")).success
largepen.slove  # wrong
result.sucess  # wrong
largepen.solve("problem")  # wrong
Problem(None, [1.0], lowr=0)  # wrong
"""


def test_a_type_checker_knows_the_names_in_a_users_script(tmp_path):
    pytest.importorskip("mypy")
    names = sorted(largepen._HOMES)
    script = SCRIPT + "".join(f"reveal_type(largepen.{name})\n" for name in names)
    (tmp_path / "script.py").write_text(script, encoding="utf-8")
    quick = ["--follow-imports=silent", "--no-site-packages"]  # NumPy's own types are not at stake
    report = subprocess.run(
        [sys.executable, "-m", "mypy", "--strict", *quick, "script.py"],
        cwd=tmp_path,
        env=os.environ | {"MYPYPATH": str(Path(largepen.__file__).parents[1])},
        capture_output=True,
        text=True,
    ).stdout.splitlines()

    errors = {int(line.split(":")[1]) for line in report if ": error:" in line}
    wrong = {i for i, line in enumerate(script.splitlines(), 1) if line.endswith("# wrong")}
    assert errors == wrong, report
    types = [line.partition("Revealed type is ")[2] for line in report if "Revealed type" in line]
    assert [n for n, shown in zip(names, types, strict=True) if "def " not in shown] == []
