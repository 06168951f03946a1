"""Control problems for the PDE tests, and ways to disguise them."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator, splu

import largepen
from largepen.gallery.pde.grid import Grid


def rebuilt(problem, **changes):
    names = "gradient", "constraints", "jacobian", "hessian", "lower", "upper", "c_lower", "c_upper"
    given = {name: getattr(problem, name) for name in names}
    return largepen.Problem(problem.objective, problem.x0, **given | changes)


def lu_solves(problem):
    """A shifted state solver for a problem whose first m variables are the state."""

    def solver(x, shift=None):
        operator = problem.jacobian(x)[:, : problem.m]
        lu = splu((operator if shift is None else operator + sp.diags_array(shift)).tocsc())
        return lu.solve, lambda r: lu.solve(r, "T")

    return solver


def matrix_free(problem, **hints):
    return rebuilt(
        problem,
        jacobian=lambda x: aslinearoperator(problem.jacobian(x)),
        hessian=lambda x, y: aslinearoperator(problem.hessian(x, y)),
        pde=largepen.PDEHints(states=slice(problem.m), **hints),
    )


def shuffled(problem):
    """Variables and rows in a random order, with rows of random sign and size, and that order."""
    random = np.random.default_rng(0)
    columns, rows = random.permutation(problem.n), random.permutation(problem.m)
    weights = random.choice([-1, 1], problem.m) * 10 ** random.uniform(-1, 1, problem.m)
    back, rows_back = np.argsort(columns), np.argsort(rows)
    disguised = largepen.Problem(
        lambda x: problem.objective(x[back]),
        problem.x0[columns],
        gradient=lambda x: problem.gradient(x[back])[columns],
        constraints=lambda x: weights * problem.constraints(x[back])[rows],
        jacobian=lambda x: sp.diags_array(weights) @ problem.jacobian(x[back])[rows][:, columns],
        hessian=lambda x, y: problem.hessian(x[back], (weights * y)[rows_back])[columns][
            :, columns
        ],
        lower=problem.lower[columns],
        upper=problem.upper[columns],
    )
    return disguised, columns


def linear_control(
    k,
    operator=None,
    actuator=None,
    *,
    observed=1.0,
    cost=1e-4,
    control_bound=15.0,
    state_bound=np.inf,
    extra=None,
):
    """Track a target with ``A y = B u``, a problem that was not built from its solution.

    `extra` is (rows, lower, upper) of further constraints on y.
    """
    grid = Grid(k, 2)
    m = grid.size
    operator = grid.laplacian() if operator is None else operator
    actuator = sp.eye_array(m) if actuator is None else actuator
    sizes = m, actuator.shape[1]
    rows, lower, upper = extra or (sp.csr_array((0, m)), 0.0, 0.0)
    jacobian = sp.block_array([[operator, -actuator], [rows, None]], format="csr")
    costs = cost if sp.issparse(cost) else cost * sp.eye_array(sizes[1])
    hessian = sp.block_diag((sp.diags_array(observed * np.ones(m)), costs), "csr")
    centre = np.append(grid.wave(1, 1) + grid.wave(3, 2) / 2, np.zeros(sizes[1]))
    return largepen.Problem(
        lambda x: (x - centre) @ (hessian @ (x - centre)) / 2,
        np.zeros(sum(sizes)),
        gradient=lambda x: hessian @ (x - centre),
        constraints=lambda x: jacobian @ x,
        jacobian=lambda x: jacobian,
        hessian=lambda x, y: hessian,
        lower=np.repeat([-np.inf, -control_bound], sizes),
        upper=np.repeat([state_bound, control_bound], sizes),
        c_lower=np.repeat([0.0, lower], [m, rows.shape[0]]),
        c_upper=np.repeat([0.0, upper], [m, rows.shape[0]]),
    )


def dirichlet_control(k):
    """The rim's rows are ``y = u``."""
    grid = Grid(k, 2)
    rim = np.abs(grid.laplacian().sum(axis=1)) > 1
    inside, outside = sp.diags_array(1.0 * ~rim), sp.diags_array(1.0 * rim, format="csr")
    operator = inside @ grid.laplacian() + outside
    return linear_control(k, operator, outside[:, rim], cost=1e-3 * k, control_bound=0.6)


def error(x, exact, states):
    """The larger relative error, of the state and of the control."""
    parts = zip(np.split(x, [states]), np.split(exact, [states]), strict=True)
    return max(np.linalg.norm(found - true) / np.linalg.norm(true) for found, true in parts)


def solve_by_multigrid(problem):
    result = largepen.solve(problem, linear_solver="cg", max_iterations=60)
    assert result.success, result.message
    assert result.factorizations == result.preconditioner_factorizations == 0
    assert any("state of a PDE" in note for note in result.notes)
    assert not any(note.startswith("cg:") for note in result.notes)
    return result
