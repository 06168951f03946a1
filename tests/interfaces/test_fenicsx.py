"""pyadjoint with real finite elements. `make test-fenicsx` runs this on one rank and on two."""

import runpy

import numpy as np
import pytest
from support import ROOT

import largepen

adjoint = pytest.importorskip("dolfinx_adjoint")
pyadjoint, ufl, fem, MPI = map(
    pytest.importorskip, ("pyadjoint", "ufl", "dolfinx.fem", "mpi4py.MPI")
)

EXAMPLE = runpy.run_path(str(ROOT / "examples" / "fenicsx_control.py"))
graded_square, poisson_control = EXAMPLE["graded_square"], EXAMPLE["poisson_control"]
WORLD = MPI.COMM_WORLD


def integral(expression):
    with pyadjoint.stop_annotating():
        return float(adjoint.assemble_scalar(expression * ufl.dx))


def test_the_solver_class_hands_back_the_function_that_one_rank_finds():
    answers = []
    for comm in (WORLD, MPI.COMM_SELF):
        functional = poisson_control(graded_square(12, comm))
        solver = largepen.PyadjointSolver(pyadjoint.MinimizationProblem(functional, (0.0, 20.0)))
        source = solver.solve()
        assert solver.result.success and isinstance(source, adjoint.Function)
        assert 0 <= source.x.array.min() <= source.x.array.max() <= 20
        assert functional(source) == pytest.approx(solver.result.fun, rel=1e-12)
        answers.append((solver.result.fun, integral(source)))
    assert answers[0] == pytest.approx(answers[1], rel=1e-3)
    assert answers[0][0] == pytest.approx(answers[1][0], rel=1e-6)


def test_the_gradient_and_the_hessian_action_are_derivatives():
    problem = largepen.from_pyadjoint(poisson_control(graded_square(12)))
    x, v = problem.x0, problem.space.random(problem.n, seed=0) + 1
    slope, change = problem.gradient(x), problem.hessian(x) @ v
    np.testing.assert_allclose(problem.gradient(x + v) - slope, change, rtol=1e-8)
    rise = problem.space.dot(v, slope + change / 2)
    assert problem.objective(x + v) - problem.objective(x) == pytest.approx(rise, rel=1e-6)


@pytest.mark.parametrize("name", [None, "H1", "own"])
def test_the_metric_is_the_inner_product_of_the_riesz_map(name):
    pyadjoint.set_working_tape(pyadjoint.Tape())
    u = adjoint.Function(fem.functionspace(graded_square(4), ("Lagrange", 1, (2,))))
    u.interpolate(lambda x: (np.sin(5 * x[0]), x[0] + x[1] ** 2))

    def halved(dual):
        function = adjoint.Function(u.function_space)
        function.x.array[:] = dual.array / 2
        return function

    riesz_map = name and {"riesz_representation": halved if name == "own" else name}
    square = adjoint.assemble_scalar(u**2 * ufl.dx)
    problem = largepen.from_pyadjoint(
        pyadjoint.ReducedFunctional(square, pyadjoint.Control(u, riesz_map=riesz_map))
    )
    x, dot = problem.x0, problem.space.dot
    expected = {None: square, "H1": integral(u**2 + ufl.grad(u) ** 2), "own": 2 * dot(x, x)}
    assert dot(x, problem.metric @ x) == pytest.approx(float(expected[name]))


class Budget(pyadjoint.InequalityConstraint):
    """The integral of the first control is at most 1."""

    def __init__(self, space):
        cells = fem.assemble_vector(fem.form(ufl.TestFunction(space) * ufl.dx))
        self.row = np.append(adjoint.Function._ad_to_list(cells), 0.0)

    def function(self, m):
        return [1 - self.row @ m]

    def jacobian(self, m):
        return [-self.row]


def test_a_function_and_a_constant_with_a_function_as_bound_and_a_constraint():
    pyadjoint.set_working_tape(pyadjoint.Tape())
    mesh = graded_square(12)
    space = fem.functionspace(mesh, ("DG", 0))
    source, ceiling = adjoint.Function(space), adjoint.Function(space)
    ceiling.interpolate(lambda x: 10 + 5 * x[0])
    level = adjoint.Constant(mesh, 0.0)
    misfit, _equation = EXAMPLE["tracking"](mesh, source + level)
    cost = misfit + 1e-4 / 2 * source**2 * ufl.dx
    controls = [pyadjoint.Control(source), pyadjoint.Control(level)]
    functional = pyadjoint.ReducedFunctional(adjoint.assemble_scalar(cost), controls)
    problem = largepen.from_pyadjoint(functional, [0, -0.5], [ceiling, None], Budget(space))
    result = largepen.solve(problem)
    source, level = problem.unpack(result.x)
    assert result.success and isinstance(level, adjoint.Constant)
    assert integral(source) == pytest.approx(1, abs=1e-5)
    assert integral(level) == pytest.approx(-0.5, abs=1e-4)
    assert WORLD.allreduce((source.x.array - ceiling.x.array).max(), MPI.MAX) == pytest.approx(
        0, abs=1e-2
    )


@pytest.mark.skipif(WORLD.size > 1, reason="L-BFGS-B runs on one rank")
def test_fewer_solves_than_l_bfgs_b_whatever_the_mesh():
    benchmark = runpy.run_path(str(ROOT / "benchmarks" / "fenicsx.py"))
    coarse, fine = map(benchmark["counts"], benchmark["MESHES"])
    for row in (coarse, fine):
        assert row["status"] == "solved" and row["largepen"] <= row["l_bfgs_b"]
    assert 1 / 1.3 <= fine["largepen"] / coarse["largepen"] <= 1.3
