"""The numbers, names and symbols that the text of a formula is cut into."""

import re
from typing import NamedTuple

#: What word processors and other keyboards put in place of the plain operators.
_LOOKALIKES = str.maketrans(
    dict.fromkeys("−–—‐‑‒－", "-")
    | dict.fromkeys("×·⋅∙•∗＊", "*")
    | dict.fromkeys("÷∕⁄／", "/")
    | dict.fromkeys("\u200b\u200c\u200d\u2060\ufeff", " ")
    | {"＋": "+", "（": "(", "）": ")", "ˆ": "^"}
)
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"
LOWERED = str.maketrans(_RAISED, "0123456789+-")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<raised>[⁺⁻]?[{_RAISED[:10]}]+)"
    rf"|(?P<name>[^\W\d{_RAISED}](?:[^\W{_RAISED}]|[\u0300-\u036f])*)"
    r"""|(?P<quoted>"[^"]*"|'[^']*'|[“„][^“”]*[“”]|‘[^’]*’)"""
    r"|(?P<symbol>\*\*|[<>=!]=|\S)"
)
_SPELLINGS = {"**": "^", "≠": "!=", **dict.fromkeys("≤⩽≦", "<="), **dict.fromkeys("≥⩾≧", ">=")}


class Token(NamedTuple):
    """One piece of a formula, and the position at which it starts."""

    kind: str
    text: str
    start: int


def tokens(text: str) -> list[Token]:
    """The pieces of ``text``, with one spelling for each operator, and a last piece of the kind "end"."""
    found = []
    for match in _TOKEN.finditer(text.translate(_LOOKALIKES)):
        kind, (start, end) = match.lastgroup or "", match.span()
        piece = text[start:end] if kind == "quoted" else _SPELLINGS.get(match[0], match[0])
        found.append(Token(kind, piece, start))
    return [*found, Token("end", "", len(text))]
