"""Results on disk: a NumPy archive of vectors and history columns, with a JSON header."""

import json
import math
import os
import zlib
from dataclasses import fields, replace
from typing import Any, BinaryIO

import numpy as np

from largepen.files import FilePath, replacing
from largepen.halt import Status
from largepen.problem.evaluator import Evaluations
from largepen.problem.problem import Problem
from largepen.result import Iteration, Result, Share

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


def path_on_rank(path: FilePath, problem: Problem) -> str:
    """The file that holds this rank's share of a result."""
    return os.fspath(path) if problem.comm is None else _share_path(path, problem.comm.rank)


def _share_path(path: FilePath, rank: int) -> str:
    return f"{os.fspath(path)}.{rank}"


def save(result: Result, path: FilePath) -> None:
    header = {"format": FORMAT, "version": VERSION, **result.to_dict()}
    if result.share is not None:
        path = _share_path(path, result.share.rank)
    arrays = {name: getattr(result, name) for name in VECTORS}
    for name in COLUMNS:
        arrays[f"history_{name}"] = np.array([getattr(row, name) for row in result.history])
    with replacing(path) as file:
        np.savez(file, header=np.array(json.dumps(header).encode()), **arrays)


def load(path: FilePath, problem: Problem | None) -> Result:
    if problem is None:
        return _load_file(path)
    result = problem.space.together(_load_share, path_on_rank(path, problem), problem)
    stamps = problem.space.gather((result.iterations, repr(result.fun), result.status))
    if len(set(stamps)) > 1:
        # The job died while its ranks wrote. Their slices still make a good place to start.
        message = "The ranks saved their shares at different iterations."
        return replace(result, fun=math.nan, status=Status.INTERRUPTED, message=message)
    if difference := _changed_value(result, problem):
        raise ValueError(f"{path} was saved from a different problem: {difference}")
    return result


def _load_share(path: str, problem: Problem) -> Result:
    result, signature = _load_file(path), signature_of(problem)
    saved_on = 1 if result.share is None else result.share.ranks
    ranks = 1 if problem.comm is None else problem.comm.size
    if saved_on != ranks:
        raise ValueError(f"{path} was saved on {saved_on} ranks, and cannot be read on {ranks}")
    if result.signature != signature:
        raise ValueError(
            f"{path} was saved from a different problem: "
            f"it is of '{result.signature}', not of '{signature}'"
        )
    return result


def _load_file(path: FilePath) -> Result:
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
    values["share"] = Share(**header["share"]) if header.get("share") else None
    return Result(x=x, y=y, z=z, history=[Iteration(*row) for row in rows], **values)


def _changed_value(result: Result, problem: Problem) -> str:
    """How the problem's values differ from those behind the result, or nothing."""
    if not math.isfinite(result.fun):
        return ""
    space = problem.space
    fun, c = problem.objective(result.x), space.together(problem.constraints, result.x)
    violation = space.max(np.maximum(problem.c_lower - c, c - problem.c_upper).max(initial=0.0))
    for name, saved, now, floor in (
        ("objective", result.fun, fun, VALUE_TOLERANCE**2),
        ("violation", result.violation, violation, VALUE_TOLERANCE),
    ):
        if not math.isclose(saved, now, rel_tol=VALUE_TOLERANCE, abs_tol=floor):
            return f"the {name} at its point was {saved:.9g}, and is now {now:.9g}"
    return ""
