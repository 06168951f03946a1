"""Hold up the tip of a loaded beam with bounded forces. scikit-fem assembles the elasticity.

    python examples/loaded_beam.py [--cells 32] [--plot picture.png]

Minimise |y|^2/2 + alpha |u|^2/2 in L2 for the displacement y and the force u, subject to linear
elasticity with the loads u and a weight at the tip. The solver gets no hints.
"""

import argparse

import numpy as np
import scipy.sparse
import skfem
from skfem.helpers import dot
from skfem.models.elasticity import lame_parameters, linear_elasticity

import largepen

LENGTH = 6
ALPHA = 1e-2
YOUNG, POISSON = 1000.0, 0.3
FORCE_BOUND = 0.8


def beam_problem(cells: int) -> tuple[largepen.Problem, skfem.Basis, np.ndarray]:
    """The problem, its basis, and the unknowns that are not clamped."""
    mesh = skfem.MeshTri.init_tensor(
        np.linspace(0, LENGTH, LENGTH * cells + 1), np.linspace(0, 1, cells + 1)
    )
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP1()))
    free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] == 0))
    stiffness = linear_elasticity(*lame_parameters(YOUNG, POISSON)).assemble(basis)[free][:, free]
    mass = skfem.BilinearForm(lambda u, v, _: dot(u, v)).assemble(basis)[free][:, free]
    tip = basis.boundary(mesh.facets_satisfying(lambda x: x[0] == LENGTH))
    load = skfem.LinearForm(lambda v, _: -v[1]).assemble(tip)[free]

    jacobian = scipy.sparse.hstack((stiffness, -mass), "csr")
    hessian = scipy.sparse.block_diag((mass, ALPHA * mass), "csr")
    bound = np.repeat([np.inf, FORCE_BOUND], len(free))
    problem = largepen.Problem(
        lambda x: x @ (hessian @ x) / 2,
        np.zeros(2 * len(free)),
        gradient=lambda x: hessian @ x,
        constraints=lambda x: jacobian @ x - load,
        jacobian=lambda x: jacobian,
        hessian=lambda x, y: hessian,
        lower=-bound,
        upper=bound,
    )
    return problem, basis, free


def plot(
    problem: largepen.Problem, basis: skfem.Basis, free: np.ndarray, x: np.ndarray, path: str
) -> None:
    from matplotlib.figure import Figure
    from scipy.sparse.linalg import spsolve

    stiffness = problem.jacobian(x)[:, : problem.m]
    fields = np.zeros((3, basis.N))
    fields[:, free] = spsolve(stiffness, -problem.constraints(0 * x)), *np.split(x, 2)
    sagging, held, force = fields[:, basis.nodal_dofs]
    figure = Figure(figsize=(9, 2), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, title, moved, lift in zip(
        panels,
        ("without forces", "with the best forces"),
        (sagging, held),
        (0 * force[1], force[1]),
        strict=True,
    ):
        limits = {"vmin": -FORCE_BOUND, "vmax": FORCE_BOUND}
        colours = axes.tripcolor(
            *basis.mesh.p + moved, basis.mesh.t.T, lift, cmap="coolwarm", **limits
        )
        axes.set(title=title, aspect="equal", xticks=[], yticks=[], frame_on=False)
    figure.colorbar(colours, label="upward force")
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=32, help="across the beam")
    parser.add_argument("--plot", metavar="FILE", help="save a picture (needs matplotlib)")
    arguments = parser.parse_args()
    problem, basis, free = beam_problem(arguments.cells)
    result = largepen.solve(problem)
    print(result)
    if arguments.plot:
        plot(problem, basis, free, result.x, arguments.plot)


if __name__ == "__main__":
    main()
