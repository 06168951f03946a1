"""Solves with matrix inequalities, each judged by a test that shares no code with the solver."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse

import largepen
from largepen import MatrixConstraint, Problem, gallery, solve
from largepen.gallery.semidefinite import plant
from largepen.options import METHODS

I2, SWAP = np.eye(2), np.array([[0.0, 1.0], [1.0, 0.0]])
FIRST, SECOND = np.diag([1.0, 0.0]), np.diag([0.0, 1.0])
HYPERBOLA = [SWAP, FIRST, SECOND]  # x0 x1 >= 1
both_solvers = pytest.mark.parametrize("solver", ["ldl", "cg"])


def linear(cost, *matrices, x0=None, **keywords):
    cost = np.array(cost, float)
    return Problem(
        lambda x: cost @ x,
        np.zeros(len(cost)) if x0 is None else x0,
        gradient=lambda x: cost,
        hessian=lambda x, y: scipy.sparse.csr_array((len(cost),) * 2),
        matrix_constraints=list(matrices),
        **keywords,
    )


def assert_optimal(problem, result, *lists):
    """The first-order conditions, for linear constraints given as lists of dense matrices."""
    assert result.success, result
    x, gradient = result.x, problem.gradient(result.x)
    residual = gradient + problem.jacobian(x).T @ result.y + result.z
    for matrices, y in zip(lists, result.matrix_multipliers, strict=True):
        a = np.tensordot(np.r_[1, x], matrices, 1)
        residual -= np.tensordot(matrices[1:], y, y.ndim)
        assert np.linalg.eigvalsh(a).min() >= -1e-6
        assert np.linalg.eigvalsh(y).min() >= -1e-9
        assert abs(np.vdot(a, y)) <= 1e-6 * max(1, abs(result.fun), np.abs(gradient).max())
    assert np.abs(residual).max() <= 1e-6 * max(1, np.abs(gradient).max())


def planted(seed, n=12, orders=(6, 6, 3), rank=2):
    """The cost and the constraints of a program, and its least value."""
    rng = np.random.default_rng(seed)
    x, cost, lists = rng.normal(size=n), np.zeros(n), []
    for order in orders:
        q, a = np.linalg.qr(rng.normal(size=(order, order)))[0], rng.normal(size=(n, order, order))
        a += a.swapaxes(1, 2)
        lists.append(np.array([q[:, rank:] @ q[:, rank:].T - np.tensordot(x, a, 1), *a]))
        cost += np.tensordot(a, q[:, :rank] @ q[:, :rank].T, 2)
    return cost, lists, cost @ x


@both_solvers
@pytest.mark.parametrize("seed", range(3))
def test_a_planted_optimum_is_found(seed, solver):
    cost, lists, least = planted(seed)
    problem = linear(cost, *lists)
    result = solve(problem, linear_solver=solver)
    assert_optimal(problem, result, *lists)
    assert result.fun == pytest.approx(least, rel=1e-5, abs=1e-5)
    assert (result.method, result.linear_solver) == ("multipliers", solver)
    assert (result.factorizations == 0) == (solver == "cg")
    assert result.iterations <= {"ldl": 30, "cg": 80}[solver]


def hyperbola(x):
    return np.array([[x[0], 1], [1, x[1]]])


FORMS = {
    "dense list": HYPERBOLA,
    "sparse list": [scipy.sparse.coo_array(a) for a in HYPERBOLA],
    "old sparse list": [scipy.sparse.lil_matrix(a) for a in HYPERBOLA],
    "array": np.array(HYPERBOLA),
    "dict": MatrixConstraint.linear(SWAP, {1: SECOND, 0: FIRST}),
    "columns": MatrixConstraint.linear(SWAP, scipy.sparse.csr_array(np.eye(4)[:, [0, 3]])),
    "value": MatrixConstraint(hyperbola),
    "sparse value": MatrixConstraint(lambda x: scipy.sparse.csr_array(hyperbola(x))),
    "derivatives": MatrixConstraint(hyperbola, derivatives=lambda x: [FIRST, SECOND]),
    "products": MatrixConstraint(
        hyperbola, product=lambda x, v: np.diag(v), adjoint=lambda x, y: np.diag(y), affine=True
    ),
}


@both_solvers
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_answer(form, solver):
    result = solve(linear([1, 4], FORMS[form]), linear_solver=solver)
    assert result.success
    np.testing.assert_allclose(result.x, [2, 0.5], atol=1e-3)
    np.testing.assert_allclose(result.matrix_multipliers, [[[1, -2], [-2, 4]]], atol=1e-3)


@both_solvers
def test_rows_bounds_and_fixed_variables_stand_beside_a_matrix(solver):
    def value(x):
        assert x[0] <= 1.5 and x[3] == 2, "called outside the bounds"
        return hyperbola(x)

    problem = Problem(
        lambda x: x[0] + 4 * x[1] + x[2] - x[4],
        np.full(5, 9.0),
        constraints=lambda x: [x[2] - x[3] * x[1] ** 2, x[4] ** 2, x[0] + x[1]],
        c_lower=[0, -1, 0],
        c_upper=[0, 4, None],
        lower=[None, None, None, 2, 0],
        upper=[1.5, None, None, 2, None],
        matrix_constraints=MatrixConstraint(value),
    )
    result = solve(problem, linear_solver=solver)
    assert result.success
    np.testing.assert_allclose(result.x, [1.5, 2 / 3, 8 / 9, 2, 2], atol=1e-5)
    np.testing.assert_allclose(result.y, [-1, 0.25, 0], atol=1e-5)
    assert result.z[0] == pytest.approx((4 + 8 / 3) / 2.25 - 1, abs=1e-4)


@both_solvers
def test_a_concave_objective_cannot_outrun_the_penalty(solver):
    disc = [I2, SWAP, FIRST - SECOND, None]
    problem = Problem(
        lambda x: -(x[0] ** 4) - 50 * x[2] ** 4,
        [0.5, 0.1, 0.5],
        constraints=lambda x: [x[2] - x[0]],
        matrix_constraints=[disc],
    )
    result = solve(problem, linear_solver=solver, penalty=0.01)
    assert result.success
    assert result.fun == pytest.approx(-51, rel=1e-5)


def test_a_reducible_matrix_is_split_and_its_multiplier_put_together():
    cost, lists, least = planted(5, orders=(4, 3, 1), rank=1, n=4)
    order = np.random.default_rng(0).permutation(8)
    joined = np.array([scipy.linalg.block_diag(*parts) for parts in zip(*lists, strict=True)])
    joined = joined[:, order][:, :, order]
    problem = linear(cost, joined)
    result = solve(problem)
    assert_optimal(problem, result, joined)
    assert result.fun == pytest.approx(least, rel=1e-5, abs=1e-5)


def test_thousands_of_small_blocks_are_one_batch_with_a_sparse_hessian():
    count = 3000
    sizes = np.linspace(1, 2, count)
    places = (4 * np.arange(count)[:, None] + [0, 3]).ravel()
    columns = scipy.sparse.eye_array(4 * count, format="csc")[:, places]
    stack = MatrixConstraint.linear(sizes[:, None, None] * SWAP, columns)
    result = solve(linear(np.tile([1, 4], count), stack))
    assert result.success and result.linear_solver == "ldl" and result.iterations <= 30
    assert any("entries in the factors" in note for note in result.notes)
    np.testing.assert_allclose(result.x.reshape(-1, 2), np.outer(sizes, [2, 0.5]), atol=1e-3)
    assert result.matrix_multipliers[0].shape == (count, 2, 2)


@pytest.mark.parametrize("unit", [1e-8, 1e5])
@pytest.mark.parametrize("money", [1e-8, 1.0, 1e6])
def test_units_change_nothing(unit, money):
    result = solve(linear([money, 4 * money], [unit * a for a in HYPERBOLA]))
    assert result.success
    np.testing.assert_allclose(result.x, [2, 0.5], atol=2e-3)


def test_a_steep_variable_does_not_loosen_the_objective():
    cost, lists, least = planted(1)
    units = np.logspace(-4, 4, len(cost))
    lists = [matrices * np.r_[1, units][:, None, None] for matrices in lists]
    result = solve(linear(cost * units, *lists))
    assert result.success and result.fun == pytest.approx(least, rel=1e-5)


def test_an_equality_written_as_two_inequalities():
    """SDPA files have no other way, and the multipliers of such a pair are not bounded."""
    cost, lists, _ = planted(2, n=20, orders=(12,), rank=3)
    rows = np.random.default_rng(0).normal(size=(5, 20))
    limits = rows @ solve(linear(cost, *lists)).x
    pairs = {"constraints": lambda x: np.r_[rows @ x, -rows @ x], "c_lower": np.r_[limits, -limits]}
    result = solve(linear(cost, *lists, jacobian=lambda x: np.r_[rows, -rows], **pairs))
    assert result.success and result.iterations <= 40


def alternating_projections(target):
    """Dykstra's method, as in Higham's paper on the nearest correlation matrix."""
    x, correction = target, 0.0
    for _ in range(300):
        values, vectors = np.linalg.eigh(x - correction)
        projected = vectors * np.maximum(values, 0) @ vectors.T
        correction, x = projected - (x - correction), projected.copy()
        np.fill_diagonal(x, 1)
    return x


@pytest.mark.parametrize(("order", "solver"), [(8, "ldl"), (40, "cg")])
def test_the_nearest_correlation_matrix(order, solver):
    problem, above = gallery.correlation(order), np.triu_indices(order, 1)
    target = np.eye(order)
    target[above] = target.T[above] = problem.x0
    result = solve(problem)
    assert result.success and result.linear_solver == solver and result.cg_iterations <= 250
    np.testing.assert_allclose(result.x, alternating_projections(target)[above], atol=2e-4)


@pytest.mark.parametrize("n", [2, 5])
def test_the_feedback_gain_stabilises_its_plant(n):
    (a, b, c), problem = plant(n), gallery.feedback(n)
    assert largepen.check_derivatives(problem).ok
    result = solve(problem)
    assert result.success
    assert np.linalg.eigvals(a).real.max() > 1
    assert np.linalg.eigvals(a + b @ result.x[:8].reshape(2, 4) @ c).real.max() <= -0.05 + 1e-5


@both_solvers
def test_infeasibility_is_proved_and_the_constraint_named(solver):
    ceiling = MatrixConstraint.linear(0.5 * I2, [-FIRST, -SECOND], name="ceiling")
    result = solve(linear([1, 1], HYPERBOLA, ceiling), linear_solver=solver)
    assert result.status == "infeasible"
    assert "ceiling by" in result.message and "matrix_constraints[0] by" in result.message


@both_solvers
def test_bounds_may_be_what_makes_it_infeasible(solver):
    assert solve(linear([1, 1], HYPERBOLA, upper=0.9), linear_solver=solver).status == "infeasible"


@both_solvers
def test_a_ray_is_unbounded_only_if_some_point_is_feasible(solver):
    assert solve(linear([-1, 1], HYPERBOLA), linear_solver=solver).status == "unbounded"
    never = [SWAP, None, FIRST - SECOND]
    problem = linear([-1, 0], [I2, I2 + SWAP, None], never)
    assert solve(problem, linear_solver=solver).status == "infeasible"


@pytest.mark.parametrize("sign", [1, -1])
def test_a_distant_optimum_is_neither_infeasible_nor_unbounded(sign):
    result = solve(linear([sign], [SWAP - sign * 1e9 * I2, sign * I2]))
    assert result.success and result.x[0] == pytest.approx(1e9, rel=1e-6)


def test_with_no_objective_any_feasible_point_serves():
    result = solve(Problem(None, [-3.0, 0.0], matrix_constraints=[HYPERBOLA]))
    assert result.success and np.linalg.eigvalsh(hyperbola(result.x))[0] >= -1e-6
    assert not result.matrix_multipliers[0].any()


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"auto", "multipliers"}))
def test_other_methods_refuse(method):
    with pytest.raises(ValueError, match=f"'{method}' cannot take matrix constraints"):
        solve(linear([1, 4], HYPERBOLA), method=method)


def test_ldl_refuses_a_large_operator():
    with pytest.raises(ValueError, match="only by its products"):
        solve(gallery.correlation(80), linear_solver="ldl")


UPPER = np.triu(SWAP)


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        ([UPPER, FIRST, SECOND], r"constant of matrix_constraints\[1\] is not symmetric"),
        ([SWAP, FIRST, scipy.sparse.csr_array(UPPER)], r"matrix 1 of .*\[1\] is not sym.*\[0, 1\]"),
        ([SWAP, FIRST], r"\[1\] are 1 matrices, but there are 2 variables"),
        ([SWAP, FIRST, np.eye(3)], r"\[1\] has shape \(3, 3\), but must have shape \(2, 2\)"),
        ([np.ones((2, 3))] * 3, r"\[1\] has shape \(2, 3\), but must be a square"),
        ([SWAP * np.nan, FIRST, SECOND], "NaN"),
        ([SWAP * 1j, FIRST, SECOND], "real numbers"),
        (MatrixConstraint.linear(SWAP, {2: FIRST}, name="M"), "of M name variable 2"),
        (SWAP, r"\[1\] must be a MatrixConstraint or a list"),
        ([], "an empty list"),
        (MatrixConstraint(lambda x: x, name="M"), r"value of M has shape \(2,\)"),
        (MatrixConstraint(lambda x: UPPER, name="M"), "value of M is not symmetric"),
        (MatrixConstraint(lambda x: I2 + UPPER * x[0], name="M"), "value of M is not symmetric"),
        (MatrixConstraint(lambda x: np.eye(2 + x.any()), name="M"), r"M has shape \(3, 3\)"),
        (replace(FORMS["derivatives"], derivatives=lambda x: [I2, UPPER]), "1 of the derivatives"),
        (replace(FORMS["derivatives"], derivatives=lambda x: [I2]), "are 1 matrices"),
        (replace(FORMS["derivatives"], hessian=lambda x, y: np.eye(3)), r"hessian of .*\[1\]"),
        (replace(FORMS["products"], product=lambda x, v: UPPER), "product of .* not symmetric"),
        (
            MatrixConstraint(lambda x: [[1]], product=lambda x, v: [[0]], adjoint=lambda x, y: y),
            "adjoint of .* has 1 entries",
        ),
    ],
)
def test_a_bad_matrix_is_refused_by_name(constraint, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(linear([1, 4], HYPERBOLA, constraint))


def test_a_product_needs_its_adjoint():
    with pytest.raises(ValueError, match="together"):
        MatrixConstraint(hyperbola, product=lambda x, v: I2)


def test_a_value_that_is_not_finite():
    root = MatrixConstraint(lambda x: np.sqrt(x[0]) * I2 - SWAP, name="root")
    result = solve(linear([1], root, x0=[-1.0]))
    assert result.status == "evaluation_error" and "the value of root" in result.message
    assert solve(linear([1], root, x0=[50.0])).x == pytest.approx(1, abs=1e-5)


def test_a_wrong_derivative_is_found():
    wrong = MatrixConstraint(hyperbola, derivatives=lambda x: [FIRST, 2 * SECOND], name="M")
    (failure,) = largepen.check_derivatives(linear([1, 4], wrong)).failures
    assert (failure.name, failure.entry) == ("M jacobian", (3, 1))


def test_multipliers_are_saved_and_start_a_solve(tmp_path):
    cost, lists, _ = planted(0)
    problem = linear(cost, *lists)
    result = solve(problem)
    result.save(tmp_path / "result")
    loaded = largepen.Result.load(tmp_path / "result", problem)
    for before, after in zip(result.matrix_multipliers, loaded.matrix_multipliers, strict=True):
        np.testing.assert_array_equal(before, after)
    assert solve(problem, warm_start=loaded).iterations == 0
    nearby = solve(linear(cost + 1e-4, *lists), warm_start=loaded)
    assert nearby.success and nearby.iterations < result.iterations
    with pytest.raises(ValueError, match="different problem"):
        largepen.Result.load(tmp_path / "result", linear(cost, *lists[:2]))
    with pytest.raises(ValueError, match="shapes"):
        solve(linear(cost, *lists[:2]), warm_start=loaded)


def test_a_checkpoint_of_an_infeasible_iterate_resumes(tmp_path):
    problem = linear([1, 4], HYPERBOLA, x0=[-5.0, -5.0])
    early = solve(problem, max_iterations=0, checkpoint=tmp_path / "run")
    assert early.status == "iteration_limit" and early.violation == pytest.approx(6)
    assert solve(problem, warm_start=largepen.Result.load(tmp_path / "run", problem)).success


@pytest.mark.parametrize(
    ("x", "multiplier"),
    [
        ([2, 0.49], [[1, -2], [-2, 4]]),  # an eigenvalue is negative
        ([3, 3], [[1, -2], [-2, 4]]),  # not complementary
        ([3, 3], [[1, -7.5], [-7.5, 4]]),  # complementary and stationary, but Y is indefinite
    ],
)
def test_a_point_that_misses_one_condition_is_no_success(x, multiplier):
    problem = linear([1, 4], HYPERBOLA)
    start = replace(solve(problem), x=np.array(x, float), matrix_multipliers=[multiplier])
    assert solve(problem, warm_start=start, max_iterations=0).status == "iteration_limit"
