"""The quasi-Newton method: its answers, and what it asks of a simulation."""

import tracemalloc
import zlib
from collections import Counter

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from planted import planted
from scipy.sparse.linalg import aslinearoperator
from support import assert_solved

import largepen
from largepen import gallery
from largepen.linalg.augmented import Work
from largepen.linalg.probing import budget
from largepen.linalg.space import Space
from largepen.methods.lbfgs.curvature import Curvature


def watched(problem, **changes):
    """The same problem, and the points at which its value and its gradient are asked for."""
    points = {"objective": [], "gradient": []}

    def watch(name):
        return lambda x: points[name].append(x.tobytes()) or getattr(problem, name)(x)

    given = {"lower": problem.lower, "upper": problem.upper, "metric": problem.metric}
    if problem.m:
        given |= {"constraints": problem.constraints, "jacobian": problem.jacobian}
        given |= {"c_lower": problem.c_lower, "c_upper": problem.c_upper}
    given |= {"gradient": watch("gradient")} | changes
    return largepen.Problem(watch("objective"), problem.x0, **given), points


def calls_to_reach(result, target):
    return next(row.evaluations for row in result.history if row.fun <= target)


def blurring(n, widths=None):
    """The keywords of a bounded fit through a smoothing kernel, on cells of these widths."""
    widths = np.full(n, 1 / n) if widths is None else widths / widths.sum()
    t = np.cumsum(widths) - widths / 2
    kernel = 4 * np.exp(-20 * np.abs(np.subtract.outer(t, t))) * widths
    weighted = widths[:, None] * kernel
    hessian, pull = kernel.T @ weighted + 0.01 * np.diag(widths), weighted.T @ np.sin(7 * t)
    return {
        "objective": lambda x: x @ hessian @ x / 2 - pull @ x,
        "x0": np.zeros(n),
        "gradient": lambda x: hessian @ x - pull,
        "lower": -2.0,
        "upper": 2.0,
    }, widths


@pytest.mark.parametrize(("n", "m"), [(7, 0), (7, 4), (40, 16), (300, 120)])
@pytest.mark.parametrize("seed", range(3))
def test_every_kind_of_bound_and_row(seed, n, m):
    case = planted(seed, n, m).without("hessian")
    result = case.solve(method="lbfgs")
    case.check(result, distance=1e-4)
    assert result.y == pytest.approx(case.y, abs=1e-3)
    assert result.evaluations.objective < 1.3 * result.iterations + 5


@pytest.mark.parametrize("m", [8, 40])
def test_rows_behind_an_operator(m):
    case = planted(1, 150, m).without("hessian").operators()
    case.check(result := case.solve(method="lbfgs"), distance=1e-4)
    many = any("augmented Lagrangian" in note for note in result.notes)
    assert many == (m == 40)
    if many:
        assert result.evaluations.jacobian_products < 1.2 * result.iterations + 30


@pytest.mark.parametrize("problem", [gallery.cantilever(10), gallery.conductivity(12)])
def test_a_simulation_is_recognised_and_never_repeated(problem):
    problem, points = watched(problem)
    result = largepen.solve(problem)
    assert_solved(problem, result)
    assert [attempt.method for attempt in result.attempts] == ["lbfgs"]
    *values, check = points["objective"]  # only the answer is evaluated afresh
    assert max(Counter(values).values()) == 1 and check == result.x.tobytes()
    assert len(points["gradient"]) <= result.iterations + 8
    assert len(values) <= 1.3 * result.iterations + 8


def test_an_inversion_takes_fewer_calls_than_scipys_lbfgsb():
    problem, values = gallery.conductivity(16), []
    result = largepen.solve(problem)
    target = result.fun + 1e-4 * (problem.objective(problem.x0) - result.fun)
    scipy.optimize.minimize(
        lambda x: values.append(problem.objective(x)) or values[-1],
        problem.x0,
        jac=problem.gradient,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(problem.lower, problem.upper),
    )
    assert calls_to_reach(result, target) <= 1 + np.argmax(np.array(values) <= target)


def test_a_failed_simulation_shortens_the_step():
    given, _ = blurring(120)
    failures = []

    def objective(x):
        failures.append(zlib.crc32(x.tobytes()) % 3 == 0 and x.any())
        return np.nan if failures[-1] else given["objective"](x)

    problem = largepen.Problem(**given | {"objective": objective})
    result = largepen.solve(problem, method="lbfgs")
    assert_solved(largepen.Problem(**given), result)
    assert any(failures) and "stalled" not in [each.ending for each in result.attempts]


def test_a_sparse_hessian_is_still_differenced_and_factorised():
    problem, _ = watched(gallery.obstacle(20))
    result = largepen.solve(problem)
    assert result.success and (result.method, result.linear_solver) == ("barrier", "ldl")


def test_dense_hessian_products_wait_for_the_updates():
    given, _ = blurring(200)
    zero = given["gradient"](given["x0"])
    problem = largepen.Problem(**given, hessian_product=lambda x, y, v: given["gradient"](v) - zero)
    result = largepen.solve(problem)
    assert result.success and result.method == "lbfgs"
    assert result.evaluations.hessian_products < 10


def test_values_alone_hang_a_cable():
    """Its penalty function is unbounded below, whatever the weight."""
    t = np.linspace(0, 2, 40)
    sag = scipy.optimize.brentq(lambda a: 2 * a * np.sinh(1 / a) - 2.5, 0.1, 9)

    def pieces(y):
        return np.hypot(t[1], np.diff(y))

    problem = largepen.Problem(
        lambda y: pieces(y) @ (y[1:] + y[:-1]),
        0.2 * t * (t - 2),
        constraints=lambda y: [y[0], y[-1], pieces(y).sum() - 2.5],
    )
    result = largepen.solve(problem)
    assert result.success and result.evaluations.objective < 15_000
    assert result.x == pytest.approx(sag * (np.cosh((t - 1) / sag) - np.cosh(1 / sag)), abs=2e-3)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.diags_array, "operator"])
def test_a_metric_makes_the_count_independent_of_the_mesh(form):
    counts = []
    for n in (110, 440):
        given, widths = blurring(n, np.geomspace(1, 1e3, n))
        wrapped = form == "operator"
        metric = aslinearoperator(scipy.sparse.diags_array(widths)) if wrapped else form(widths)
        result = largepen.solve(largepen.Problem(**given, metric=metric))
        assert result.success
        counts.append(calls_to_reach(result, (1 - 1e-5) * result.fun))
    assert max(counts) <= 16 and abs(counts[0] - counts[1]) <= 3


def test_a_priors_precision_serves_as_the_metric_on_any_mesh():
    coarse, fine = (largepen.solve(gallery.conductivity(k, True), tol=1e-4) for k in (16, 32))
    assert coarse.success and fine.success
    assert fine.evaluations.objective < 1.2 * coarse.evaluations.objective < 360


def test_small_progress_is_no_success():
    problem = gallery.cantilever(10)
    result, full = largepen.solve(problem, ftol=1e-3), largepen.solve(problem)
    assert result.status == "small_progress" and not result.success
    assert result.violation <= 1e-6 < result.optimality and result.iterations < full.iterations
    assert result.fun == pytest.approx(full.fun, rel=0.05)
    assert largepen.solve(problem, ftol=1e-300).success


@pytest.mark.parametrize("limit", [{"max_iterations": 5}, {"max_evaluations": 8}])
def test_a_limit_returns_the_lowest_feasible_point(limit):
    given, _ = blurring(120)
    ball = {"constraints": lambda x: [x @ x / 120], "jacobian": lambda x: [x / 60], "c_upper": 0.5}
    result = largepen.solve(largepen.Problem(**given, **ball), **limit)
    feasible = [row.fun for row in result.history if row.violation <= 1e-6]
    assert result.history[-1].violation > 1e-6 and not result.success
    assert result.fun == min(feasible) and result.violation <= 1e-6


def test_a_checkpoint_keeps_the_memory(tmp_path):
    problem, path = gallery.conductivity(12), tmp_path / "run.npz"
    nearly_whole = largepen.solve(problem, max_iterations=47)
    largepen.solve(problem, max_iterations=40, checkpoint=path)
    saved = largepen.Result.load(path, problem)
    assert largepen.solve(problem, warm_start=saved, max_iterations=10).fun < nearly_whole.fun
    saved.quasi_newton = None
    assert largepen.solve(problem, warm_start=saved, max_iterations=10).fun > nearly_whole.fun


def test_the_pairs_keep_to_their_budget(monkeypatch):
    n = 20_000
    monkeypatch.setattr(budget, "MOST_NUMBERS", 32 * n)
    weights = np.geomspace(1, 1e3, n)
    problem = largepen.Problem(
        lambda x: weights @ np.cosh(x - np.sin(weights)),
        np.zeros(n),
        gradient=lambda x: weights * np.sinh(x - np.sin(weights)),
        constraints=lambda x: x.mean(),
        jacobian=lambda x: np.full((1, n), 1 / n),
        lower=-0.5,
    )
    largepen.solve(problem, method="lbfgs", max_iterations=2)
    tracemalloc.start()
    try:
        result = largepen.solve(problem, method="lbfgs", max_iterations=14, tol=1e-14)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert len(result.quasi_newton["steps"]) == 8 and peak < 100 * 8 * n


@pytest.mark.parametrize("n", [50, 50_000])  # NumPy treats long temporary arrays differently
def test_the_compact_matrix_is_inverted(n):
    rng = np.random.default_rng(0)
    steps, (diagonal, r) = rng.normal(size=(3, n)), rng.uniform(1, 9, (2, n))
    matrix = Curvature(Space(), Work(), diagonal)
    matrix.update(steps, steps * rng.uniform(1, 9, n), np.arange(3))
    assert matrix.dot(matrix.solve(r, np.zeros(n, bool))) == pytest.approx(r)


def test_inconsistent_rows_are_called_infeasible():
    given, _ = blurring(120)
    rows = np.ones((2, 120))
    sides = {"c_lower": [1, -np.inf], "c_upper": [np.inf, 0]}
    problem = largepen.Problem(**given, constraints=rows.dot, jacobian=lambda x: rows, **sides)
    assert largepen.solve(problem).status == "infeasible"


@pytest.mark.parametrize("problem", [gallery.cantilever(4), gallery.conductivity(8)])
def test_the_gallerys_adjoints_are_right(problem):
    report = largepen.check_derivatives(problem)
    assert report.ok, report
