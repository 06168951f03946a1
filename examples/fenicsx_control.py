"""Bounded control of Poisson's equation in FEniCSx, on a graded mesh.

    python examples/fenicsx_control.py
    mpiexec -n 2 python examples/fenicsx_control.py

It needs dolfinx and dolfinx-adjoint: see docs/simulators.md.
"""

import dolfinx
import dolfinx_adjoint
import numpy as np
import pyadjoint
import ufl
from mpi4py import MPI

import largepen

ALPHA = 1e-4  # the price of the control
LOWER, UPPER = 0.0, 20.0
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def graded_square(k, comm=MPI.COMM_WORLD):
    """2 k^2 triangles, which shrink towards the origin."""
    mesh = dolfinx.mesh.create_unit_square(comm, k, k)
    mesh.geometry.x[:] **= 2
    return mesh


def tracking(mesh, source):
    """Solve ``-Laplace u = source`` on the tape. Return the form of u's misfit, and the solver."""
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    mesh.topology.create_connectivity(1, 2)
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    edge = dolfinx.fem.dirichletbc(
        0.0, dolfinx.fem.locate_dofs_topological(space, 1, facets), space
    )
    state, u, v = dolfinx_adjoint.Function(space), ufl.TrialFunction(space), ufl.TestFunction(space)
    equation = dolfinx_adjoint.LinearProblem(
        ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        source * v * ufl.dx,
        u=state,
        bcs=[edge],
        petsc_options=DIRECT,
        adjoint_petsc_options=DIRECT,
        tlm_petsc_options=DIRECT,
    )
    equation.solve()
    x, y = ufl.SpatialCoordinate(mesh)
    target = ufl.sin(np.pi * x) * ufl.sin(2 * np.pi * y)
    return (state - target) ** 2 / 2 * ufl.dx, equation


def poisson_control(mesh, element=("DG", 0), **callbacks):
    """The reduced functional, on a tape of its own."""
    pyadjoint.set_working_tape(pyadjoint.Tape())
    source = dolfinx_adjoint.Function(dolfinx.fem.functionspace(mesh, element))
    control = pyadjoint.Control(source, riesz_map={"riesz_representation": "L2"})
    misfit, equation = tracking(mesh, source)
    cost = dolfinx_adjoint.assemble_scalar(misfit + ALPHA / 2 * source**2 * ufl.dx)
    functional = pyadjoint.ReducedFunctional(cost, control, **callbacks)
    functional.equation = equation  # the tape replays it only while it lives
    return functional


if __name__ == "__main__":
    functional = poisson_control(graded_square(32))
    solver = largepen.PyadjointSolver(
        pyadjoint.MinimizationProblem(functional, bounds=(LOWER, UPPER))
    )
    source = solver.solve()
    largest = MPI.COMM_WORLD.allreduce(source.x.array.max(), MPI.MAX)
    if MPI.COMM_WORLD.rank == 0:
        print(solver.result, f"The largest source is {largest:.3g}.", sep="\n")
