import json
import os
import pty
import signal
import subprocess
import sys
from dataclasses import fields

import pytest

from largepen import Result, diagnose, gallery
from largepen.cli import main
from largepen.cli.arguments import parser
from largepen.options import Options

SMALL = ["spins", "-p", "n=5"]
COMMAND = [sys.executable, "-m", "largepen"]
SIF = """\
NAME          TINY
 IE N                   2              $-PARAMETER
 IE 1                   1
VARIABLES
 DO I         1                        N
 X  X(I)
 ND
GROUPS
 N  OBJ
 DO I         1                        N
 XE SUM       X(I)      1.0
 ND
CONSTANTS
    TINY      SUM       1.0
ELEMENT TYPE
 EV SQ        V
ELEMENT USES
 DO I         1                        N
 XT E(I)      SQ
 ZV E(I)      V                        X(I)
 ND
GROUP USES
 DO I         1                        N
 XE OBJ       E(I)
 ND
ENDATA
ELEMENTS      TINY
INDIVIDUALS
 T  SQ
 F                      V * V
 G  V                   2.0 * V
 H  V         V         2.0
ENDATA
"""


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "TINY.SIF").write_text(SIF)
    (tmp_path / "WRONG.SIF").write_text(SIF.replace("2.0 * V", "3.0 * V"))
    (tmp_path / "BROKEN.SIF").write_text(SIF.replace("X(I)      1.0", "X(I)      one"))


@pytest.fixture
def run(capsys):
    def run(*words):
        try:
            code = main(words)
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        if out and "--json" in words:
            out = json.loads(out, parse_constant=pytest.fail)
        return code, out, err

    return run


def test_a_sif_file_is_solved_with_its_parameter(run):
    code, answer, err = run("solve", "TINY.SIF", "-p", "N=4", "--json")
    assert (code, err) == (0, "")
    assert (answer["status"], answer["success"], answer["n"]) == ("solved", True, 4)
    assert answer["fun"] == pytest.approx(0.25, abs=1e-5)
    assert {field.name for field in fields(Result)} - set(answer) == {
        "x",
        "y",
        "z",
        "history",
        "matrix_multipliers",
        "x_scale",
        "quasi_newton",
    }


def test_plain_output_has_a_line_for_each_step_and_the_notes(run):
    code, out, _ = run("solve", *SMALL, "-o", "run")
    result = Result.load("run")
    assert code == 0
    assert sum(line.split()[0].isdigit() for line in out.splitlines()) == len(result.history)
    assert result.notes and all(note in out for note in result.notes)
    assert "\x1b" not in out
    assert run("solve", *SMALL, "-q")[1].startswith("solved")


def test_an_unfinished_run_exits_with_1_and_resumes(run):
    code, out, _ = run("solve", *SMALL, "--max-iterations", "2", "--output", "run")
    assert code == 1
    assert "--resume" in out and "warm_start" not in out
    assert run("solve", *SMALL, "--resume", "run", "--output", "run")[0] == 0
    assert run("solve", *SMALL, "--resume", "run", "--json")[1]["iterations"] <= 1
    code, _, err = run("solve", "spins", "-p", "n=6", "--resume", "run")
    assert code == 2 and "different problem" in err


def test_one_command_line_starts_and_restarts_a_job(run):
    words = "solve", *SMALL, "--checkpoint", "run", "--resume", "run", "--json"
    _, first, err = run(*words)
    assert "starting afresh" in err
    assert first["iterations"] > 1 >= run(*words)[1]["iterations"]


def test_json_has_null_for_what_is_not_finite(run):
    code, answer, _ = run("solve", *SMALL, "--time-limit", "0", "--json")
    assert (code, answer["status"], answer["fun"]) == (1, "time_limit", None)


def test_every_option_that_text_can_express_has_a_flag():
    flags = set(vars(parser().parse_args(["solve", "spins"])))
    assert {field.name for field in fields(Options)} - flags == {
        "callback",
        "verbose",
        "warm_start",
    }


def test_flags_reach_the_solver(run):
    answer = run("solve", *SMALL, "--method", "bcl", "--linear-solver", "cg", "--json")[1]
    assert (answer["method"], answer["linear_solver"], answer["success"]) == ("bcl", "cg", True)


def test_a_plot_is_written(run, tmp_path):
    pytest.importorskip("matplotlib")
    assert run("solve", *SMALL, "--plot", "run.svg")[0] == 0
    assert "violation" in (tmp_path / "run.svg").read_text()


def test_the_answer_is_shown_even_if_it_cannot_be_saved(run, monkeypatch):
    def fail(result, path):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Result, "save", fail)
    code, answer, err = run("solve", *SMALL, "-o", "run", "--json")
    assert code == 2 and answer["success"] and "No space" in err


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("", "required"),
        ("solve MISSING.SIF", "MISSING.SIF: No such file"),
        ("solve spin", "did you mean 'spins'"),
        ("solve TINY", "did you mean the file TINY.SIF"),
        ("solve .", "directory"),
        ("solve BROKEN.SIF --json", "BROKEN.SIF"),
        ("solve TINY.SIF -p M=3", "N"),
        ("solve TINY.SIF -p N", "expected NAME=VALUE"),
        ("solve TINY.SIF -p N=few", "few"),
        ("solve spins -p n=0", "at least 3"),
        ("solve spins -p n=1e30", "too large"),
        ("solve spins --method barier", "did you mean 'barrier'"),
        ("solve spins --tol -1", "tol must be a positive number"),
        ("solve spins --output missing/run", "directory does not exist"),
        ("solve spins --checkpoint .", "not a regular file"),
        ("solve TINY.SIF --output TINY.SIF", "would overwrite"),
        ("solve spins --resume missing", "No such file"),
        ("solve spins --resume TINY.SIF", "not a saved result"),
        ("solve spins --plot run.doc", "plot|png"),
        ("solve spins --plot run.png --output run.png", "same file"),
        ("check spins --seed -1", "seed"),
    ],
)
def test_bad_input_exits_with_2_and_names_the_cause(run, line, complaint):
    code, out, err = run(*line.split())
    assert (code, out) == (2, "")
    assert any(word in err for word in complaint.split("|"))


def test_info_shows_sizes_structure_and_parameters(run):
    facts = run("info", "TINY.SIF", "-p", "N=3", "--json")[1]
    assert facts["variables"]["bounded below"] == facts["structure"]["elements"] == 3
    assert facts["jacobian"] == {"kind": "sparse", "entries": 3}
    assert facts["parameters"] == {"N": 3}
    out = run("info", "entropy", "-p", "N=16")[1]
    assert "4 (4 equality)" in out and "operator" in out and "n=16" in out


def test_list_shows_the_whole_gallery(run):
    assert [entry["name"] for entry in run("list", "--json")[1]] == gallery.names()
    assert gallery.description("spins") in run("list")[1]


def test_check_passes_a_right_file_and_locates_a_wrong_one(run):
    assert run("check", "TINY.SIF", "--json")[1]["ok"]
    code, out, _ = run("check", "WRONG.SIF")
    assert code == 1 and "gradient" in out and "(X" in out


def test_check_also_diagnoses(run):
    diagnosis = diagnose(gallery.chain(20))
    assert str(diagnosis) in run("check", "chain", "-p", "n=20")[1]
    assert run("check", "chain", "-p", "n=20", "--json")[1]["diagnosis"] == vars(diagnosis)


def test_a_terminal_gets_the_live_table_and_ctrl_c_keeps_the_point():
    screen, terminal = pty.openpty()
    endless = ["obstacle", "-p", "n=300", "--tol", "1e-300", "--method", "bcl", "-o", "run"]
    with subprocess.Popen(
        [*COMMAND, "solve", *endless, "--linear-solver", "cg"],
        stdout=terminal,
        env=os.environ | {"TERM": "xterm"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        os.close(terminal)
        shown = b""
        while b"running bcl" not in shown:
            shown += os.read(screen, 4096)
        process.send_signal(signal.SIGINT)
        while b"time" not in shown or b"work " not in shown:
            shown += os.read(screen, 4096)
    os.close(screen)
    assert process.returncode == 1
    assert b"\x1b[" in shown and b"optimality" in shown
    assert Result.load("run").status == "interrupted"


@pytest.mark.parametrize(
    ("statement", "absent"),
    [
        ("import largepen", {"numpy", "scipy", "numba"}),
        ("import largepen.cli", {"scipy", "numba"}),
        (
            "from largepen.cli import main; main(['solve', 'TINY.SIF'])",
            {"rich", "matplotlib", "jax", "pyamg", "scipy.optimize"},
        ),
    ],
)
def test_start_up_imports_nothing_heavy(statement, absent):
    script = f"{statement}; import sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True, timeout=200)
    assert not absent & set(loaded.splitlines()[-1].split())
