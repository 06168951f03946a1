"""What a result hands on to a solve that is warm-started from it: patterns, ordering, scaling."""

import weakref
from typing import Any, NamedTuple

from largepen.arrays import Vector
from largepen.linalg.matrices import SparseMatrix
from largepen.methods.run import Run
from largepen.problem.model import Model, Point
from largepen.result import Result

DRIFT = 100.0  # the factor by which f may change before the problem is scaled anew


class _Memory(NamedTuple):
    problem: "weakref.ref[Any]"
    settings: tuple[Any, ...]
    patterns: dict[str, SparseMatrix]
    plan: Any
    scales: tuple[float, Vector] | None
    size: float  # of f, when those scales first served
    hessian: tuple[Vector, SparseMatrix, float] | None  # as `Derivatives.latest_hessian`
    units: Vector | None  # of that Hessian
    split: Any


def remember(run: Run, result: Result) -> None:
    """Leave with the result what the next solve may use."""
    old, scales, size = _recalled(run), run.scales if result.success else None, abs(result.fun)
    if old and old.scales and scales and old.scales[1] is scales[1]:
        size = old.size
    patterns, plan = run.evaluator.patterns, run.work.plan
    hessian, units = run.derivatives.latest_hessian, run.derivatives.units
    if old and hessian is None and run.first_hessian is not None:  # it served to the end
        hessian = old.hessian
    problem = weakref.ref(run.problem)
    result._memory = _Memory(
        problem, _settings(run), patterns, plan, scales, size, hessian, units, run.work.split
    )


def first_point(run: Run, x: Vector) -> Point:
    """The start, of a model scaled as the warm start's was if that solved the same problem.

    A problem that was built anew still gains the ordering, which checks its own pattern.
    """
    memory = _recalled(run)
    if memory is None or run.space.distributed:  # there, only some ranks might remember
        return run.start_at(x)
    run.work.plan = memory.plan
    if memory.problem() is not run.problem or memory.settings != _settings(run):
        return run.start_at(x)
    run.evaluator.patterns.update(memory.patterns)
    if memory.scales and (point := Model(run.derivatives, *memory.scales).evaluate(x)).smooth:
        size = abs(point.f) / point.model.objective_scale
        if memory.size / DRIFT <= size <= memory.size * DRIFT:
            return point
    return run.start_at(x)


def last_hessian(run: Run, model: Model) -> SparseMatrix | None:
    """The exact Hessian with which the warm start's solve ended, if it suits this model."""
    memory = _recalled(run)
    if memory is None or memory.hessian is None or run.derivatives.hessian_kind != "exact":
        return None
    _, hessian, scale = memory.hessian
    same_model = memory.scales is not None and memory.scales[1] is model.row_scale
    fits = same_model and scale == model.objective_scale and memory.units is run.derivatives.units
    return hessian if fits else None


def last_split(run: Run) -> Any:
    """The PDE that the warm start's solve found, if it solved this very problem."""
    memory = _recalled(run)
    return memory.split if memory is not None and memory.problem() is run.problem else None


def _recalled(run: Run) -> _Memory | None:
    earlier = run.options.warm_start
    return None if earlier is None else earlier._memory


def _settings(run: Run) -> tuple[Any, ...]:
    options = run.options
    return options.scaling, options.penalty is None, options.hessian_approximation, options.probes
