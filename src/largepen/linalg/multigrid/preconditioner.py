"""Block elimination of the augmented system down to a state equation and its adjoint.

With ``J = [K B]`` on the states and the controls, and ``G = H + D``, eliminating the controls
leaves ::

    [ Gy   K^T ]        F = E + B Gu^-1 B^T
    [ K    -F  ]

The preconditioner lumps Gy and F to diagonals and ignores the mixed block of H. It is exact
elimination when H and B are diagonal, whatever the barrier puts on the controls.
"""

from typing import Any, Protocol

import numpy as np
import scipy.sparse

from largepen.arrays import Vector
from largepen.linalg.matrices import Matrix, SparseMatrix
from largepen.linalg.multigrid.blocks import Block, Part, diagonal_of, row_sums
from largepen.linalg.multigrid.hierarchy import Hierarchy
from largepen.linalg.multigrid.side_rows import SideRows
from largepen.linalg.multigrid.split import Split
from largepen.linalg.space import Space

HUGE = 1e60  # stands for an infinite D or E; products of a few stay finite
FLATTEST = 1e-14  # the least curvature of a control, beside that of a typical state
FEW_CONTROLS = 60  # so few are left to GMRES: each may act everywhere, which no diagonal mimics
RECALIBRATE = 10.0  # weigh the multipliers afresh once the typical curvature moves this much


class StateAdjointInverse(Protocol):
    """An approximate inverse of ``[G (W K)^T; W K -F]`` for diagonal G, F and W.

    Attributes
    ----------
    sizes : ndarray or float
        How much the square of each state counts in an error, once `update` has been called.
    """

    sizes: Any

    def row_weights(self, operator: Matrix) -> Vector:
        """Choose W, once, from the first K."""

    def update(self, operator: Matrix, g: Vector, f: Vector, typical_g: float) -> None: ...

    def solve(self, r: Vector, s: Vector) -> tuple[Vector, Vector]: ...


class BlockPreconditioner:
    """An approximate inverse of the augmented system, and a norm for its solutions.

    Parameters
    ----------
    masses : pair of CSR arrays or None
        The inner products of the variables and of the multipliers.
    """

    def __init__(
        self,
        space: Space,
        shape: tuple[int, int],
        split: Split,
        inverse: StateAdjointInverse,
        masses: tuple[Any, Any] = (None, None),
    ) -> None:
        m, n = shape
        self._space, self._inverse, self._pressures = space, inverse, split.pressures
        self._states, self._equations = Part(split.states, n), Part(split.equations, m)
        self._controls = self._states.complement()
        self._k, self._b = (Block(self._equations, part) for part in (self._states, self._controls))
        self._control_inverse = _ControlInverse(space, self._controls, masses[0])
        self._many_controls = space.sum(self._controls.size) > FEW_CONTROLS
        has_side_rows = space.any(self._equations.size < m)
        self._side = SideRows(space, self._equations, n) if has_side_rows else None
        self._state_cells = self._cell_sizes(masses[0], self._states)
        self._equation_cells = self._cell_sizes(masses[1], self._equations)
        self._calibrated_g = 0.0  # until the first update

    def update(self, hessian: Matrix, jacobian: Matrix, d: Vector, e: Vector) -> Vector:
        """Return the weights of the squares of (dx, dy) in the energy norm."""
        states, controls, equations = (
            self._states.index,
            self._controls.index,
            self._equations.index,
        )
        d, e = np.minimum(d, HUGE), np.minimum(e, HUGE)
        g = np.empty_like(d)
        g[states] = np.maximum(hessian.dot(self._states.padded(1.0))[states], 0.0)
        typical_g = self._typical(g[states], d[states])
        g[controls] = self._control_inverse.lump(hessian)
        g += d
        g[controls] = np.maximum(g[controls], FLATTEST * typical_g)
        if self._side is not None:
            positive = np.maximum(g, FLATTEST * typical_g)
            g += self._side.update(jacobian, positive, e, typical_g)
        self._control_inverse.update(g[controls])

        operator, self._actuator = self._k.of(jacobian), self._b.of(jacobian)
        if not self._calibrated_g:
            self._row_weights = self._inverse.row_weights(operator)
        w = self._row_weights
        f = w**2 * e[equations]
        if self._many_controls:
            f += np.maximum(w * self._actuator.dot(self._actuator.tdot(w) / g[controls]), 0.0)
        self._inverse.update(operator, g[states].copy(), f, typical_g)

        g[states] += typical_g * self._state_cells * self._inverse.sizes
        multipliers = self._equations.padded(self._multiplier_weight(typical_g) / w**2)
        if self._side is not None:
            multipliers[self._side.rows.index] = self._side.compliance
        return np.concatenate((g, multipliers))

    def apply(self, rx: Vector, ry: Vector) -> None:
        """Overwrite the right-hand side with the approximate solution."""
        states, controls, equations = (
            self._states.index,
            self._controls.index,
            self._equations.index,
        )
        if self._side is not None:
            self._side.eliminate(rx, ry)
        ru = rx[controls]
        s = ry[equations] - self._actuator.dot(self._control_inverse.solve(ru))
        s *= self._row_weights
        rx[states], p = self._inverse.solve(rx[states], s)
        ry[equations] = p = self._row_weights * p
        rx[controls] = self._control_inverse.solve(ru - self._actuator.tdot(p))
        if self._side is not None:
            self._side.substitute(rx, ry)

    def _typical(self, curvature: Vector, d: Vector) -> float:
        """The mean curvature of a state; failing that, the least that D gives one."""
        total, count = self._space.sums(float(curvature.sum()), len(curvature))
        if total > 0:
            return total / count
        least = self._space.min(d[d > 0].min(initial=HUGE))
        return least if least < HUGE else 1.0

    def _multiplier_weight(self, typical_g: float) -> Vector:
        """Makes the adjoint of a smooth change in the state count as much as that change."""
        cells = self._equation_cells * self._inverse.sizes
        if not 1 / RECALIBRATE < self._calibrated_g / typical_g < RECALIBRATE:
            ones = np.ones(self._states.size)
            ones[len(ones) - self._pressures :] = 0.0
            p = self._inverse.solve(ones * self._state_cells, 0 * ones)[1].copy()
            square, count = self._space.sums(float(np.sum(cells * p * p)), len(p))
            self._stiffness = count / square if square > 0 else 1.0
            self._calibrated_g = typical_g
        return self._stiffness / typical_g * cells

    def _cell_sizes(self, mass: Any, part: Part) -> Any:
        """The diagonal of an inner product, over its mean."""
        if mass is None:
            return 1.0
        sizes = mass.diagonal()[part.index]
        total, count = self._space.sums(float(sizes.sum()), part.size)
        return sizes * (count / total)


class _ControlInverse:
    """An approximate inverse of Gu: a division, or a cycle for a mass or stiffness matrix."""

    def __init__(self, space: Space, controls: Part, mass: Any) -> None:
        self._space, self._block = space, Block(controls, controls)
        self._mass = None
        if mass is not None:
            self._mass = SparseMatrix.from_scipy(mass[controls.positions][:, controls.positions])
        self._hierarchy = Hierarchy()
        self._matrix: SparseMatrix | None = None

    def lump(self, hessian: Matrix) -> Vector:
        """Take in a new Hessian, and return a diagonal at least as large as its control block."""
        block = self._block.of(hessian)
        if not isinstance(block, SparseMatrix) and self._mass is not None:
            totals = (float(row_sums(matrix).sum()) for matrix in (block, self._mass))
            curvature, volume = self._space.sums(*totals)
            block = self._mass.with_data(self._mass.data * (curvature / volume if volume else 0.0))
        diagonal, lumped = self._lumps(block)
        coupled = isinstance(block, SparseMatrix) and (
            np.count_nonzero(block.data) > np.count_nonzero(diagonal)
        )
        self._matrix = block if coupled and isinstance(block, SparseMatrix) else None
        return lumped

    def _lumps(self, block: Matrix) -> tuple[Vector, Vector]:
        diagonal = diagonal_of(block, self._space)
        return diagonal, np.maximum(np.abs(diagonal), row_sums(block))

    def update(self, g: Vector) -> None:
        """`g` is the lumped Hessian with all that is to be added to its diagonal."""
        self._g = g = g.copy()
        if self._matrix is None:
            return
        diagonal, lumped = self._lumps(self._matrix)
        wanted = np.maximum(np.abs(diagonal) + (g - lumped), g / len(self._matrix.data))
        matrix = self._matrix.to_scipy() + scipy.sparse.diags_array(wanted - diagonal)
        zeros = np.zeros_like(g)
        self._hierarchy.update(SparseMatrix.from_scipy(matrix), zeros, zeros)

    def solve(self, r: Vector) -> Vector:
        if self._matrix is None:
            return r / self._g
        return self._hierarchy.solve(np.zeros_like(r), r)[0].copy()
