"""Columns that hold replicates of one response side by side."""

import re
from collections.abc import Mapping, Sequence

from tdopt.files.tables.headers import REPLICATE, loose, split_unit
from tdopt.files.tables.spreadsheets import unguarded

#: ``A rep 2``, ``A_2``, ``A (2)`` and ``A2``, the ``A.1`` and ``A...3`` of R and pandas, and ``rep 2 A``.
_NUMBERED = (
    rf"(?:{{name}}[\W_]*(?P<word>{REPLICATE})?[\W_]*(?P<number>\d\d?)\W?"
    rf"|{REPLICATE}[\W_]*\d\d?[\W_]*{{name}})"
)
_AGAIN = r"[\W_]+(rep(licate|eat)?|dup(licate)?)\W?|(replicate|repeat|dup(licate)?)"
_NAMELESS = re.compile(r"(?:rep(?:licate|eat)?\.?|r|trial|run)[\W_]*\d\d?")


def replicate_columns(name: str, free: Mapping[int, str], is_only: bool) -> list[int]:
    """Those of the ``free`` headers that stand for the response ``name``.

    Headers that differ by a bare number are replicates only if they count up from the first: ``A_280`` and
    ``A0`` are something else. If this ``is_only`` response, headers such as ``rep 1`` need not name it.
    """
    pattern = re.compile(_NUMBERED.format(name=re.escape(loose(name))))
    again = re.compile(f"{re.escape(loose(name))}(?:{_AGAIN})")
    plain, worded, numbers = [], [], {}
    for index, header in free.items():
        stems = _stems(header)
        match = next(filter(None, map(pattern.fullmatch, stems)), None)
        if loose(name) in stems:
            plain.append(index)
        elif any(map(again.fullmatch, stems)) or (match and (match["word"] or not match["number"])):
            worded.append(index)
        elif match:
            numbers[index] = int(match["number"])
    # Beside a header that is exactly the name, one with more to it is another quantity.
    plain = [index for index in plain if unguarded(free[index]) == name] or plain
    if not _count_up(sorted(numbers.values()), bool(plain), [free[index] for index in numbers]):
        numbers = {}
    found = sorted([*plain, *worded, *numbers])
    if is_only and not found:
        return [index for index, header in free.items() if any(map(_NAMELESS.fullmatch, _stems(header)))]
    return found


def unit_of(header: str, name: str) -> str:
    """The unit in the header of a response's column, before or after the replicate's number."""
    if loose(header) == loose(name):
        return ""
    bracket = re.fullmatch(r"(.*[)\]]).*", header)
    return split_unit(header)[1] or (split_unit(bracket[1], bare=False)[1] if bracket else "")


def is_bare_number(header: str) -> bool:
    """Whether only a number marks a header as a replicate's, so that it might also be a square."""
    return not re.search(rf"(?i)[\W_]{REPLICATE}[\W_]*\d|\.\d", header) and bool(re.search(r"\d$", header))


def _stems(header: str) -> Sequence[str]:
    """A header as it stands, without a unit at its end, and without one before a replicate's number."""
    header = unguarded(header)[:200]
    stems = [header, split_unit(header)[0]]
    if inner := re.fullmatch(r"(.*[)\]])(.*\d)", header):
        stems.append(f"{split_unit(inner[1], bare=False)[0]} {inner[2]}")
    return [loose(stem) for stem in stems]


def _count_up(numbers: list[int], has_plain: bool, headers: Sequence[str]) -> bool:
    if not numbers or numbers != list(range(numbers[0], numbers[0] + len(numbers))):
        return False
    if all("..." in header for header in headers):
        return True
    if has_plain:
        return numbers[0] == 2 or (
            numbers[0] == 1 and all(re.search(r"\.\d+$", header) for header in headers)
        )
    return numbers[0] == 1 and len(numbers) > 1
