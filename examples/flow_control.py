"""Reverse the vortex of a lid-driven Navier-Stokes flow, on scikit-fem's Taylor-Hood elements.

    python examples/flow_control.py [--cells 32] [--plot picture.png]

Minimise |v - target|^2/2 + alpha |u|^2/2 in L2 subject to -Laplace v / Re + v.grad v + grad p = u
and div v = 0, with bounds on the force u. The solver gets no hints, and no pressure is pinned.
"""

import argparse

import numpy as np
import scipy.sparse as sp
import skfem
from skfem.helpers import ddot, div, dot, grad, mul

import largepen

REYNOLDS = 50.0
ALPHA = 1e-2
FORCE_BOUND = 0.6


@skfem.LinearForm
def convection(z, given):
    return dot(mul(grad(given.v), given.v), z)


@skfem.BilinearForm
def convection_slope(w, z, given):
    return dot(mul(grad(w), given.v) + mul(grad(given.v), w), z)


@skfem.BilinearForm
def convection_curvature(w, z, given):
    return dot(mul(grad(w), z) + mul(grad(z), w), given.adjoint)


def target_flow(x: np.ndarray) -> np.ndarray:
    sine, cosine = np.sin(np.pi * x), np.cos(np.pi * x)
    return 0.6 * sine[0] * sine[1] * np.array([sine[0] * cosine[1], -cosine[0] * sine[1]])


class Flow(largepen.Problem):
    """The variables are the velocities off the walls, the pressures, and the forces."""

    def __init__(self, cells: int) -> None:
        mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
        self.basis = basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()))
        pressure = basis.with_element(skfem.ElementTriP1())
        free = basis.complement_dofs(basis.get_dofs())
        count, states = len(free), len(free) + pressure.N
        # These take the variables, and the multipliers, to fields on the whole mesh.
        spread = sp.eye_array(basis.N, format="csr")[:, free]
        self.velocities = velocities = spread @ sp.eye_array(count, states + count)
        self.forces = spread @ sp.eye_array(count, states + count, k=states)
        adjoints = spread @ sp.eye_array(count, states)
        self.lid = basis.zeros()
        top = basis.get_dofs(lambda x: x[1] == 1).all("u^1")
        self.lid[top] = np.sin(np.pi * basis.doflocs[0, top]) ** 2

        viscous = skfem.BilinearForm(lambda v, z, _: ddot(grad(v), grad(z))).assemble(basis)
        mass = skfem.BilinearForm(lambda v, z, _: dot(v, z)).assemble(basis)
        divergence = skfem.BilinearForm(lambda v, q, _: -div(v) * q).assemble(basis, pressure)
        areas = sp.diags_array(mass.diagonal()[free] * (mass.sum() / mass.diagonal().sum()))
        on_velocity = sp.vstack((spread.T @ viscous / REYNOLDS, divergence), "csr")
        others = [[(divergence @ spread).T, -areas], [None, sp.csr_array((pressure.N, count))]]
        linear = sp.hstack((on_velocity @ spread, sp.block_array(others)), "csr")
        effort = sp.block_diag((sp.csr_array((states, states)), ALPHA * areas), "csr")
        miss = self.lid - basis.project(target_flow)

        def objective(x):
            error = velocities @ x + miss
            return (error @ (mass @ error) + x @ (effort @ x)) / 2

        def constraints(x):
            carried = convection.assemble(basis, v=velocities @ x + self.lid)
            return linear @ x + on_velocity @ self.lid + adjoints.T @ carried

        def jacobian(x):
            slope = convection_slope.assemble(basis, v=velocities @ x + self.lid)
            return linear + adjoints.T @ slope @ velocities

        def hessian(x, y):
            curvature = convection_curvature.assemble(basis, adjoint=adjoints @ y)
            return velocities.T @ (mass + curvature) @ velocities + effort

        bound = np.repeat([np.inf, FORCE_BOUND], [states, count])
        super().__init__(
            objective,
            np.zeros(states + count),
            gradient=lambda x: velocities.T @ (mass @ (velocities @ x + miss)) + effort @ x,
            constraints=constraints,
            jacobian=jacobian,
            hessian=hessian,
            lower=-bound,
            upper=bound,
        )


def plot(flow: Flow, x: np.ndarray, path: str) -> None:
    from matplotlib.figure import Figure

    nodes, side = flow.basis.nodal_dofs, np.unique(flow.basis.mesh.p[0])
    fields = {
        "target": target_flow(flow.basis.mesh.p),
        "controlled flow": (flow.velocities @ x + flow.lid)[nodes],
        "force": (flow.forces @ x)[nodes],
    }
    figure = Figure(figsize=(9, 2.7), layout="constrained")
    for axes, (title, field) in zip(figure.subplots(1, 3), fields.items(), strict=True):
        u, v = field[:, np.lexsort(flow.basis.mesh.p)].reshape(2, len(side), -1)
        figure.colorbar(axes.pcolormesh(side, side, np.hypot(u, v), cmap="Blues"), shrink=0.85)
        axes.streamplot(side, side, u, v, color="black", linewidth=0.5, density=0.7)
        axes.set(title=title, aspect="equal", xticks=[], yticks=[], xlim=(0, 1), ylim=(0, 1))
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=32, help="along each side")
    parser.add_argument("--plot", metavar="FILE", help="save a picture (needs matplotlib)")
    arguments = parser.parse_args()
    flow = Flow(arguments.cells)
    result = largepen.solve(flow)
    print(result)
    if arguments.plot:
        plot(flow, result.x, arguments.plot)


if __name__ == "__main__":
    main()
