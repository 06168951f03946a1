"""What the readers of problem files raise."""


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
        return f"{place}: {self.cause}"
