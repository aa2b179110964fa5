"""Matching a table's headers to the names that a caller asks for."""

import unicodedata
from collections.abc import Sequence
from difflib import SequenceMatcher, get_close_matches
from functools import lru_cache

from tdopt.errors import InputError, listing
from tdopt.files.text import ENCODING_ADVICE, UNKNOWN


def count_matches(headers: Sequence[str], names: Sequence[str]) -> int:
    """How many of ``names`` the row ``headers`` seems to hold."""
    present = set(map(_loose, headers))
    return sum(_loose(name) in present for name in names)


def match_headers(headers: Sequence[str], required: Sequence[str], optional: Sequence[str]) -> dict[str, int]:
    """The column of each name that is present, in the table's order. Exact matches go first."""
    names = list(dict.fromkeys([*required, *optional]))
    columns: dict[str, int] = {}
    for spelling in (str.strip, _undefused, _loose):
        free = {i: spelling(header) for i, header in enumerate(headers) if i not in columns.values()}
        wanted = {name: spelling(name) for name in names if name not in columns}
        for name, spelt in wanted.items():
            found = [index for index, header in free.items() if header == spelt]
            alike = [other for other in wanted if wanted[other] == spelt]
            if len(found) > 1:
                raise InputError(
                    f"columns {found[0] + 1} and {found[1] + 1} are both headed '{name}'. Rename one."
                )
            if found and len(alike) > 1:
                raise InputError(f"the header '{headers[found[0]]}' could be any of {listing(alike)}.")
            if found:
                columns[name] = found[0]
    extra = [
        header.strip() for i, header in enumerate(headers) if i not in columns.values() and header.strip()
    ]
    for name in names:
        if name not in columns:
            _check_absence(name, name in required, extra, headers)
    return dict(sorted(columns.items(), key=lambda entry: entry[1]))


def _check_absence(name: str, required: bool, extra: list[str], headers: Sequence[str]) -> None:
    """Refuse a table that lacks the column ``name``, if that is required or seems to be misspelt."""
    near = [header for header in extra if _is_near(_loose(header), _loose(name))]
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


def _is_near(header: str, name: str) -> bool:
    """Whether ``header`` is ``name`` misspelt, or with a short ending or a unit."""
    ending = header[len(name) :]
    if header.startswith(name) and (len(ending) <= 2 or ending[0] in "([/"):
        return True
    return SequenceMatcher(None, header[:100], name).ratio() >= 0.75


def _undefused(header: str) -> str:
    """``header`` without the apostrophe that keeps a spreadsheet from running it as a formula."""
    header = header.strip()
    return header[1:] if header.startswith(("'=", "'+", "'-", "'@")) else header


@lru_cache(maxsize=1024)
def _loose(header: str) -> str:
    """``header`` without case, spaces, invisible characters, quotes or the '#' that NumPy writes."""
    visible = "".join(unicodedata.normalize("NFKC", header).casefold().split())
    return visible.strip("'\"#\u200b\ufeff") or visible
