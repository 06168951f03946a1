"""Launch the tests that run on ranks, and test what only a whole job shows."""

import json
import os
import signal
import subprocess
import sys

import pytest

import largepen
from largepen.cli import main

from .launcher import ROOT, TIMEOUT, assert_passes, launch, needs_mpi, started

PETSC_PYTHON = os.environ.get("PETSC_PYTHON")
COMMAND = "-m", "largepen", "solve"

RAISES_BEFORE_ITS_MESSAGE = """
import largepen
from mpi4py import MPI

def gradient(x):
    if MPI.COMM_WORLD.rank == 1:
        raise ArithmeticError("the mesh is torn")
    MPI.COMM_WORLD.recv(source=1)

largepen.solve(largepen.Problem(sum, [1.0], gradient=gradient, comm=MPI.COMM_WORLD))
"""

# The second call on rank 1 stands for a library that waits without releasing the GIL.
BLOCKS_AFTER_RAISING = """
import ctypes
from mpi4py import MPI
from largepen.mpi.space import DistributedSpace

space = DistributedSpace(MPI.COMM_WORLD)
if space.rank == 1:
    space.attempt(lambda: 1 / 0)
    space.attempt(ctypes.PyDLL(None).sleep, 300)
space.sums()
"""


@needs_mpi
@pytest.mark.parametrize(("topic", "ranks"), [("solving", 3), ("agreement", 3), ("gallery", 4)])
def test_on_ranks(topic, ranks):
    assert_passes(ranks, f"on_ranks_{topic}.py")


def test_with_petsc():
    if not PETSC_PYTHON:
        outcome = pytest.fail if os.environ.get("REQUIRE_PETSC") else pytest.skip
        outcome("PETSC_PYTHON names no Python with petsc4py")
    assert_passes(2, "on_ranks_petsc.py", python=PETSC_PYTHON)


@needs_mpi
@pytest.mark.parametrize(
    ("script", "message"),
    [(RAISES_BEFORE_ITS_MESSAGE, "the mesh is torn"), (BLOCKS_AFTER_RAISING, "division by zero")],
    ids=["in Python", "holding the GIL"],
)
def test_a_rank_that_leaves_the_others_waiting_aborts_the_job_with_its_message(script, message):
    code, _, errors = launch(2, "-c", script, LARGEPEN_MPI_GRACE="0.5")
    assert code != 0 and message in errors and "rank 1 raised" in errors


@needs_mpi
def test_the_command_is_interrupted_and_resumed(tmp_path):
    command = *COMMAND, "control2d", "-p", "k=64", "--checkpoint", "run", "--resume", "run"
    slowly = "--method", "bcl", "--preconditioner", "none"
    with started(2, *command, *slowly, cwd=tmp_path) as job:
        for line in job.stdout:
            if line.split()[:1] == ["0"]:
                job.send_signal(signal.SIGINT)
                break
        rest = job.stdout.read()
        assert job.wait(TIMEOUT) != 0 and rest.count("interrupted:") == 1, rest
    assert sorted(file.name for file in tmp_path.iterdir()) == ["run.0", "run.1"]

    code, out, errors = launch(2, *command, "--json", cwd=tmp_path)
    assert (code, errors) == (0, "")
    answer, serial = json.loads(out), largepen.gallery.load("control2d", k=64)
    assert (answer["n"], answer["m"], answer["share"]["ranks"]) == (serial.n, serial.m, 2)
    assert answer["fun"] == pytest.approx(serial.objective(serial.solution), rel=1e-6)


@needs_mpi
def test_the_command_complains_once():
    code, out, errors = launch(2, *COMMAND, "spins")
    assert (code, out, errors.count("cannot be spread over MPI ranks")) == (2, "", 1)


@needs_mpi
def test_the_examples_run():
    page = (ROOT / "docs" / "mpi.md").read_text(encoding="utf-8")
    from_the_manual = page.split("```py\n")[1].split("```")[0]
    script = f"{from_the_manual}\nimport runpy; runpy.run_path('examples/mpi_control.py')"
    code, out, errors = launch(2, "-m", "mpi4py", "-c", script)
    assert code == 0 and out.count("solved:") == 2, out + errors


@needs_mpi
def test_a_launcher_that_gives_only_the_pmix_rank():
    script = (
        "import os; from mpi4py import MPI; from largepen.cli import main\n"
        "for name in ('PMI_RANK', 'OMPI_COMM_WORLD_RANK'): os.environ.pop(name, None)\n"
        "os.environ['PMIX_RANK'] = str(MPI.COMM_WORLD.rank)\n"
        "raise SystemExit(main(['solve', 'control2d', '-p', 'k=6', '--json']))"
    )
    code, out, errors = launch(2, "-c", script)
    assert code == 0 and json.loads(out)["share"]["ranks"] == 2, errors


@pytest.mark.parametrize(
    "names", [("PMI_RANK", "PMI_SIZE"), ("PMIX_RANK", "SLURM_STEP_NUM_TASKS"), ("PMIX_RANK",)]
)
def test_the_command_says_what_to_install(names, monkeypatch, capsys):
    for name, value in zip(names, "02", strict=False):
        monkeypatch.setenv(name, value)
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    assert main(["solve", "control2d"]) == 2
    assert "needs mpi4py" in capsys.readouterr().err


def test_a_serial_solve_does_not_load_mpi():
    script = (
        "import sys; from largepen import *; from largepen.cli import main\n"
        "assert main(['solve', 'control2d', '-p', 'k=4', '-q']) == 0\n"
        "assert not {'mpi4py', 'petsc4py'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, timeout=TIMEOUT)
