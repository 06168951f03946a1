"""Linear solvers that give way to another in the course of a solve."""

from collections.abc import Callable

from largepen.arrays import Vector
from largepen.linalg.augmented import Abilities, AugmentedSolver, SolverUnfit
from largepen.linalg.cg.condensed import CondensedSolver, MayTruncate
from largepen.linalg.matrices import Matrix
from largepen.methods.run import Run


class Guarded(MayTruncate):
    """An `AugmentedSolver` that hands over to another when it finds itself unfit."""

    def __init__(
        self, run: Run, solver: AugmentedSolver, successor: Callable[[], AugmentedSolver]
    ) -> None:
        self._run, self._solver, self.name = run, solver, solver.name
        self._successor: Callable[[], AugmentedSolver] | None = successor

    @property
    def abilities(self) -> Abilities:
        return self._solver.abilities

    def truncating(self, hessian: Matrix, jacobian: Matrix) -> CondensedSolver | None:
        solver = self._solver
        return solver.truncating(hessian, jacobian) if isinstance(solver, MayTruncate) else None

    def prepare(self, hessian: Matrix, jacobian: Matrix, d: Vector, e: Vector) -> None:
        self._system = hessian, jacobian, d, e
        try:
            self._solver.prepare(*self._system)
        except SolverUnfit as reason:
            self._recover(reason)

    def solve(self, rx: Vector, ry: Vector, tolerance: float) -> tuple[Vector, Vector]:
        try:
            return self._solver.solve(rx, ry, tolerance)
        except SolverUnfit as reason:
            self._recover(reason)
        return self._solver.solve(rx, ry, tolerance)

    def _recover(self, reason: SolverUnfit) -> None:
        if self._successor is None:
            raise reason
        self._hand_over()
        self._run.note(f"the linear solver changes to {self.name}: {reason}")
        self.prepare(*self._system)

    def _hand_over(self) -> None:
        assert self._successor is not None
        self._solver, self._successor = self._run.uses(self._successor()), None
        self.name = self._solver.name


class Apprentice(Guarded):
    """Plain CG, until `learn`, which is asked at each step of a run, says yes."""

    def __init__(
        self, run: Run, learn: Callable[[int], bool], successor: Callable[[], AugmentedSolver]
    ) -> None:
        plain = CondensedSolver(run.space, run.work, interrupts=self._interrupts)
        super().__init__(run, plain, successor)
        self._learn, self._outgrown = learn, False

    def truncating(self, hessian: Matrix, jacobian: Matrix) -> CondensedSolver | None:
        self._graduates()
        return super().truncating(hessian, jacobian)

    def solve(self, rx: Vector, ry: Vector, tolerance: float) -> tuple[Vector, Vector]:
        step = super().solve(rx, ry, tolerance)
        if not self._graduates():
            return step
        self.prepare(*self._system)
        return super().solve(rx, ry, tolerance)

    def _interrupts(self, step: int) -> bool:
        if not self._outgrown and self._learn(step):
            self._outgrown = True
            if self._run.learner.listener is not None:
                self._run.learner.listener()
        return self._outgrown

    def _graduates(self) -> bool:
        if not self._outgrown:
            return False
        self._outgrown = False
        self._hand_over()
        return True
