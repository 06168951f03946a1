"""With an empty cache, kernels are interpreted for as long as the arrays are tiny."""

import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from largepen.linalg import compiling, kernel_cache, postponing
from largepen.linalg.threads import kernel

TANK = Path(__file__).parents[2] / "problems" / "nl" / "tank.nl"
SOLVES = f"""
import largepen
from largepen.cli.warm_up import SOLVES
results = [
    largepen.solve(largepen.gallery.load(name, **sizes), max_iterations=2, **options)
    for name, sizes, options in SOLVES
    if name in ("detour", "chain", "feedback")
]
results.append(largepen.solve(largepen.read_nl(r"{TANK}")))
answers = " ".join(result.x.tobytes().hex() for result in results)
"""
NEVER_COMPILE = """
from largepen.linalg import postponing
postponing.KernelCache.holds = lambda *_: False
postponing.stop_postponing, postponing.seconds_left = lambda: None, float("inf")
"""


@pytest.fixture
def cold(monkeypatch):
    """A process that has compiled nothing, and can cache nothing."""
    monkeypatch.setattr(kernel_cache, "_folders", lambda source: [])
    monkeypatch.setattr(kernel_cache, "_warned", True)
    monkeypatch.setattr(postponing, "seconds_left", 100.0)
    monkeypatch.setattr(postponing, "_interpreted", set())
    monkeypatch.setattr(compiling, "kernels", [])


def run(script):
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_interpreted_kernels_give_the_same_bits():
    postponing.stop_postponing()
    exec(SOLVES, compiled := {})
    count, *answers = run(NEVER_COMPILE + SOLVES + "print(len(postponing._interpreted), answers)")
    assert int(count) > 40 and answers == compiled["answers"].split()


def test_a_first_small_solve_compiles_next_to_nothing():
    script = f"""
import largepen
from largepen.linalg import compiling, kernel_cache
kernel_cache._folders = lambda source: []
print(largepen.solve(largepen.read_nl(r"{TANK}")).status)
print(*(kernel.__name__ for kernel in compiling.kernels if kernel.signatures))
"""
    status, *compiled = run(script)
    assert status == "solved" and len(compiled) <= 6, compiled


def test_the_first_large_array_compiles_all_that_was_interpreted(cold):
    first, last = kernel(lambda a: a[0]), kernel(lambda a: a[-1])
    assert type(first(np.ones(3))) is float and not first.signatures
    assert last(np.arange(10_000)) == 9999 and first.signatures and last.signatures


def test_interpreting_ends_when_its_time_is_used_up(cold, monkeypatch):
    monkeypatch.setattr(postponing, "seconds_left", 1e-9)
    first = kernel(lambda a: a[0])
    for _ in range(10_000):
        first(np.ones(1))
    assert first.signatures


def test_truths_and_bytes_add_as_in_compiled_code(cold):
    add = kernel(lambda a: (a[0] + a[1], (a[0] > 0) + (a[1] > 0)))
    assert add(np.array([200, 200], np.uint8)) == (400, 2) and not add.signatures


def test_what_python_refuses_is_compiled_and_done_once(cold):
    @kernel
    def step(a):
        a[0] += 1
        return a[0] / a[1]

    a = np.zeros(2)
    assert step(a) == math.inf and a[0] == 1 and step.signatures
