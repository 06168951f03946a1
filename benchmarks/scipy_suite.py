"""Solve the constrained problems of the installed SciPy's own tests through `scipy_method`.

    python benchmarks/scipy_suite.py [--method M] [-k EXPRESSION]

It runs SciPy's tests of trust-constr and SLSQP, and repeats with largepen every call of
`minimize` that has bounds or constraints. A repeat counts as solved if it reports success, is
feasible by SciPy's own constraint classes, and has an objective no worse than SciPy's.
"""

import argparse
import inspect
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import scipy
import scipy.optimize
from scipy.optimize import Bounds, LinearConstraint

import largepen

FILES = ("test_minimize_constrained.py", "test_slsqp.py", "test_constraint_conversion.py")
VIOLATION = 1e-6
OBJECTIVE_GAP = 1e-5  # relative to max(1, |f|)
SOLVED, AGREED, MISSED = "solved", "solved by neither", "missed"


def violation(x, bounds, constraints):
    """The worst violation at x, computed without largepen."""
    ranges = []
    if isinstance(bounds, Bounds):
        ranges.append((bounds.lb, x, bounds.ub))
    elif bounds is not None:
        lower, upper = np.array(bounds, dtype=float).T  # None becomes NaN, which is skipped
        ranges.append((lower, x, upper))
    for each in constraints if isinstance(constraints, list | tuple) else [constraints]:
        if isinstance(each, dict):
            value = each["fun"](x, *each.get("args", ()))
            ranges.append((0, value, 0 if each["type"] == "eq" else np.inf))
        else:
            value = each.A @ x if isinstance(each, LinearConstraint) else each.fun(x)
            ranges.append((each.lb, value, each.ub))
    gaps = [
        np.fmax(lower - np.ravel(value), np.ravel(value) - upper) for lower, value, upper in ranges
    ]
    return np.nanmax(np.concatenate([[0.0], *gaps]))


class Shadow:
    """A pytest plugin that repeats the tests' calls of `minimize`."""

    def __init__(self, method):
        self.method, self.verdicts, self.test = method, [], ""

    def pytest_runtest_call(self, item):
        self.test = item.name
        item.module.minimize = self.minimize

    def minimize(self, *arguments, **keywords):
        reference = scipy.optimize.minimize(*arguments, **keywords)
        call = inspect.signature(scipy.optimize.minimize).bind(*arguments, **keywords).arguments
        relevant = str(call.get("method", "slsqp")).lower() in ("slsqp", "trust-constr")
        if relevant and (call.get("constraints") or call.get("bounds") is not None):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                try:
                    verdict = self.judge(call, reference)
                except Exception as error:
                    verdict = MISSED, repr(error)
            self.verdicts.append((self.test, *verdict))
        return reference

    def judge(self, call, reference):
        options = {**(call.get("options") or {}), "method": self.method}
        # The tests count their callbacks' calls, so those are not repeated.
        changes = {"method": largepen.scipy_method, "options": options, "callback": None}
        ours = scipy.optimize.minimize(**call | changes)
        if not ours.success:
            return MISSED if reference.success else AGREED, ours.message
        error = violation(ours.x, call.get("bounds"), call.get("constraints") or ())
        gap = (ours.fun - reference.fun) / max(1, abs(reference.fun)) if reference.success else 0
        good = error <= VIOLATION and gap <= OBJECTIVE_GAP
        return SOLVED if good else MISSED, f"violation {error:.1e}, objective gap {gap:.1e}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--method", default="auto")
    parser.add_argument("-k", default="", help="pytest's expression, to select tests")
    arguments = parser.parse_args()
    folder, shadow = Path(scipy.optimize.__file__).parent / "tests", Shadow(arguments.method)
    quiet = ["-qq", "--no-summary", "--noconftest", "-p", "no:cacheprovider", "-k", arguments.k]
    pytest.main([*quiet, f"--rootdir={folder}", *(str(folder / name) for name in FILES)], [shadow])
    for test, verdict, detail in shadow.verdicts:
        if verdict != SOLVED:
            print(f"{verdict}: {test}: {detail}")
    counts = Counter(verdict for _, verdict, _ in shadow.verdicts)
    totals = ", ".join(f"{counts[verdict]} {verdict}" for verdict in (SOLVED, AGREED, MISSED))
    print(f"SciPy {scipy.__version__}, {len(shadow.verdicts)} calls: {totals}")
    return 1 if counts[MISSED] or not counts[SOLVED] else 0


if __name__ == "__main__":
    raise SystemExit(main())
