"""The options that say how to read tables of measurements."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated

import typer

from tdopt.errors import InputError

if TYPE_CHECKING:
    from tdopt.files.tables.data.source import DataFile

Sheets = Annotated[
    list[str] | None,
    typer.Option("--sheet", metavar="NAME", help="A workbook's sheet to read, or 'all'. May be repeated."),
]
Columns = Annotated[
    list[str] | None,
    typer.Option(
        "--column",
        metavar="NAME=HEADER",
        help="The column of a factor or response, or of run, total, cens, response or value. "
        "Replicates are NAME=HEADER,HEADER. May be repeated.",
    ),
]
Ignored = Annotated[
    list[str] | None,
    typer.Option("--ignore", metavar="HEADER", help="A column to set aside. May be repeated."),
]
Decimal = Annotated[
    str | None, typer.Option("--decimal", metavar="point|comma", help="The data's decimal mark, if in doubt.")
]
SkipHidden = Annotated[bool, typer.Option("--skip-hidden", help="Leave out a workbook's hidden rows.")]


def data_files(
    paths: Iterable[str] | None,
    sheets: list[str] | None,
    columns: list[str] | None,
    ignore: list[str] | None,
    decimal: str | None,
    skip_hidden: bool,
) -> list["DataFile"]:
    """Each of the files, with the values of these options."""
    import csv

    from tdopt.files.tables.data.source import DataFile

    chosen: dict[str, list[str]] = {}
    for entry in columns or ():
        name, _, headers = (
            part.strip() for part in entry.replace("\n", " ").replace("\r", " ").partition("=")
        )
        if not name or not headers:
            raise InputError(f"--column takes NAME=HEADER, such as t=time or A=A1,A2, not '{entry}'.")
        # A header with a comma in it goes in double quotes, as in a CSV file.
        chosen.setdefault(name, []).extend(header.strip() for header in next(csv.reader([headers])))
    return [
        DataFile(
            path,
            sheets=sheets or (),
            columns=chosen,
            ignore=ignore or (),
            decimal=decimal,
            skip_hidden=skip_hidden,
        )
        for path in paths or ()
    ]
