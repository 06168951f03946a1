"""A solve leaves the handler of SIGINT as it found it."""

import faulthandler
import signal

import numpy as np
import pytest

import largepen


def solve(during=lambda: None):
    problem = largepen.Problem(lambda x: x @ x, np.ones(2), gradient=lambda x: 2 * x)
    return largepen.solve(problem, callback=lambda _: during())


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


@pytest.fixture
def native(tmp_path):
    """Sets a handler by sigaction, as a C host does, and counts its calls."""
    with open(tmp_path / "log", "w") as log:
        yield (
            lambda: faulthandler.register(signal.SIGINT, file=log, all_threads=False),
            lambda: (tmp_path / "log").read_text().count("most recent call first"),
        )
        faulthandler.unregister(signal.SIGINT)
    signal.signal(signal.SIGINT, signal.default_int_handler)


def test_a_native_handler_is_in_charge_during_and_after(native):
    register, calls = native
    register()
    result = solve(ctrl_c)
    ctrl_c()
    assert result.success and calls() == len(result.history) + 1


def test_a_handler_that_is_set_during_the_solve_stays(native):
    register, calls = native
    solve(register)
    ctrl_c()
    assert calls() == 1
    faulthandler.unregister(signal.SIGINT)
    solve(lambda: signal.signal(signal.SIGINT, signal.SIG_IGN))
    assert signal.getsignal(signal.SIGINT) is signal.SIG_IGN


def test_pythons_own_handler_comes_back(native):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    assert solve(ctrl_c).status == "interrupted"
    with pytest.raises(KeyboardInterrupt):
        ctrl_c()
