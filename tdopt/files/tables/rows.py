"""The rows of a table that hold its content, as opposed to remarks and further rows of headers."""

import re
from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

from tdopt.errors import InputError, listing
from tdopt.files.tables.grid import Cell, Grid, Row, text_of
from tdopt.files.tables.headers import REPLICATE, count_matches, loose, split_unit
from tdopt.files.tables.units import is_unit, same_unit

_REPLICATE_TAG = re.compile(rf"(?i)({REPLICATE})?[\s#_]*([1-9][0-9]?)")
_STATISTIC_TAG = re.compile(r"(?i)mean|average|avg|sd|sem?|stdev|n|cv")
_BRACKETS = re.compile(r"[(\[](.*)[)\]]")


def with_whole_header(grid: Grid, names: Sequence[str], units: Collection[str] = ()) -> Grid:
    """Join to the header up to two rows below it that number replicates or give ``units``.

    Refuse a table whose first row holds numbers instead of names.
    """
    if not count_matches(grid.headers, names) and not re.search(r"[^\W\deE]", "".join(grid.headers)):
        raise InputError(
            f"the table has no header. Add a first row that names its columns: {listing(names)}.",
            place=grid.at(grid.header_line),
        )
    for _ in range(2):
        below = [text_of(cell) for _, cells in grid.rows[:1] for cell in cells]
        headers = _joined(grid.headers + [""] * (len(below) - len(grid.headers)), below, names, units)
        if headers is None:
            break
        grid = replace(grid, headers=headers, rows=grid.rows[1:])
    return grid


def _joined(
    upper: list[str], lower: list[str], names: Sequence[str], units: Collection[str]
) -> list[str] | None:
    """The headers that two rows make together, or None if the ``lower`` is no row of headers."""
    joined, group, is_header = list(upper), "", False
    tags: list[str] = []
    for index, cell in enumerate(lower):
        above = upper[index].strip()
        if above and above != group:
            group, tags = above, []
        bracketed, tag = _BRACKETS.fullmatch(cell), _REPLICATE_TAG.fullmatch(cell)
        if tag and int(tag[2]) == len(tags) + 1:
            tags.append(cell)
            joined[index] = f"{group} rep {tag[2]}"
            is_header |= bool(tag[1]) or (len(tags) > 1 and "" in lower[:index])
        elif not above and count_matches([cell], names):
            joined[index], is_header = cell, True
        elif above and (
            cell in units or is_unit(cell) or (bracketed and re.search(r"[^\d.,]", bracketed[1]))
        ):
            unit, is_header = bracketed[1] if bracketed else cell, True
            joined[index] = above if same_unit(split_unit(above)[1], unit) else f"{above} ({unit})"
        elif _STATISTIC_TAG.fullmatch(cell):
            joined[index] = f"{group} {cell}"
            is_header |= sum(bool(_STATISTIC_TAG.fullmatch(each)) for each in lower) > 1
        elif cell not in ("", "-") and (re.match(r"[-+<.,\d]", cell) or count_matches([above], names)):
            return None
    # A number that no second one follows is a value, not the number of a replicate.
    lone = (cell == "1" and lower[index + 1 : index + 2] != ["2"] for index, cell in enumerate(lower))
    return joined if is_header and not any(lone) else None


def content_rows(grid: Grid, used: Collection[int], settings: Collection[int], has_slack: bool) -> Grid:
    """The grid with only the rows that hold something in the ``used`` columns.

    A cell of the columns ``settings`` that is merged downwards counts in each of its rows. ``has_slack``
    says that a cell could move into a column that is unused or may be empty, and not be missed.
    """
    rows = list(_content(grid, used, has_slack))
    if not rows:
        raise InputError(
            "the table has no rows below its header.", place=grid.place and grid.at(grid.header_line)
        )
    lines = [line for line, _ in rows]
    written = dict(grid.rows) if grid.merged else {}
    for index, first, last in grid.merged:
        if index in settings and index < len(written.get(first, ())):
            for _, cells in rows[bisect_left(lines, first) : bisect_right(lines, last)]:
                cells[index] = written[first][index]
    return replace(grid, rows=rows)


def _content(grid: Grid, used: Collection[int], has_slack: bool) -> Iterator[Row]:
    """The rows with content, filled out to reach all ``used`` columns."""
    reach = max(used) + 1
    named = max(reach, *(index + 1 for index, header in enumerate(grid.headers) if header.strip()))
    probe = min(used)
    header = loose(grid.headers[probe]) if probe < len(grid.headers) else ""
    for line, cells in grid.rows:
        if not cells or (grid.place and _is_comment(cells)):
            continue
        if grid.delimiter and len(cells) != named:
            _check_length(grid, line, list(map(str, cells)), named, has_slack)
        if len(cells) < reach:
            cells = cells + [""] * (reach - len(cells))
        # Files that were pasted together repeat their header.
        if header and loose(str(cells[probe])[:200]) == header and _repeats_header(cells, grid, used):
            continue
        if any(cells[index] != "" and text_of(cells[index]) for index in used):
            yield line, cells


def _repeats_header(cells: list[Cell], grid: Grid, used: Collection[int]) -> bool:
    return all(loose(text_of(cells[i])) == loose(grid.headers[i]) for i in used if i < len(grid.headers))


def _check_length(grid: Grid, line: int, cells: list[str], named: int, has_slack: bool) -> None:
    """Refuse a row of text whose cells may stand under the wrong headers."""
    if len(cells) > named and _is_shifted(cells, grid, named, has_slack):
        advice = f"Put a cell that holds '{grid.delimiter}' in quotes, and give every column a header."
        if grid.delimiter == "," and _has_split_number(cells):
            advice = "If it has decimal commas, write points, or separate the cells with semicolons."
    elif len(cells) < named and grid.delimiter == " ":
        advice = "Write NA in an empty one."
    else:
        return
    raise InputError(
        f"this row has {len(cells)} cells, but the header has {named}. {advice}", place=grid.at(line)
    )


def _is_comment(cells: list[Cell]) -> bool:
    """Whether a row is a remark after '#', as opposed to '#N/A' or a run labelled '#1'."""
    first = cells[0]
    if (
        not isinstance(first, str)
        or not first.startswith("#")
        or re.match(r"#([A-Z/0]+[!?]|N/A|##+$)", first)
    ):
        return False
    return not re.fullmatch(r"#\s*[0-9]+", first) or len(cells) == 1


def _is_shifted(cells: list[str], grid: Grid, named: int, has_slack: bool) -> bool:
    """Whether a row that runs past the ``named`` columns may have its cells under the wrong headers."""
    if any(cell.strip() for cell in cells[len(grid.headers) :]):
        return True
    if grid.delimiter != "," or not _has_split_number(cells):
        return False
    return any(cell.strip().isdigit() for cell in cells[named:]) or (
        has_slack and len(cells) > len(grid.headers)
    )


def _has_split_number(cells: list[str]) -> bool:
    return any(left.lstrip("+-").isdigit() and right.isdigit() for left, right in pairwise(cells))
