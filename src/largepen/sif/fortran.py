"""Parsing Fortran 77 expressions into a graph. Only the operators and functions here exist.

Integers are held as floating-point numbers, and truncated wherever Fortran would truncate.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from largepen.elements.graph import Graph, Operation
from largepen.sif.errors import SIFError
from largepen.sif.limits import MAX_EXPRESSION_DEPTH

INTEGER, REAL, LOGICAL = "integer", "real", "logical"

_TOKEN = re.compile(
    r"\.[A-Z]+\.|(?:\d+\.(?![A-Z]{2,}\.)\d*|\.\d+|\d+)(?:[ED][+-]?\d+)?"
    r"|[A-Z][A-Z0-9_]*|\*\*|[<>=/]=|.",
    re.ASCII | re.DOTALL,
)
_NEGATION, _COMPARISON, _SUM, _PRODUCT, _POWER = range(4, 9)
_OPERATORS: dict[str, tuple[int, Operation]] = {
    spelling: (precedence, operation)
    for spellings, precedence, operation in (
        (".EQV.", 1, np.equal),
        (".NEQV.", 1, np.not_equal),
        (".OR.", 2, np.logical_or),
        (".AND.", 3, np.logical_and),
        (".LT. <", _COMPARISON, np.less),
        (".LE. <=", _COMPARISON, np.less_equal),
        (".GT. >", _COMPARISON, np.greater),
        (".GE. >=", _COMPARISON, np.greater_equal),
        (".EQ. ==", _COMPARISON, np.equal),
        (".NE. /=", _COMPARISON, np.not_equal),
        ("+", _SUM, np.add),
        ("-", _SUM, np.subtract),
        ("*", _PRODUCT, np.multiply),
        ("/", _PRODUCT, np.divide),
        ("**", _POWER, np.power),
    )
    for spelling in spellings.split()
}


class Term(NamedTuple):
    node: int
    kind: str


def _sign(graph: Graph, a: int, b: int) -> int:
    size, is_negative = graph.apply(np.abs, a), graph.apply(np.less, b, graph.zero)
    return graph.apply(np.where, is_negative, graph.apply(np.negative, size), size)


def _nearest(graph: Graph, a: int) -> int:
    return graph.apply(np.trunc, graph.apply(np.add, a, _sign(graph, graph.constant(0.5), a)))


def _excess(graph: Graph, a: int, b: int) -> int:
    return graph.apply(np.maximum, graph.apply(np.subtract, a, b), graph.zero)


def _same(_: Graph, a: int) -> int:
    return a


# Spellings, the number of arguments (None: two or more), the kind of the result (None: that of
# the arguments), and a NumPy operation or a function that builds the nodes.
_INTRINSICS: dict[str, tuple[int | None, str | None, Operation]] = {
    spelling: (count, kind, operation)
    for spellings, count, kind, operation in (
        ("SQRT DSQRT", 1, REAL, np.sqrt),
        ("EXP DEXP", 1, REAL, np.exp),
        ("LOG ALOG DLOG", 1, REAL, np.log),
        ("LOG10 ALOG10 DLOG10", 1, REAL, np.log10),
        ("SIN DSIN", 1, REAL, np.sin),
        ("COS DCOS", 1, REAL, np.cos),
        ("TAN DTAN", 1, REAL, np.tan),
        ("ASIN DASIN", 1, REAL, np.arcsin),
        ("ACOS DACOS", 1, REAL, np.arccos),
        ("ATAN DATAN", 1, REAL, np.arctan),
        ("ATAN2 DATAN2", 2, REAL, np.arctan2),
        ("SINH DSINH", 1, REAL, np.sinh),
        ("COSH DCOSH", 1, REAL, np.cosh),
        ("TANH DTANH", 1, REAL, np.tanh),
        ("ABS DABS IABS", 1, None, np.abs),
        ("MOD AMOD DMOD", 2, None, np.fmod),
        ("SIGN DSIGN ISIGN", 2, None, _sign),
        ("DIM DDIM IDIM", 2, None, _excess),
        ("DPROD", 2, REAL, np.multiply),
        ("MAX MAX0", None, None, np.maximum),
        ("MIN MIN0", None, None, np.minimum),
        ("AMAX0 AMAX1 DMAX1", None, REAL, np.maximum),
        ("AMIN0 AMIN1 DMIN1", None, REAL, np.minimum),
        ("MAX1", None, INTEGER, np.maximum),
        ("MIN1", None, INTEGER, np.minimum),
        ("REAL FLOAT DFLOAT DBLE SNGL", 1, REAL, _same),
        ("INT IFIX IDINT", 1, INTEGER, _same),
        ("AINT DINT", 1, REAL, np.trunc),
        ("NINT IDNINT", 1, INTEGER, _nearest),
        ("ANINT DNINT", 1, REAL, _nearest),
    )
    for spelling in spellings.split()
}


def convert(graph: Graph, term: Term, kind: str) -> Term:
    """`term` as it is stored in a variable of `kind`."""
    if (term.kind == LOGICAL) != (kind == LOGICAL):
        raise SIFError(f"a value is {term.kind} where it must be {kind}")
    truncates = (term.kind, kind) == (REAL, INTEGER)
    return Term(graph.apply(np.trunc, term.node) if truncates else term.node, kind)


def parse(text: str, graph: Graph, lookup: Callable[[str], Term]) -> Term:
    """Add the expression `text` to `graph`; `lookup` resolves its names."""
    parser = _Parser(text, graph, lookup)
    term = parser.expression(0, 0)
    parser.expect("")
    return term


class _Parser:
    """Precedence climbing. The empty token marks the end."""

    def __init__(self, text: str, graph: Graph, lookup: Callable[[str], Term]) -> None:
        self._graph, self._lookup = graph, lookup
        self._tokens = ["", *reversed(_TOKEN.findall(text.replace(" ", "").upper()))]

    def _accept(self, token: str) -> bool:
        found = self._tokens[-1] == token
        if found:
            self._tokens.pop()
        return found

    def expect(self, token: str) -> None:
        if not self._accept(token):
            raise _unexpected(self._tokens[-1])

    def expression(self, lowest: int, depth: int) -> Term:
        if depth > MAX_EXPRESSION_DEPTH:
            raise SIFError(f"an expression is nested more than {MAX_EXPRESSION_DEPTH} deep")
        left = self._operand(depth + 1)
        while self._tokens[-1] in _OPERATORS and _OPERATORS[self._tokens[-1]][0] >= lowest:
            precedence, operation = _OPERATORS[self._tokens.pop()]
            right = self.expression(min(precedence + 1, _POWER), depth + 1)
            left = self._binary(precedence, operation, left, right)
        return left

    def _binary(self, precedence: int, operation: Operation, left: Term, right: Term) -> Term:
        wanted = LOGICAL if precedence < _COMPARISON else REAL
        node = self._graph.apply(operation, *self._nodes([left, right], wanted))
        if precedence <= _COMPARISON:
            return Term(node, LOGICAL)
        if left.kind == right.kind == INTEGER:
            is_whole = operation not in (np.divide, np.power)
            return convert(self._graph, Term(node, INTEGER if is_whole else REAL), INTEGER)
        return Term(node, REAL)

    def _nodes(self, terms: list[Term], kind: str) -> list[int]:
        return [convert(self._graph, term, kind).node for term in terms]

    def _operand(self, depth: int) -> Term:
        graph, token = self._graph, self._tokens.pop()
        if token == "(":
            term = self.expression(0, depth)
            self.expect(")")
            return term
        if token in ("+", "-"):
            term = self.expression(_POWER, depth)
            (node,) = self._nodes([term], REAL)
            return Term(graph.apply(np.negative, node) if token == "-" else node, term.kind)
        if token == ".NOT.":
            (node,) = self._nodes([self.expression(_NEGATION, depth)], LOGICAL)
            return Term(graph.apply(np.logical_not, node), LOGICAL)
        if token in (".TRUE.", ".FALSE."):
            return Term(graph.constant(token == ".TRUE."), LOGICAL)
        if re.match(r"\.?[0-9]", token):
            kind = INTEGER if token.isdigit() else REAL
            return Term(graph.constant(float(token.replace("D", "E"))), kind)
        if re.match("[A-Z]", token):
            return self._call(token, depth) if self._accept("(") else self._lookup(token)
        raise _unexpected(token)

    def _call(self, name: str, depth: int) -> Term:
        if name not in _INTRINSICS:
            cause = f"{name} is not an intrinsic function, and external Fortran is not supported"
            raise SIFError(cause)
        count, kind, operation = _INTRINSICS[name]
        terms = [self.expression(0, depth)]
        while self._accept(","):
            terms.append(self.expression(0, depth))
        self.expect(")")
        if len(terms) != (count or max(2, len(terms))):
            raise SIFError(f"{name} takes {count or 'at least 2'} argument(s), not {len(terms)}")
        graph, nodes = self._graph, self._nodes(terms, REAL)
        if isinstance(operation, np.ufunc):
            node = graph.apply(operation, *nodes[:2])
            for further in nodes[2:]:
                node = graph.apply(operation, node, further)
        else:
            node = operation(graph, *nodes)
        common = INTEGER if all(term.kind == INTEGER for term in terms) else REAL
        return convert(graph, Term(node, common), kind or common)


def _unexpected(token: str) -> SIFError:
    if token:
        return SIFError(f"unexpected {token!r} in an expression")
    return SIFError("an expression ends too early (it must lie in columns 25-65)")
