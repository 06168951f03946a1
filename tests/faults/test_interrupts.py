"""Ctrl-C at the moments when numba cannot take an exception."""

import signal
import subprocess
import sys

import pytest

import largepen
from largepen import gallery

# The signal comes at the first call of the named function after the first iterate.
SCRIPT = """
import signal, sys
import largepen
from largepen import gallery

def press_ctrl_c(frame, event, _):
    if event == "call" and frame.f_code.co_name == sys.argv[1]:
        sys.setprofile(None)
        signal.raise_signal(signal.SIGINT)

def objective(x):
    if sys.getprofile() is not None:
        doubled(x)
    return whole.objective(x)

import numba
doubled = numba.njit(lambda x: (2 * x, 2 * x))
whole = gallery.rosenbrock(5)
problem = largepen.Problem(objective, whole.x0, gradient=whole.gradient, hessian=whole.hessian)
signal.signal(signal.SIGINT, signal.default_int_handler)
result = largepen.solve(problem, method="bcl", callback=lambda _: sys.setprofile(press_ctrl_c))
print(result.status, result.iterations, sys.gettrace(), signal.getsignal(signal.SIGINT).__name__)
"""


@pytest.mark.parametrize("moment", ["_raw_object_cache_getbuffer", "_numba_unpickle"])
def test_ctrl_c_while_a_kernel_loads_or_returns_an_array_keeps_the_point(moment):
    child = subprocess.run([sys.executable, "-c", SCRIPT, moment], capture_output=True, text=True)
    assert (child.returncode, child.stderr) == (0, "")
    assert child.stdout.split() == ["interrupted", "0", "None", "default_int_handler"]


def test_a_programs_own_handler_stays_in_charge():
    presses = []
    before = signal.signal(signal.SIGINT, lambda *_: presses.append(1))
    try:
        result = largepen.solve(
            gallery.rosenbrock(5), callback=lambda _: signal.raise_signal(signal.SIGINT)
        )
    finally:
        signal.signal(signal.SIGINT, before)
    assert result.success and len(presses) == len(result.history)
