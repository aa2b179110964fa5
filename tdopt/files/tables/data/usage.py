"""Saying which columns of a table were used, and which of the others may have been meant to be."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from tdopt.errors import listing
from tdopt.files.tables.data.layout import ROLES, Layout
from tdopt.files.tables.headers import loose
from tdopt.files.tables.table import REPEATS
from tdopt.problem.families import FAMILIES

_DEVIATIONS = re.compile(r"(?i)(.*[\W_])?(s\.?d|s\.?e\.?m?|stdev|std|err(or)?)\W*|±|\+/?-")
_EXCLUSIONS = re.compile(r"exclu[ds]\w*|omit\w*|outliers?|ignored?|(in)?valid|include\w*|use|discard\w*")


@dataclass(frozen=True)
class TableUse:
    """What was read from one table: how many ``rows``, and the headers of the ``columns`` for each name.

    ``file`` is empty for data in memory. ``unused`` are the other columns that hold something.
    """

    file: str
    sheet: str | None
    rows: int
    columns: dict[str, tuple[str, ...]]
    unused: tuple[str, ...]


def table_use(layout: Layout, file: str, rows: int) -> TableUse:
    """The record of a table of which so many ``rows`` were read."""
    title = layout.grid.title
    columns = {name: [index] for name, index in layout.factors.items()} | layout.responses
    columns |= {role: [index] for role, index in layout.roles.items() if role not in (*columns, "value")}
    columns |= {f"cens:{name}": [index] for name, index in layout.flags.items()}
    headers = {name: tuple(map(title, indices)) for name, indices in columns.items()}
    return TableUse(file, layout.grid.sheet, rows, headers, tuple(map(title, layout.unused())))


def unused_columns(layout: Layout) -> Iterator[str]:
    """A warning for each kind of unused column that would change the meaning of the rows."""
    title, problem = layout.grid.title, layout.problem
    is_binary = FAMILIES[problem.noise.family].binary
    numeric = list(map(title, layout.unexpected()))
    advice = "Give each measurement its own row, not their mean or sum."
    for header in list(filter(REPEATS.fullmatch, numeric))[:1]:
        numeric.remove(header)
        total = f"If it holds the number of trials, say --column total={header}."
        yield f"the column '{header}' is not used, so each row is one run. {total if is_binary else advice}"
    if deviations := list(filter(_DEVIATIONS.fullmatch, numeric)):
        yield (
            f"the deviations under {listing(dict.fromkeys(deviations))} are not used: the problem's noise "
            f"is. {advice}"
        )
    purpose = f"replicates, say --column {problem.responses[0]}=HEADER,HEADER"
    if is_binary and "total" not in layout.roles:
        purpose = "the numbers of trials, say --column total=HEADER"
    if others := [header for header in numeric if header not in deviations]:
        yield (
            f"the numbers under {listing(others)} are not used. To read {purpose}. "
            "To set a column aside, say --ignore HEADER."
        )
    for header in map(title, layout.marks_of_censoring()):
        yield (
            f"the column '{header}' seems to mark values below a limit, and is not used. If so, say "
            f"--column cens={header}."
        )
    for header in (title(index) for index in layout.unused() if index not in layout.ignored):
        if header not in numeric and _EXCLUSIONS.fullmatch(loose(header)):
            yield f"the column '{header}' leaves no row out. To leave a value out, empty its cell."
        elif header not in numeric and re.fullmatch(ROLES["response"][0], loose(header)):
            yield (
                f"the column '{header}' is not used, so its rows all count alike. If it names the "
                f"responses, say --column response={header} --column value=HEADER."
            )
