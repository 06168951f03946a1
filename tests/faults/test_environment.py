"""A machine that is unkind: no place to cache kernels, a damaged cache, no more threads."""

import errno
import importlib.util
import io
import os
import stat
import subprocess
import sys
import threading
import time
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core import event

import largepen
from largepen.linalg import compiling, kernel_cache, threads
from largepen.linalg.ldl import pointers

SOURCE = "from largepen.linalg.threads import kernel\n@kernel\ndef twice(x):\n    return 2 * x\n"


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Imports a kernel as a new process would. Its caches are in tmp_path."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "doubling.py").write_text(SOURCE)

    def load():
        monkeypatch.setattr(kernel_cache, "_warned", False)
        kernel_cache._digest.cache_clear()
        spec = importlib.util.spec_from_file_location("doubling", tmp_path / "doubling.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "doubling", module)
        spec.loader.exec_module(module)
        return module.twice

    return load


def forbid_writing(monkeypatch, code):
    def refuse(path, content):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(Path, "write_bytes", refuse)


@pytest.mark.parametrize("code", [errno.EROFS, errno.ENOSPC])
def test_a_cache_that_cannot_be_written_costs_one_warning(fresh, monkeypatch, code):
    forbid_writing(monkeypatch, code)
    twice = fresh()
    with pytest.warns(RuntimeWarning, match="cannot save its compiled kernels") as caught:
        assert (twice(2), twice(0.5)) == (4, 1)
    assert len(caught) == 1


@pytest.mark.filterwarnings("error")
def test_a_read_only_cache_is_still_read(fresh, tmp_path, monkeypatch):
    (tmp_path / "__pycache__").touch()  # so no folder can be made there
    assert fresh()(2) == 4 and len(list(tmp_path.glob("home/largepen/*"))) == 1
    forbid_writing(monkeypatch, errno.EROFS)
    twice = fresh()
    assert twice(2) == 4 and twice.stats.cache_hits and not twice.stats.cache_misses


@pytest.mark.parametrize(
    "damage", [lambda code: b"", lambda code: code[:900] + bytes(200) + code[1100:]]
)
def test_a_damaged_cache_is_replaced(fresh, tmp_path, damage):
    fresh()(2)
    (file,) = tmp_path.glob("__pycache__/*")
    file.write_bytes(damage(file.read_bytes()))
    with pytest.warns(RuntimeWarning, match="it is damaged"):
        assert fresh()(2) == 4
    twice = fresh()
    assert twice(2) == 4 and twice.stats.cache_hits


def test_an_edit_outdates_the_cache(fresh, tmp_path):
    fresh()(2)
    (tmp_path / "doubling.py").write_text(SOURCE.replace("2 *", "3 *"))
    assert fresh()(2) == 6


def test_compiling_is_announced_and_stops_the_clock(fresh, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    class TakesAnHour(event.Listener):
        def on_start(self, event):
            monkeypatch.setattr(time, "perf_counter", lambda real=time.perf_counter: real() + 3600)

        def on_end(self, event):
            pass

    twice = fresh()
    problem = largepen.Problem(lambda x: twice(x @ x), [1.0], gradient=lambda x: 4 * x)
    monkeypatch.setattr(compiling._stopwatch, "seconds", 0.0)
    monkeypatch.setattr(sys, "stderr", Terminal())
    with event.install_listener("numba:compile", TakesAnHour()):
        result = largepen.solve(problem, time_limit=600)
    assert result.success and result.seconds > 3600
    assert sys.stderr.getvalue().count("compiling kernels") == 1


def test_a_routine_compiles_where_numba_lacks_its_private_options(monkeypatch):
    monkeypatch.setattr(pointers, "SHORTCUTS", {"_gone": False})
    assert pointers.routine(lambda x: x + 1)(1) == 2


def run_script(script):
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0 and not done.stderr, done.stderr
    return done.stdout


def test_a_large_solve_outlives_the_main_thread():
    script = """
import threading
import scipy  # from 1.18 on, it cannot be imported once the main thread has ended
def late():
    threading.main_thread().join()
    import numpy as np, largepen
    from largepen.linalg import threads
    threads.core_count = lambda: 2
    problem = largepen.Problem(
        lambda x: x @ x, np.ones(500_000), gradient=lambda x: 2 * x,
        hessian_product=lambda x, y, v: 2 * v,
    )
    print(largepen.solve(problem).status)
threading.Thread(target=late).start()
"""
    assert run_script(script) == "solved\n"


def test_work_is_done_where_no_thread_can_be_started(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    monkeypatch.setattr(threads, "_pools", {})
    monkeypatch.setattr(threads, "core_count", lambda: 4)
    assert np.concatenate(threads.split_range(np.arange, 8, 10**7)).tolist() == list(range(8))


def test_no_work_waits_for_a_thread_that_is_late(monkeypatch):
    pool, release = threads._Pool(), threading.Event()
    monkeypatch.setattr(threads, "_pools", {os.getpid(): pool})
    monkeypatch.setattr(threads, "core_count", lambda: 2)
    (busy,) = pool.start(lambda: release.wait(30), 1)
    done_by = threads.split_range(lambda *_: threading.current_thread(), 8, 10**7)
    release.set()
    assert done_by == [threading.current_thread()] * 8 and busy.result()


def test_after_the_warm_up_other_solves_need_no_new_kernel():
    script = """
import largepen
from largepen.cli import main
from largepen.linalg.compiling import kernels
def loaded():
    return {(k.__name__, s) for k in kernels for s in k.signatures}
assert main(["warm-up"]) == 0
before = loaded()
for name, size in (("spins", {"n": 300}), ("isotonic", {"n": 300}), ("control3d", {"k": 8})):
    for options in ({}, {"linear_solver": "cg"}, {"method": "bcl"}):
        largepen.solve(largepen.gallery.load(name, **size), max_iterations=30, **options)
largepen.solve(largepen.Problem(lambda x: (x[0] / 1e8 - 1) ** 2 + (1e8 * x[1]) ** 2, [3e8, 1e-8]))
assert loaded() == before, loaded() - before
"""
    assert "kernels compiled" in run_script(script)


def test_saving_over_a_result_keeps_its_permissions(tmp_path):
    result, path = largepen.solve(largepen.Problem(np.square, [1.0])), tmp_path / "run.npz"
    path.touch()
    path.chmod(0o640)
    os.utime(path, (0, 0))
    result.save(path)
    assert stat.S_IMODE(path.stat().st_mode) == 0o640 and path.stat().st_mtime > 0
