"""How every reader opens a problem file: compression, sizes, encodings, and which format it is."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any

from largepen.file_error import CONTROL, FileError

#: The first bytes of each kind of compression, its name, and its reader.
COMPRESSIONS: dict[bytes, tuple[str, Callable[..., Any]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"BZh": ("bzip2", bz2.open),
    b"\xfd7zXZ\0": ("xz", lzma.open),
}
COMPRESSED_EXTENSIONS = (".gz", ".bz2", ".xz")
EXTENSIONS = {
    "nl": (".nl",),
    "sdpa": (".dat-s", ".sdpa"),
    "sif": (".sif", ".mps", ".qps"),
}
ARCHIVE = b"PK\x03\x04"
HEAD_BYTES = 2**16  # read first, and enough to tell a format by
CHUNK_BYTES = 2**20
SMALL_BYTES = 2**24  # so much may be inflated at any ratio
MAX_RATIO = 100  # models inflate 3 to 30 times

_WIDE_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY_NL = re.compile(rb"[bB][^\0]")
_NOT_TEXT = re.compile(rb"[\0-\x08\x0e-\x19\x1b-\x1f]")
_STARTS = {  # the first line that is no comment
    "nl": re.compile(r"[gGbB]\s*\d*(\s|$)"),
    "sdpa": re.compile(r"[\s({]*\+?\d"),
    "sif": re.compile(r"NAME(\s|$)|ROWS\s*$"),
}


def read_file(file: str, limit: int, check_head: Callable[[bytes], None]) -> bytes:
    """The content, inflated, and in UTF-8 if it was in a wider encoding.

    `check_head` may refuse a file by its first bytes, before the rest is read.
    """
    with _opened(file) as (raw, source):
        if os.fstat(raw.fileno()).st_size > limit:
            raise _too_large(limit)
        data = bytearray(source.read(HEAD_BYTES))
        if data.startswith(ARCHIVE):
            raise FileError("this is a zip archive; take the problem's file out of it")
        check_head(_narrowed(bytes(data)))
        while len(data) <= limit and (chunk := source.read(CHUNK_BYTES)):
            data += chunk
            if source is not raw and is_suspect(len(data), raw.tell()):
                raise FileError(
                    f"it inflates over {MAX_RATIO} times, as no model is likely to; "
                    "if it is one, unpack it first"
                )
    if len(data) > limit:
        raise _too_large(limit)
    return _narrowed(bytes(data))


def read_text(file: str, limit: int) -> str:
    """A text file's content, as `as_text` gives it."""
    return as_text(read_file(file, limit, _check_is_text))


def as_text(data: bytes) -> str:
    """Lines end in LF, and a visible character takes the place of each control but the tab."""
    try:
        text = data.decode()
    except UnicodeDecodeError:
        text = data.decode("latin-1")  # only comments and names can tell one code page from another
    return CONTROL.sub(_stand_in, text.replace("\r\n", "\n").replace("\r", "\n"))


def is_suspect(inflated: int, compressed: int) -> bool:
    """Whether data inflate so far that they can only be meant to fill the memory."""
    return inflated > max(SMALL_BYTES, MAX_RATIO * compressed)


def format_of(file: str) -> str | None:
    """A key of `EXTENSIONS`, by the file's name or else by its first line."""
    for kind, extensions in EXTENSIONS.items():
        if uncompressed_name(file).lower().endswith(extensions):
            return kind
    if not os.path.isfile(file):  # a pipe can be read only once
        return None
    with located(file), _opened(file) as (_, source):
        lines = as_text(_narrowed(source.read(HEAD_BYTES))).split("\n")
    first = next((line for line in lines if line.strip() and line.lstrip()[0] not in '*"'), None)
    if first is None:  # only SIF files have comments that long
        return "sif"
    return next((kind for kind, start in _STARTS.items() if start.match(first)), None)


def uncompressed_name(file: str) -> str:
    stem, extension = os.path.splitext(file)
    return stem if extension.lower() in COMPRESSED_EXTENSIONS else file


@contextmanager
def located(file: str, kind: type[FileError] = FileError) -> Iterator[None]:
    """A block whose errors name the file, and are of the reader's own kind."""
    try:
        yield
    except FileError as error:
        own = type(error) if isinstance(error, kind) else kind
        raise own(error.cause, error.line, error.file or file) from None
    except MemoryError:
        raise kind("the problem does not fit in memory", None, file) from None


@contextmanager
def _opened(file: str) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    """The file, and a stream of its inflated content."""
    with open(file, "rb") as stream:
        start = stream.peek(max(map(len, COMPRESSIONS)))
        found = [how for mark, how in COMPRESSIONS.items() if start.startswith(mark)]
        if not found:
            yield stream, stream
            return
        name, inflating = found[0]
        raw = _Counted(stream)
        try:
            with inflating(raw) as source:
                yield raw, source  # type: ignore[misc]
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            raise FileError(f"the {name} data is damaged or truncated ({error})") from None


class _Counted(io.RawIOBase):
    """A stream that knows how much of it has been read, even if it is a pipe."""

    def __init__(self, stream: io.BufferedReader) -> None:
        self._stream, self._count = stream, 0

    def readinto(self, buffer: Any) -> int:
        size = self._stream.readinto(buffer)
        self._count += size
        return size

    def tell(self) -> int:
        return self._count

    def fileno(self) -> int:
        return self._stream.fileno()


def _narrowed(data: bytes) -> bytes:
    encoding = next((name for mark, name in _WIDE_MARKS if data.startswith(mark)), None)
    head = data[:200]
    if encoding is None and len(head) < 3 * head.count(0) and not _BINARY_NL.match(head):
        even, odd = head[::2].count(0), head[1::2].count(0)  # UTF-16 may come without a mark
        if 2 * min(even, odd) < max(even, odd):
            encoding = "utf-16-le" if odd > even else "utf-16-be"
    if encoding is not None:
        data = data.decode(encoding, "replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def _check_is_text(head: bytes) -> None:
    """Binary data has a NUL, and many control characters. Text may be padded at its end."""
    start = head[:1024].rstrip(b"\0")
    controls = len(_NOT_TEXT.findall(start))
    if head.startswith(b"\0") or (b"\0" in start and 16 * controls > len(start)):
        raise FileError("this is not a text file", 1)


def _stand_in(match: re.Match[str]) -> str:
    """One character for one, so that columns stay in place and names stay distinct."""
    char = match[0]
    if char in "\f\v\x1a":  # a page break, and the end of a DOS file
        return " "
    return chr(0x2400 + ord(char)) if char < " " else "\ufffd"


def _too_large(limit: int) -> FileError:
    return FileError(f"the file is larger than {limit // 2**20:,} MiB")
