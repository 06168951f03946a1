"""Keep compiled kernels on disk, where a fault costs a compilation and never the solve.

numba's own cache raises on a full disk, trusts a damaged file, and will not read a folder that it
cannot write, such as that of a container image. Its index also lets two processes that start
together, as MPI ranks do, file different signatures under one name. Here each compiled signature
has a file of its own, named after all that it depends on, and led by its checksum.
"""

import hashlib
import os
import pickle
import secrets
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from numba.extending import is_jitted

CHECKSUM_BYTES = hashlib.sha256().digest_size

_config: Any = numba.config
_warned = False


def attach_cache(dispatcher: Any) -> None:
    """Give a jitted function a `KernelCache`. numba has no public way, so check for its own."""
    if isinstance(getattr(dispatcher, "_cache", None), NullCache):
        dispatcher._cache = KernelCache(dispatcher.py_func)
    elif is_jitted(dispatcher):
        _warn_once(f"largepen cannot cache its kernels with numba {numba.__version__}")


class KernelCache(NullCache):
    """The compiled forms of one function. Any folder may be read; the first that can is written."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def holds(self, signature: Any, target_context: Any) -> bool:
        return any(map(os.path.exists, self._paths(signature, target_context.codegen())))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        for path in self._paths(sig, target_context.codegen()):
            if not os.path.exists(path):
                continue
            try:
                stored = path.read_bytes()
                checksum, code = stored[:CHECKSUM_BYTES], stored[CHECKSUM_BYTES:]
                if hashlib.sha256(code).digest() != checksum:
                    raise ValueError("it is damaged")
                rebuild: Any = CompileResult._rebuild
                return rebuild(target_context, *pickle.loads(code))
            except Exception as error:
                _warn_once(f"largepen cannot use the cached kernel {path} ({error})")
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        failure: Exception | None = None
        for path in self._paths(sig, cres.codegen):
            try:
                code = dumps(cres._reduce())
                _write(path, hashlib.sha256(code).digest() + code)
                return
            except Exception as error:
                failure = failure or error
        _warn_once(
            f"largepen cannot save its compiled kernels ({failure}), so each run compiles them "
            "again. Set NUMBA_CACHE_DIR to a folder that can be written"
        )

    def _paths(self, signature: Any, codegen: Any) -> Iterator[Path]:
        function = self._function
        versions = sys.implementation.cache_tag, numba.__version__, _config.BOUNDSCHECK
        sources = sorted(map(_digest, _source_files(function, set())))
        key = repr((str(signature), codegen.magic_tuple(), versions, sources))
        name = f"{function.__module__}.{function.__name__}"
        name += f"-{hashlib.sha256(key.encode()).hexdigest()[:24]}.kernel"
        return (folder / name for folder in _folders(Path(function.__code__.co_filename)))


def _folders(source: Path) -> list[Path]:
    personal = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    chosen = [Path(_config.CACHE_DIR, "largepen")] if _config.CACHE_DIR else []
    homes = [Path(personal, "largepen")] if os.path.isabs(personal) else []
    return [*chosen, source.parent / "__pycache__", *homes]


def _source_files(function: Any, found: set[str]) -> set[str]:
    """The function's file, and those of the compiled functions that it may call."""
    if function.__code__.co_filename not in found:
        found.add(function.__code__.co_filename)
        for other in filter(is_jitted, list(function.__globals__.values())):
            _source_files(other.py_func, found)
    return found


@cache
def _digest(file: str) -> str:
    try:
        return hashlib.sha256(Path(file).read_bytes()).hexdigest()
    except OSError:  # without the source, nothing on disk is known to be current
        return secrets.token_hex()


def _write(path: Path, content: bytes) -> None:
    scratch = path.with_suffix(f".{secrets.token_hex(6)}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch.write_bytes(content)
        scratch.replace(path)
    finally:
        with suppress(OSError):
            scratch.unlink()


def _warn_once(text: str) -> None:
    global _warned
    if not _warned:
        _warned = True
        warnings.warn(text, RuntimeWarning, stacklevel=2)
