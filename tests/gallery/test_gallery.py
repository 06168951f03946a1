import numpy as np
import pytest
from scipy.optimize import isotonic_regression
from support import assert_solved

import largepen
from largepen import gallery

N = 24


def obstacle_shape():
    wave = np.sin(2 * np.pi * np.arange(1, N + 1) / (N + 1))
    return np.maximum(0, np.outer(wave, wave).ravel()) ** 2


def chain_joints():
    angles = np.arctan((2 * np.arange(N) + 1 - N) / N)
    return np.r_[0, 0, np.column_stack([np.cos(angles), np.sin(angles)]).cumsum(axis=0).ravel()]


INDEX = np.arange(N)
MIDPOINTS = np.pi * (INDEX + 0.5) / N
SOLUTIONS = {
    "rosenbrock": np.tile([0.5, 0.25], N),
    "obstacle": obstacle_shape(),
    "spins": np.column_stack([np.cos(np.sin(INDEX / 3)), np.sin(np.sin(INDEX / 3))]).ravel(),
    "chain": chain_joints(),
    "transport": np.maximum(0, 1 - 25 * (np.subtract.outer(INDEX, INDEX) / (N - 1)) ** 2).ravel(),
    "isotonic": isotonic_regression(INDEX / 10 + np.sin(INDEX**2)).x,
    "entropy": np.exp(np.cos(MIDPOINTS) - np.cos(3 * MIDPOINTS) / 2),
}
LIMITS = {"regulator": 0.5, "detour": (2 * np.sqrt(3) + np.pi / 3) ** 2}


@pytest.mark.parametrize("name", SOLUTIONS)
def test_the_stated_solution_is_found(name):
    problem = gallery.load(name, n=N)
    result = largepen.solve(problem, tol=1e-8)
    assert_solved(problem, result)
    np.testing.assert_allclose(result.x, SOLUTIONS[name], atol=2e-4)


@pytest.mark.parametrize("name", LIMITS)
def test_the_minimum_tends_to_the_stated_limit(name):
    result = largepen.solve(gallery.load(name, n=400))
    assert result.success
    assert result.fun == pytest.approx(LIMITS[name], rel=2e-5)


@pytest.mark.parametrize("name", [*SOLUTIONS, *LIMITS, "rocket"])
def test_derivatives_are_right(name):
    report = largepen.check_derivatives(gallery.load(name, n=N))
    assert report.ok, report


def test_a_rocket_without_drag_reaches_the_stated_height():
    result = largepen.solve(gallery.rocket(400, drag=0.0))
    assert -result.fun == pytest.approx(2 / 3 - 4 / 3 * np.log(2) + 2 * np.log(2) ** 2, rel=1e-4)


def test_the_grid_obeys_kirchhoff():
    problem = gallery.power_flow(k=3)
    assert largepen.check_derivatives(gallery.power_flow(3, shift=0.2)).ok
    x = largepen.solve(problem).x
    voltage = (x[9:18] * np.exp(1j * x[:9])).reshape(3, 3)
    loads = (1 + 0.3j) * np.sum(0.3 + 0.1 * np.cos(np.arange(9) ** 2))
    impedance = (0.2 + 1j) * (0.04 + 0.02 * np.sin(np.arange(12) ** 2))
    current = np.r_[np.diff(voltage, axis=1).ravel(), np.diff(voltage, axis=0).ravel()] / impedance
    generated = x[18:21].sum() + 1j * x[21:].sum()
    assert generated == pytest.approx(loads + impedance @ np.abs(current) ** 2, abs=1e-5)


def test_ten_thousand_variables_take_few_steps():
    problem = gallery.spins()
    result = largepen.solve(problem)
    assert (problem.n, problem.m) == (10_000, 5_000)
    assert_solved(problem, result)
    assert result.iterations <= 40
    np.testing.assert_allclose(result.y, 1, atol=1e-4)


def test_every_name_is_an_attribute_with_a_description_and_defaults():
    names = gallery.names()
    assert len(set(names)) == len(names)
    assert {"spins", "control2d"} <= set(names) <= set(dir(gallery))
    for name in names:
        assert callable(getattr(gallery, name))
        assert gallery.description(name).endswith(".")
        assert gallery.parameters(name)
    assert not hasattr(gallery, "nothing")


def test_parameters_may_be_text_in_either_case():
    assert gallery.load("spins", N="1e1").m == 10
    values = gallery.parameters("control2d", k="8", alpha="1", weighted="true")
    assert (values["k"], values["alpha"], values["weighted"]) == (8, 1.0, True)


@pytest.mark.parametrize(
    ("name", "params", "complaint"),
    [
        ("spin", {}, "did you mean 'spins'"),
        ("spins", {"size": 3}, "no parameter 'size'. It has: n"),
        ("spins", {"n": "many"}, "must be a number"),
        ("spins", {"n": "nan"}, "must be a number"),
        ("spins", {"n": 3.5}, "must be a whole number"),
        ("spins", {"n": "inf"}, "must be a whole number"),
        ("spins", {"n": -1}, "at least 3"),
        ("control2d", {"weighted": "maybe"}, "true or false"),
    ],
)
def test_bad_requests_are_refused(name, params, complaint):
    with pytest.raises(ValueError, match=complaint):
        gallery.load(name, **params)
