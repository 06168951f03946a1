"""Find the problem that a command line names."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import largepen
from largepen.cli.launch import in_gallery
from largepen.file_error import FileError
from largepen.file_input import EXTENSIONS, format_of
from largepen.problem.problem import Problem

KNOWN = [extension for extensions in EXTENSIONS.values() for extension in extensions]


def load_problem(arguments: Namespace, comm: Any = None) -> Problem:
    """Read the file, or build the gallery problem, with the parameters given."""
    name, params = arguments.problem, dict(arguments.param)
    if "comm" in params:
        raise ValueError(f"{name} has no parameter 'comm'")
    if not in_gallery(name):
        return _read(name, params, arguments.relax_integers)
    for file in (name + case(extension) for extension in KNOWN for case in (str.upper, str.lower)):
        if Path(file).is_file() and name not in largepen.gallery.names():
            raise ValueError(f"there is no problem {name!r}; did you mean the file {file}?")
    return largepen.gallery.load(name, comm=comm, **params)


def _read(file: str, params: dict[str, str], relax_integers: bool) -> Problem:
    Path(file).stat()  # the system says best why a file is not there
    kind = format_of(file)
    if kind is None and Path(file).is_file():
        cause = "neither its first line nor its extension is that of a problem file"
        raise FileError(f"{cause} ({', '.join(KNOWN)})", None, file)
    if kind in ("sif", None):
        return largepen.read_sif(file, params=params)
    if params:
        label = ".nl" if kind == "nl" else "SDPA"
        raise ValueError(f"{file} has no parameter {min(params)!r}: no {label} file has any")
    if kind == "sdpa":
        return largepen.read_sdpa(file)
    return largepen.read_nl(file, relax_integers=relax_integers)
