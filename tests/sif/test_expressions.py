import math
import textwrap

import numpy as np
import pytest

TEMPLATE = """
NAME
VARIABLES
 |X
 |Y
GROUPS
 N|COST
ELEMENT TYPE
 EV|KIND|U||V
 EP|KIND|P
ELEMENT USES
 T|'DEFAULT'|KIND
 V|E|U||X
 V|E|V||Y
 P|E|P|3.0
 V|UNUSED|U||X
GROUP USES
 E|COST|E
ENDATA
ELEMENTS
TEMPORARIES
 I|K
 R|T
 R|HALF
 R|NEVER
 R|U
 L|TEST
GLOBALS
 A|HALF||0.5D0
 A|U||100.0
INDIVIDUALS
 T|KIND
{}
ENDATA
"""
U, V = POINT = np.array([0.6, -1.7])


@pytest.fixture
def compile_(read_text):
    def compiled(expression, *cards):
        first, *rest = textwrap.wrap(expression, 30)
        lines = [*cards, f" F|||{first}", *(f" F+|||{part}" for part in rest)]
        return read_text(TEMPLATE.format("\n".join(lines)))

    return compiled


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("7 / 2 + (-7) / 2 + 7 / 2.", 3.5),
        ("1 / 3 * U + 2**(-1)", 0),
        ("-2**2 + 2**3**2", 508),
        ("U - V - 1 + U / V / 2 * 3", U - V - 1 + 1.5 * U / V),
        ("V**P + V**2.0 + V**-2 * 3", V**3 + V**2 + 3 / V**2),
        ("U**HALF + U**1.5 + U**V", U**0.5 + U**1.5 + U**V),
        ("1.D1 + .5e-1 + 1 0 0", 110.05),
        ("MOD(-7, 4) + SIGN(2, -1) + DSIGN(V, 0.0) + DIM(U, V)", -5 + 1.7 + 2.3),
        ("NINT(2.5) + NINT(-2.5) + INT(V) + AINT(V) + ABS(-3) / 2", -1),
        ("MAX(U, V, P) + DMIN1(U, V) + FLOAT(1) / 2", 3 + V + 0.5),
        ("sin(u) * ATAN2(U, V)", math.sin(U) * math.atan2(U, V)),
    ],
)
def test_fortran_arithmetic(compile_, expression, value):
    assert compile_(expression).objective(POINT) == pytest.approx(value, rel=1e-14, abs=1e-14)


@pytest.mark.parametrize(
    ("test", "holds"),
    [
        ("U .GT. V", True),
        ("1.EQ.2 .OR. 1.LE.2 .AND. .NOT. U.LT.V", True),
        (".NOT. .TRUE. .AND. .FALSE.", False),
        ("U.GE.V .NEQV. P.NE.0.", False),
    ],
)
def test_conditionals(compile_, test, holds):
    problem = compile_("T", f" A|TEST||{test}", " I|TEST|T|U", " E|TEST|T|V")
    assert problem.objective(POINT) == (U if holds else V)


def test_an_integer_temporary_truncates(compile_):
    assert compile_("K / 2 + K", " A|K||3.0 * V").objective(POINT) == -7


def test_an_untaken_branch_or_unused_temporary_does_no_harm(compile_):
    cards = " A|T||NEVER + 1", " A|TEST||V .GT. 0", " A|T||V", " I|TEST|T|LOG(V)"
    problem = compile_("T", *cards)
    assert problem.objective(POINT) == V
    assert problem.gradient(POINT).tolist() == [0, 1]


@pytest.mark.parametrize(
    "expression",
    [
        "EXP(U * V) - LOG(U) * LOG10(U) / SQRT(U - V)",
        "SIN(U) * COS(V) + TAN(U * V) + ASIN(U) * ACOS(U / V) + ATAN(V)",
        "SINH(U) * COSH(V) - TANH(U * V) + ATAN2(U, V) + U**V + (-V)**2.5",
        "ABS(V)**3 * MAX(U, V) * MIN(U, V) + SIGN(U * U, V) * MOD(V, U)",
    ],
)
def test_missing_derivatives_match_differences(compile_, expression):
    problem = compile_(expression)

    def differences(function):
        return (
            np.array([function(POINT + h) - function(POINT - h) for h in 1e-6 * np.eye(2)]) / 2e-6
        )

    assert problem.gradient(POINT) == pytest.approx(differences(problem.objective), rel=1e-6)
    assert problem.hessian(POINT).toarray() == pytest.approx(
        differences(problem.gradient), rel=1e-6
    )
