"""Options are checked before any function is called."""

import math
from dataclasses import fields

import numpy as np
import pytest
from planted import BIG, SMALL, circle, every_method
from support import ROOT

import largepen
from largepen.options import Options


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"max_iteration": 5}, TypeError, "'max_iteration'; did you mean 'max_iterations'"),
        ({"zzz": None}, TypeError, "unknown option 'zzz'. Choose from: method"),
        ({"method": "BCL"}, ValueError, "method 'BCL'; did you mean 'bcl'"),
        ({"method": "exact_penalty"}, ValueError, "did you mean 'exact-penalty'"),
        ({"linear_solver": "lu"}, ValueError, "linear_solver 'lu'"),
        ({"preconditioner": "diag"}, ValueError, "did you mean 'diagonal'"),
        ({"hessian_approximation": "lbfgs"}, ValueError, "did you mean 'bfgs'"),
        ({"ldl_backend": "ma57"}, ValueError, "ldl_backend 'ma57'"),
        ({"tol": 0}, ValueError, "tol must be a positive number"),
        ({"tol": math.nan}, ValueError, "tol"),
        ({"tol": "1e-6"}, TypeError, "tol"),
        ({"penalty": math.inf}, ValueError, "penalty"),
        ({"time_limit": -1}, ValueError, "time_limit"),
        ({"max_iterations": 1.5}, ValueError, "max_iterations"),
        ({"max_outer_iterations": 0}, ValueError, "max_outer_iterations"),
        ({"norm": 3}, ValueError, "norm must be 1, 2 or inf"),
        ({"verbose": "yes"}, ValueError, "verbose"),
        ({"callback": 1}, ValueError, "callback"),
        ({"checkpoint": 1}, TypeError, "checkpoint"),
        ({"warm_start": np.zeros(2)}, TypeError, "warm_start"),
        ({"y0": [1, 2]}, ValueError, "y0 has 2 entries, but must have 1"),
        ({"y0": math.nan}, ValueError, "y0"),
    ],
)
def test_a_bad_option_is_refused_by_name(options, error, message):
    case = circle().changed(objective=lambda x: pytest.fail("the solve began"))
    with pytest.raises(error, match=message):
        case.solve(**options)


def test_a_warm_start_of_another_size_is_refused():
    with pytest.raises(ValueError, match=r"warm_start\.x has 2 entries, but must have 7"):
        SMALL.solve(warm_start=circle().solve())


def test_solve_wants_a_problem():
    with pytest.raises(TypeError, match=r"must be a largepen\.Problem, not function"):
        largepen.solve(lambda x: 0)


@every_method
@pytest.mark.parametrize("case", [SMALL, BIG], ids=["small", "large"])
def test_ldl_refuses_operators(case, options):
    with pytest.raises(ValueError, match=r"'ldl' needs matrix entries.*operator"):
        case.operators().solve(linear_solver="ldl", **options)


def test_none_means_the_default():
    assert Options.from_keywords(dict.fromkeys(f.name for f in fields(Options))) == Options()


def test_numbers_of_any_type():
    given = {"tol": np.float32(1e-6), "max_iterations": 1e3, "time_limit": math.inf, "y0": 1}
    circle().check(circle().solve(method="exact-penalty", norm="inf", **given))


@pytest.mark.parametrize("name", [field.name for field in fields(Options)])
def test_every_option_is_documented(name):
    assert f"| `{name}` |" in (ROOT / "docs" / "options.md").read_text()
    assert name in largepen.solve.__doc__
