import pickle
import random
import re

import numpy as np
import pytest

from largepen import SIFError, read_sif

GOOD = """
NAME          GOOD
 IE|N||3|$-PARAMETER
 RE|P||2.0|$-PARAMETER
VARIABLES
 DO|I|1||N
 X|X(I)
 OD|I
GROUPS
 ZN|COST|X(N)||P
BOUNDS
 UP|B|X1|1.0
ELEMENT TYPE
 EV|SQ|V
ELEMENT USES
 T|E|SQ
 V|E|V||X1
GROUP USES
 E|COST|E
ENDATA
ELEMENTS      GOOD
TEMPORARIES
 R|T
INDIVIDUALS
 T|SQ
 F|||V * V
ENDATA
"""


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("NAME ", "TITLE", 1, "expected the NAME card"),
        ("BOUNDS", "LIMITS", 10, "unknown section 'LIMITS'"),
        (" UP|", " UQ|", 11, "'UQ' has no meaning in BOUNDS"),
        ("X1|1.0", "X9|1.0", 11, "unknown variable 'X9'"),
        ("X1|1.0", "X1|1,0", 11, "'1,0' is not a number"),
        ("X1|1.0", "X1|-1.0", 11, "variable 'X1' has the empty range"),
        (" UP|B|X1|1.0", " UP|B\tX1\t1.0", 11, "a tab"),
        ("X(I)", "X(J)", 6, "integer parameter 'J' has no value"),
        ("X(I)", "X(I", 6, "no closing bracket"),
        ("||P", "||Q", 9, "real parameter 'Q' has no value"),
        ("RE|P||2.0", "RF|P|LOG|-1.0", 9, "not finite"),
        ("RE|P||2.0", "I/|P|N||0", 3, "divided by zero"),
        ("RE|P||2.0", "RF|P|GAMMA|1.0", 3, "unknown function 'GAMMA'"),
        (" OD|I", "*", 5, "no OD or ND"),
        (" X|X(I)", " DI|I|0", 5, "step zero"),
        ("ZN|COST|X(N)||P", "N|COST|'SCALE'|0.0", 9, "scale is zero"),
        (" T|E|SQ", " T|E|CUBE", 15, "unknown element type 'CUBE'"),
        (" T|E|SQ", "*", 16, "element 'E' has no type"),
        (" V|E|V||X1", "*", 15, "element 'E' is not given its variable V"),
        ("E|COST|E", "E|COST|F", 18, "unknown element 'F'"),
        (" T|SQ", " T|OTHER", 13, "external Fortran"),
        ("V * V", "MYSUB(V)", 25, "MYSUB is not an intrinsic function, and external Fortran"),
        ("V * V", "__import__('os')", 25, "unexpected '_'"),
        ("V * V", "V * W", 25, "unknown name 'W'"),
        ("V * V", "V * T", 25, "T is used before it is set"),
        ("V * V", "(V * V", 25, "ends too early"),
        ("V * V", "V .GT. 0", 25, "logical where it must be real"),
        ("V * V", "SIN(V, V)", 25, "SIN takes 1 argument"),
        ("V * V\nENDATA", "V * V", 25, "without ENDATA"),
        (" F|||V * V", " G|V||V", 24, "no F card"),
        ("V * V", "V*" + ("\n F+|||" + "(" * 40) * 2, 25, "nested more than"),
        ("N||3", "N||999999999999", 5, "passes"),
        ("N||3", "N||1.0D+300", 2, "too large"),
        (" X|X(I)", " DO|J|1||N\n" * 10, 15, "nested more than"),
        (" X|X(I)", " IE|K||99999999\n X|X(K,K)", 7, "name is too long"),
    ],
)
def test_errors_give_file_line_and_cause(read_text, old, new, line, cause):
    with pytest.raises(SIFError, match=rf"T\.SIF, line {line}: .*{re.escape(cause)}") as caught:
        read_text(GOOD.replace(old, new, 1))
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


@pytest.mark.parametrize("body", [" X|X(I,J)", " IA|K|K|1"], ids=["parallel", "serial"])
def test_huge_nests_are_refused_without_running_them(read_text, body):
    with pytest.raises(SIFError, match=r"would \w+ more than"):
        read_text(f"NAME\n IE|K||0\nVARIABLES\n DO|I|1||90000\n DO|J|1||9000\n{body}\n ND\nENDATA")


def test_parameters_are_set_and_checked(read_text):
    problem = read_text(GOOD, {"N": 5.0, "P": "1D1"})
    assert (problem.n, problem.parameters) == (5, {"N": 5, "P": 10.0})
    with pytest.raises(SIFError, match="'M' is not a parameter of this file; it has N, P"):
        read_text(GOOD, {"M": 1})
    for bad in (2.5, "many", "", None, np.nan):
        with pytest.raises(SIFError, match="line 2: the parameter N must be an integer"):
            read_text(GOOD, {"N": bad})


def digest(problem):
    x, y = np.linspace(0.5, 1.5, problem.n), np.ones(problem.m)
    arrays = problem.x0, problem.lower, problem.upper, problem.gradient(x), problem.constraints(x)
    return [problem.objective(x), *np.concatenate([*arrays, problem.hessian(x, y) @ x])]


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "    \n"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "latin-1"])
def test_encodings_and_line_ends_change_nothing(problems, tmp_path, encoding, newline):
    original = problems / "POLYGON.SIF"
    text = "* Fran\xe7ois \x85 d\xe9j\xe0\n" + original.read_text()
    (tmp_path / "copy.sif").write_bytes(text.replace("\n", newline).encode(encoding))
    assert digest(read_sif(tmp_path / "copy.sif")) == digest(read_sif(original))


JUNK = [
    "",
    "(",
    ")",
    "**",
    "$",
    "0",
    "-1",
    "1D999",
    "9" * 12,
    "'DEFAULT'",
    "'SCALE'",
    "\t",
    "\0",
    "é",
]
JUNK += ["DO", "ND", "I", "N", "ENDATA", "FREE FORMAT", ".AND.", "X(I,I)", ";", "_", "+", "DE"]


def mutate(rng, lines):
    i, other = rng.randrange(len(lines)), rng.choice(lines)
    start, stop = rng.choice([(0, 14), (1, 3), (4, 14), (14, 24), (24, 36), (39, 49), (24, 65)])
    line, column = lines[i].ljust(stop), rng.randrange(len(lines[i]) + 1)
    replacements = [
        [],
        [lines[i], other],
        [line[:start] + other[start:stop].ljust(stop - start) + line[stop:]],
        [line[:start] + rng.choice(JUNK).ljust(stop - start) + line[stop:]],
        [line[:column] + rng.choice(JUNK) + line[column + 1 :]],
    ]
    lines[i : i + 1] = rng.choice(replacements)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(10))
def test_mutated_text_gives_a_model_or_a_located_error(problems, tmp_path, seed):
    rng, path, refused = random.Random(seed), tmp_path / "M.SIF", []
    texts = [source.read_text() for source in sorted(problems.glob("*.SIF"))]
    for _ in range(80):
        text = re.sub(r"(?m)^( IE N +)\d+", rf"\g<1>{rng.choice([4, 25])}", rng.choice(texts))
        lines = [line for line in text.split("\n") if line and line[0] != "*"]
        for _ in range(rng.choice([1, 1, 2, 4])):
            mutate(rng, lines)
        path.write_text("\n".join(lines), encoding="utf-8")
        try:
            problem = read_sif(path)
        except SIFError as error:
            assert error.file == str(path) and error.cause and 1 <= error.line <= len(lines)
            refused.append(True)
        else:
            assert len(digest(problem)) == 1 + 5 * problem.n + problem.m
            refused.append(False)
    assert 0 < sum(refused) < len(refused)


def test_combinations_count_against_the_limits(read_text):
    columns = "NAME\nVARIABLES\n DO|I|1||10000\n X|X(I)\n ND\n"
    copies = " DO|I|1||10000\n XE|ALL|X(I)|1.0\n DE|COPY|ALL|1.0\n ND\n"
    with pytest.raises(SIFError, match="line 9: the D groups would copy more than"):
        read_text(f"{columns}GROUPS\n{copies}ENDATA")


@pytest.mark.parametrize(
    "card", [" AE|A(I,J)||1.0", " AA|A(I,J)|A(I,J)|1.0"], ids=["lanes", "serial"]
)
def test_real_arrays_count_against_the_limits(read_text, card):
    start = " DO|I|1||1\n DO|J|1||4000\n AE|A(I,J)||0.0\n ND\n"
    nest = f" DO|K|1||4000\n IE|I||1\n DO|J|1||4000\n{card}\n ND\n"
    with pytest.raises(SIFError, match="would store more than"):
        read_text(f"NAME\n{start}{nest}VARIABLES\n |X\nENDATA")
