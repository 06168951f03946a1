import numpy as np
import pytest
import scipy.sparse
from support import as_operators

import largepen
from largepen import Problem, SensitivityWarning, gallery, sensitivity, solve

pytestmark = pytest.mark.filterwarnings("error::largepen.SensitivityWarning")


def moved(problem, a, b, bounds=0.0):
    """The problem whose Lagrangian's gradient has gained a, and whose rows have gained b."""
    return Problem(
        lambda x: problem.objective(x) + a @ x,
        problem.x0,
        gradient=lambda x: problem.gradient(x) + a,
        constraints=lambda x: problem.constraints(x) + b,
        jacobian=problem.jacobian,
        hessian=problem.hessian,
        lower=problem.lower + bounds,
        upper=problem.upper + bounds,
        c_lower=problem.c_lower,
        c_upper=problem.c_upper,
    )


def differences(problem, *changes, step=1e-5):
    ahead, behind = (
        solve(moved(problem, *(t * each for each in changes)), tol=1e-11) for t in (step, -step)
    )
    return (ahead.x - behind.x) / (2 * step), (ahead.y - behind.y) / (2 * step)


def assert_close(found, expected, tolerance=1e-4):
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=tolerance * np.abs(theirs).max(), rtol=0)


def planted(dense=False, hessian=True):
    """Bounds and rows of every kind, and a Hessian that is indefinite off the active set."""
    n, m, rng = 150, 40, np.random.default_rng(0)
    rows = scipy.sparse.random_array((m, n), density=0.03, rng=rng) + scipy.sparse.eye_array(m, n)
    rows = scipy.sparse.csr_array(rows + 0.02 * dense * rng.normal(size=(m, n)))
    x, side, row_side = rng.uniform(-1, 1, n), np.zeros(n), np.resize([1, -1, 0, 1], m)
    side[m::3], side[m + 1 :: 6] = 1, -1
    y, c = row_side * rng.uniform(0.05, 0.1, m), rows @ np.sin(x)
    curvature = np.where(side < 0, -0.1, rng.uniform(1, 3, n))
    slope = -np.cos(x) * (rows.T @ y) - side * rng.uniform(1, 2, n)
    equal = np.arange(m) % 4 == 3

    def lagrangian_hessian(at, y):
        return scipy.sparse.diags_array(curvature - np.sin(at) * (rows.T @ y))

    problem = Problem(
        lambda at: slope @ at + curvature @ (at - x) ** 2 / 2,
        x + 0.1,
        gradient=lambda at: slope + curvature * (at - x),
        constraints=lambda at: rows @ np.sin(at),
        jacobian=lambda at: rows @ scipy.sparse.diags_array(np.cos(at)),
        hessian=lagrangian_hessian if hessian else None,
        lower=np.where(side < 0, x, x - 0.5),
        upper=np.where(side > 0, x, x + 0.5),
        c_lower=np.where((row_side < 0) | equal, c, -np.inf),
        c_upper=np.where(row_side > 0, c, c + 1),
    )
    return problem, side, row_side


def changes(problem, seed=1):
    rng = np.random.default_rng(seed)
    return rng.normal(size=problem.n), rng.normal(size=problem.m), rng.normal(size=problem.n)


@pytest.mark.parametrize(
    ("form", "solving", "options"),
    [
        ("matrices", {}, {}),
        ("matrices", {"method": "bcl"}, {}),
        ("matrices", {"x_scale": np.resize([0.1, 1, 30], 150)}, {}),
        ("matrices", {}, {"linear_solver": "cg", "scaling": False}),
        ("operators", {}, {}),
        ("operators", {}, {"preconditioner": "none"}),
        ("dense operators", {}, {}),
        ("no hessian", {}, {}),
    ],
    ids=lambda value: value if isinstance(value, str) else "+".join(value),
)
def test_sensitivities_agree_with_differences_of_solutions(form, solving, options):
    exact, side, row_side = planted(dense="dense" in form)
    problem = as_operators(exact) if "operators" in form else exact
    if form == "no hessian":
        problem = planted(hessian=False)[0]
    found = sensitivity(problem, solve(problem, **solving), **options)
    a, b, bounds = changes(problem)
    assert_close(found.solve(a, b, bounds=bounds), differences(exact, a, b, bounds))
    assert (found.active_bounds == side).all() and (found.active_constraints == row_side).all()
    if options.get("preconditioner") == "none":
        assert found.factorizations == 0 < found.cg_iterations


@pytest.mark.parametrize(
    "form", [lambda problem: problem, as_operators], ids=["matrix", "operator"]
)
def test_multigrid_serves_each_right_hand_side_in_a_few_steps(form):
    exact = gallery.control2d(64, weighted=True)
    problem = form(exact)
    found = sensitivity(problem, solve(problem))
    assert any("multigrid" in note for note in found.notes)
    assert (found.active_bounds != 0).sum() == (np.abs(exact.solution) == 10).sum()
    a, b, _ = changes(problem)
    a *= 1e-7
    expected = differences(exact, a, b * 1e-3)
    for size in (1e9, 1e-9):  # an earlier solution must leave no trace
        before = found.cg_iterations
        dx, dy = found.solve(size * a, size * b * 1e-3)
        assert_close((dx / size, dy / size), expected)
        assert 0 < found.cg_iterations - before <= 25


def test_one_factorisation_serves_every_column_and_the_map_is_symmetric():
    problem = planted()[0]
    found = sensitivity(problem, solve(problem))
    identity = np.eye(problem.n + problem.m)
    whole = np.vstack(found.solve(identity[: problem.n], identity[problem.n :]))
    assert found.factorizations == 1
    np.testing.assert_allclose(whole, whole.T, atol=1e-8)
    np.testing.assert_allclose(np.concatenate(found.solve(1.0, 1.0)), whole.sum(1), atol=1e-8)
    assert not np.concatenate(found.solve()).any()


def quadratic(diagonal, centre, x0=None, **description):
    d, centre = np.array(diagonal, float), np.array(centre, float)
    return Problem(
        lambda x: d @ (x - centre) ** 2 / 2,
        centre + 1 if x0 is None else x0,
        gradient=lambda x: d * (x - centre),
        hessian=lambda x, y: scipy.sparse.diags_array(d),
        **description,
    )


@pytest.mark.parametrize("method", ["barrier", "bcl", "slqp"])
@pytest.mark.parametrize(
    ("description", "name"),
    [
        ({"lower": 0, "variable_names": ["flow", "heat", "level"]}, "at heat:"),
        (
            {"constraints": lambda x: x, "jacobian": lambda x: np.eye(3), "c_lower": 0},
            r"at c\[1\]:",
        ),
    ],
)
def test_a_bound_with_a_zero_multiplier_is_named(method, description, name):
    problem = quadratic([1, 5, 1], [1, 0, -1], **description)
    result = solve(problem, method=method)
    with pytest.warns(SensitivityWarning, match=f"strict complementarity fails {name}") as caught:
        dx, _ = sensitivity(problem, result).solve(1.0)
    assert caught[0].filename == __file__
    np.testing.assert_allclose(dx[[0, 2]], [-1, 0], atol=1e-8)


def test_a_wrong_guess_of_the_active_set_is_corrected():
    problem = quadratic([1, 1e-6, 1e-6], [1, -1e-2, 1e-2], lower=0)
    result = solve(problem)
    result.x = np.array([1, 5e-3, 0])
    result.optimality = 1e-6
    found = sensitivity(problem, result, scaling=False)
    assert found.active_bounds.tolist() == [0, -1, 0]
    np.testing.assert_allclose(found.solve(1.0)[0], [-1, 0, -1e6], rtol=1e-8)


@pytest.mark.parametrize("linear_solver", ["ldl", "cg"])
def test_a_saddle_point_has_a_warning_and_the_derivative_of_a_stationary_point(linear_solver):
    result = solve(quadratic([2, 4], [1, 1]), tol=1e-10)
    with pytest.warns(SensitivityWarning, match="second-order"):
        found = sensitivity(quadratic([2, -4], [1, 1]), result, linear_solver=linear_solver)
    np.testing.assert_allclose(found.solve(1.0)[0], [-0.5, 0.25], rtol=1e-5)


@pytest.mark.parametrize(
    "problem",
    [
        quadratic([1, 0], [1, 1]),
        Problem(lambda x: x[0] ** 4, [1], gradient=lambda x: 4 * x**3),
        Problem(lambda x: (x @ x - 1) ** 2, [1, 2], gradient=lambda x: 4 * (x @ x - 1) * x),
    ],
    ids=["flat", "quartic", "ring"],
)
def test_a_minimum_without_curvature_has_a_warning(problem):
    with pytest.warns(SensitivityWarning, match="second-order"):
        sensitivity(problem, solve(problem))


def test_a_double_root_has_a_warning():
    problem = Problem(None, [1.0], constraints=lambda x: x**2, jacobian=lambda x: [2 * x])
    with pytest.warns(SensitivityWarning, match="become dependent"):
        sensitivity(problem, solve(problem))


def test_repeated_rows_matter_only_to_a_change_that_parts_them():
    rows = np.ones((2, 2))
    problem = quadratic([1, 1], [1, 2], constraints=lambda x: rows @ x, jacobian=lambda x: rows)
    found = sensitivity(problem, solve(problem))
    np.testing.assert_allclose(found.solve([1, 0], [2, 2])[0], [-1.5, -0.5], rtol=1e-6)
    with pytest.warns(SensitivityWarning, match="inaccurate"):
        found.solve(b=[1, -1])


def test_a_vertex_of_a_linear_program_and_a_square_system():
    rows = np.array([[1.0, 2.0], [3.0, 1.0]])
    both = {"constraints": lambda x: rows @ x - 1, "jacobian": lambda x: rows}
    for problem in (
        Problem(lambda x: -x.sum(), [0, 0], gradient=lambda x: [-1, -1], c_upper=0, **both),
        Problem(None, [0, 0], **both),
    ):
        dx, _ = sensitivity(problem, solve(problem)).solve([0.3, 0.1], [1, 0])
        np.testing.assert_allclose(rows @ dx, [-1, 0], atol=1e-8)


def test_a_stateful_model_is_left_at_the_solution():
    seen = []
    problem = Problem(lambda x: seen.append(x) or x @ x, [1.0, 2.0], gradient=lambda x: 2 * x)
    result = solve(problem)
    sensitivity(problem, result)
    assert (seen[-1] == result.x).all()


def test_bad_input_is_refused():
    problem = quadratic([1, 1], [1, 2])
    result = solve(problem)
    found = sensitivity(problem, result)
    matrices = quadratic([1], [1], matrix_constraints=[[np.eye(2), np.eye(2)]])
    singular = Problem(
        problem.objective,
        [0, 0],
        gradient=problem.gradient,
        hessian=lambda x, y: np.full((2, 2), np.nan),
    )
    for error, text, call in [
        (ValueError, "not finite", lambda: sensitivity(singular, result)),
        (ValueError, "status is", lambda: sensitivity(problem, solve(problem, max_iterations=0))),
        (ValueError, "does not solve", lambda: sensitivity(quadratic([1, 1], [1, 3]), result)),
        (ValueError, "result.x has 2 entries", lambda: sensitivity(quadratic([1], [1]), result)),
        (ValueError, "matrix constraints", lambda: sensitivity(matrices, result)),
        (TypeError, "Result of a solve", lambda: sensitivity(problem, result.x)),
        (TypeError, "largepen.Problem", lambda: sensitivity(result, problem)),
        (TypeError, "unknown option 'method'", lambda: sensitivity(problem, result, method="bcl")),
        (ValueError, r"a has shape \(3,\)", lambda: found.solve([1, 2, 3])),
        (ValueError, r"b has shape \(1,\)", lambda: found.solve([1, 2], [1])),
        (ValueError, "a must be finite", lambda: found.solve([1, np.nan])),
        (TypeError, "no parameters", found.by_parameters),
    ]:
        with pytest.raises(error, match=text):
            call()


def test_a_saved_result_will_do(tmp_path):
    problem = quadratic([2, 4], [1, 2])
    solve(problem).save(tmp_path / "result")
    dx, dy = sensitivity(problem, largepen.Result.load(tmp_path / "result")).solve([1, 1], [])
    assert dx == pytest.approx([-0.5, -0.25]) and dy.shape == (0,)


def test_derivatives_by_the_parameters_of_a_casadi_model():
    ca = pytest.importorskip("casadi")
    x, p = ca.SX.sym("x", 3), ca.SX.sym("p", 2)
    nlp = {"x": x, "p": p, "f": ca.sumsqr(x - p[0] ** 2) + x[0] * x[1], "g": p[1] * ca.sumsqr(x)}
    problem = largepen.from_casadi(nlp, p=[2, 3], ubg=1, ubx=[9, 9, 0.1])
    found = sensitivity(problem, solve(problem))
    dp, ends = np.array([0.3, -0.7]), []
    (dx, dy), along = found.by_parameters(), found.by_parameters(dp)
    for step in (1e-5, -1e-5):
        problem.update(p=[2, 3] + step * dp)
        ends.append(solve(problem, tol=1e-11))
    expected = (ends[0].x - ends[1].x) / 2e-5, (ends[0].y - ends[1].y) / 2e-5
    assert_close((dx @ dp, dy @ dp), expected)
    assert_close(along, expected)
    assert_close(found.by_parameters(dp), expected)  # though the problem has moved on


def test_an_opti_has_parameters_in_its_bounds():
    ca = pytest.importorskip("casadi")
    opti = ca.Opti()
    x, p = opti.variable(4), opti.parameter(2)
    opti.minimize(ca.sumsqr(x - ca.vertcat(0, 9, -9, 0.5 * p[0])))
    opti.subject_to(x[0] == p[0] ** 2)
    opti.subject_to(opti.bounded(-p[0], x[1:], 3 * p[1]))
    opti.set_value(p, [2, 1])
    problem = largepen.from_casadi(opti)
    dx, _ = sensitivity(problem, solve(problem)).by_parameters()
    np.testing.assert_allclose(dx, [[4, 0], [0, 3], [-1, 0], [0.5, 0]], atol=1e-6)


def test_the_pde_is_not_searched_for_again(monkeypatch):
    from largepen.methods import pde_structure

    problem = gallery.control2d(64)
    result = solve(problem)
    monkeypatch.delattr(pde_structure, "find_split")
    assert "multigrid" in sensitivity(problem, result).notes[0]


def test_a_result_of_quasi_newton_steps_gets_the_true_hessian():
    rng = np.random.default_rng(0)
    factor, weights = rng.normal(size=(120, 120)) / 20, rng.uniform(1, 9, 120)
    matrix, load = factor.T @ factor + np.diag(weights), rng.normal(size=120)
    problem = Problem(
        lambda x: x @ matrix @ x / 2 - load @ x,
        np.ones(120),
        gradient=lambda x: matrix @ x - load,
        lower=0,
        metric=weights,
    )
    result = solve(problem, method="lbfgs")
    free, expected = result.x > 1e-5, np.zeros(120)
    expected[free] = -np.linalg.solve(matrix[free][:, free], load[free])
    assert_close(sensitivity(problem, result).solve(load)[:1], [expected])
