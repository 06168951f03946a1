"""A closer look at a point that has passed the first-order test."""

from typing import NamedTuple

import numpy as np

from largepen.driver.accuracy import AccuracyCheck
from largepen.driver.rescaling import LEEWAY, Origin, stricter_scaling
from largepen.methods.run import Run
from largepen.problem.first_differences import Accuracy
from largepen.problem.model import Model, Point
from largepen.problem.optimality import kkt_errors


class Review(NamedTuple):
    """What the look found.

    Attributes
    ----------
    confirmed : bool
        Whether it passes with differences of another step too, if there are any.
    accuracy : Accuracy
        Of the differences by which it was found.
    flatter : Point or None
        It, in a model scaled there, if it fails the test so.
    check : AccuracyCheck or None
    """

    confirmed: bool = True
    accuracy: Accuracy = Accuracy.FORWARD
    flatter: Point | None = None
    check: AccuracyCheck | None = None

    @property
    def flaw(self) -> str | None:
        if not self.confirmed:
            return "not confirmed"
        if self.flatter is not None:
            return "poor scaling"
        inaccurate = self.check is not None and (self.check.any_trace or self.check.any_interior)
        return "inaccurate variables" if inaccurate else None


def review_solution(run: Run, scaled: Model, origin: Origin) -> Review:
    """Look at the best point, which was found for the model `scaled`."""
    best, point, differences = run.best, run.best_point(), run.evaluator.differences
    assert best is not None
    if differences is not None:
        accuracy, optimality = differences.accuracy, _second_opinion(run, point)
        if not _agrees(run, point, scaled, accuracy, optimality):
            run.incumbent.rejudge(optimality=optimality)
            return Review(False, accuracy)
        if best.errors.optimality == 0:
            run.incumbent.rejudge(optimality=min(optimality, run.options.tol))
    if not run.options.scaling:
        return Review()
    check = AccuracyCheck(run, point, best.y, origin.fun)  # before the differences move on
    return Review(flatter=stricter_scaling(run, point, scaled, origin), check=check)


def _second_opinion(run: Run, point: Point) -> float:
    """The optimality error by other differences, which the point keeps.

    Values that round alike give a slope of 0, which counts as the largest that they could hide.
    """
    best, differences = run.best, run.evaluator.differences
    assert best is not None and differences is not None
    run.evaluator.doubt_independence()
    point.release()
    with differences.second_opinion():
        residual = point.lagrangian_gradient(best.y)
    _, errors = differences.steps_and_errors(run.derivatives.to_user(point.x), best.y)
    hidden = np.copysign(run.derivatives.to_user(errors), residual)
    return kkt_errors(point, best.y, np.where(residual == 0, hidden, residual)).optimality


def _agrees(run: Run, point: Point, scaled: Model, accuracy: Accuracy, optimality: float) -> bool:
    """Shorter central steps get some leeway for their greater noise.

    Where even those of fourth order are too noisy for the test in the user's units, the scaled
    problem decides alone.
    """
    best, tol = run.best, run.options.tol
    assert best is not None
    if optimality <= (tol if accuracy is Accuracy.FORWARD else LEEWAY * tol):
        return True
    if accuracy is not Accuracy.FOURTH_ORDER:
        return False
    there, y = scaled.adopt(point), scaled.scaled_multipliers(best.y)
    if agrees := kkt_errors(there, y, there.lagrangian_gradient(y)).scaled <= tol:
        run.note(f"rounding limits the differences: optimality may be as large as {optimality:.0e}")
    return agrees
