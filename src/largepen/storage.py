"""Results on disk: a NumPy archive of vectors and history columns, with a JSON header."""

import json
import math
import zlib
from dataclasses import fields
from typing import Any, BinaryIO

import numpy as np

from largepen.files import FilePath, replacing
from largepen.halt import Status
from largepen.problem.evaluator import Evaluations
from largepen.problem.problem import Problem
from largepen.result import Iteration, Result

FORMAT = "largepen result"
VERSION = 1  # raise it when a field changes meaning or goes, and keep reading the old files
VECTORS = ("x", "y", "z")
COLUMNS = tuple(field.name for field in fields(Iteration))
VALUE_TOLERANCE = 1e-7  # another machine may round a problem's functions differently


def signature_of(problem: Problem) -> str:
    """What tells one problem from another without evaluating either."""
    checksum = 0
    for bound in (problem.lower, problem.upper, problem.c_lower, problem.c_upper):
        # Single precision hides the last bits, in which computed bounds vary between machines.
        with np.errstate(over="ignore", under="ignore"):
            checksum = zlib.crc32(bound.astype("<f4").data, checksum)
    return f"{problem.name} n={problem.n} m={problem.m} bounds={checksum:08x}".strip()


def save(result: Result, path: FilePath) -> None:
    header = {"format": FORMAT, "version": VERSION, **result.to_dict()}
    arrays = {name: getattr(result, name) for name in VECTORS}
    for name in COLUMNS:
        arrays[f"history_{name}"] = np.array([getattr(row, name) for row in result.history])
    with replacing(path) as file:
        np.savez(file, header=np.array(json.dumps(header).encode()), **arrays)


def load(path: FilePath, problem: Problem | None) -> Result:
    with open(path, "rb") as file:
        try:
            header, arrays = _read(file)
            result = _assemble(header, arrays) if header["version"] <= VERSION else None
        except Exception as error:  # the decoders of zip, npy and JSON raise a dozen kinds
            raise ValueError(f"{path} is damaged, or is not a saved result") from error
    if result is None:
        raise ValueError(
            f"{path} has format version {header['version']}, but this largepen reads only up to "
            f"version {VERSION}; upgrade it"
        )
    if problem is not None and (difference := _mismatch(result, problem)):
        raise ValueError(f"{path} was saved from a different problem: {difference}")
    return result


def _read(file: BinaryIO) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
        if archive.zip is None or archive.zip.testzip() is not None:
            raise ValueError("a checksum is wrong")
        arrays = dict(archive)
    header = json.loads(arrays["header"].item())
    if header["format"] != FORMAT:
        raise ValueError("the header is of another format")
    return header, arrays


def _assemble(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Result:
    x, y, z = (arrays[name].astype(float, casting="equiv") for name in VECTORS)
    if x.ndim != 1 or y.ndim != 1 or z.shape != x.shape:
        raise ValueError("the vectors have the wrong shapes")
    rows = zip(*(arrays[f"history_{name}"].tolist() for name in COLUMNS), strict=True)
    values = {field.name: header[field.name] for field in fields(Result) if field.name in header}
    values["status"] = Status(header["status"])
    values["evaluations"] = Evaluations(**header["evaluations"])
    return Result(x=x, y=y, z=z, history=[Iteration(*row) for row in rows], **values)


def _mismatch(result: Result, problem: Problem) -> str:
    """How the problem differs from the one behind the result, or nothing."""
    if result.signature != signature_of(problem):
        return f"it is of '{result.signature}', not of '{signature_of(problem)}'"
    if not math.isfinite(result.fun):
        return ""
    fun, c = problem.objective(result.x), problem.constraints(result.x)
    violation = np.maximum(problem.c_lower - c, c - problem.c_upper).max(initial=0.0)
    for name, saved, now, floor in (
        ("objective", result.fun, fun, VALUE_TOLERANCE**2),
        ("violation", result.violation, violation, VALUE_TOLERANCE),
    ):
        if not math.isclose(saved, now, rel_tol=VALUE_TOLERANCE, abs_tol=floor):
            return f"the {name} at its point was {saved:.9g}, and is now {now:.9g}"
    return ""
