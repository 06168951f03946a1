"""The one error that reading a SIF file raises."""

from largepen.file_error import FileError


class SIFError(FileError):
    """A SIF file cannot be read. It has the attributes `cause`, `line` and `file`."""
