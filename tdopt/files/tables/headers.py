"""Matching a table's headers to the names that a caller asks for."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from difflib import SequenceMatcher, get_close_matches
from functools import lru_cache

from tdopt.errors import InputError, listing
from tdopt.files.tables.spreadsheets import unguarded
from tdopt.files.tables.units import is_unit
from tdopt.files.text import ENCODING_ADVICE, UNKNOWN

#: The words for a replicate in a header such as ``A rep 2``.
REPLICATE = r"(?:rep(?:licate|eat|etition)?|r|run|trial|meas(?:urement)?|reading|sample|wdh|no)\.?"
#: What stands in brackets after a name and is no unit: it makes the column something else.
_NO_UNIT = re.compile(
    rf"(?i)({REPLICATE})?[ #_]*[2-9]?[0-9]|.*\b(mean|average|avg|median|s\.?d|s\.?e\.?m?|std\w*|err\w*|cv|"
    r"log\w*|ln|cens\w*|bl[oq]+|flag|planned|nominal|target|fit\w*|pred\w*)\b.*"
)
_BRACKETED = re.compile(r"(?s)(.+?)\s*(?:\((.*)\)|\[(.*)\]|\{(.*)\})")
_FULL_WIDTH_BRACKETS = str.maketrans("（）［］", "()[]")
_UNIT_JOINT = re.compile(r"\s+in\s+|\s*[/,]\s*|[\s_]+")
_NUMBERED = re.compile(rf"(?i)[\W_]*({REPLICATE})?[\W_]*\d+\)?$")
#: No header that is meant as a name is longer.
_LONGEST = 200


def count_matches(headers: Sequence[str], names: Sequence[str]) -> int:
    """How many of ``names`` the row ``headers`` seems to hold, with or without units and numbers."""
    present = {spelling for header in headers for spelling in _spellings(header[:_LONGEST])}
    present |= set(map(loose, headers))
    return sum(loose(name) in present for name in names)


def is_upper_header(upper: Sequence[str], lower: Sequence[str], names: Sequence[str]) -> bool:
    """Whether the row ``upper`` is part of the header ``lower``: it names columns that this only numbers."""
    return any(
        count_matches([above], names) and re.fullmatch(rf"(?i)({REPLICATE})?\W*1", below.strip())
        for above, below in zip(upper, lower, strict=False)
    )


def match_headers(headers: Sequence[str], required: Sequence[str], optional: Sequence[str]) -> dict[str, int]:
    """The column of each name that is present, in the table's order. Refuse one that is missing."""
    columns = find_headers(headers, required, optional)
    extra = [h.strip() for i, h in enumerate(headers) if i not in columns.values() and h.strip()]
    for name in dict.fromkeys([*required, *optional]):
        if name not in columns:
            check_absence(name, name in required, extra, headers)
    return columns


def find_headers(
    headers: Sequence[str], required: Sequence[str], optional: Sequence[str] = (), advice: str = "Rename one."
) -> dict[str, int]:
    """The column of each name that is present. Exact matches go first, and headers with a unit last."""
    columns: dict[str, int] = {}
    stages: list[tuple[Callable[[str], str], Callable[[str], str], Sequence[str]]] = [
        (str.strip, str.strip, optional),
        (unguarded, unguarded, optional),
        (loose, loose, optional),
        (lambda header: split_unit(unguarded(header), bare=False)[0], unguarded, optional),
        (lambda header: loose(split_unit(header, bare=False)[0]), loose, optional),
        (lambda header: loose(split_unit(header)[0]), loose, ()),
    ]
    for of_header, of_name, more in stages:
        free = {i: of_header(header) for i, header in enumerate(headers) if i not in columns.values()}
        wanted = {name: of_name(name) for name in [*required, *more] if name not in columns}
        for name, spelt in wanted.items():
            found = [index for index, header in free.items() if header == spelt]
            alike = [other for other in wanted if wanted[other] == spelt]
            if len(found) > 1:
                raise InputError(
                    f"columns {found[0] + 1} and {found[1] + 1} are both headed '{name}'. {advice}"
                )
            if found and len(alike) > 1:
                raise InputError(
                    f"the header '{headers[found[0]]}' could be any of {listing(alike)}. {advice}"
                )
            if found:
                columns[name] = found[0]
    return dict(sorted(columns.items(), key=lambda entry: entry[1]))


def check_absence(name: str, required: bool, extra: Sequence[str], headers: Sequence[str]) -> None:
    """Refuse a table that lacks the column ``name``, if that is required or seems to be misspelt."""
    near = [header for header in extra if _is_near(loose(header), loose(name))]
    if not name.isascii() and any(UNKNOWN in header for header in extra):
        raise InputError(f"the table has no column '{name}', and a header cannot be read. {ENCODING_ADVICE}")
    if required:
        near = near or get_close_matches(name, [header[:100] for header in extra], n=1)
        found = listing(header.strip()[:60] for header in headers if header.strip())
        hint = f"Is '{near[0]}' meant to be it?" if near else f"Its headers are {found}."
        raise InputError(f"the table has no column '{name}'. {hint}")
    if near:
        raise InputError(
            f"the column '{near[0]}' is not known. Did you mean '{name}'? If not, name it less alike."
        )


def split_unit(header: str, bare: bool = True) -> tuple[str, str]:
    """A header's name and unit, as in ``t (min)``. With ``bare``, also as in ``t/min`` or ``t_min``."""
    header = header.strip().translate(_FULL_WIDTH_BRACKETS)
    if len(header) > _LONGEST:
        return header, ""
    if match := _BRACKETED.fullmatch(header):
        unit = next(group for group in match.groups()[1:] if group is not None).strip()
        return (header, "") if _NO_UNIT.fullmatch(unit) else (match[1], unit.removeprefix("in "))
    for joint in _UNIT_JOINT.finditer(header) if bare else ():
        unit = header[joint.end() :]
        # A single letter after an underscore is more often an index, as in K_m.
        if joint.start() and is_unit(unit) and (len(unit) > 1 or "_" not in joint[0] or unit in "shd"):
            return header[: joint.start()], unit
    return header, ""


def unit_in(header: str, name: str) -> str:
    """The unit that the header of the column ``name`` states, if any."""
    return "" if loose(header) == loose(name) else split_unit(header)[1]


@lru_cache(maxsize=4096)
def loose(header: str) -> str:
    """``header`` without case, spaces, invisible characters, quotes or the '#' that NumPy writes."""
    visible = "".join(unicodedata.normalize("NFKC", header).casefold().split())
    return visible.strip("'\"#\u200b\ufeff") or visible


@lru_cache(maxsize=4096)
def _spellings(header: str) -> tuple[str, ...]:
    """The names that a header may stand for, once its unit and a replicate's number are taken off."""
    name, unit = split_unit(header)
    # Else a line that was split at the wrong character would pass for a name with a long unit.
    if re.search(r"[;\t|]|[)\]].*[(\[]", unit):
        return ()
    return loose(name), loose(split_unit(_NUMBERED.sub("", name))[0])


def _is_near(header: str, name: str) -> bool:
    """Whether ``header`` is ``name`` misspelt, or with a short ending."""
    ending = header[len(name) :]
    if header.startswith(name) and (len(ending) <= 2 or ending[0] in "([/"):
        return True
    return SequenceMatcher(None, header[:100], name).ratio() >= 0.75
