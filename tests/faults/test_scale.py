"""The answer does not depend on the units of f, of a row, or of a variable in a narrow box."""

import itertools

import numpy as np
import pytest
import scipy.sparse
from planted import (
    BIG,
    DERIVATIVES,
    SMALL,
    circle,
    every_method,
    every_norm,
    every_solver,
    hs71,
    quadratic,
    rosenbrock,
    written,
)
from support import kkt_error

SAME = 2e-6  # relative to max(1, |x|)
FACTORS = [pair for pair in itertools.product([1e-8, 1, 1e8], repeat=2) if pair != (1, 1)]
WIDTH = 1e-12


def check_units(case, rows, factors, options):
    for objective, row in factors:
        scaled = case.scaled(objective, np.where(rows, row, 1.0))
        result = scaled.solve(**options)
        scaled.check(result, SAME)
        assert result.y * np.where(rows, row, 1.0) / objective == pytest.approx(case.y, abs=1e-4)
        assert kkt_error(scaled.problem(), result.x, result.y) <= 1e-6


@every_solver
def test_units_of_the_objective_and_of_an_equality(options):
    # The row's bound is 40. Times 1e8, tol would be two units in its last place.
    check_units(hs71(), [False, True], [(f, min(row, 1e6)) for f, row in FACTORS], options)


@every_method
def test_units_of_the_inequalities(options):
    check_units(SMALL, [False, True, True, True], FACTORS, options)


@every_method
def test_units_without_derivatives(options):
    for objective, row in [(1e-8, 1e8), (1e8, 1e-8), (1e-8, 1e-8), (1e8, 1e8)]:
        case = circle().scaled(objective, row).without(*DERIVATIVES)
        case.check(case.solve(**options), SAME)


@every_method
@pytest.mark.parametrize(("objective", "row"), [(1e-8, 1e8), (1e8, 1e-8)])
def test_units_of_a_large_operator_problem(objective, row, options):
    case = BIG.scaled(objective, np.where(np.arange(8) < 2, row, 1.0)).operators()
    case.check(case.solve(**options), SAME)


@every_method
@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_a_start_that_is_far_steeper_than_the_solution(factor, options):
    for case in (
        rosenbrock([-1.2, 1]).scaled(factor),
        rosenbrock([-12, 10]).scaled(factor),
        circle().changed(x0=[100, -300]).scaled(rows=factor),
    ):
        case.check(case.solve(**options), SAME)


@every_method
def test_a_steep_objective_is_not_pressed_below_its_round_off(options):
    bounds = {"lower": [0, 0, 2], "upper": [10, 10, 2]}
    case = rosenbrock([2, 2, 2], [1.18861414, 1.41359699, 2], **bounds).scaled(1e8)
    result = case.solve(**options)
    case.check(result, SAME)
    assert not any("scaled again" in note for note in result.notes)


@every_norm
def test_a_box_of_almost_no_width(options):
    for variable, missing in itertools.product([0, 1], [(), DERIVATIVES]):
        lower, upper = SMALL.given["lower"].copy(), SMALL.given["upper"].copy()
        lower[variable], upper[variable] = SMALL.x[variable] + np.array([0, WIDTH])
        result = SMALL.changed(lower=lower, upper=upper).without(*missing).solve(**options)
        SMALL.check(result, 2 * SAME)  # a violation just under tol moves x by 3.5 times that
        assert lower[variable] <= result.x[variable] <= upper[variable]


@every_method
@pytest.mark.parametrize("missing", [(), DERIVATIVES])
def test_a_variable_whose_unit_is_its_narrow_box(missing, options):
    units = np.array([WIDTH, 1])
    case = quadratic([], [], units**-2, [-0.3 / WIDTH, -1], x0=[0.9 * WIDTH, 5])
    result = case.changed(lower=0, upper=[WIDTH, None]).without(*missing).solve(**options)
    assert result.success and result.x / units == pytest.approx([0.3, 1], abs=1e-5)


@every_method
def test_a_slope_crosses_a_narrow_box(options):
    result = quadratic([], [], 0, [-1], x0=[0], lower=0, upper=WIDTH).solve(**options)
    assert result.success and result.x[0] / WIDTH == pytest.approx(1, abs=1e-4)


FLAT = {
    "offset": written(
        [5],
        objective=lambda x: 1 + 1e-10 * (x[0] - 5) ** 2,
        gradient=lambda x: 2e-10 * (x - 5),
        x0=[0],
    ),
    "tiny": written([5], objective=lambda x: 1e-20 * (x[0] - 5) ** 2, x0=[0]),
    "tail": written(
        [0, 0],
        objective=lambda x: -np.exp(-x @ x),
        gradient=lambda x: 2 * x * np.exp(-x @ x),
        x0=[3, 4],
    ),
    "slope": quadratic([0, 1], [], 0, [1e-10, -1e-10], x0=[0.5, 0.5], lower=0, upper=1),
    "feasible-start": circle().scaled(1e-12).changed(x0=[1, -1]),
}


@every_method
@pytest.mark.parametrize("case", FLAT.values(), ids=FLAT)
def test_a_nearly_flat_objective_does_not_stop_the_solver(case, options):
    case.check(case.solve(**options))


@every_method
def test_a_finite_element_energy_whose_gradient_starts_below_tol(options):
    """A string under a small load: flat at x0, but steep in any rough direction."""
    n, load = 400, 5e-7
    stiffness = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    nodes = np.arange(1, n + 1)
    case = written(
        load * nodes * (n + 1 - nodes) / 2,
        objective=lambda u: u @ (stiffness @ u) / 2 - load * u.sum(),
        gradient=lambda u: stiffness @ u - load,
        hessian=lambda u, y: stiffness,
        x0=np.zeros(n),
    )
    case.check(case.solve(**options), 1e-3 * case.x.max())
