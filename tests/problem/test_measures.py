"""The scaling of a problem, and the optimality test."""

import numpy as np
import pytest
from planted import BIG, SMALL, circle, planted, quadratic
from support import kkt_error

from largepen import gallery
from largepen.linalg.space import Space
from largepen.problem.box import pushed_inside
from largepen.problem.derivatives import Derivatives
from largepen.problem.evaluator import Evaluator
from largepen.problem.model import Model
from largepen.problem.optimality import kkt_errors
from largepen.problem.scaling import scaled
from largepen.problem.units import INERTIA, Evidence


def start(case, scale=True):
    problem = case.problem()
    derivatives = Derivatives(Evaluator(problem, Space()), "auto")
    return scaled(Model.unscaled(derivatives).evaluate(problem.x0), objective=scale, rows=scale)


def errors_at(point, y):
    y = point.model.scaled_multipliers(np.array(y, float))
    return kkt_errors(point, y, point.lagrangian_gradient(y))


@pytest.mark.parametrize("factor", [1e-12, 1e-4, 1e4, 1e12])
@pytest.mark.parametrize("form", [lambda case: case, lambda case: case.operators()])
def test_gradients_are_brought_into_range_by_powers_of_two(form, factor):
    point = start(form(BIG.scaled(factor, 1 / factor)))
    scales = np.append(point.model.row_scale, point.model.objective_scale)
    assert (np.frexp(scales)[0] == 0.5).all()
    rows = [np.abs(point.jacobian.tdot(unit)).max() for unit in np.eye(8)]
    assert all(0.1 <= size <= 300 for size in [*rows, np.abs(point.gradient).max()])


def test_a_well_scaled_problem_is_left_alone():
    model = start(SMALL).model
    assert model.objective_scale == 1 and (model.row_scale == 1).all()


def test_scaling_can_be_turned_off():
    model = start(SMALL.scaled(1e8, 1e-8), scale=False).model
    assert model.objective_scale == 1 and (model.row_scale == 1).all()


def test_a_function_that_is_flat_by_accident_is_not_blown_up():
    assert start(circle().changed(x0=[1e-9, 0])).model.row_scale[0] == 1


@pytest.mark.parametrize("width", [0, 1e-12])
def test_a_variable_that_cannot_move_does_not_set_the_scale(width):
    case = quadratic([], [], 0, [1e12, 1], x0=[0, 0], lower=[0, None], upper=[width, None])
    point = start(case)
    assert point.model.objective_scale == 1 and errors_at(point, []).scaled == pytest.approx(1)


def test_the_scaled_hessian_belongs_to_the_scaled_lagrangian():
    case, y = SMALL.scaled(1e6, [1e-5, 1, 1e5, 1]), np.array([1.0, -2, 3, 4])
    point = start(case)
    model = point.model
    expected = model.objective_scale * case.problem().hessian(point.x, model.user_multipliers(y))
    assert model.hessian(point, y).to_scipy().toarray() == pytest.approx(expected)
    assert np.array_equal(model.scaled_multipliers(model.user_multipliers(y)), y)


def test_a_point_is_pushed_inside_its_bounds():
    lower, upper = np.array([0, 0, -np.inf, 2, 0]), np.array([np.inf, 1e-3, 500, 2, 1])
    moved = pushed_inside(np.array([0, 0, 500, 2, 0.5]), lower, upper)
    assert moved == pytest.approx([0.01, 1e-5, 495, 2, 0.5])


@pytest.mark.parametrize("seed", range(12))
def test_errors_are_in_the_users_units_whatever_the_scaling(seed):
    rng = np.random.default_rng(seed)
    objective, rows = 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-6, 3, 4)
    case = planted(seed)
    case = case.scaled(objective, rows).changed(x0=case.x + 1e-3 * rng.normal(size=7))
    point, y = start(case), (case.y + rng.normal(size=4)) * objective / rows
    expected = kkt_error(case.problem(), point.x, y)
    assert errors_at(point, y).unscaled == pytest.approx(expected, rel=1e-6)


def test_only_the_right_multipliers_pass():
    point = start(SMALL.changed(x0=SMALL.x))
    assert errors_at(point, SMALL.y).worst < 1e-14
    assert errors_at(point, -SMALL.y).optimality > 0.1
    assert errors_at(point, SMALL.y * np.nan).worst == np.inf


@pytest.mark.parametrize("stored", [True, False])
def test_the_normal_matrix_of_the_units_is_the_derivative_of_their_residual(stored):
    problem = gallery.load("power_flow", k=3)
    derivatives = Derivatives(Evaluator(problem, Space()), "auto")
    point = scaled(Model.unscaled(derivatives).evaluate(problem.x0), objective=True, rows=True)
    hessian = point.model.hessian(point, np.ones(point.model.m))
    if not stored:
        point.jacobian, hessian = point.jacobian.operator, hessian.operator
    evidence = Evidence(point, point, hessian, point.x)
    p = Space().random(len(point.x), seed=0)
    there, here = (evidence._gathered(evidence._misfits(s)) for s in (p, 0 * p))
    product, _ = evidence._normal_matrix()
    assert product(p) == pytest.approx(there - here + INERTIA * p, abs=1e-10)
