"""Find the problem that a command line names."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import largepen
from largepen.cli.launch import in_gallery
from largepen.problem.problem import Problem


def load_problem(arguments: Namespace, comm: Any = None) -> Problem:
    """Read the file, or build the gallery problem, with the parameters given."""
    name, params = arguments.problem, dict(arguments.param)
    if "comm" in params:
        raise ValueError(f"{name} has no parameter 'comm'")
    if not in_gallery(name):
        Path(name).stat()  # the system says best why a file is not there
        if name.lower().endswith((".nl", ".nl.gz")):
            if params:
                raise ValueError(f"{name} has no parameter {min(params)!r}: no .nl file has any")
            return largepen.read_nl(name, relax_integers=arguments.relax_integers)
        if name.lower().endswith(".dat-s"):
            if params:
                raise ValueError(f"{name} has no parameter {min(params)!r}: no SDPA file has any")
            return largepen.read_sdpa(name)
        return largepen.read_sif(name, params=params)
    for file in (f"{name}.SIF", f"{name}.sif", f"{name}.nl", f"{name}.dat-s"):
        if Path(file).is_file() and name not in largepen.gallery.names():
            raise ValueError(f"there is no problem {name!r}; did you mean the file {file}?")
    return largepen.gallery.load(name, comm=comm, **params)
