"""Optimal control of Poisson's equation on an unstructured mesh, assembled by scikit-fem.

    python examples/finite_elements.py [--nodes 20000] [--plot picture.png]

Minimise |y - target|^2/2 + alpha |u|^2/2 in L2 subject to -Laplace y = u in a disc, y = 0 on its
rim, and |u| <= 25. The matrices go to the solver as they were assembled, with no hints.
"""

import argparse

import numpy as np
import scipy.sparse
import skfem
from scipy.spatial import Delaunay
from skfem.models.poisson import laplace, mass

import largepen

ALPHA = 1e-4
CONTROL_BOUND = 25.0
GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def disc_mesh(nodes: int) -> skfem.MeshTri:
    """Triangles between points that lie like the seeds of a sunflower."""
    on_rim = round(2 * np.sqrt(np.pi * nodes))
    seeds = np.arange(nodes - on_rim)
    radius = np.sqrt((seeds + 0.5) / len(seeds)) * (1 - np.pi / on_rim)
    inside = radius * np.exp(1j * GOLDEN_ANGLE * seeds)
    points = np.append(inside, np.exp(2j * np.pi * np.arange(on_rim) / on_rim))
    coordinates = np.array([points.real, points.imag])
    return skfem.MeshTri(coordinates, Delaunay(coordinates.T).simplices.T.copy())


def control_problem(mesh: skfem.MeshTri, alpha: float = ALPHA) -> largepen.Problem:
    """The variables are the nodal values of y, then those of u."""
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    stiffness, gram = laplace.assemble(basis), mass.assemble(basis)
    on_rim = np.isin(np.arange(basis.N), mesh.boundary_nodes())
    interior, rim = (scipy.sparse.diags_array(1.0 * mask) for mask in (~on_rim, on_rim))
    # The rows of the rim stay in the system, as rows of the identity.
    jacobian = scipy.sparse.hstack((interior @ stiffness + rim, -interior @ gram), "csr")
    hessian = scipy.sparse.block_diag((gram, alpha * gram), "csr")

    point = mesh.p[0] + 1j * mesh.p[1]
    target = np.exp(-10 * abs(point - 0.4) ** 2) - np.exp(-14 * abs(point + 0.3 + 0.3j) ** 2)
    centre = np.append(2 * target, np.zeros(basis.N))
    bound = np.repeat([np.inf, CONTROL_BOUND], basis.N)
    return largepen.Problem(
        lambda x: (x - centre) @ (hessian @ (x - centre)) / 2,
        np.zeros(2 * basis.N),
        gradient=lambda x: hessian @ (x - centre),
        constraints=lambda x: jacobian @ x,
        jacobian=lambda x: jacobian,
        hessian=lambda x, y: hessian,
        lower=-bound,
        upper=bound,
    )


def plot(mesh: skfem.MeshTri, x: np.ndarray, path: str) -> None:
    from matplotlib.figure import Figure

    state, control = np.split(x, 2)
    active = np.sign(control) * (abs(control) > (1 - 1e-6) * CONTROL_BOUND)
    figure = Figure(figsize=(9, 2.7), layout="constrained")
    fields = {"state": state, "control": control, "active bounds": active}
    for axes, (title, values) in zip(figure.subplots(1, 3), fields.items(), strict=True):
        limit = abs(values).max()
        colours = axes.tripcolor(*mesh.p, mesh.t.T, values, cmap="RdBu_r", vmin=-limit, vmax=limit)
        axes.set(title=title, aspect="equal", xticks=[], yticks=[], frame_on=False)
        if values is active:
            axes.triplot(*mesh.p, mesh.t.T, color="black", linewidth=0.1)
        else:
            figure.colorbar(colours, shrink=0.85)
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--nodes", type=int, default=20_000)
    parser.add_argument("--plot", metavar="FILE", help="save a picture (needs matplotlib)")
    arguments = parser.parse_args()
    mesh = disc_mesh(arguments.nodes)
    result = largepen.solve(control_problem(mesh))
    print(result)
    if arguments.plot:
        plot(mesh, result.x, arguments.plot)


if __name__ == "__main__":
    main()
