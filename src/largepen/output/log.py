"""A solve's progress as lines of text."""

from collections.abc import Sequence

from largepen.output.records import Iteration

# For each field of a row: its heading, its width and its format. A line fits in 80 characters.
COLUMNS = {
    "iteration": ("iter", 4, "d"),
    "outer_iteration": ("outer", 5, "d"),
    "evaluations": ("evals", 5, "d"),
    "fun": ("objective", 13, ".6e"),
    "violation": ("violation", 9, ".2e"),
    "optimality": ("optimality", 10, ".2e"),
    "penalty": ("penalty", 7, ".1e"),
    "cg_iterations": ("cg", 5, "d"),
    "factorizations": ("ldl", 4, "d"),
    "preconditioner_factorizations": ("pre", 3, "d"),
    "seconds": ("time", 5, ".2f"),
}


def cells(row: Iteration) -> list[str]:
    """The text in each of the `COLUMNS`."""
    return [format(getattr(row, name), style) for name, (_, _, style) in COLUMNS.items()]


class Log:
    """Prints each row, and each note once."""

    def __init__(self) -> None:
        self._notes_shown = 0

    def row(self, row: Iteration, notes: Sequence[str]) -> None:
        self.notes(notes)
        if row.iteration == 0:
            _print_aligned([heading for heading, _, _ in COLUMNS.values()])
        _print_aligned(cells(row))

    def notes(self, notes: Sequence[str]) -> None:
        """Print those of the notes so far that are new."""
        for note in notes[self._notes_shown :]:
            print(f"note: {note}", flush=True)
        self._notes_shown = len(notes)


def _print_aligned(texts: Sequence[str]) -> None:
    widths = (width for _, width, _ in COLUMNS.values())
    print(*(text.rjust(width) for text, width in zip(texts, widths, strict=True)), flush=True)
