"""The ten lines of text that start every .nl file."""

import sys
from dataclasses import dataclass

from largepen.file_error import harmless
from largepen.nl.errors import NLError

LINES = 10
SIZES_LINE, ARITHMETIC_LINE, INTEGERS_LINE, NONZEROS_LINE, DEFINED_LINE = 2, 6, 7, 8, 10
FEWEST_NUMBERS = (0, 3, 2, 2, 2, 2, 2, 2, 2, 5)  # on each line; later versions added more
BYTE_ORDERS = {0: sys.byteorder, 1: "little", 2: "big"}


@dataclass(frozen=True)
class Header:
    """What the header declares."""

    binary: bool
    big_endian: bool
    options: list[str]  # AMPL's own, after their count; a solution file repeats them
    n: int
    m: int
    objectives: int
    integers: int
    jacobian_entries: int
    gradient_entries: int
    defined: int  # the number of defined variables
    length: int  # in bytes


def check_start(data: bytes) -> None:
    if not data.strip():
        raise NLError("the file is empty", 1)
    if data[:1].lower() not in b"gb":
        raise NLError("this is not an .nl file, which starts with g (text) or b (binary)", 1)


def read_header(data: bytes) -> Header:
    check_start(data)
    kind, words, length = data[:1].lower(), [], 0
    for line in range(1, LINES + 1):
        end = data.find(b"\n", length)
        if end < 0:
            raise NLError("the file ends within its header", line)
        words.append(data[length:end].partition(b"#")[0].decode(errors="replace").split())
        length = end + 1
    numbers = {line: _numbers(words[line - 1], line) for line in range(2, LINES + 1)}

    n, m, objectives = numbers[SIZES_LINE][:3]
    defined = sum(numbers[DEFINED_LINE][:5])
    arithmetic = [*numbers[ARITHMETIC_LINE], 0][2]
    if n + m + objectives + defined > len(data):  # each takes a byte at least
        cause = f"the file is too short for {n:,} variables, {m:,} constraints, "
        raise NLError(f"{cause}{objectives:,} objectives and {defined:,} definitions", SIZES_LINE)
    if kind == b"b" and arithmetic not in BYTE_ORDERS:
        raise NLError(f"arithmetic of kind {arithmetic} is not IEEE's", ARITHMETIC_LINE)
    return Header(
        binary=kind == b"b",
        big_endian=BYTE_ORDERS.get(arithmetic) == "big",
        options=harmless(" ".join(words[0]))[1:].split(),
        n=n,
        m=m,
        objectives=objectives,
        integers=sum(numbers[INTEGERS_LINE][:5]),
        jacobian_entries=numbers[NONZEROS_LINE][0],
        gradient_entries=numbers[NONZEROS_LINE][1],
        defined=defined,
        length=length,
    )


def _numbers(words: list[str], line: int) -> list[int]:
    fewest = FEWEST_NUMBERS[line - 1]
    if len(words) < fewest or not all(w.isascii() and w.isdigit() and len(w) < 19 for w in words):
        found = " ".join(words)[:60]
        raise NLError(f"the header needs {fewest} or more counts here, not {found!r}", line)
    return [int(word) for word in words]
