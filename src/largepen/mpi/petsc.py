"""petsc4py matrices and solvers, as operators on this rank's slices of NumPy vectors."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc
from scipy.sparse.linalg import LinearOperator

from largepen.arrays import Vector

Product = Callable[[Vector], Vector]

ASYMMETRY = 1e-12  # relative; less is round-off


def matrix_of(mat: Any, name: str, ranks: int) -> Any:
    """A Mat as a sparse matrix if one process holds its entries, and else as an operator."""
    if not isinstance(mat, PETSc.Mat):
        raise TypeError(f"{name} must be a matrix, not a PETSc {type(mat).__name__}")
    if np.dtype(PETSc.ScalarType) != float:
        raise TypeError(f"{name} needs a PETSc built for real numbers in double precision")
    if mat.comm.size not in (1, ranks):
        raise ValueError(
            f"{name} is spread over {mat.comm.size} ranks, but the problem over {ranks}: "
            "give the Problem the same communicator, as comm="
        )
    if not mat.isAssembled():
        raise ValueError(f"{name} is not assembled: call its assemble() first")
    if mat.getType() == "seqaij":
        indptr, indices, data = mat.getValuesCSR()
        return scipy.sparse.csr_array((data, indices, indptr), shape=mat.getSize())
    _free_garbage(mat.comm)
    right, left = mat.createVecs()
    return LinearOperator(
        mat.getLocalSize(),
        _on_arrays(mat.mult, right, left),
        _on_arrays(mat.multTranspose, left, right),
        dtype=float,
    )


def solves_of(solver: Any, name: str) -> tuple[Product, Product]:
    """The solve of a KSP or a PC, and its transpose."""
    if isinstance(solver, PETSc.KSP):
        if solver.getInitialGuessNonzero():
            raise ValueError(f"the KSP of {name} must start from zero, to be a fixed linear map")
        forward, backward = solver.solve, solver.solveTranspose
    elif isinstance(solver, PETSc.PC):
        forward, backward = solver.apply, solver.applyTranspose
    else:
        raise TypeError(f"{name} must return a KSP or a PC, not a PETSc {type(solver).__name__}")
    operator = solver.getOperators()[0]
    solver.setUp()
    _free_garbage(operator.comm)
    cycle = solver.getPC() if isinstance(solver, PETSc.KSP) else solver
    if _is_symmetric(operator):  # not every preconditioner has a transpose
        backward = forward
    elif cycle.getType() == "hypre":  # in PETSc 3.18 its transpose returns nonsense, silently
        backward = _for_the_transpose(cycle).apply
    right, left = operator.createVecs()
    return _on_arrays(forward, left, right), _on_arrays(backward, right, left)


def _is_symmetric(operator: Any) -> bool:
    """By one product with each of two random vectors, which any kind of Mat allows."""
    (u, v), (ku, kv) = operator.createVecs(), operator.createVecs()
    rng = np.random.default_rng(operator.comm.rank)
    for vector, image in ((u, ku), (v, kv)):
        vector.setArray(rng.standard_normal(vector.getLocalSize()))
        operator.mult(vector, image)
    return abs(u.dot(kv) - v.dot(ku)) <= ASYMMETRY * u.norm() * kv.norm()


def _for_the_transpose(cycle: Any) -> Any:
    """A second hypre preconditioner, which reads the same options from PETSc's database."""
    matrix = cycle.getOperators()[1].transpose(PETSc.Mat())
    twin = PETSc.PC().create(cycle.comm)
    twin.setType("hypre")
    twin.setHYPREType(cycle.getHYPREType())
    twin.setOptionsPrefix(cycle.getOptionsPrefix())
    twin.setOperators(matrix)
    twin.setFromOptions()
    twin.setUp()
    return twin


def _free_garbage(comm: Any) -> None:
    """From version 3.18, petsc4py keeps dropped parallel objects until all ranks ask for this."""
    if hasattr(PETSc, "garbage_cleanup"):
        PETSc.garbage_cleanup(comm)


def _on_arrays(method: Callable[[Any, Any], None], argument: Any, result: Any) -> Product:
    def product(v: Vector) -> Vector:
        if v.size != argument.getLocalSize():
            raise ValueError(
                f"PETSc expects {argument.getLocalSize()} entries on this rank, not {v.size}"
            )
        with argument as entries:
            entries[:] = v.ravel()
        method(argument, result)
        return result.getArray(readonly=True).copy()

    return product
