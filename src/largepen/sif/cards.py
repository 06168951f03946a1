"""From text to cards: fixed and free format, and the three parts of a file."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from largepen.sif.errors import SIFError

_SYNONYMS = {
    "ROWS": "GROUPS",
    "CONSTRAINTS": "GROUPS",
    "COLUMNS": "VARIABLES",
    **dict.fromkeys(("RHS", "RHS'"), "CONSTANTS"),
    **dict.fromkeys(("HESSIAN", "QUADS", "QUADOBJ", "QSECTION"), "QUADRATIC"),
}
_INDICATOR = re.compile(
    r"(NAME|GROUPS|ROWS|CONSTRAINTS|VARIABLES|COLUMNS|CONSTANTS|RHS'?|RANGES|BOUNDS|START +POINT"
    r"|QUADRATIC|HESSIAN|QUADS|QUADOBJ|QSECTION|QMATRIX|OBJSENSE|OBJNAME"
    r"|ELEMENT +TYPE|ELEMENT +USES|GROUP +TYPE"
    r"|GROUP +USES|OBJECT +BOUND|ENDATA|ELEMENTS|TEMPORARIES|GLOBALS|INDIVIDUALS|FREE +FORMAT"
    r"|FIXED +FORMAT)S?(?:\s+|$)(\S*)"
)
_COMMENT = re.compile(r"(?<= )\$|(?<=^.{14})\$|(?<=^.{39})\$")
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[ED]([+-]?\d+)?|([+-]\d+))?", re.ASCII)
_LAST_COLUMN = 65
_FIELDS = ((1, 3), (4, 14), (14, 24), (24, 36), (39, 49), (49, 61), (24, _LAST_COLUMN))
_NUMBER_FIELDS = _FIELDS[3], _FIELDS[5]
_EXPRESSION_CODES = "AIEFGH"


class Card(NamedTuple):
    """One line. An indicator has its keyword in `section`, and data cards leave that empty."""

    line: int
    section: str
    code: str = ""
    field2: str = ""
    field3: str = ""
    field4: str = ""
    field5: str = ""
    field6: str = ""
    expression: str = ""
    settable: bool = False  # marked $-PARAMETER
    keyword: str = ""  # the section's name, as the file has it
    overflows: tuple[tuple[str, str], ...] = ()  # numbers too long for a field: cut, and whole

    def number(self, text: str, blank: float = 0.0) -> float:
        """Read a numeric field as Fortran does: blanks are ignored and D marks an exponent."""
        if not text:
            return blank
        match = _NUMBER.fullmatch(text.replace(" ", "").upper())
        if not match:
            hint = "numbers go in columns 25-36 and 50-61"
            raise SIFError(f"{text!r} is not a number ({hint})", self.line)
        return float(f"{match[1]}e{match[2] or match[3] or 0}")


def cut_numbers(parts: dict[str, list[Card]]) -> Iterator[tuple[int, str, str]]:
    """The line, the text read and the text written, where a field's end changes a number."""
    for name, cards in parts.items():
        for card in cards:
            if card.overflows and (name == "NAME" or card.code == "R"):  # else an expression
                for cut, whole in card.overflows:
                    with suppress(SIFError):  # a word, or a remark that follows the number
                        if card.number(cut) != card.number(whole):
                            yield card.line, cut, whole


def split_parts(text: str) -> dict[str, list[Card]]:
    """The cards of the NAME, ELEMENTS and GROUPS parts, each from its header to its ENDATA."""
    parts: dict[str, list[Card]] = {}
    current: list[Card] | None = None
    free = False
    lines = text.replace("\xa0", " ").split("\n")
    for number, line in enumerate(lines, 1):
        if line.startswith("*") or not line.strip(" \t"):
            continue
        if current is None and not _opens_part(line, parts, number):
            continue
        if current and current[-1].section in ("OBJSENSE", "OBJNAME") and not current[-1].field3:
            current[-1] = current[-1]._replace(field3=line.strip())  # in any column
            continue
        in_data = len(parts) == 1
        for card in _free_cards(number, line, in_data) if free else _fixed_cards(number, line):
            if card.section.endswith("FORMAT"):
                free = card.section == "FREE FORMAT"
                continue
            if current is None:
                current = parts[card.section] = []
            current.append(card)
            if card.section == "ENDATA":
                current, free = None, False
                break
    if not parts:
        raise SIFError("the file has no NAME card, so it is not in SIF", 1)
    if current is not None:
        raise SIFError("the file ends without ENDATA", current[-1].line)
    return parts


def _opens_part(line: str, parts: dict[str, list[Card]], number: int) -> bool:
    """Whether a line outside any part starts one. Fortran routines may follow the data."""
    match = _INDICATOR.match(line)
    keyword = match[1] if match else ""
    if not parts and keyword != "NAME":
        raise SIFError(f"expected the NAME card, but found {line.strip()[:30]!r}", number)
    if keyword in parts:
        raise SIFError(f"a second {keyword} part starts here", number)
    return keyword in ("NAME", "ELEMENTS", "GROUPS")


def _indicator(number: int, match: re.Match[str]) -> Card:
    keyword = " ".join(match[1].split())
    return Card(number, _SYNONYMS.get(keyword, keyword), field3=match[2], keyword=keyword)


def _fixed_cards(number: int, line: str) -> Iterator[Card]:
    if line[0] not in " \t":
        match = _INDICATOR.match(line)
        if not match:
            hint = "data cards start with a blank, and comments with *"
            raise SIFError(f"unknown section {line[:30].strip()!r} ({hint})", number)
        yield _indicator(number, match)
        return
    comment = _COMMENT.search(line) if "$" in line else None
    text = line[: comment.start()] if comment else line
    body = text[:_LAST_COLUMN].rstrip()
    if "\t" in body:
        raise SIFError("a tab hides which columns the fields are in; use blanks", number)
    if body:
        code, two, three, four, five, six, expression = [body[a:b].strip() for a, b in _FIELDS]
        overflows = tuple(
            (text[a:b].strip(), text[a:b].lstrip() + text[b:].split()[0])
            for a, b in _NUMBER_FIELDS
            if text[b - 1 : b].strip() and text[b : b + 1].strip()
        )
        fields = code, two, three, four, five, six, expression, "$-PARAMETER" in line
        yield Card(number, "", *fields, overflows=overflows)


def _free_cards(number: int, line: str, in_data: bool) -> Iterator[Card]:
    for piece in line.split("$")[0].split(";"):
        if match := _INDICATOR.match(piece.strip()):
            yield _indicator(number, match)
        elif piece.strip():
            strings = [word.strip("_") for word in re.findall(r"_|[^\s_]+", piece)]
            if len(strings) > 6 and (in_data or piece.lstrip()[0] not in _EXPRESSION_CODES):
                raise SIFError("a free-format card holds at most six strings", number)
            fields = zip(strings + [""] * 6, _FIELDS[:6], strict=False)
            code, two, three, four, five, six = (s[: stop - start] for s, (start, stop) in fields)
            expression, settable = "".join(strings[3:]), "$-PARAMETER" in line
            numbers = zip((four, six), strings[3::2], strict=False)
            overflows = tuple((cut, whole) for cut, whole in numbers if cut != whole)
            kept = code, two, three, four, five, six, expression, settable
            yield Card(number, "", *kept, overflows=overflows)
