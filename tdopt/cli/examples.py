"""``tdopt examples``."""

import os
from pathlib import Path
from typing import Annotated

import typer

from tdopt.cli.common import input_files, show
from tdopt.errors import InputError, suggestion
from tdopt.shipped import shipped_folder


def examples(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="The example to copy into this folder.")
    ] = None,
) -> None:
    """List the example problems, or copy one here."""
    shipped = {path.stem: path for path in sorted(shipped_folder("models").glob("*.yaml"))}
    if name is None:
        _list(shipped)
    elif (stem := name.removesuffix(".yaml")) in shipped:
        _copy(shipped[stem])
    else:
        raise InputError(f"there is no example '{name}'. {suggestion(stem, shipped)}")


def _list(shipped: dict[str, Path]) -> None:
    from tdopt.files.yaml_file import read_yaml
    from tdopt.report.document import table

    rows = [[stem, read_yaml(path).data.get("name", "")] for stem, path in shipped.items()]
    show(table(["example", "problem"], rows, left=(0, 1)))
    show("\nCopy one into this folder with: tdopt examples NAME")


def _copy(path: Path) -> None:
    from tdopt.files.problems import load
    from tdopt.files.writing import write_atomically

    contents = {Path(source).name: Path(source).read_bytes() for source in input_files(load(path))}
    present = [name for name in contents if os.path.lexists(name)]
    for name in present:
        if not os.path.isfile(name) or Path(name).read_bytes() != contents[name]:
            raise InputError(
                "this exists and differs from the example. Rename or remove it first.", place=name
            )
    for name, content in contents.items():
        if name in present:
            show(f"{name} is already here.")
        else:
            write_atomically(name, content)
            show(f"Wrote {name}")
    show(f"Solve it with: tdopt solve {path.name}")
