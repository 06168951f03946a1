"""Reading a SIF file: text, cards, statements, tables, and then an element model."""

import os
from collections.abc import Mapping

import numpy as np

from largepen.elements import ElementProblem
from largepen.sif import interpreter
from largepen.sif.assembly import Assembly
from largepen.sif.cards import decode, split_parts
from largepen.sif.data_part import DataPart
from largepen.sif.errors import SIFError
from largepen.sif.function_part import FunctionPart
from largepen.sif.limits import MAX_FILE_BYTES


def read_sif(
    path: str | os.PathLike[str], params: Mapping[str, float | str] | None = None
) -> ElementProblem:
    """Read a problem in the Standard Input Format, or a linear or quadratic one in fixed MPS.

    The file's text is only ever parsed, never executed, and no Fortran compiler is needed.

    Parameters
    ----------
    path : str or path-like
    params : mapping, optional
        New values for the parameters that the file marks ``$-PARAMETER``, such as its size.

    Returns
    -------
    ElementProblem
        With exact derivatives. Variables and constraints are in the order in which the file
        first names them, and ``problem.parameters`` holds the settable parameters.

    Raises
    ------
    SIFError
        If the file is malformed, needs external Fortran or exceeds a limit, or if `params`
        does not fit it. The message gives the file, the line and the cause.
    OSError
        If the file cannot be opened.
    """
    file = os.fspath(path)
    with open(file, "rb") as stream:
        raw = stream.read(MAX_FILE_BYTES + 1)
    try:
        if len(raw) > MAX_FILE_BYTES:
            raise SIFError(f"the file is larger than {MAX_FILE_BYTES // 2**20} MiB")
        with np.errstate(all="ignore"):
            return _build(decode(raw), params or {})
    except SIFError as error:
        raise SIFError(error.cause, error.line, file) from None
    except MemoryError:
        raise SIFError("the problem does not fit in memory", None, file) from None


def _build(text: str, params: Mapping[str, float | str]) -> ElementProblem:
    parts = split_parts(text)
    data = DataPart(parts["NAME"], params)
    elements = FunctionPart("element", parts.get("ELEMENTS", []), data.element_types)
    groups = FunctionPart("group", parts.get("GROUPS", []), data.group_types)
    tables = interpreter.run(data.program, data.names)
    problem = Assembly(data, tables, elements, groups).model.build()
    problem.parameters = data.settable
    if relaxed := len(np.unique(tables["integer"].first)):
        problem.structure["integer variables, treated as continuous"] = relaxed
    return problem
