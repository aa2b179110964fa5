"""What a result has to say, as paragraphs and tables, and their plain text for terminals."""

import textwrap
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

_WIDTH = 100
# Controls, lone surrogates, and the marks that reverse or break a line.
_STEERING_CATEGORIES = ("Cc", "Cs", "Zl", "Zp")
_STEERING_MARKS = "\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069"


@dataclass(frozen=True)
class Table:
    """Cells under a header. The columns numbered in ``left`` hold words, and the others numbers."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    left: tuple[int, ...] = ()


Block = str | Table
#: A heading, which may be empty, and what stands under it.
Section = tuple[str, Sequence[Block]]


@dataclass(frozen=True)
class Document:
    """A page, from the top: the title, the ``lead``, warnings, sections, plots and the ``closing``.

    ``plots`` holds the panels of each kind of plot. ``headings`` and ``captions`` replace the usual ones
    of a kind.
    """

    title: str
    lead: Sequence[Block]
    warnings: Sequence[str]
    plots: Mapping[str, Any]
    sections: Sequence[Section] = ()
    closing: Sequence[Section] = ()
    captions: Mapping[str, str] = field(default_factory=dict)
    headings: Mapping[str, str] = field(default_factory=dict)

    def text(self) -> str:
        """The title, the lead and the warnings, for a terminal."""
        return "\n\n".join([*laid_out([self.title, *self.lead]), warning_lines(self.warnings)]).rstrip()


def plain(text: str) -> str:
    """``text`` on one line, with an escape for each character that would steer a terminal."""
    return (
        text if text.isprintable() else "".join(ascii(each)[1:-1] if _steers(each) else each for each in text)
    )


def table(header: Sequence[str], rows: Sequence[Sequence[str]], left: Collection[int] = ()) -> str:
    """Indented columns under a rule. Those numbered in ``left`` are flush left, the rest flush right."""
    cells = [[plain(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])

    def padded(cell: str, column: int) -> str:
        gap = " " * (widths[column] - _width(cell))
        return cell + gap if column in left else gap + cell

    return "\n".join(
        "".join(f"  {padded(cell, at)}" for at, cell in enumerate(row)).rstrip() for row in cells
    )


def paragraph(text: str, indent: str = "") -> str:
    """``text`` broken into lines, with ``indent`` before all but the first."""
    return textwrap.fill(
        plain(text.replace("\n", " ")),
        _WIDTH,
        subsequent_indent=indent,
        break_long_words=False,
        break_on_hyphens=False,
    )


def laid_out(blocks: Iterable[Block], indent: str = "") -> list[str]:
    """Each block as text. A paragraph has ``indent`` before all its lines but the first."""
    return [paragraph(b, indent) if isinstance(b, str) else table(b.header, b.rows, b.left) for b in blocks]


def warning_lines(warnings: Iterable[str]) -> str:
    """A paragraph for each warning."""
    return "\n".join(paragraph(f"Warning: {warning}", "  ") for warning in warnings)


def counted(number: int, noun: str) -> str:
    """``1 point``, ``2 points``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _steers(character: str) -> bool:
    return unicodedata.category(character) in _STEERING_CATEGORIES or character in _STEERING_MARKS


def _width(text: str) -> int:
    return sum(
        0 if unicodedata.combining(each) else 2 if unicodedata.east_asian_width(each) in "WF" else 1
        for each in text
    )
