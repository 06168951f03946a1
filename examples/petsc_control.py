"""The problem of mpi_control.py, with PETSc's matrices and its algebraic multigrid.

mpiexec -n 2 python examples/petsc_control.py
"""

import numpy as np
from petsc4py import PETSc

import largepen


def diagonal_matrix(entries):
    matrix = PETSc.Mat().createAIJ([(len(entries), None)] * 2, nnz=1)
    matrix.setDiagonal(PETSc.Vec().createWithArray(entries, size=(len(entries), None)))
    matrix.assemble()
    return matrix


def plus_diagonal(matrix, entries):
    total = matrix.copy()
    vector = PETSc.Vec().createWithArray(entries, size=(len(entries), None))
    total.setDiagonal(vector, PETSc.InsertMode.ADD_VALUES)
    return total


def five_point_laplacian(k, rows):
    matrix = PETSc.Mat().createAIJ([(rows, k * k)] * 2, nnz=(5, 4))
    for point in range(*matrix.getOwnershipRange()):
        i, j = divmod(point, k)
        stencil = {0: True, -1: j > 0, 1: j < k - 1, -k: i > 0, k: i < k - 1}
        for offset in filter(stencil.get, stencil):
            matrix[point, point + offset] = (-1 if offset else 4) * (k + 1) ** 2
    matrix.assemble()
    return matrix


def multigrid(operator, kind="gamg"):
    cycle = PETSc.PC().create()
    cycle.setType(kind)
    cycle.setOperators(operator)
    return cycle


def control_problem(k=64, alpha=1e-4, rows=None, solver=multigrid):
    """`rows` is the number of grid points on this rank; PETSc chooses it by default."""
    laplacian = five_point_laplacian(k, rows)
    i, j = np.divmod(np.arange(*laplacian.getOwnershipRange()), k)
    m, target = len(i), np.sin(np.pi * (i + 1) / (k + 1)) * np.sin(np.pi * (j + 1) / (k + 1))
    weights, centre = np.repeat([1.0, alpha], m), np.concatenate([target, np.zeros(m)])
    minus_identity = diagonal_matrix(-np.ones(m))

    def constraints(x):
        y, diffusion = laplacian.createVecs()
        y.setArray(x[:m])
        laplacian.mult(y, diffusion)
        return diffusion.getArray() + x[:m] ** 3 - x[m:]

    def jacobian(x):  # a nested matrix orders a rank's columns as x is: its y, then its u
        return PETSc.Mat().createNest([[plus_diagonal(laplacian, 3 * x[:m] ** 2), minus_identity]])

    def hessian(x, adjoint):
        return diagonal_matrix(weights + np.concatenate([6 * x[:m] * adjoint, np.zeros(m)]))

    def state_solver(x, shift):
        return solver(plus_diagonal(laplacian, 3 * x[:m] ** 2 + shift))

    return largepen.Problem(
        lambda x: weights @ (x - centre) ** 2 / 2,  # this rank's share
        np.zeros(2 * m),
        gradient=lambda x: weights * (x - centre),
        constraints=constraints,
        jacobian=jacobian,
        hessian=hessian,
        lower=np.repeat([-np.inf, -15.0], m),
        upper=np.repeat([np.inf, 15.0], m),
        pde=largepen.PDEHints(states=slice(m), shifted_state_solver=state_solver),
        comm=PETSc.COMM_WORLD,
    )


if __name__ == "__main__":
    largepen.solve(control_problem(), verbose=True)
