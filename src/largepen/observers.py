"""What watches a solve: the user's callback, the log and the checkpoints."""

from collections.abc import Callable

import numpy as np

from largepen.halt import Halt, Status
from largepen.methods.run import Run
from largepen.result import Progress


def observers_for(run: Run) -> list[Callable[[Run], None]]:
    """The observers that the options ask for."""
    return [_call_back] if run.options.callback is not None else []


def _call_back(run: Run) -> None:
    assert run.latest is not None and run.options.callback is not None
    progress = Progress(
        **vars(run.history[-1]), x=run.latest.x.copy(), y=run.latest.y.copy(), notes=(*run.notes,)
    )
    try:
        answer = run.options.callback(progress)
    except StopIteration:
        answer = True
    if run.space.any(answer is True or answer is np.True_):
        raise Halt(Status.INTERRUPTED, "by the callback")
