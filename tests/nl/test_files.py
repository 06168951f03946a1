"""What a file may hold, how it may be written, and what is said of a bad one."""

import codecs
import gzip
import json

import numpy as np
import pytest
from nl_support import HS71, HS71_DUALS, HS71_OPTIMUM, nl_file
from support import ROOT, assert_solved

import largepen
from largepen.cli import main
from largepen.linalg.space import Space
from largepen.methods.run import Run
from largepen.nl import reader
from largepen.options import Options

FREE = (None, None)
FULL = HS71 | {
    "duals": {1: -0.25},
    "suffixes": [(0, "sstatus", {1: 3}), (5, "scaling_factor", {0: 0.5})],
    "box": [(1, 5), (0.1, None), (None, 1e-3 + 5), (1, 1)],
}
TEXT = nl_file(**FULL)
PUBLIC = ROOT.parent / "shared" / "files"


def facts(problem):
    x = problem.x0 + 0.1
    vectors = [problem.x0, problem.y0, problem.lower, problem.upper, problem.c_lower]
    vectors += [
        problem.c_upper,
        problem.constraints(x),
        problem.gradient(x),
        [problem.objective(x)],
    ]
    return np.concatenate([*vectors, problem.hessian(x, [1, 2]).toarray().ravel()]).tolist()


def test_a_known_problem(read):
    problem = read(**HS71)
    result = largepen.solve(problem)
    assert_solved(problem, result)
    assert result.fun == pytest.approx(HS71_OPTIMUM) and problem.name == "model"
    assert -result.y == pytest.approx(HS71_DUALS, abs=1e-5)


FORMS = {
    "little-endian": nl_file(**FULL, order="<"),
    "big-endian": nl_file(**FULL, order=">"),
    "short integers": nl_file(**FULL, order="<").replace(b"n\0\0\0\0\0\0\0@", b"s\2\0"),
    "long integers": nl_file(**FULL, order=">").replace(b"n@\0\0\0\0\0\0\0", b"l\0\0\0\2"),
    "CRLF": TEXT.replace(b"\n", b"\r\n"),
    "CR": TEXT.replace(b"\n", b"\r"),
    "mark": codecs.BOM_UTF8 + TEXT,
    "UTF-16": TEXT.decode().encode("utf-16"),
    "gzip": gzip.compress(codecs.BOM_UTF8 + TEXT.replace(b"\n", b"\r\n")),
    "binary gzip": gzip.compress(nl_file(**FULL, order="<")),
    "comments": TEXT.replace(b"\n", "\t# é 1 2\n".encode()) + b"\n\n",
    "numbers": TEXT.replace(b"n2.0", b"n+.2E1").replace(b"2 0.1", b"0 1e-1 Infinity"),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_form_changes_nothing(read, form):
    assert facts(read(FORMS[form])) == facts(read(TEXT))


def test_bounds_and_first_values(read):
    problem = read(TEXT)
    assert problem.lower.tolist() == [1, 0.1, -np.inf, 1] and problem.upper[2] == 1e-3 + 5
    assert problem.c_lower.tolist() == [25, 40] and problem.c_upper.tolist() == [np.inf, 40]
    assert problem.x0.tolist() == [1, 5, 5, 1] and problem.y0.tolist() == [0, 0.25]


def test_first_duals_start_the_solve(read):
    best = largepen.solve(read(**HS71))
    problem = read(**HS71 | {"x0": best.x, "duals": dict(enumerate((-best.y).tolist()))})
    assert largepen.solve(problem).iterations <= best.iterations / 2


def test_scaling_suffixes_act_within_the_solver(read):
    given = {4: {3: 8.0}, 5: {0: 1e-3, 1: -1.0}, 6: {0: 4.0}}
    problem = read(**HS71, suffixes=[(k, "scaling_factor", v) for k, v in given.items()])
    assert problem.scaling_factors.variables.tolist() == [0, 0, 0, 8]
    model = Run(problem, Options(), Space()).start_at(problem.x0).model
    assert model.objective_scale == 4 and model.row_scale[0] == 2**-10
    result = largepen.solve(problem)
    assert_solved(problem, result)
    assert -result.y == pytest.approx(HS71_DUALS, abs=1e-5)


def test_a_maximum_keeps_its_sign(read, tmp_path):
    objectives = [((1, 3.0, (77, (1, 0, 2.0))), {0: 1.0}), (0.0, {0: -1.0})]
    problem = read([0], objectives, [(0.0, {0: 1.0}, (-1, 1))], maximise=True)
    result = largepen.solve(problem)
    assert_solved(problem, result)
    assert result.fun == pytest.approx(3) == result.history[-1].fun
    assert "only the first" in result.notes[0]
    result.save(tmp_path / "saved")
    again = largepen.solve(problem, warm_start=largepen.Result.load(tmp_path / "saved", problem))
    assert again.iterations == 0


def test_no_objective(read):
    result = largepen.solve(read([1], [], [((77, 0), {}, (2, 2))]))
    assert result.success and result.x == pytest.approx([2**0.5], abs=1e-6)


@pytest.mark.parametrize(
    ("box", "sides", "root", "solution"),
    [
        ((0, None), 1, 2, 2),
        ((0, None), 1, -2, 0),
        ((None, 1), 2, 2, 1),
        ((None, 1), 2, -2, -2),
        ((-1, 1), 3, 2, 1),
        ((-1, 1), 3, -2, -1),
        ((-1, 1), 3, 0.5, 0.5),
        (FREE, 0, 2, 2),
    ],
)
def test_complementarity(read, box, sides, root, solution):
    row = ((1, (5, 0, 3.0), float(root**3 + root)), {0: 1.0}, ("complements", sides, 1))
    result = largepen.solve(read([0.2], [], [row], box=[box]))
    assert result.success and result.x == pytest.approx([solution], abs=1e-5)
    assert result.method == "exact-penalty" or not sides


def test_names_appear_in_messages(read, tmp_path):
    (tmp_path / "model.col").write_bytes(codecs.BOM_UTF8 + b"flow['a b']\r\n")
    (tmp_path / "model.row").write_text("capacity\nbalance\ncost\n")
    objectives, rows = [(0.0, {0: 1.0})], [((77, 0), {}, (None, -1)), (0.0, {0: 1.0}, FREE)]
    assert "capacity by" in largepen.solve(read([1], objectives, rows)).message
    rows[1] = ((43, (16, (77, 0))), {}, FREE)
    assert "balance" in largepen.solve(read([1], objectives, rows)).message
    with pytest.raises(largepen.NLError, match=r"line \d+: no value of variable flow\['a b'\]"):
        read([1], objectives, rows, box=[(2, 1)])
    with pytest.warns(UserWarning, match="is ignored: it has"):
        assert read([1, 2], objectives, rows).variable_names is None


def test_integers_need_asking(read):
    for discrete in ({"integers": 1}, {"suffixes": [(0, "sosno", {0: 1, 1: 1})]}):
        with pytest.raises(largepen.NLError, match=r"integer.*relax_integers=True"):
            read(**HS71, **discrete)
        assert largepen.solve(read(**HS71, **discrete, relax_integers=True)).success


def test_external_functions_are_refused_by_name(read):
    text = TEXT.replace(b"S0", b"F0 1 -1 steam_h\nS0", 1).replace(b"v3", b"f0 1\nh3:a\nb", 1)
    declared = b"F" + np.array([0, 1, -1, 7], "<i4").tobytes() + b"steam_hS"
    for data in (text, FORMS["little-endian"].replace(b"S", declared, 1)):
        with pytest.raises(largepen.NLError, match="external functions are not supported: steam_h"):
            read(data)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b"g3", b"NAME", "not an .nl file"),
        (b" 4 2 1", b" 4 two 1", "header needs"),
        (b" 4 2 1", b" 4000000000 2 1", "too short for 4,000,000,000 variables"),
        (b"n2.0", b"n2,0", "'2,0' is not a number"),
        (b"n2.0", b"n2_0", "'2_0' is not a number"),
        (b"n2.0", b"n" + b"1" * 100, "is not a number"),
        (b"n2.0", b"nNaN", "NaN"),
        (b"n2.0", b"n2 3", "n takes 1 numbers, not 2"),
        (b"n2.0", b"2.0", "expected an operator"),
        (b"n2.0", b"q2.0", "starts with 'q'"),
        (b"n2.0", b"f0 0", "not declared"),
        (b"v3", b"v5", "variable's number is 5"),
        (b"v3", b"v1.5", "variable's number is 1.5"),
        (b"v3", b"v4", "used before it is defined"),
        (b"o2\nv0\nv3", b"o7\nv0\nv3", "no operator o7"),
        (b"o2\nv0\nv3", b"o64\nv0\nv3", "piecewise-linear"),
        (b"C0", b"v0\nC0", "follows a whole expression"),
        (b"v3\nC0", b"C0", "operand is missing"),
        (b"3\nv0\nv1", b"v0\nv1", "number of operands"),
        (b"C1", b"C0", "two C segments"),
        (b"C1", b"L0", "logical constraints"),
        (b"O0 0", b"O0 2", "sense is 2"),
        (b"2 25.0", b"2 25.0 30", "count of numbers"),
        (b"2 25.0", b"5 1 0", "counted from 1"),
        (b"2 0.1", b"5 1 1", "kind of bound is 5"),
        (b"4 40.0\nb", b"b", "too few lines"),
        (b"b\n0", b"3\nb\n0", "more lines"),
        (b"2 1.0\n", b"2 inf\n", "must be finite"),
        (b"2 1.0\n", b"2\n", "an index and a value"),
    ],
)
def test_a_fault_gets_its_line(read, old, new, cause):
    line = TEXT[: TEXT.index(old)].count(b"\n") + 1
    with pytest.raises(largepen.NLError, match=rf"model\.nl, line {line}: .*{cause}"):
        read(TEXT.replace(old, new, 1))


@pytest.mark.parametrize("form", ["text", "little-endian", "gzip"])
def test_no_truncation_passes(read, form):
    data = FORMS.get(form, TEXT)
    for size in range(len(data) - 3 * (form == "text")):
        with pytest.raises(largepen.NLError, match=r"model\.nl") as caught:
            read(data[:size])
        assert caught.value.line or form != "text"


def test_a_last_number_that_may_be_cut_is_pointed_out(read):
    with pytest.warns(UserWarning, match=rf"line {len(TEXT.splitlines())}: .*truncated"):
        assert facts(read(TEXT[:-1])) == facts(read(TEXT))


@pytest.mark.filterwarnings("ignore:.*truncated")
@pytest.mark.parametrize("data", [TEXT, FORMS["big-endian"]], ids=["text", "binary"])
def test_damage_raises_nothing_else(read, data):
    rng, refused = np.random.default_rng(0), 0
    for _ in range(200):
        damaged = bytearray(data)
        damaged[rng.integers(len(data))] = rng.choice(list(b"\0\1\5\x7f\xff\n -0159ovnCVJSbr"))
        try:
            read(bytes(damaged))
        except largepen.NLError:
            refused += 1
    assert refused > 80


def test_the_size_limit_holds_after_unzipping(read, monkeypatch):
    monkeypatch.setattr(reader, "MAX_FILE_BYTES", 1000)
    for data in (TEXT + b"\n" * 1000, gzip.compress(TEXT + b"\n" * 1000)):
        with pytest.raises(largepen.NLError, match="larger than"):
            read(data)


def test_commands(tmp_path, capsys):
    file = tmp_path / "model.nl.gz"
    file.write_bytes(gzip.compress(nl_file(**HS71, integers=2)))
    assert main(["solve", str(file)]) == 2 and "integer" in capsys.readouterr().err
    assert main(["info", str(file), "-p", "N=1"]) == 2 and "no parameter" in capsys.readouterr().err
    for command, key, value in (
        ("solve", "fun", HS71_OPTIMUM),
        ("info", "n", 4),
        ("check", "ok", 1),
    ):
        assert main([command, str(file), "--relax-integers", "--json"]) == 0
        assert float(json.loads(capsys.readouterr().out)[key]) == pytest.approx(value)


@pytest.mark.skipif(not PUBLIC.is_dir(), reason="the public files are absent")
@pytest.mark.parametrize("name", ["bard1", "brownden", "ch3", "opf_014bus", "p2gon"])
def test_files_that_ampl_wrote(name):
    cases = map(json.loads, (PUBLIC / "nl.jsonl").read_text().splitlines())
    case = next(case for case in cases if case["file"] == f"nl/{name}.nl")
    result = largepen.solve(largepen.read_nl(PUBLIC / case["file"]))
    assert result.success
    assert result.fun == pytest.approx(case["f"], rel=case.get("within", 1e-5), abs=1e-9)
