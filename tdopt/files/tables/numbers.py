"""Numbers as a table spells them: with decimal points or commas, and perhaps in groups of thousands."""

import math
import re
from collections.abc import Sequence

import numpy as np

from tdopt.errors import InputError, suggestion
from tdopt.files.tables.grid import Cell, text_of
from tdopt.files.tables.headers import loose
from tdopt.files.tables.spreadsheets import unguarded
from tdopt.files.text import ENCODING_ADVICE, UNKNOWN
from tdopt.numerics.arrays import Array

_MISSING = {"", "na", "n/a", "#n/a", "n.a.", "nan", "null", "none", "-", "."}
_LOOKALIKES = str.maketrans(
    dict(zip("０１２３４５６７８９．＋－", "0123456789.+-", strict=True))
    | dict.fromkeys("−–—‐‑‒", "-")
    | dict.fromkeys("\u00a0\u2009\u202f", " ")
    | {"’": "'", "\u200b": None}
)
_PLAIN = re.compile(r"[-+]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_EITHER = re.compile(r"[-+]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}([., '])[0-9]{3}(\1[0-9]{3})*((?!\1)[.,][0-9]+)?")


class Notation:
    """The decimal mark of a table, which decides what ``1,234`` and ``1.234`` mean.

    It is learnt from the ``columns``' cells that can be read in one way only. Without such cells it is the
    point, unless the ``delimiter`` is the semicolon, which is used with both marks. ``mark`` is the
    user's own word on it, and ``option`` says how to give that.
    """

    def __init__(
        self,
        columns: Sequence[Sequence[Cell]],
        delimiter: str | None,
        mark: str | None = None,
        option: str = "",
    ) -> None:
        text = "\n".join(cell.strip() for column in columns for cell in column if isinstance(cell, str))
        text = text if text.isascii() else text.translate(_LOOKALIKES)
        marks = [each for each in ".," if each in text and re.search(_decimal_pattern(each), text)]
        self._mark = marks[0] if len(marks) == 1 else "." if not marks and delimiter != ";" else None
        self._thousands = [each for each in ".," if each in text and re.search(_grouping_pattern(each), text)]
        self._option = option
        if mark:
            self._mark, self._thousands = mark, [each for each in ".," if each != mark]

    def numbers(self, name: str, cells: Sequence[Cell], may_be_blank: bool = False) -> Array:
        """The column ``name``, with NaN for blanks if it ``may_be_blank``. A refusal has its row as key."""
        numbers = self._plain(cells)
        if numbers is not None:
            return numbers
        known: dict[Cell, float] = {}
        for row, cell in enumerate(cells):
            if cell in known:
                continue
            try:
                known[cell] = self.number(cell)
            except InputError as error:
                is_remark = may_be_blank and error.message.endswith("not a number.")
                advice = " Leave the cell empty if nothing was measured." * is_remark
                raise InputError(f"column '{name}' {error.message}{advice}", (row,)) from None
            if math.isnan(known[cell]) and not may_be_blank:
                content = f"holds '{cell}'" if text_of(cell) else "is empty"
                raise InputError(f"column '{name}' {content} in this row, but needs a number.", (row,))
        return np.array([known[cell] for cell in cells])

    def _plain(self, cells: Sequence[Cell]) -> Array | None:
        """All ``cells`` at once if they are plain numbers, and None if they need reading one by one."""
        if all(isinstance(cell, float) for cell in cells):
            numbers = np.array(cells)
        else:
            try:
                text = "\n".join(cells)  # type: ignore[arg-type]
                if not re.fullmatch(rf"[-+0-9eE \n{self._mark or ''}]*", text):
                    return None
                numbers = np.array(list(map(float, text.replace(",", ".").split("\n"))))
            except (TypeError, ValueError):
                return None
        return numbers if len(numbers) == len(cells) and np.isfinite(numbers).all() else None

    def number(self, cell: Cell) -> float:
        """The number in ``cell``, or NaN if it is marked as missing. A refusal reads on after the column."""
        if not isinstance(cell, str):
            cell = f"{cell:.17e}"
        text = (cell if cell.isascii() else cell.translate(_LOOKALIKES)).strip()
        if text.lower() in _MISSING:
            return math.nan
        text = text.removeprefix("'")
        if (either := _EITHER.fullmatch(text)) and either[1] != self._mark:
            whole = text.replace(either[1], "")
            if self._mark and either[1] in self._thousands:
                return float(whole)
            decimal = f"{text.replace(either[1], self._mark or either[1])}0"
            raise InputError(
                f"holds '{text}', which is ambiguous: its '{either[1]}' may mark decimals or thousands. "
                f"Write {decimal} or {whole}{self._option}."
            )
        if not _PLAIN.fullmatch(text):
            if not (grouped := _GROUPED.fullmatch(text)):
                raise InputError(f"holds {text[:40]!r}, which is not a number. {_advice(text)}".rstrip())
            text = text.replace(grouped[1], "")
        if not math.isfinite(number := float(text.replace(",", "."))):
            raise InputError(f"holds {text[:40]!r}, which is too large a number.")
        return number


def is_number(cell: Cell) -> bool:
    """Whether a cell holds a number, in any notation."""
    if not isinstance(cell, str):
        return True
    text = cell.translate(_LOOKALIKES).strip().removeprefix("'")
    return bool(_PLAIN.fullmatch(text) or _GROUPED.fullmatch(text))


def is_missing(cell: Cell) -> bool:
    """Whether a cell is empty, or marked as missing."""
    return isinstance(cell, str) and cell.translate(_LOOKALIKES).strip().lower() in _MISSING


def level_numbers(name: str, cells: Sequence[Cell], levels: Sequence[str]) -> Array:
    """A column of named ``levels``, as their places in that list. A refusal has its row as key."""
    known: dict[Cell, int] = {}
    for row, cell in enumerate(cells):
        if cell not in known:
            text = unguarded(text_of(cell))
            found = [text] if text in levels else [level for level in levels if loose(level) == loose(text)]
            if len(found) != 1:
                content = f"holds {text[:40]!r}, which is not one of its levels" if text else "is empty"
                advice = ENCODING_ADVICE if UNKNOWN in text else suggestion(text, levels)
                raise InputError(f"column '{name}' {content}. {advice}", (row,))
            known[cell] = levels.index(found[0])
    return np.array([known[cell] for cell in cells], dtype=float)


def _decimal_pattern(mark: str) -> str:
    """A line that is a number in which ``mark`` can only be the decimal mark."""
    thousands = rf"'?[-+]?[1-9][0-9]{{0,2}}([{mark}][0-9]{{3}})+$"
    return rf"(?m)^(?!{thousands})[-+0-9., ']*[{mark}][0-9]+([eE][-+]?[0-9]+)?$"


def _grouping_pattern(mark: str) -> str:
    """A line that is a number in which ``mark`` can only separate thousands."""
    return rf"(?m)^[-+]?[1-9][0-9]{{0,2}}[{mark}][0-9]{{3}}[.,][0-9]"


def _advice(text: str) -> str:
    if UNKNOWN in text:
        return ENCODING_ADVICE
    if text.startswith("="):
        return "It is a formula without a result. Open the file in a spreadsheet and save it again."
    if text.endswith("%"):
        return "Write it without '%', in the units that the problem uses."
    if text.startswith(("<", ">", "≤", "≥")):
        return "A limit cannot stand for a value, except in a measurement, written as <0.1."
    if "±" in text or "+/-" in text:
        return "Give the single values, not their mean and deviation."
    if re.match(r"[0-9]{1,4}([-/.])[0-9]{1,2}\1[0-9]|[0-9]{1,2}(:[0-9]{2}|[-. ]+[A-Z][a-z]{2}\b)", text):
        return "It looks like a date or a time: a spreadsheet may have converted it."
    if re.fullmatch(r"\([0-9.,]+\)|[0-9.,]+-", text):
        return "Write a negative number with a minus in front."
    if re.fullmatch(r"[(\[].*[)\]]", text):
        return "If this is a row of units, put it right below the header."
    if re.match(r"[-+]?[0-9.,]+ ?[^\W\d_]", text):
        return "Leave out the unit."
    if text.lower() in ("yes", "no", "y", "n", "true", "false"):
        return "Write 1 for yes and 0 for no."
    return ""
