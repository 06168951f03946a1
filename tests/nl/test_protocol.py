"""``largepen STUB -AMPL``."""

import re
from types import SimpleNamespace

import pytest
from nl_support import HS71, HS71_DUALS, nl_file

from largepen.cli import main
from largepen.interfaces.ampl import options_in


def parse(path):
    message, _, rest = path.read_text().partition("\n\nOptions\n")
    lines = iter(rest.splitlines())
    count = int(next(lines))
    options = [int(next(lines)) for _ in range(3)]
    has_tolerance = options[1] == 3
    options += [int(next(lines)) for _ in range(count - 3 - 2 * has_tolerance)]
    m, duals, n, primals = (int(next(lines)) for _ in range(4))
    options += [float(next(lines))] if has_tolerance else []
    y, x = ([float(next(lines)) for _ in range(size)] for size in (duals, primals))
    code = int(next(lines).removeprefix("objno 0 "))
    suffixes = {}
    for line in lines:
        name, (_, kind, size, length, *_) = next(lines), line.split()
        assert (kind, int(length)) == ("4", len(name) + 1)
        pairs = (next(lines).split() for _ in range(int(size)))
        suffixes[name] = {int(index): float(value) for index, value in pairs}
    found = {"options": options, "sizes": (m, n), "y": y, "x": x, "code": code}
    return SimpleNamespace(message=message, **found, **suffixes)


@pytest.fixture
def call(tmp_path):
    def call(data, *words, stub="a.model"):
        (tmp_path / "a.model.nl").write_bytes(data)
        code = main([str(tmp_path / stub), "-AMPL", *words])
        return parse(tmp_path / "a.model.sol") if code == 0 else code

    return call


@pytest.mark.parametrize("stub", ["a.model", "a.model.nl"])
@pytest.mark.parametrize("sense", [1.0, -1.0])
def test_multipliers_are_derivatives_of_the_objective(call, stub, sense):
    expression, linear = HS71["objectives"][0]
    objective = ((2, sense, expression), {2: sense * linear[2]})
    answer = call(nl_file(**HS71 | {"objectives": [objective]}, maximise=sense < 0), stub=stub)
    assert (answer.code, answer.sizes, answer.options) == (0, (2, 4), [1, 1, 0])
    assert answer.x == pytest.approx([1, 4.743, 3.82115, 1.379408], abs=1e-5)
    assert [sense * y for y in answer.y] == pytest.approx(HS71_DUALS, abs=1e-5)
    assert sense * answer.ipopt_zL_out[0] == pytest.approx(1.087871, abs=1e-5)
    assert f"objective {sense * 17.014:.3f}" in answer.message
    upper = call(nl_file([0], [(0.0, {0: -2 * sense})], box=[(None, 1)], maximise=sense < 0))
    assert upper.ipopt_zU_out == pytest.approx({0: -2 * sense})


def test_complementarity_has_only_the_files_rows(call):
    """Minimise (x - 2)^2 + (w + 1)^2 + w where x - 1 >= 0 complements w >= 0 and w >= 1."""
    rows = [(-1.0, {0: 1.0}, ("complements", 1, 2)), (0.0, {1: 1.0}, (1, None))]
    objective = ((0, (77, (1, 0, 2.0)), (77, (0, 1, 1.0))), {1: 1.0})
    answer = call(nl_file([3, 3], [objective], rows, box=[(None, None), (0, None)]))
    assert answer.x == pytest.approx([1, 1]) and answer.y == pytest.approx([-2, 5], abs=1e-5)


@pytest.mark.parametrize(
    ("model", "words", "code"),
    [
        (HS71 | {"box": [(1, 2)] * 4}, [], 200),
        (HS71 | {"box": [(2, 1)] * 4}, [], 200),
        ({"x0": [0], "objectives": [(0.0, {0: 1.0})]}, [], 300),
        (HS71, ["max_iter=1"], 400),
        (HS71, ["maxit", "1"], 400),
        (HS71, ["max_cpu_time=0", "max_wall_time=100"], 401),
        ({"x0": [1], "objectives": [((43, (16, (77, 0))), {})]}, [], 501),
        (HS71 | {"integers": 1}, ["relax_integrality=1"], 0),
    ],
)
def test_result_codes(call, model, words, code):
    assert call(nl_file(**model), *words).code == code


@pytest.mark.parametrize(("bound", "code"), [(5, 0), (1, 200)])
def test_a_file_without_variables(call, bound, code):
    answer = call(nl_file([], [((77, 2.0), {})], [((44, 1.0), {}, (None, bound))]))
    assert (answer.code, answer.sizes, answer.x) == (code, (1, 0), [])
    assert "objective 4," in answer.message


def test_ampls_own_options_come_back(call):
    for first, options in ((b"g4 2 1 0 7", [2, 1, 0, 7]), (b"g3 1 3 0 0.125", [1, 3, 0, 0.125])):
        assert call(nl_file(**HS71).replace(b"g3 1 1 0", first)).options == options


def test_words_override_the_environment(call, monkeypatch):
    monkeypatch.setenv("largepen_options", "max_iter 1  TOL = 1d-7 checkpoint='a b'")
    expected = {"max_iter": "5", "tol": "1d-7", "checkpoint": "a b", "output_file": "c d"}
    assert options_in(["max_iter=5", "output_file=c d"]) == expected
    monkeypatch.setenv("largepen_options", "max_iter=1 tol=1d-7")
    assert call(nl_file(**HS71)).code == 400 and call(nl_file(**HS71), "max_iter=99").code == 0


def test_ipopts_options_are_accepted(call, capsys):
    words = ["linear_solver=ma57", "mu_strategy=adaptive", "halt_on_ampl_error=yes", "wantsol=1"]
    answer = call(nl_file(**HS71), *words, "print_level=0", "method=bcl", "scaling=no")
    assert answer.code == 0 and "linear_solver, mu_strategy, halt_on_ampl_error" in answer.message
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("word", "cause"),
    [
        ("max_itre=3", "unknown option 'max_itre'"),
        ("tol=small", "tol must be"),
        ("print_level=high", "print_level"),
        ("tol", "expected keyword=value"),
        ("relax_integrality=maybe", "0 or 1"),
        ("obj_scaling_factor=0", "must not be 0"),
    ],
)
def test_a_bad_option_is_refused(call, capsys, tmp_path, word, cause):
    assert call(nl_file(**HS71), word) == 2 and cause in capsys.readouterr().err
    assert not list(tmp_path.glob("*.sol"))


def test_version_keywords_and_a_missing_stub(capsys, tmp_path):
    with pytest.raises(SystemExit, match="0"):
        main(["-v"])
    assert re.match(r"largepen \d+\.\d+", capsys.readouterr().out)
    assert main(["-="]) == 0 and "max_iter " in capsys.readouterr().out
    assert main([str(tmp_path / "none"), "-AMPL"]) == 2 and "none.nl" in capsys.readouterr().err
