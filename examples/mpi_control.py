"""Heat a square plate towards a target, on any number of MPI ranks.

    mpiexec -n 2 python examples/mpi_control.py

Minimise ``|y - target|^2/2 + alpha |u|^2/2`` subject to ``-Laplace y + y^3 = u`` and ``|u| <= 15``.
Each rank owns a run of grid points, and its x is its own y followed by its own u.
"""

import numpy as np
import scipy.sparse
from mpi4py import MPI
from scipy.sparse.linalg import LinearOperator, splu

import largepen

comm = MPI.COMM_WORLD
k, alpha = 32, 1e-4
h = 1 / (k + 1)
first, last = (k * k * rank // comm.size for rank in (comm.rank, comm.rank + 1))
m = last - first
i, j = np.divmod(np.arange(first, last), k)
target = np.sin(np.pi * h * (i + 1)) * np.sin(np.pi * h * (j + 1))

# This rank's rows of the five-point Laplacian, with the columns of all ranks.
stencil = {0: i >= 0, -1: j > 0, 1: j < k - 1, -k: i > 0, k: i < k - 1}
rows = scipy.sparse.lil_array((m, k * k))
for offset, present in stencil.items():
    inside = np.flatnonzero(present)
    rows[inside, first + inside + offset] = (-1 if offset else 4) / h**2
laplacian = largepen.DistributedMatrix(rows, comm)
weights, centre = np.repeat([1.0, alpha], m), np.concatenate([target, np.zeros(m)])


def constraints(x):
    y, u = x[:m], x[m:]
    return laplacian @ y + y**3 - u


def jacobian(x):
    reaction = 3 * x[:m] ** 2
    return LinearOperator(
        (m, 2 * m),
        matvec=lambda v: laplacian @ v[:m] + reaction * v[:m] - v[m:],
        rmatvec=lambda w: np.concatenate([laplacian.T @ w + reaction * w, -w]),
        dtype=float,
    )


def hessian(x, adjoint):  # a sparse matrix is a block that couples this rank's variables alone
    return scipy.sparse.diags_array(weights + np.concatenate([6 * x[:m] * adjoint, np.zeros(m)]))


def state_solver(x, shift):  # block Jacobi, which suits a few ranks; many need multigrid
    block = laplacian.own.to_scipy() + scipy.sparse.diags_array(3 * x[:m] ** 2 + shift)
    solve = splu(block.tocsc()).solve
    return solve, solve


problem = largepen.Problem(
    lambda x: weights @ (x - centre) ** 2 / 2,  # this rank's share
    np.zeros(2 * m),
    gradient=lambda x: weights * (x - centre),
    constraints=constraints,
    jacobian=jacobian,
    hessian=hessian,
    lower=np.repeat([-np.inf, -15.0], m),
    upper=np.repeat([np.inf, 15.0], m),
    pde=largepen.PDEHints(states=slice(m), shifted_state_solver=state_solver),
    comm=comm,
)
result = largepen.solve(problem, verbose=True)
