"""Where MPS and QPS differ from SIF, which grew out of them."""

from largepen.sif.cards import Card
from largepen.sif.errors import SIFError

_CODES = {
    "NAME": (),
    "OBJSENSE": (),
    "OBJNAME": (),
    "GROUPS": ("N", "E", "L", "G"),
    "VARIABLES": ("",),
    "CONSTANTS": ("",),
    "RANGES": ("",),
    "BOUNDS": ("LO", "UP", "FX", "FR", "MI", "PL", "BV", "LI", "UI"),
    "QUADRATIC": ("",),
    "QMATRIX": ("",),
    "ENDATA": (),
}
_SENSES = {"MIN": 1.0, "MINIMIZE": 1.0, "MAX": -1.0, "MAXIMIZE": -1.0}


def is_plain_mps(cards: list[Card]) -> bool:
    """Whether the cards use nothing that SIF has added."""
    section = "NAME"
    for card in cards:
        section = card.section or section
        if section not in _CODES or card.keyword in ("GROUPS", "CONSTRAINTS", "VARIABLES"):
            return False
        marked = {card.field3, card.field5} & {"'SCALE'", "'DEFAULT'"}
        if not card.section and (card.code not in _CODES[section] or marked):
            return False
    return True


def sense(cards: list[Card]) -> float:
    """-1 if the file maximises, and else 1."""
    senses = [card for card in cards if card.section == "OBJSENSE"]
    for card in senses:
        if card.field3.upper() not in _SENSES:
            raise SIFError(f"OBJSENSE must be MIN or MAX, not {card.field3!r}", card.line)
    return _SENSES[senses[-1].field3.upper()] if senses else 1.0


def free_rows(cards: list[Card], is_mps: bool) -> set[str]:
    """The N rows that are no part of the objective. In SIF there are none."""
    rows = [card.field2 for card in cards if card.code == "N"]
    constraints = {card.field2 for card in cards if card.code in ("E", "L", "G")}
    objective = rows[:1]
    for card in cards:
        if card.section == "OBJNAME":
            objective = [card.field3]
            if not is_mps or card.field3 not in rows:
                raise SIFError("OBJNAME must name an N row of an MPS file", card.line)
        if card.keyword == "QSECTION" and card.field3 in constraints.union(rows) - {*objective}:
            raise SIFError("only the objective can have a quadratic section", card.line)
    return set(rows) - {*objective} if is_mps else set()
