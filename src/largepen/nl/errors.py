"""The errors that reading an .nl file raises."""

from largepen.file_error import FileError


class NLError(FileError):
    """An .nl file cannot be read. It has the attributes `cause`, `line` and `file`."""


class CrossedBounds(NLError):
    """The file is sound, but a lower bound lies above its upper bound."""
