"""Turn what users pass or return into float arrays of the right shape, or say what is wrong."""

from typing import Any

import numpy as np
import scipy.sparse

from largepen.arrays import Vector
from largepen.linalg.matrices import SparseMatrix

INFINITE_BOUND = 1e19  # as in Ipopt and CUTEst, users write 1e19 or 1e20 for no bound
CSR = scipy.sparse.csr_array, scipy.sparse.csr_matrix


def real_array(value: Any, name: str) -> np.ndarray:
    """A float64 copy."""
    if scipy.sparse.issparse(value):
        value = value.toarray()
    try:
        if value is not None and not np.iscomplexobj(value):
            return np.array(value, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be real numbers: {error}") from None
    found = "None" if value is None else "complex ones"
    raise TypeError(f"{name} must be real numbers, not {found}")


def as_vector(value: Any, name: str, size: int | None = None) -> Vector:
    """A flat copy of a scalar, a list, or a row or column vector."""
    if type(value) is np.ndarray and value.dtype == float and value.shape == (size,):
        return value.copy()
    array = real_array(value, name)
    if array.ndim > 1 and array.size not in array.shape and array.size:
        raise ValueError(f"{name} has shape {array.shape}, but must be a vector")
    if size is not None and array.size != size:
        raise ValueError(f"{name} has {array.size} entries, but must have {size}")
    return array.reshape(-1)


def as_scalar(value: Any, name: str) -> float:
    return float(value) if isinstance(value, float) else float(as_vector(value, name, 1)[0])


def is_operator(value: Any) -> bool:
    return hasattr(value, "matvec") and not scipy.sparse.issparse(value)


def is_single_precision(value: Any) -> bool:
    """Whether an array, matrix, operator or list, of any library, holds 32-bit numbers."""
    if (dtype := getattr(value, "dtype", None)) is None:
        return isinstance(value, list | tuple) and bool(value) and is_single_precision(value[0])
    return getattr(dtype, "itemsize", 8) == 4 and "float" in str(dtype)


def is_petsc(value: Any) -> bool:
    return type(value).__module__.startswith("petsc4py")


def as_matrix(value: Any, name: str, shape: tuple[int, int], ranks: int = 1) -> Any:
    """A sparse matrix, a linear operator or a 2-D array, of the given shape."""
    if type(value) in CSR and value.data.dtype == float and value.shape == shape:
        return value
    if is_petsc(value):
        from largepen.mpi.petsc import matrix_of

        value = matrix_of(value, name, ranks)
    if scipy.sparse.issparse(value):
        if value.dtype.kind == "c":
            raise TypeError(f"{name} must be real numbers, not complex ones")
    elif not is_operator(value):
        value = real_array(value, name)
    if len(value.shape) < 2 and 1 in shape and np.prod(value.shape) == np.prod(shape):
        value = value.reshape(shape)
    if tuple(value.shape) != shape:
        advice = ". If rows reach other ranks' variables, return a DistributedMatrix" * (ranks > 1)
        found = tuple(value.shape)
        raise ValueError(f"{name} has shape {found}, but must have shape {shape}{advice}")
    return value


def as_pattern(value: Any, name: str, shape: tuple[int, int]) -> SparseMatrix | None:
    """The stored entries of a sparse matrix, or the nonzero ones of an array, all set to zero."""
    if value is None:
        return None
    matrix = as_matrix(value, name, shape)
    if is_operator(matrix):
        raise TypeError(f"{name} must be a sparse matrix or an array, not an operator")
    pattern = SparseMatrix.from_scipy(matrix)
    return pattern.with_data(np.zeros(len(pattern.data)))


def as_bound(value: Any, name: str, size: int, missing: float) -> Vector:
    """A scalar or vector of bounds, in which None means `missing`."""
    if value is None:
        value = missing
    elif isinstance(value, list | tuple):
        value = [missing if entry is None else entry for entry in value]
    bound = as_vector(value, name, None if np.ndim(value) == 0 else size)
    if np.isnan(bound).any():
        raise ValueError(f"{name}[{np.isnan(bound).argmax()}] is NaN; use inf for no bound")
    bound = np.where(np.abs(bound) >= INFINITE_BOUND, np.copysign(np.inf, bound), bound)
    return np.broadcast_to(bound, size).copy()


def check_order(lower: Vector, upper: Vector, prefix: str) -> None:
    """Refuse bounds that no number satisfies."""
    crossed = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    if crossed.any():
        i = crossed.argmax()
        raise ValueError(
            f"no value lies between {prefix}lower[{i}] = {lower[i]:g} "
            f"and {prefix}upper[{i}] = {upper[i]:g}"
        )
