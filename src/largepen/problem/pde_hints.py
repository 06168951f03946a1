"""What a user may tell the solver about a PDE-constrained problem."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, NDArray

from largepen.arrays import Mask, Vector
from largepen.problem.conversion import as_vector, is_operator, is_petsc, real_array

Solve = Callable[[Vector], Vector]


@dataclass(frozen=True, eq=False)
class PDEHints:
    """Structure of a PDE-constrained problem, given as ``Problem(..., pde=PDEHints(...))``.

    Hints are optional: the PDE is recognised from the entries of the Jacobian, which are recovered
    by probing if it is a sparse operator. Give `states` and a state solver to use a solver of
    your own, on MPI ranks, or if the operator is not sparse.

    Parameters
    ----------
    states : slice, indices or mask, optional
        The variables that the PDE determines. All others are controls.
    equations : slice, indices or mask, optional
        The constraints that are the PDE, one for each state and in the same order. By default
        they are the equalities.
    state_solver : callable, optional
        ``state_solver(x)`` returns an approximate inverse of the state operator K, the derivative
        of the equations with respect to the states at x. That is a pair of functions
        ``(solve, solve_transposed)``, a LinearOperator, or a petsc4py KSP or PC. One multigrid
        cycle is enough. It is called once for each Newton step. If K never changes, the KSP or PC
        itself will do.
    shifted_state_solver : callable, optional
        ``shifted_state_solver(x, shift)`` does the same for ``K + diag(shift)``. Prefer it: the
        work then stays bounded as the control gets cheap. The shift has the sign of K's diagonal.
    variable_mass, constraint_mass : sparse matrix, array or vector, optional
        The inner products of the variables (n by n) and of the multipliers (m by m); a vector is a
        diagonal. They weigh the error of each step, and stand in for a Hessian that is an operator
        in the preconditioner. Gradients and Hessians remain the plain derivatives.
    block_size : int, optional
        The states are the components of a vector field, listed node by node, so many to a node.
        The pressures of a flow come after them.
    coordinates : array, optional
        Where each state lies, as a row of 2 or 3 numbers; or each node, if the states are listed
        node by node. The rigid rotations are made from these.
    near_null_space : array, optional
        A row for each state, and a column for each field that K nearly annihilates, such as the
        rigid motions of a solid. It replaces the last two hints.
    """

    states: slice | ArrayLike | None = None
    equations: slice | ArrayLike | None = None
    state_solver: Callable[[Vector], Any] | None = None
    shifted_state_solver: Callable[[Vector, Vector], Any] | None = None
    variable_mass: Any = None
    constraint_mass: Any = None
    block_size: int | None = None
    coordinates: ArrayLike | None = None
    near_null_space: ArrayLike | None = None

    def __post_init__(self) -> None:
        for name in ("state_solver", "shifted_state_solver"):
            solver = getattr(self, name)
            if is_petsc(solver) and name == "state_solver":
                object.__setattr__(self, name, lambda x, fixed=solver: fixed)
            elif solver is not None and (not callable(solver) or is_operator(solver)):
                raise TypeError(f"pde.{name} must be a function of x, not {type(solver).__name__}")
        if self.state_solver is not None and self.shifted_state_solver is not None:
            raise ValueError("give pde.state_solver or pde.shifted_state_solver, not both")
        if self.states is None and (self.has_solver or self.equations is not None):
            raise ValueError("pde.equations and a state solver each need pde.states")
        for name in ("block_size", "coordinates", "near_null_space"):
            if self.states is None and getattr(self, name) is not None:
                raise ValueError(f"pde.{name} needs pde.states")
        size = self.block_size
        if size is not None and not (isinstance(size, int | np.integer) and size >= 1):
            raise ValueError(f"pde.block_size must be a whole number, at least 1, not {size!r}")

    @property
    def has_solver(self) -> bool:
        return self.state_solver is not None or self.shifted_state_solver is not None

    def check(self, n: int, equalities: Mask) -> None:
        """Raise unless the hints fit a problem with n variables and these equality rows."""
        self.masses(n, len(equalities))
        if self.states is None:
            return
        states, equations = self.state_indices(n), self.equation_indices(equalities)
        self.geometry(n, states[:0])
        if self.is_paired and len(states) != len(equations):
            raise ValueError(
                f"pde.states lists {len(states)} variables, but there are {len(equations)} "
                "equations: pde.equations must list one constraint for each state"
            )
        if not equalities[equations].all():
            row = equations[equalities[equations].argmin()]
            raise ValueError(f"pde.equations lists constraint {row}, which is not an equality")

    @property
    def is_paired(self) -> bool:
        """Whether the i-th equation is known to belong to the i-th state."""
        return self.has_solver or self.equations is not None

    def state_indices(self, n: int) -> NDArray[np.intp]:
        return _indices(self.states, "pde.states", n)

    def equation_indices(self, equalities: Mask) -> NDArray[np.intp]:
        chosen = equalities if self.equations is None else self.equations
        return _indices(chosen, "pde.equations", len(equalities))

    def masses(self, n: int, m: int) -> tuple[Any, Any]:
        """The two inner products, each a CSR array or None."""
        return (
            _mass(self.variable_mass, "pde.variable_mass", n),
            _mass(self.constraint_mass, "pde.constraint_mass", m),
        )

    def geometry(self, n: int, variables: NDArray[np.intp]) -> tuple[Any, Any, Any]:
        """The component, the coordinates and the near null space of some states, or None."""
        if self.states is None:
            return None, None, None
        states, size = self.state_indices(n), self.block_size
        coordinates = _table(self.coordinates, "pde.coordinates")
        modes = _table(self.near_null_space, "pde.near_null_space")
        if coordinates is not None and len(coordinates) != len(states):
            size = size or coordinates.shape[1]
            if size * len(coordinates) == len(states):
                coordinates = coordinates.repeat(size, axis=0)
        for name, table in (("coordinates", coordinates), ("near_null_space", modes)):
            if table is not None and len(table) != len(states):
                raise ValueError(
                    f"pde.{name} has {len(table)} rows, but there are {len(states)} states"
                )
        place = np.zeros(n, np.intp)
        place[states] = np.arange(len(states))
        rows = place[variables]
        return (
            None if size is None else rows % size,
            None if coordinates is None else coordinates[rows],
            None if modes is None else modes[rows],
        )

    def solves_at(self, x: Vector, shift: Vector) -> tuple[Solve, Solve]:
        """The user's solve and its transpose, wrapped so that they copy and check vectors."""
        if self.shifted_state_solver is not None:
            name, inverse = "shifted_state_solver", self.shifted_state_solver(x.copy(), shift)
        else:
            assert self.state_solver is not None
            name, inverse = "state_solver", self.state_solver(x.copy())
        if is_petsc(inverse):
            from largepen.mpi.petsc import solves_of

            inverse = solves_of(inverse, f"pde.{name}")
        pair = (inverse.matvec, inverse.rmatvec) if is_operator(inverse) else inverse
        if not (isinstance(pair, tuple | list) and len(pair) == 2 and all(map(callable, pair))):
            raise TypeError(
                f"pde.{name} must return two functions (solve, solve_transposed) "
                f"or a LinearOperator, not {type(inverse).__name__}"
            )

        def checked(solve: Solve) -> Solve:
            return lambda r: as_vector(solve(r.copy()), f"a solve from pde.{name}", len(r))

        return checked(pair[0]), checked(pair[1])


def _indices(chosen: Any, name: str, size: int) -> NDArray[np.intp]:
    if isinstance(chosen, slice):
        return np.arange(size)[chosen]
    array = np.asarray(chosen)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "biu"):
        raise TypeError(f"{name} must be a slice, a list of indices or a mask")
    if array.dtype == bool:
        if len(array) != size:
            raise ValueError(f"the mask {name} has {len(array)} entries, but must have {size}")
        return np.flatnonzero(array)
    indices = array.astype(np.intp)
    outside = (indices < 0) | (indices >= size)
    if outside.any():
        raise ValueError(f"{name} holds {indices[outside][0]}, outside the range 0 to {size - 1}")
    repeated = np.flatnonzero(np.bincount(indices) > 1)
    if len(repeated):
        raise ValueError(f"{name} holds {repeated[0]} more than once")
    return indices


def _table(given: Any, name: str) -> Vector | None:
    if given is None:
        return None
    table = real_array(given, name)
    table = table[:, None] if table.ndim == 1 else table
    if table.ndim != 2 or not (np.isfinite(table).all() and table.any()):
        raise ValueError(f"{name} must be a table of finite numbers that are not all zero")
    return table


def _mass(given: Any, name: str, size: int) -> scipy.sparse.csr_array | None:
    if given is None:
        return None
    if is_operator(given):
        raise TypeError(f"{name} must be a matrix or its diagonal, not an operator")
    if not scipy.sparse.issparse(given):
        given = real_array(given, name)
    if given.shape not in ((size,), (size, size)):
        raise ValueError(f"{name} has shape {given.shape}, but must have shape {(size, size)}")
    mass = scipy.sparse.csr_array(scipy.sparse.diags_array(given) if given.ndim == 1 else given)
    if not (np.isfinite(mass.data).all() and (mass.diagonal() > 0).all()):
        raise ValueError(f"{name} must be finite, with a positive diagonal")
    return mass
