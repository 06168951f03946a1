from math import log, pi, sin, sqrt

import pytest

import largepen


def string_mode(n):
    return (2 * (n + 1) * sin(pi / (2 * (n + 1)))) ** 2


def heating(n, alpha=1e-3):
    stiffness = alpha * (2 * string_mode(n)) ** 2
    return stiffness / (4 + 4 * stiffness)


OPTIMA = {
    "ASSIGN": lambda n: -(n + 1) * (2 * n + 1) / (6 * n),
    "CUBICS": lambda n: 0.0,
    "DOCKING": lambda n: 12 * n**2 / (n**2 - 1),
    "ENTROPY": lambda n: n * log(2 / (n + 1)),
    "HEATING": heating,
    "HUBER": lambda n: 4 * n,
    "ISOTONE": lambda n: (n**2 - 1) / (12 * n),
    "POLYGON": lambda n: -n / 2 * sin(2 * pi / n),
    "RAYLEIGH": string_mode,
    "REACH": lambda n: -n * sqrt(2),
    "SOFTMAX": log,
    "SPHERE": lambda n: -sqrt((n + 1) * (2 * n + 1) / (6 * n)),
    "TENT": lambda n: 2.0,
    "VALLEYS": lambda n: 0.0,
}


def test_every_file_has_a_known_optimum(problems):
    assert {path.stem for path in problems.glob("*.SIF")} == set(OPTIMA)


@pytest.mark.parametrize("params", [{"N": 7}, {}], ids=["small", "as written"])
@pytest.mark.parametrize("name", OPTIMA)
def test_solves_to_the_known_optimum(problems, name, params):
    problem = largepen.read_sif(problems / f"{name}.SIF", params)
    # A violation of tol in each of many rows moves f by tol times the sum of the multipliers.
    result = largepen.solve(problem, tol=1e-8)
    assert result.success, result.message
    assert result.fun == pytest.approx(OPTIMA[name](problem.parameters["N"]), rel=1e-4, abs=1e-6)
    if name in ("CUBICS", "VALLEYS", "HUBER"):
        assert result.x == pytest.approx(1.0, abs=1e-4)


@pytest.mark.parametrize("name", OPTIMA)
def test_derivative_cards_agree_with_differentiation(problems, tmp_path, name):
    text = (problems / f"{name}.SIF").read_text()
    data, _, functions = text.partition("ENDATA")
    kept = [line for line in functions.split("\n") if not line.startswith((" G ", " H "))]
    (tmp_path / "bare.SIF").write_text(data + "ENDATA" + "\n".join(kept))
    given = largepen.read_sif(problems / f"{name}.SIF", {"N": 6})
    derived = largepen.read_sif(tmp_path / "bare.SIF", {"N": 6})
    x, y = [0.3 + 0.7 * k for k in range(given.n)], [1.0 + k for k in range(given.m)]
    assert derived.gradient(x) == pytest.approx(given.gradient(x))
    assert derived.jacobian(x).toarray() == pytest.approx(given.jacobian(x).toarray())
    assert derived.hessian(x, y).toarray() == pytest.approx(given.hessian(x, y).toarray())
