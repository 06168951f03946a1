"""The gradient and the Jacobian of a solve by differences, for as few calls as will do."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import IntEnum, auto
from functools import partial

import numpy as np

from largepen.arrays import Vector
from largepen.linalg.matrices import SparseMatrix
from largepen.linalg.probing.probe import Noise, Probe
from largepen.linalg.probing.sparse import SparseReader
from largepen.problem.differences import Differences, typical_sizes
from largepen.problem.problem import Problem

FEW_VARIABLES = 20  # up to here colours save too little to pay for checking the pattern
MANY_VARIABLES = 200  # from here a search for the pattern is cheaper than a call for each
SHORT_MOVE = 3.0  # times its steps: forward differences cannot steer a shorter move
NONLINEARITY = 1e-3  # over a forward step; more is taken for noise
OTHER_STEP = 0.4  # times the usual one, for a second opinion


class Accuracy(IntEnum):
    """Of differences, from the cheapest up."""

    FORWARD = auto()
    CENTRAL = auto()
    FOR_NOISE = auto()  # with steps that suit the measured noise
    FOURTH_ORDER = auto()


class FirstDifferences:
    """The differences of one solve, and the owner of their accuracy. Works in the user's units.

    Attributes
    ----------
    objective, constraints : Differences or None
    """

    def __init__(
        self,
        problem: Problem,
        objective: Callable[[Vector], float],
        constraints: Callable[[Vector], Vector],
    ) -> None:
        box = problem.lower, problem.upper
        typical = typical_sizes(problem.x0, *box)
        self.objective, self.constraints = (
            Differences(function, box, typical, partial(problem.rounding, name))
            if problem.differenced(derivative)
            else None
            for name, derivative, function in (
                ("objective", "gradient", objective),
                ("constraints", "jacobian", constraints),
            )
        )
        self._each = [each for each in (self.objective, self.constraints) if each is not None]
        self._pattern, self._stretch = problem.jacobian_pattern, 1.0
        self._accuracy = Accuracy.CENTRAL
        self._reader: SparseReader | None = None
        self._latest: dict[Differences, tuple[Vector, Vector]] = {}  # a point, and the value there

    @property
    def central(self) -> bool:
        return self._accuracy >= Accuracy.CENTRAL

    def set_typical_sizes(self, typical: Vector) -> None:
        for each in self._each:
            each.typical = typical

    @property
    def accuracy(self) -> Accuracy:
        return self._accuracy

    def begin_forward(self) -> None:
        """Spend half the calls until `refine`, or until the iterates all but stop moving."""
        self._accuracy = Accuracy.FORWARD
        for each in self._each:
            each.central = False

    def refine(self, accuracy: Accuracy = Accuracy.CENTRAL) -> None:
        """Be at least that accurate from now on."""
        if accuracy <= self._accuracy:
            return
        if not self.central and self._reader is not None:
            self._reader = SparseReader(self._reader.matrix, symmetric=False)
        self._accuracy = accuracy
        for each in self._each:
            each.central, each.extrapolated = True, accuracy is Accuracy.FOURTH_ORDER
            if accuracy >= Accuracy.FOR_NOISE and each in self._latest:
                each.measure_noise(*self._latest[each])

    @contextmanager
    def centrally(self) -> Iterator[None]:
        """Be at least central meanwhile."""
        was_central = self.central
        self.refine()
        yield
        if not was_central:
            self.begin_forward()

    @contextmanager
    def second_opinion(self) -> Iterator[None]:
        """Forward differences answer to central ones, which then stay; those, to shorter steps."""
        self._stretch = OTHER_STEP if self.central else 1.0
        self.refine()
        try:
            yield
        finally:
            self._stretch = 1.0

    def gradient(self, x: Vector, f: float) -> Vector:
        each, value = self.objective, np.array([f])
        assert each is not None
        first = self._arrive(each, x, value)
        if not first:
            return each.gradient(x, f, self._stretch)
        row = self._with_fitted_steps(
            each, x, value, lambda: SparseMatrix.from_scipy(each.gradient(x, f)[None])
        )
        return row.tdot(np.ones(1))

    def steps_and_errors(self, x: Vector, y: Vector) -> tuple[Vector, Vector]:
        """Each variable's shortest step, and what noise leaves in its entry of ``g + J^T y``."""
        steps, errors = np.full(len(x), np.inf), np.zeros(len(x))
        for each, (_, value) in self._latest.items():
            weights = np.abs(y) if each is self.constraints else np.ones(1)
            own = each.steps(x)
            steps = np.minimum(steps, own)
            errors += np.max(weights * each.noise(value), initial=0.0) / own
        return steps, errors

    def jacobian(self, x: Vector, c: Vector) -> SparseMatrix:
        """Rows that one difference shows to be unchanged are kept, and the others are coloured."""
        each = self.constraints
        assert each is not None
        first = self._arrive(each, x, c)
        probe = each.probe(x, c, self._stretch)
        if first and self._pattern is not None:
            self._reader = SparseReader(self._pattern, symmetric=False)
        if (known := self._read(probe, each)) is not None:
            return known
        find = partial(self._find, each, x, c)
        found = self._with_fitted_steps(each, x, c, find) if first else find()
        if self._reader is not None:
            self._reader.accept(found)
        elif first:
            self._reader = SparseReader(found, symmetric=False)
        return found

    def _read(self, probe: Probe, each: Differences) -> SparseMatrix | None:
        reader = self._reader
        if reader is None:
            return None
        reader.noise = Noise(each.relative_noise ** (2 / 3 if each.central else 1 / 2))
        if len(probe.steps) > FEW_VARIABLES or self._pattern is not None:
            matrix = reader.read(probe, searches=False)
            return matrix if reader.verified else None
        if not reader.is_unchanged(probe):
            self._reader = None
            return None
        return reader.matrix

    def _find(self, each: Differences, x: Vector, c: Vector) -> SparseMatrix:
        probe = each.probe(x, c, self._stretch)
        found = SparseReader.discover(probe, False) if len(x) >= MANY_VARIABLES else None
        if found is not None:
            found.noise = found.noise._replace(excess=1.0)
            exact = found.read_all(probe)
            if found.verified:
                return exact
        return SparseMatrix.from_scipy(each.jacobian(x, c, self._stretch))

    def _arrive(self, each: Differences, x: Vector, value: Vector) -> bool:
        """Note a new point, and say whether it is the first."""
        previous = self._latest.get(each)
        self._latest[each] = x, value
        if previous is not None and not self.central:
            move = np.abs(x - previous[0])
            if move.any() and (move < SHORT_MOVE * each.steps(x)).all():
                self.refine()
        return previous is None

    def _with_fitted_steps(
        self, each: Differences, x: Vector, value: Vector, find: Callable[[], SparseMatrix]
    ) -> SparseMatrix:
        """The first derivatives, found again if they fail a test along one direction."""
        slopes = find()
        if not np.isfinite(slopes.data).all():
            return slopes
        probe = each.probe(x, value)
        step = probe.steps * probe.weights(0)
        error = np.abs(probe.operator.dot(step) - slopes.dot(step))
        terms = slopes.magnitudes().dot(np.abs(step))
        if not terms.any() or (error > NONLINEARITY * terms + len(x) * probe.floor).any():
            # The function is noisy, or it is stationary and a forward difference is all error.
            each.measure_noise(x, value)
            central, each.central = each.central, True
            slopes, each.central = find(), central
        signals = slopes.magnitudes().tdot(1 / each.noise(value))
        return find() if each.widen_silent_steps(x, value, signals) else slopes
