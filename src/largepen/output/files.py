"""Write a file so that a crash leaves either the old one or the whole new one."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

FilePath = str | os.PathLike[str]


def check_writable(path: FilePath, purpose: str) -> None:
    """Raise ValueError now, rather than after a long solve, if `path` cannot be written."""
    try:
        scratch = _scratch_beside(_target(path))
        scratch.touch(exist_ok=False)
        scratch.unlink()
    except OSError as error:
        missing = isinstance(error, FileNotFoundError)
        cause = "its directory does not exist" if missing else error.strerror or error
        raise ValueError(f"cannot write {purpose} to {os.fspath(path)!r}: {cause}") from None


@contextmanager
def replacing(path: FilePath) -> Iterator[BinaryIO]:
    """Open a new file, which takes the place of `path` once it is complete and on disk."""
    target = _target(path)
    scratch = _scratch_beside(target)
    try:
        with scratch.open("xb") as file:
            _copy_access(target, scratch)
            yield file
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(target)
    except OSError as error:
        if error.filename:  # the user knows nothing of the scratch file
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        raise
    finally:
        if os.path.exists(scratch):
            scratch.unlink()


def _copy_access(old: Path, new: Path) -> None:
    """Give the new file the old one's mode, group, owner and access lists, as far as allowed."""
    if not old.exists():
        return
    status = old.stat()
    for owner in (-1, status.st_uid):  # anyone may keep the group, but only root the owner
        with suppress(OSError, AttributeError):
            os.chown(new, owner, status.st_gid)
    with suppress(OSError):  # some file systems have no modes
        shutil.copystat(old, new)  # writing then renews the time


def _target(path: FilePath) -> Path:
    """The file that `path` leads to. Renaming over a link or a device would destroy it."""
    target = Path(os.path.realpath(path))
    if os.fspath(path).endswith(os.sep) or (target.exists() and not target.is_file()):
        raise OSError(f"{os.fspath(path)!r} is not a regular file")
    return target


def _scratch_beside(target: Path) -> Path:
    return target.with_name(f".largepen-{secrets.token_hex(6)}.tmp")
