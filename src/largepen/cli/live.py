"""The latest iterations, as a table that updates in place on a terminal."""

import time
from collections import deque
from typing import Self

from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.spinner import Spinner
from rich.table import Table

from largepen.output.log import COLUMNS, Log, cells
from largepen.result import Progress

MOST_ROWS = 15
OTHER_LINES = 5  # the headings, the status line and a margin


class LiveTable:
    """A context in which `add` is the solver's callback. Notes scroll by above the table."""

    def __init__(self, log: Log) -> None:
        self._log, self._console = log, Console(highlight=False)
        self._rows: deque[list[str]] = deque(maxlen=MOST_ROWS)
        self._activity: str | None = "starting (a first run compiles its kernels)"
        self._spinner, self._started = Spinner("line"), time.perf_counter()
        self._live = Live(console=self._console, get_renderable=self._render)

    def __enter__(self) -> Self:
        self._live.start(refresh=True)
        return self

    def __exit__(self, *exception: object) -> None:
        self._activity = None
        self._live.stop()

    def add(self, progress: Progress) -> None:
        self._log.notes(progress.notes)
        self._rows.append(cells(progress))
        self._activity = f"running {progress.method}"

    def _render(self) -> Table | Group:
        """Called a few times a second from the display's own thread."""
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=0)
        for heading, width, _ in COLUMNS.values():
            table.add_column(heading, justify="right", no_wrap=True, min_width=width)
        for row in list(self._rows)[-max(1, self._console.height - OTHER_LINES) :]:
            table.add_row(*row)
        if self._activity is None:
            return table
        seconds = time.perf_counter() - self._started
        self._spinner.update(text=f"{self._activity}, {seconds:.0f} s; Ctrl-C keeps the best point")
        return Group(table, self._spinner)
