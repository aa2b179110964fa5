"""The cells of a response: numbers, values beyond a limit, and counts out of a total."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tdopt.errors import InputError
from tdopt.files.tables.grid import Cell, text_of
from tdopt.files.tables.numbers import Notation, is_missing, is_number
from tdopt.numerics.arrays import Array

#: The side of its limit on which a censored value lies.
BELOW, ABOVE = -1, 1

_BEYOND = re.compile(r"'?\s*(<=|>=|[<>≤≥＜＞])\s*(.*)")
_UNDETECTED = re.compile(
    r"(?i)(<=?|below|under)?\s*(b?l?l?o[qd]|blq|bql|bld|bdl|[dq]l|(the )?(detection )?limit( of \w+)?)|<|"
    r"n[./ ]?\s?[dnq]\.?|not (detected|quantifiable)|undetect(ed|able)|non.?detect"
)
_WITH_LIMIT = re.compile(r"([^(]+)\(\s*<?\s*([-\d.,eE]+)\s*\)")
_OUT_OF = re.compile(r"'?(\d+)\s*(?:/|of)\s*(\d+)")
#: The marks in a column such as CENS. The numbers are those of Monolix and nlmixr.
_FLAGS = dict.fromkeys(("1", "yes", "y", "true", "x", "<", "left", "below", "blq"), BELOW)
_FLAGS |= dict.fromkeys(("-1", ">", "right", "above"), ABOVE) | dict.fromkeys(
    ("0", "no", "n", "false", "="), 0
)


@dataclass(frozen=True, eq=False)
class Values:
    """The cells of responses. ``numbers`` is NaN where nothing was measured.

    Where ``censored`` is not 0 it holds the limit. ``totals`` are the numbers of trials of which the numbers
    count the successes, or else NaN.
    """

    numbers: Array
    censored: Array
    totals: Array

    def take(self, rows: Array) -> "Values":
        """Some of the rows."""
        return Values(self.numbers[rows], self.censored[rows], self.totals[rows])


def bare_number(cell: Cell) -> Cell:
    """A cell without the ``<`` or ``>`` before its number."""
    beyond = _BEYOND.fullmatch(cell.strip()) if isinstance(cell, str) else None
    return beyond[2] if beyond and is_number(beyond[2]) else cell


def is_mark(cell: Cell) -> bool:
    """Whether a cell says that a value lies below its limit, as ``<`` and ``BLQ`` do."""
    return isinstance(cell, str) and bool(_UNDETECTED.fullmatch(cell.strip()))


def censoring_flags(title: str, cells: Sequence[Cell]) -> Array:
    """The side of its limit on which each row lies, or 0, from a column such as CENS."""
    flags = np.zeros(len(cells), dtype=int)
    for row, cell in enumerate(cells):
        text = re.sub(r"[.,]0+$", "", text_of(cell).lower().replace("−", "-"))
        if text not in _FLAGS and not is_missing(cell) and not is_mark(cell):
            raise InputError(
                f"column '{title}' holds '{text[:40]}'. Write 1 for a value below its limit, and "
                "otherwise 0.",
                (row,),
            )
        flags[row] = _FLAGS.get(text, BELOW * is_mark(cell))
    return flags


def read_values(
    title: str, cells: Sequence[Cell], notation: Notation, flags: Array, limits: Array, is_binary: bool
) -> Values:
    """Read a response's column, given each row's censoring flag and limit. A refusal has its row as key."""
    cells, censored, totals = list(cells), flags.copy(), np.full(len(cells), np.nan)
    stated, inclusive = np.zeros((2, len(cells)), dtype=bool)
    for row, cell in enumerate(cells):
        if not isinstance(cell, str) or not (text := cell.strip()) or (text[0].isdigit() and not is_binary):
            continue
        if (worded := _WITH_LIMIT.fullmatch(text)) and is_mark(worded[1]):
            text = f"<{worded[2]}"
        if is_binary:
            if out_of := _OUT_OF.fullmatch(text):
                cells[row], totals[row] = out_of[1], float(out_of[2])
        elif (beyond := _BEYOND.fullmatch(text)) and is_number(beyond[2]):
            cells[row], censored[row] = beyond[2], BELOW if beyond[1][0] in "<≤＜" else ABOVE
            stated[row], inclusive[row] = True, beyond[1] in ("<=", ">=", "≤", "≥")
        elif _UNDETECTED.fullmatch(text):
            if np.isnan(limits[row]):
                raise InputError(f"column '{title}' holds '{text}', {_NEEDS_LIMIT}", (row,))
            cells[row], censored[row] = "", BELOW
    numbers = notation.numbers(title, cells, may_be_blank=True)
    # A flagged cell holds the limit itself, or else nothing, 0 or half the limit in its stead.
    below = (censored == BELOW) & ~stated
    for row in np.flatnonzero(below & np.isnan(limits) & (np.isnan(numbers) | (numbers == 0))).tolist():
        raise InputError(f"column '{title}' is flagged as censored here, {_NEEDS_LIMIT}", (row,))
    for row in np.flatnonzero((censored == ABOVE) & np.isnan(numbers)).tolist():
        raise InputError(
            f"column '{title}' is flagged as above a limit. Write that limit in the cell.", (row,)
        )
    numbers = np.where(below, np.fmax(numbers, limits), numbers)
    # Only a count can equal its limit: '≤ 5' is '< 5 and a bit'.
    numbers[inclusive] = np.nextafter(numbers[inclusive], -np.inf * censored[inclusive])
    return Values(numbers, censored, totals)


_NEEDS_LIMIT = (
    "but no limit is known. State it in the problem, as in 'noise: {limit: 0.1}', or write the cell as <0.1. "
    "Leave it empty only if nothing was measured: leaving low values out biases the fit."
)
