"""What the readers of problem files raise."""

import re

#: Characters that steer a terminal or reorder a line, but for the tab and the line feed.
CONTROL = re.compile("[\0-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def harmless(text: str) -> str:
    """The text with each control character spelt out, as in a Python string."""
    return CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


class FileError(ValueError):
    """A problem file cannot be read.

    Attributes
    ----------
    cause : str
    line : int or None
        Counted from 1; None where the fault is not on any one line.
    file : str
    """

    def __init__(self, cause: str, line: int | None = None, file: str = "") -> None:
        super().__init__(cause, line, file)
        self.cause, self.line, self.file = cause, None if line is None else int(line), file

    def __str__(self) -> str:
        place = self.file if self.line is None else f"{self.file}, line {self.line}"
        return harmless(f"{place}: {self.cause}")
