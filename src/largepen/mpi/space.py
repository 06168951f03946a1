"""The vector space of a solve on several MPI ranks, which always leave it together.

Every reduction carries three flags: time is up, Ctrl-C was pressed, a call has failed. So
agreement costs no message of its own, and `poll` only reads what the last reduction brought.
"""

import faulthandler
import math
import os
import pickle
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import numpy as np
from mpi4py import MPI

from largepen.halt import Halt, Status
from largepen.interrupts import handling_ctrl_c
from largepen.linalg.compiling import clock
from largepen.linalg.space import Space
from largepen.mpi.communication import channels_of

GRACE_SECONDS = 10.0  # for the other ranks to learn of a failure; LARGEPEN_MPI_GRACE overrides it
LAST_RESORT_SECONDS = 3.0
STANDARD_ERROR = 2


class DistributedSpace(Space):
    """Reductions over the ranks of a communicator. Every method but `attempt` is collective."""

    distributed = True

    def __init__(self, comm: Any, channel: str = "solve") -> None:
        super().__init__()
        channels = channels_of(comm)
        self._comm, self._failures = getattr(channels, channel), channels.failures
        self._wait = channels.wait
        self.rank = comm.rank
        self._signalled, self._limited = False, True
        self._verdict: Status | None = None  # as agreed in the last reduction
        self._failure: BaseException | None = None
        self._watchdog: _Watchdog | None = None
        self._last_met, self._longest_absence = time.perf_counter(), 0.0

    def sums(self, *shares: float) -> tuple[float, ...]:
        return self._reduce(shares, MPI.SUM)

    def maxima(self, *shares: float) -> tuple[float, ...]:
        # MPI's maximum of a NaN depends on the order, so ranks could see different answers.
        return self._reduce(tuple(math.inf if math.isnan(s) else s for s in shares), MPI.MAX)

    def gather(self, item: Any) -> list[Any]:
        self.sums()  # a rank that has failed has nothing to give
        return self._comm.allgather(item)

    def poll(self) -> None:
        if self._verdict is not None and self._limited:
            raise Halt(self._verdict)

    def lift_limits(self) -> None:
        self._limited = False

    def attempt(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function, and return None if it raises. The next reduction raises on all ranks.

        Until then this rank goes on making the same calls as the others, which may need it for
        their halo exchanges.
        """
        try:
            return function(*arguments)
        except BaseException as error:
            self._record(error)
            return None

    def together(self, function: Callable[..., Any], *arguments: Any) -> Any:
        value = self.attempt(function, *arguments)
        self.sums()
        return value

    def require_same(self, choices: dict[str, Any]) -> None:
        """Refuse choices in which the ranks differ, as they would wait for each other forever."""
        first, *others = self.gather(choices)
        for rank, theirs in enumerate(others, start=1):
            for name, value in theirs.items():
                if value != first[name]:
                    raise ValueError(
                        f"the ranks must agree on {name}, but it is {first[name]} on rank 0 "
                        f"and {value} on rank {rank}"
                    )

    @contextmanager
    def session(self) -> Iterator[None]:
        """A block that all ranks leave alike, or else the job is aborted."""
        try:
            yield
        except BaseException as error:
            self._record(error)
        failed = np.array([float(self._failure is not None)])
        self._wait(self._failures.Iallreduce(MPI.IN_PLACE, failed, MPI.MAX))
        if failed[0]:
            raise self._shared_failure()

    def deferring_interrupts(self) -> AbstractContextManager[None]:
        """A block in which Ctrl-C on any rank makes a later `poll` halt on all of them."""
        return handling_ctrl_c(lambda *_: setattr(self, "_signalled", True))

    def _reduce(self, shares: tuple[float, ...], operation: Any) -> tuple[float, ...]:
        flags = clock() > self.deadline, self._signalled, self._failure is not None
        buffer = np.array((*shares, *flags), dtype=float)
        self._wait(self._comm.Iallreduce(MPI.IN_PLACE, buffer, operation))
        *totals, late, interrupted, failed = buffer.tolist()
        if failed:
            raise self._shared_failure()
        self._verdict = Status.INTERRUPTED if interrupted else Status.TIME_LIMIT if late else None
        now = time.perf_counter()
        self._longest_absence = max(self._longest_absence, now - self._last_met)
        self._last_met = now
        return tuple(totals)

    def _record(self, error: BaseException) -> None:
        if self._failure is None:
            # The others may be in the middle of a slow call.
            grace = GRACE_SECONDS + 2 * self._longest_absence
            with suppress(KeyError, ValueError):
                grace = float(os.environ["LARGEPEN_MPI_GRACE"])
            self._failure, self._watchdog = error, _Watchdog(self._failures, error, grace)

    def _shared_failure(self) -> BaseException:
        """The exception to raise, of one type on all ranks so that their handlers agree too."""
        own, self._failure = self._failure, None
        reports = self._failures.allgather(None if own is None else _report(own))
        if self._watchdog is not None:
            self._watchdog.cancel()
            self._watchdog = None
        origin = next(rank for rank, report in enumerate(reports) if report is not None)
        kind, text, pickled = reports[origin]
        if own is not None and all(report and report[0] == kind for report in reports):
            return own
        if pickled is None:
            error: BaseException = RuntimeError(f"{kind}: {text}")
            error.__cause__ = own
        else:
            error = own if own is not None and self.rank == origin else pickle.loads(pickled)
        error.add_note(f"raised on rank {origin}")
        return error


def _report(error: BaseException) -> tuple[str, str, bytes | None]:
    """The type's name, the message, and the exception itself if it survives the journey."""
    kind, text = type(error).__name__, str(error)
    with suppress(Exception):
        pickled = pickle.dumps(error)
        if str(pickle.loads(pickled)) == text:
            return kind, text, pickled
    return kind, text, None


class _Watchdog:
    """Aborts the job unless cancelled in time. Nothing else frees a rank from a lost message."""

    def __init__(self, comm: Any, error: BaseException, seconds: float) -> None:
        self._cancelled = threading.Event()

        def watch() -> None:
            if not self._cancelled.wait(seconds):
                self._abort(comm, error, seconds)

        # No thread runs while PETSc waits for a message, as it holds the GIL. faulthandler can
        # still exit then, but it prints only stacks, so this one is named after the failure.
        watch.__code__ = watch.__code__.replace(co_name=f"rank {comm.rank} raised {error!r}")
        threading.Thread(target=watch, daemon=True).start()
        faulthandler.dump_traceback_later(
            seconds + LAST_RESORT_SECONDS, file=STANDARD_ERROR, exit=True
        )

    def cancel(self) -> None:
        self._cancelled.set()
        faulthandler.cancel_dump_traceback_later()

    @staticmethod
    def _abort(comm: Any, error: BaseException, seconds: float) -> None:
        verdict = (
            f"largepen: rank {comm.rank} raised this, and after {seconds:.3g} s other ranks are "
            "still waiting for a message from it; aborting all ranks\n"
        )
        os.write(STANDARD_ERROR, "".join([*traceback.format_exception(error), verdict]).encode())
        time.sleep(0.2)  # the launcher drops output that it has not yet forwarded
        comm.Abort(1)
