"""The `Problem` that an element model builds."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from largepen.arrays import Mask, Vector
from largepen.elements import hessian
from largepen.elements.culprits import find_culprits
from largepen.elements.partitioned import PartitionedUpdate
from largepen.elements.patterns import CSRFactory
from largepen.elements.point import Evaluation
from largepen.elements.structure import Structure
from largepen.linalg.matrices import SparseMatrix
from largepen.problem.problem import Culprits, Problem

MAX_EAGER_WORK = 5e7  # products in the rank-one terms; a costlier pattern waits until needed
MAX_GROUP_WIDTH = 8_000  # a curved group of more variables makes the Hessian too big to store


def quietly(function: Callable[..., Any]) -> Callable[..., Any]:
    """NaN and infinity are results like any other: the solver shortens its step."""

    @wraps(function)
    def quiet(*arguments: Any, **keywords: Any) -> Any:
        with np.errstate(all="ignore"):  # as a decorator it is not thread safe before NumPy 2
            return function(*arguments, **keywords)

    return quiet


class ElementProblem(Problem):
    """A `Problem` with group partially separable structure; see `ElementModel`.

    `jacobian` and `hessian` return CSR arrays of a fixed pattern. The exception is a group
    function of more than `MAX_GROUP_WIDTH` variables, which makes `hessian` a LinearOperator.

    Attributes
    ----------
    parameters : dict
        The settable parameters of a SIF file, with their values; empty for other models.
    structure : dict
        Counts of groups, elements and their types.
    """

    partitioned = True

    def __init__(self, structure: Structure, x0: Vector, **description: Any) -> None:
        self._structure = structure
        self._last: Evaluation | None = None
        self._assembler: hessian.HessianAssembler | None = None
        self._is_quadratic = structure.has_constant_hessian()
        self._constant_entries: Vector | None = None
        self._jacobian_to_csr = CSRFactory(structure.constraint_pattern)
        self._has_constraint_functions = structure.has_function[: structure.m].any()
        _, widths = hessian.curved_groups(structure)
        self._is_too_wide = widths.max(initial=0) > MAX_GROUP_WIDTH
        if widths @ widths <= MAX_EAGER_WORK:
            self._assembler = hessian.HessianAssembler(structure)
        self.parameters: dict[str, float] = {}
        self.structure = {
            "groups": structure.group_count,
            "nonlinear groups": int(structure.has_function.sum()),
            "group types": len(structure.functions),
            "elements": structure.sizes[0],
            "element types": len(structure.elements),
        }
        super().__init__(
            self._objective_at,
            x0,
            gradient=self._gradient_at,
            constraints=self._constraints_at if structure.m else None,
            jacobian=self._jacobian_at if structure.m else None,
            hessian=self._hessian_at if structure.has_hessians else None,
            **description,
        )

    @property
    def arguments(self) -> SparseMatrix:
        """The map from ``[x, element values, 1]`` to the rows, and then the objective's groups."""
        return self._structure.arguments

    @quietly
    def jacobian_product(self, x: ArrayLike, v: ArrayLike) -> Vector:
        """``J(x) v``."""
        return self._stored_jacobian(x).dot(_vector("v", v, self._structure.n))

    @quietly
    def jacobian_transpose_product(self, x: ArrayLike, w: ArrayLike) -> Vector:
        """``J(x)^T w``."""
        return self._stored_jacobian(x).tdot(_vector("w", w, self._structure.m))

    @quietly
    def hessian_product(self, x: ArrayLike, y: ArrayLike, v: ArrayLike) -> Vector:
        """The Lagrangian's Hessian times `v`, without assembling it."""
        terms = self._hessian_terms(x, y)
        return hessian.multiply(self._structure, terms, _vector("v", v, self._structure.n))

    @quietly
    def hessian_diagonal(self, x: ArrayLike, y: ArrayLike) -> Vector:
        """The diagonal of the Lagrangian's Hessian, without assembling it."""
        return hessian.diagonal(self._structure, self._hessian_terms(x, y))

    def hessian_approximation(self, kind: str) -> Callable[[Vector, Vector], Any]:
        """A new ``hessian(x, y)`` that learns the missing element Hessians as x moves.

        Parameters
        ----------
        kind : {"sr1", "bfgs"}
        """
        secant = PartitionedUpdate(self._structure, kind)

        @quietly
        def approximation(x: Vector, y: Vector) -> Any:
            x = _vector("x", x, self._structure.n)
            secant.update(x, self._point(x).gradients().elements)
            return self._matrix(self._hessian_terms(x, y, secant))

        return approximation

    @quietly
    def _culprits(self, x: Vector, order: int, rows: Mask | None) -> Culprits | None:
        return find_culprits(self._structure, x, order, self._groups_of(rows))

    def _groups_of(self, rows: Mask | None) -> Mask:
        """The groups of those first rows, or else of the objective."""
        groups = np.zeros(self._structure.group_count, bool)
        if rows is None:
            groups[self._structure.m :] = True
        else:
            groups[: len(rows)] = rows
        return groups

    def _point(self, given: ArrayLike) -> Evaluation:
        x = _vector("x", given, self._structure.n)
        point, key = self._last, x.tobytes()  # read once: another thread may replace it
        if point is None or point.key != key:
            self._last = point = Evaluation(self._structure, x, key)
        return point

    @quietly
    def _objective_at(self, x: ArrayLike) -> float:
        return float(self._point(x).groups[self._structure.m :].sum())

    @quietly
    def _constraints_at(self, x: ArrayLike) -> Vector:
        return self._point(x).groups[: self._structure.m].copy()

    @quietly
    def _gradient_at(self, x: ArrayLike) -> Vector:
        structure, gradients = self._structure, self._point(x).gradients()
        entries = gradients.arguments[len(structure.constraint_pattern.data) :]
        return structure.objective_pattern.with_data(entries).tdot(gradients.slopes[structure.m :])

    def _stored_jacobian(self, x: ArrayLike) -> SparseMatrix:
        pattern, gradients = self._structure.constraint_pattern, self._point(x).gradients()
        entries = gradients.arguments[: len(pattern.data)]
        if self._has_constraint_functions:
            return pattern.with_data(entries * gradients.slopes[pattern.rows])
        return pattern.with_data(entries.copy())

    @quietly
    def _jacobian_at(self, x: ArrayLike) -> scipy.sparse.csr_array:
        return self._jacobian_to_csr(self._stored_jacobian(x).data)

    def _hessian_terms(
        self, x: ArrayLike, y: ArrayLike, secant: PartitionedUpdate | None = None
    ) -> hessian.HessianTerms:
        structure, point = self._structure, self._point(x)
        if secant is None and not structure.has_hessians:
            raise ValueError("an element type has no hessian; use hessian_approximation")
        gradients, (elements, groups) = point.gradients(), point.curvatures()
        if secant is not None:
            elements = secant.complete(elements)
        multipliers = np.ones(structure.group_count)
        if structure.m:
            multipliers[: structure.m] = _vector("y", y, structure.m)
        weights = structure.weights.tdot(multipliers * gradients.slopes).take(structure.entry_owner)
        weighted = elements * weights
        if np.isnan(weighted.sum()):  # an element that has no weight may be undefined
            weighted[weights == 0] = 0.0
        return hessian.HessianTerms(weighted, gradients.arguments, groups * multipliers)

    @quietly
    def _hessian_at(self, x: ArrayLike, y: ArrayLike) -> Any:
        if not self._is_quadratic or self._is_too_wide:
            return self._matrix(self._hessian_terms(x, y))
        assembler = self._ready_assembler()
        if self._constant_entries is None:
            self._constant_entries = assembler.entries(self._hessian_terms(x, y))
        return assembler.to_csr(self._constant_entries.copy())

    def _matrix(self, terms: hessian.HessianTerms) -> Any:
        if not self._is_too_wide:
            assembler = self._ready_assembler()
            return assembler.to_csr(assembler.entries(terms))
        from scipy.sparse.linalg import LinearOperator

        n = self._structure.n

        @quietly
        def product(v: Vector) -> Vector:
            return hessian.multiply(self._structure, terms, _vector("v", np.ravel(v), n))

        return LinearOperator((n, n), matvec=product, rmatvec=product, dtype=float)

    def _ready_assembler(self) -> hessian.HessianAssembler:
        if self._assembler is None:
            self._assembler = hessian.HessianAssembler(self._structure)
        return self._assembler


def _vector(name: str, given: ArrayLike, size: int) -> Vector:
    vector = np.ascontiguousarray(given, float)
    if vector.shape != (size,):
        raise ValueError(f"{name} must have shape ({size},), not {vector.shape}")
    return vector
