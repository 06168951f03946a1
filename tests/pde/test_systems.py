"""Elasticity and flow: what is recognised, and that the work does not grow with the mesh."""

import runpy

import numpy as np
import pytest
import scipy.sparse as sp
from pde_support import linear_control, rebuilt, shuffled, solve_by_multigrid
from support import ROOT, assert_solved

import largepen
from largepen import PDEHints
from largepen.gallery.pde.grid import Grid
from largepen.gallery.pde.systems import beam, cavity
from largepen.linalg.matrices import SparseMatrix
from largepen.linalg.multigrid import Geometry, find_split, modes
from largepen.linalg.multigrid.components import find_components
from largepen.methods import linear_solvers


def split_of(jacobian):
    m, n = jacobian.shape
    return find_split(SparseMatrix.from_scipy(jacobian), np.ones(m, bool), np.ones(n, bool))


def stiffness(k):
    problem = beam(k)
    return problem.jacobian(problem.x0)[:, : problem.m]


def beam_nodes(k):
    return np.mgrid[1 : 4 * k + 1, : k + 1].reshape(2, -1).T / k


def assert_same_forces(problem, x):
    exact = largepen.solve(problem, linear_solver="ldl", tol=1e-9).x[problem.m :]
    assert np.linalg.norm(x[problem.m :] - exact) < 1e-4 * np.linalg.norm(exact)


@pytest.mark.parametrize("make", [beam, cavity])
def test_gallery_derivatives(make):
    assert largepen.check_derivatives(make(4)).ok


@pytest.mark.parametrize(
    ("make", "sizes", "steps_each"), [(beam, (8, 24), 9), (cavity, (20, 40), 25)]
)
def test_counts_stay_flat_in_any_order(make, sizes, steps_each):
    problem = make(sizes[0])
    coarse, fine = solve_by_multigrid(problem), solve_by_multigrid(shuffled(make(sizes[1]))[0])
    assert_solved(problem, coarse)
    assert_same_forces(problem, coarse.x)
    assert coarse.cg_iterations <= steps_each * coarse.iterations
    assert fine.cg_iterations <= steps_each * fine.iterations


def test_components_are_found_in_any_order_and_on_separate_bodies():
    operator = sp.block_diag((stiffness(8), 1e3 * stiffness(10)), "csr")
    order = np.random.default_rng(0).permutation(operator.shape[0])
    component = find_components(operator[order][:, order])[np.argsort(order)]
    for body in np.split(component, [stiffness(8).shape[0]]):
        assert (
            np.mean(body[::2] == body[100]) > 0.99 and np.mean(body[1::2] == 1 - body[100]) > 0.99
        )


def test_a_scalar_operator_with_positive_couplings_has_no_components():
    line, mass = Grid(30, 1).stencil(-1.0, 2.0, -1.0), Grid(30, 1).stencil(1.0, 4.0, 1.0)
    assert find_components(sp.csr_array(sp.kron(line, mass) + 1e-3 * sp.kron(mass, line))) is None


def test_coordinates_give_the_rotation_whichever_component_comes_first():
    operator, places = stiffness(6), beam_nodes(6).repeat(2, axis=0)
    for first in (0, 1):
        component = (np.arange(len(places)) + first) % 2
        turn = modes.near_null_space(operator, Geometry(component, places))[:, 2]
        assert np.abs(operator @ turn)[places[:, 0] > 0.2].max() < 1e-12 < np.ptp(turn)


@pytest.mark.parametrize("hint", ["block_size", "coordinates", "near_null_space"])
def test_hints_replace_the_search(hint, monkeypatch):
    problem, (x, y) = beam(10), beam_nodes(10).T
    rigid = np.stack([[1 + 0 * x, 0 * x], [0 * x, 1 + 0 * x], [-y, x]]).T.reshape(-1, 3)
    value = {"block_size": 2, "coordinates": beam_nodes(10), "near_null_space": rigid}[hint]
    monkeypatch.delattr(modes, "find_components")
    hints = PDEHints(states=slice(problem.m), **{hint: value})
    result = solve_by_multigrid(rebuilt(problem, pde=hints))
    assert result.cg_iterations <= 9 * result.iterations


@pytest.mark.parametrize(
    ("hints", "complaint"),
    [
        ({"block_size": 0}, "block_size must be a whole number"),
        ({"coordinates": np.ones((7, 2))}, "coordinates has 7 rows, but there are 48 states"),
        ({"near_null_space": np.full(48, np.nan)}, "table of finite numbers"),
        ({"states": None, "block_size": 2}, "block_size needs pde.states"),
    ],
)
def test_bad_hints(hints, complaint):
    with pytest.raises(ValueError, match=complaint):
        rebuilt(beam(2), pde=PDEHints(**{"states": slice(48)} | hints))


@pytest.mark.parametrize("reynolds", [1.0, 100.0, 1e5])
def test_pressures_are_found_at_any_viscosity(reynolds):
    problem, order = shuffled(cavity(12, reynolds=reynolds))
    split = split_of(problem.jacobian(problem.x0))
    assert split.pressures == 144 and len(split.states) == problem.m
    assert sorted(order[split.states[-144:]]) == list(range(problem.m - 144, problem.m))


def with_rows(problem, rows):
    rows = sp.csr_array(rows)
    return rebuilt(
        problem,
        constraints=lambda x: np.append(problem.constraints(x), rows @ x),
        jacobian=lambda x: sp.vstack((problem.jacobian(x), rows), "csr"),
        hessian=lambda x, y: problem.hessian(x, y[: problem.m]),
        c_lower=None,
        c_upper=None,
    )


@pytest.mark.parametrize("way", ["bounds", "row", "mean", "paired hint"])
def test_the_pressure_may_be_fixed_in_any_way(way):
    problem = cavity(16, reynolds=10.0)
    index = np.arange(problem.n)
    pinned, pressures = index == problem.m - 1, (problem.m - 256 <= index) & (index < problem.m)
    lower, upper = (np.where(pinned, 0.0, side) for side in (problem.lower, problem.upper))
    hints = PDEHints(states=slice(problem.m), equations=slice(problem.m))
    variant = {
        "bounds": lambda: rebuilt(problem, lower=lower, upper=upper),
        "row": lambda: with_rows(problem, [1.0 * pinned]),
        "mean": lambda: with_rows(problem, [1.0 * pressures]),
        "paired hint": lambda: rebuilt(problem, pde=hints),
    }[way]()
    result = solve_by_multigrid(variant)
    assert_same_forces(problem, result.x)
    assert result.cg_iterations <= 30 * result.iterations


def test_an_unknown_pde_is_reported_before_the_first_step(monkeypatch):
    monkeypatch.setattr(linear_solvers, "AFFORDABLE_FLOPS", 0)
    waves = linear_control(64, Grid(64, 2).stencil(-1.0, 0.0, 1.0))
    notes = largepen.solve(waves, max_iterations=0).notes
    assert any(note.startswith("no multigrid") and "PDEHints" in note for note in notes)


def test_the_finite_element_examples():
    pytest.importorskip("skfem")
    solid = runpy.run_path(ROOT / "examples" / "loaded_beam.py")["beam_problem"](6)[0]
    flow = runpy.run_path(ROOT / "examples" / "flow_control.py")["Flow"](8)
    for problem in (solid, flow):
        assert largepen.check_derivatives(problem).ok
        assert_same_forces(problem, solve_by_multigrid(problem).x)


def test_a_flow_on_a_skewed_mesh():
    """On an open boundary a momentum row's largest entry may lie off its diagonal."""
    skfem = pytest.importorskip("skfem")
    from skfem.helpers import ddot, div, sym_grad

    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, 17)] * 2)
    inside = mesh.interior_nodes()
    mesh.p[:, inside] += np.random.default_rng(0).uniform(-1, 1, (2, len(inside))) / 60
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()))
    free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] == 0))
    a = skfem.BilinearForm(lambda u, v, _: ddot(sym_grad(u), sym_grad(v))).assemble(basis)
    d = skfem.BilinearForm(lambda u, q, _: div(u) * q).assemble(
        basis, basis.with_element(skfem.ElementTriP1())
    )
    for viscosity in (1.0, 1e-2, 1e-5):
        split = split_of(
            sp.block_array([[viscosity * a[free][:, free], d.T[free]], [d[:, free], None]])
        )
        assert split.pressures == 17**2 and np.array_equal(split.equations, split.states)

    # All walls, with their rows kept as those of the identity.
    walls = sp.diags_array(1.0 * np.isin(np.arange(basis.N), basis.get_dofs().all()))
    split = split_of(sp.block_array([[a - walls @ a + walls, d.T - walls @ d.T], [d, None]]))
    assert split.pressures == 17**2 and len(split.states) == 2 * 31**2 + 17**2
