import numpy as np
import pytest
from numpy import inf
from numpy.testing import assert_allclose, assert_array_equal

COLUMN_WISE = """
NAME          MPS
ROWS
 L|CAP
 N|COST
 G|NEED
 E|EXACT|'SCALE'|2.0
 E|BAND
 DG|BOTH|CAP|2.0|NEED|-1.0
COLUMNS
 |B|COST|1.0|CAP|3.0
 |A|COST|-2.5D+0|NEED|1.0
 |B|EXACT|4.0|'SCALE'|9.0
 |A|BAND|1.0|CAP|.5+1
RHS
 |FIRST|CAP|6.0|COST|10.0
 |FIRST|EXACT|2.0
 |SECOND|CAP|99.0
RANGES
 |R|CAP|-4.0|BAND|-1.0
QUADOBJ
 |A|A|4.0|B|1.0
 |B|A|2.0
ENDATA
"""


def test_mps_aliases_scales_ranges_and_combinations(read_text):
    p = read_text(COLUMN_WISE)
    x = np.array([1.0, 2.0])
    assert (p.name, list(p.variable_names)) == ("MPS", ["B", "A"])
    assert p.constraint_names[:] == ["CAP", "NEED", "EXACT", "BAND", "BOTH"]
    assert p.objective(x) == 1 - 5 - 10 + 8 + 6
    assert_array_equal(p.constraints(x), [7, 2, 1, 2, 24])
    assert_array_equal(p.jacobian(x).toarray(), [[3, 5], [0, 1], [2, 0], [0, 1], [6, 9]])
    assert_array_equal(p.hessian(x, np.ones(5)).toarray(), [[0, 3], [3, 4]])
    assert_array_equal(p.c_lower, [-4, 0, 0, -1, 0])
    assert_array_equal(p.c_upper, [0, inf, 0, 0, inf])


@pytest.mark.parametrize(
    ("cards", "lower", "upper"),
    [
        ("", 0, inf),
        (" FR|B|X", -inf, inf),
        (" FX|B|X|2.0", 2, 2),
        (" MI|B|X", -inf, 0),
        (" UP|B|X|0.0", -inf, 0),
        (" UP|B|'DEFAULT'|0.0", -inf, 0),
        (" MI|B|'DEFAULT'", -inf, 0),
        (" MI|B|X\n UP|B|X|3.0", -inf, 3),
        (" LO|B|X|-1.0\n UP|B|X|0.0", -1, 0),
        (" LO|B|'DEFAULT'|-5.0\n UP|B|X|0.0", -5, 0),
        (" UP|B|'DEFAULT'|5.0\n PL|B|X", 0, inf),
        (" LO|B|X|-1.0D+20\n UP|B|X|1.0D+30", -inf, inf),
        (" UP|B|X|1.0\n UP|B|X|2.0\n UP|OTHER|X|3.0", 0, 2),
        (" RE|P||0.25\n ZL|B|X||P", 0.25, inf),
    ],
)
def test_bounds(read_text, cards, lower, upper):
    p = read_text(f"NAME\nVARIABLES\n |X\nBOUNDS\n{cards}\nENDATA")
    assert (p.lower[0], p.upper[0]) == (lower, upper)


def test_start_point_skips_multipliers_and_later_vectors(read_text):
    p = read_text("""
NAME
VARIABLES
 |X
 |Y|'INTEGER'
 |M|'MARKER'||'INTORG'
 |Z
 |M|'MARKER'||'INTEND'
 |W|A REMARK
GROUPS
 E|ROW|X|1.0|$ a comment
START POINT
 |S|'DEFAULT'|7.0
 |S|ROW|1.0|Y|2.0
 M|S|'DEFAULT'|3.0
 V|SOLUTION|X|4.0
ENDATA""")
    assert_array_equal(p.x0, [7, 2, 7, 7])
    assert p.structure["integer variables, treated as continuous"] == 2


def test_array_names_equal_their_expanded_forms(read_text):
    p = read_text("""
NAME
 IE|I||-6
 IE|J||10
 IE|1||1
VARIABLES
 X|X(I,,J)
 X|X1(1)
 X|Y()
 |X11
 |X-6,10
 |Y
 |X011
 |X(J)
ENDATA""")
    assert list(p.variable_names) == ["X-6,10", "X11", "Y", "X011", "X(J)"]


@pytest.mark.parametrize(
    ("card", "value"),
    [
        ("IA|K|I|2", -5),
        ("IS|K|I|2", 9),
        ("IM|K|I|2", -14),
        ("ID|K|I|20", -2),
        ("I/|K|I||J", -3),
        ("I-|K|I||J", -9),
        ("IR|K|R", -2),
        ("RS|V|R|1.0", 3.75),
        ("RD|V|R|5.5", -2),
        ("RF|V|HYPCOS|0.0", 1),
        ("R(|V|ABS||R", 2.75),
        ("AI|V|I", -7),
        ("A*|V|T(J)||R", -11),
    ],
)
def test_parameter_arithmetic(read_text, card, value):
    setup = " IE|I||-7\n IE|J||2\n RE|R||-2.75\n RE|T2||4.0"
    convert = " RI|V|K" if card[0] == "I" else ""
    p = read_text(
        f"NAME\n{setup}\n {card}\n{convert}\nCOLUMNS\n |X\nSTART POINT\n Z|S|X||V\nENDATA"
    )
    assert p.x0[0] == value


def test_free_format_with_a_variable_that_only_an_element_names(tmp_path):
    from largepen import read_sif

    (tmp_path / "free.sif").write_text("""NAME          FREE
FREE FORMAT
IE N_3 $-PARAMETER
GROUPS;N OBJ;E ROW
VARIABLES;_X OBJ 1.0 ROW 2.0
  DO I 1_N; X Z(I); ND
ELEMENT TYPE;EV PROD U_V
ELEMENT USES
T E PROD;V E U_X;V E V_NEW  $ NEW is new
FIXED FORMAT
GROUP USES
 E  ROW       E         3.0
ENDATA
ELEMENTS      FREE
FREE FORMAT
INDIVIDUALS;T PROD;F__U * V**2
ENDATA
""")
    p = read_sif(tmp_path / "free.sif", {"N": "2"})
    assert list(p.variable_names) == ["X", "Z1", "Z2", "NEW"]
    assert p.parameters == {"N": 2}
    assert_allclose(p.jacobian([2, 0, 0, 5]).toarray(), [[77, 0, 0, 60]])
