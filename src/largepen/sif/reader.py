"""Reading a SIF file: text, cards, statements, tables, and then an element model."""

import os
import warnings
from collections.abc import Mapping

import numpy as np

from largepen.elements import ElementProblem
from largepen.file_input import located, read_text, uncompressed_name
from largepen.sif import interpreter, mps
from largepen.sif.assembly import Assembly
from largepen.sif.cards import Card, cut_numbers, split_parts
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
        The file may be compressed by gzip, bzip2 or xz.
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

    Warns
    -----
    UserWarning
        If a number is longer than its field, whose end cuts it.
    """
    file = os.fspath(path)
    with located(file, SIFError), np.errstate(all="ignore"):
        parts = split_parts(read_text(file, MAX_FILE_BYTES))
        is_sif = uncompressed_name(file).upper().endswith(".SIF")
        problem = _build(parts, params or {}, may_be_mps=not is_sif)
    if cuts := list(cut_numbers(parts)):
        line, cut, whole = cuts[0]
        others = f", and so do {len(cuts) - 1} more" * (len(cuts) > 1)
        cause = f"{whole} overflows its field{others}; it is read as {cut}"
        warnings.warn(str(SIFError(cause, line, file)), UserWarning, stacklevel=2)
    return problem


def _build(
    parts: dict[str, list[Card]], params: Mapping[str, float | str], may_be_mps: bool
) -> ElementProblem:
    is_mps = may_be_mps and len(parts) == 1 and mps.is_plain_mps(parts["NAME"])
    data = DataPart(parts["NAME"], params, is_mps)
    elements = FunctionPart("element", parts.get("ELEMENTS", []), data.element_types)
    groups = FunctionPart("group", parts.get("GROUPS", []), data.group_types)
    tables = interpreter.run(data.program, data.names)
    problem = Assembly(data, tables, elements, groups).model.build()
    problem.parameters, problem.sense = data.settable, data.sense
    if data.free_rows:
        problem.notes += (f"{len(data.free_rows)} N rows besides the objective are left out",)
    if relaxed := len(np.unique(tables["integer"].first)):
        problem.structure["integer variables, treated as continuous"] = relaxed
        problem.notes += (f"{relaxed} integer or binary variables are relaxed to continuous ones",)
    return problem
