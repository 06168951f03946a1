"""Programs that name Ipopt, run unchanged on real libraries. `make test-clients` installs those."""

import json
import math
import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
from pytest import approx

pytestmark = pytest.mark.skipif(not os.environ.get("TEST_CLIENTS"), reason="for make test-clients")


def run(program):
    """What the program prints last, with nothing on the path in which an Ipopt could be found."""
    assert find_spec("cyipopt") is None
    file = Path(__file__).parent / "programs" / f"{program}.py"
    words = [sys.executable, "-m", "largepen", "run", file]
    done = subprocess.run(words, capture_output=True, text=True, env=os.environ | {"PATH": ""})
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("replaces Ipopt") == 1 and "contains Ipopt" not in done.stdout
    return json.loads(done.stdout.splitlines()[-1])


def test_idaes():
    """Each answer obeys Rachford and Rice's equation, which for two components is linear."""
    answers = run("idaes_flowsheet")
    for answer in answers.values():
        light, heavy = (ratio - 1 for ratio in answer["ratios"])
        vapour = -(light + heavy) / (2 * light * heavy)
        assert answer["vapour"] == approx(vapour, abs=1e-4)
        assert answer["benzene"] == approx(0.5 * (light + 1) / (1 + vapour * light), abs=1e-4)
    assert [each["vapour"] for each in answers.values()] == approx([0.3961, 0.6, 0.8], abs=1e-4)


def test_do_mpc():
    """Within its bounds the control is that of Riccati's equation, -x over the golden ratio."""
    answer, gain = run("do_mpc_control"), (5**0.5 - 1) / 2
    expected = [-1, -1, *(-gain * (1 - gain) ** k for k in range(3))]
    assert answer["controls"] == approx(expected, abs=1e-5) and "largepen" in answer["solver"]


def test_aerosandbox():
    """At the least drag, the induced part equals the rest."""
    answer, ratio = run("aerosandbox_wing"), 2 * (0.02 * 0.05) ** 0.5
    assert answer["lift coefficient"] == approx((0.02 / 0.05) ** 0.5, rel=1e-5)
    assert answer["drags"] == approx([1000 * ratio, 2000 * ratio, 4000 * ratio], rel=1e-6)
    assert answer["drag per weight"] == approx(ratio, rel=1e-5)
    assert answer["limited"] == "Maximum_Iterations_Exceeded" and "largepen" in answer["solver"]


def test_cvxpy():
    answers = run("cvxpy_nonconvex")
    expected = ["optimal", approx(2 + 2**0.5), approx([0.5, 0.5**0.5, 0.5], abs=1e-5)]
    assert answers == {"exact": expected, "limited-memory": expected}


def test_pyomos_own_tools():
    answers = run("pyomo_tools")
    assert answers["mindtpy"] == approx([3**0.5, 2], abs=1e-5)
    assert answers["parmest"] == approx(math.log(2), abs=1e-6)
    assert answers["grey box"] == approx([4, 2], abs=1e-5)


def test_rockit_and_opty():
    """Each differs from tanh 1 by the error of its grid."""
    answers = run("optimal_control")
    assert answers["rockit"] == approx(math.tanh(1), abs=1e-4)
    assert answers["opty"] == approx(math.tanh(1), abs=1e-3)
