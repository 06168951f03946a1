"""What watches a solve: the log, the checkpoints and the user's callback."""

import math
import os
from collections.abc import Callable
from functools import partial

import numpy as np

from largepen.driver.outcome import bound_multipliers, result_of
from largepen.driver.verdict import Verdict
from largepen.halt import Halt, Status
from largepen.linalg.space import Space
from largepen.methods.lbfgs.memory import RECENT
from largepen.methods.run import Run
from largepen.output.files import check_writable
from largepen.output.log import Log
from largepen.output.storage import path_on_rank
from largepen.result import Progress, Result


def observers_for(run: Run) -> list[Callable[[Run], None]]:
    """The observers that the options ask for. A bad checkpoint path is refused here."""
    observers: list[Callable[[Run], None]] = []
    if run.options.verbose and run.space.rank == 0:
        observers.append(_Printer())
    if run.options.checkpoint is not None:
        path = run.options.checkpoint
        run.space.together(check_writable, path_on_rank(path, run.problem), "the checkpoint")
        observers.append(_Checkpoints(os.fspath(path), run.space))
    if run.options.ftol is not None:
        observers.append(_stop_at_small_progress)
    # A problem adapted from another solver's interface may bring a callback of its own.
    callbacks = getattr(run.problem, "monitor", None), run.options.callback
    return observers + [partial(_call_back, c) for c in callbacks if run.space.any(c is not None)]


def finish(run: Run, result: Result) -> None:
    """Write the last checkpoint, and then the summary."""
    for observer in reversed(run.observers):
        if isinstance(observer, _Printer | _Checkpoints):
            observer.finish(result)


class _Printer:
    def __init__(self) -> None:
        self._log = Log()

    def __call__(self, run: Run) -> None:
        self._log.row(run.history[-1], run.notes)

    def finish(self, result: Result) -> None:
        self._log.notes(result.notes)
        print(result, flush=True)


class _Checkpoints:
    """Saves the latest iterate now and then. A failed write becomes a note, never an exception."""

    def __init__(self, path: str, space: Space) -> None:
        self._space = space
        self._path = os.path.abspath(path)  # a model may change the working directory
        self._saved_at = -math.inf

    def __call__(self, run: Run) -> None:
        if self._space.any(run.seconds - self._saved_at >= run.options.checkpoint_interval):
            verdict = Verdict(Status.INTERRUPTED, run.latest, "this is a checkpoint")
            snapshot = result_of(run, verdict)
            if failure := self._save(snapshot):
                run.note(failure)
            self._saved_at = run.seconds

    def finish(self, result: Result) -> None:
        if (failure := self._save(result)) and failure not in result.notes:
            result.notes.append(failure)

    def _save(self, result: Result) -> str:
        try:
            self._space.together(result.save, self._path)
        except OSError as error:
            return f"a checkpoint could not be written: {error}"
        return ""


def _stop_at_small_progress(run: Run) -> None:
    """A point that passes the test is left to its method, which then ends with success."""
    assert run.latest is not None and run.options.ftol is not None
    errors, values = run.latest.errors, [row.fun for row in run.history[-1 - RECENT :]]
    is_flat = max(values) - min(values) <= run.options.ftol * abs(values[-1])
    if is_flat and len(values) > RECENT and errors.violation <= run.options.tol < errors.worst:
        raise Halt(Status.SMALL_PROGRESS)


def _call_back(callback: Callable[[Progress], object] | None, run: Run) -> None:
    """One MPI rank's callback may stop all, and the others need not have one."""
    assert run.latest is not None
    latest = run.latest.in_units(None)
    z = bound_multipliers(run.problem, latest.x, latest.residual)
    progress = Progress(
        **vars(run.history[-1]),
        x=latest.x.copy(),
        y=latest.y.copy(),
        notes=(*run.notes,),
        z=z,
        c=latest.c.copy(),
        residual=latest.residual + z,
    )
    try:
        answer = run.space.together(callback or (lambda _: None), progress)
    except StopIteration:
        answer = True
    if run.space.any(answer is True or answer is np.True_):
        raise Halt(Status.INTERRUPTED, "by the callback")
