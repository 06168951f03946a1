"""pyadjoint's controls as one vector, and their Riesz maps as an inner product on it.

As in pyadjoint's own optimisers, that vector is whole on every MPI rank.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, cg

from largepen.arrays import Vector
from largepen.problem.conversion import as_bound, real_array

RIESZ_TOLERANCE = 1e-10  # of CG, where a Riesz map must be inverted to apply the inner product


def flat(value: Any) -> Vector:
    """The numbers in a function, an array, a scalar, or lists of them."""
    if isinstance(value, list | tuple) and not all(map(np.isscalar, value)):
        return np.concatenate([flat(part) for part in value])
    if hasattr(value, "_ad_to_list") and not isinstance(value, np.ndarray):
        value = value._ad_to_list(value)
    return real_array(value, "a value from pyadjoint").ravel()


def filled(like: Any, values: Vector) -> Any:
    """A new object of that kind, with these numbers."""
    if isinstance(like, list | tuple):
        ends = np.cumsum([len(flat(part)) for part in like])
        return list(map(filled, like, np.split(values, ends[:-1])))
    if isinstance(like, np.ndarray):
        return values.reshape(like.shape).copy().view(type(like))
    if not hasattr(like, "_ad_copy"):
        return values.item()
    return like._ad_assign_numpy(like._ad_copy(), values, 0)[0]


class Controls:
    """The controls of a reduced functional.

    Attributes
    ----------
    x0 : ndarray
        Their values on the tape.
    comm : MPI communicator or None
        That of their mesh, if it has several ranks.
    """

    def __init__(self, controls: Sequence[Any]) -> None:
        self._controls, self._likes = controls, [each.control for each in controls]
        parts = [flat(each.tape_value()) for each in controls]
        self.x0, self._sizes = np.concatenate(parts), [len(part) for part in parts]
        comms = (_comm_of(like) for like in self._likes)
        self.comm = next((comm for comm in comms if comm is not None and comm.size > 1), None)

    def objects(self, x: Vector) -> list[Any]:
        return list(map(filled, self._likes, self._split(x)))

    def bound(self, given: Any, name: str, missing: float) -> Vector:
        """From one bound for all the controls, or a list with one for each."""
        count = len(self._sizes)
        if isinstance(given, list | tuple) and len(given) == count:
            parts = zip(given, self._sizes, strict=True)
        else:
            parts = zip([given], [len(self.x0)], strict=True)
        bounds = []
        for part, size in parts:
            values = flat(missing if part is None else part)
            bounds.append(as_bound(values[0] if len(values) == 1 else values, name, size, missing))
        return np.concatenate(bounds)

    def metric(self) -> Any:
        """The inner product of the Riesz maps: None, a sparse matrix or an operator."""
        given = list(map(_inner_product, self._controls, self._sizes))
        if all(block is None for block in given):
            return None
        blocks = [
            scipy.sparse.eye_array(size) if block is None else block
            for block, size in zip(given, self._sizes, strict=True)
        ]
        if all(map(scipy.sparse.issparse, blocks)):
            return scipy.sparse.block_diag(blocks, format="csr")
        products = [aslinearoperator(block).matvec for block in blocks]
        metric = _symmetric(len(self.x0), lambda v: self._each(products, v))
        if all(block is None or hasattr(block, "solve") for block in given):
            solves = [np.copy if block is None else block.solve for block in given]
            metric.solve = lambda b: self._each(solves, b)
        return metric

    def _split(self, x: Vector) -> list[Vector]:
        return np.split(x, np.cumsum(self._sizes)[:-1])

    def _each(self, functions: list[Callable[[Vector], Vector]], v: Vector) -> Vector:
        return np.concatenate([f(part) for f, part in zip(functions, self._split(v), strict=True)])


def _comm_of(function: Any) -> Any:
    """FEniCSx has the space as an attribute, and Firedrake as a method."""
    space = getattr(function, "function_space", None)
    space = space() if callable(space) else space
    return getattr(getattr(space, "mesh", None), "comm", getattr(space, "comm", None))


def _inner_product(control: Any, size: int) -> Any:
    """None stands for the identity."""
    like = control.control
    if isinstance(like, float | np.ndarray):
        return None
    if any(kind.__module__.startswith("dolfinx.") for kind in type(like).__mro__):
        name = (control.riesz_map or {}).get("riesz_representation")
        if not callable(name):
            return _assembled(like, name)
        return _inverted(lambda b: flat(_riesz(control, filled(like, b).x)), size)
    try:
        dual = like._ad_init_zero(dual=True)
        return _inverted(lambda b: flat(_riesz(control, filled(dual, b))), size)
    except NotImplementedError:
        return None


def _riesz(control: Any, dual: Any) -> Any:
    value = control.control._ad_convert_riesz(dual, riesz_map=control.riesz_map)
    return control.control._ad_to_list(value)


def _inverted(riesz_map: Callable[[Vector], Vector], size: int) -> Any:
    """The inner product, whose inverse is the map. For a mass matrix CG takes a few steps."""
    probe = np.linspace(1, 2, size)
    image = riesz_map(probe)
    if np.array_equal(image, probe):
        return None
    lumped = np.abs(probe / np.where(image == 0, 1.0, image))
    inverse, jacobi = _symmetric(size, riesz_map), scipy.sparse.diags_array(lumped)
    metric = _symmetric(size, lambda v: cg(inverse, v, rtol=RIESZ_TOLERANCE, M=jacobi)[0])
    metric.solve = riesz_map
    return metric


def _symmetric(size: int, product: Callable[[Vector], Vector]) -> Any:
    return LinearOperator((size, size), lambda v: product(v.ravel()), dtype=float)


def _assembled(function: Any, name: str | None) -> Any:
    """The whole matrix of a FEniCSx function's inner product, which by default is L2's."""
    import ufl
    from dolfinx import fem
    from dolfinx_adjoint import Constant

    space = function.function_space
    if name not in (None, "l2", "L2", "H1"):
        raise ValueError(f"unknown Riesz representation {name!r}. Choose from: l2, L2, H1")
    if name == "l2" or isinstance(function, Constant) or space.ufl_element().is_quadrature:
        return None
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    form = ufl.inner(u, v) + (ufl.inner(ufl.grad(u), ufl.grad(v)) if name == "H1" else 0)
    matrix = fem.assemble_matrix(fem.form(form * ufl.dx))
    matrix.scatter_reverse()
    own, nodes, width = matrix.to_scipy().tocoo(), matrix.index_map(1), matrix.block_size[1]
    columns = width * nodes.local_to_global((own.col // width).astype(np.int32)) + own.col % width
    shape = own.shape[0], width * nodes.size_global
    rows = scipy.sparse.csr_array((own.data, (own.row, columns)), shape)
    return scipy.sparse.vstack(space.mesh.comm.allgather(rows), format="csr")
