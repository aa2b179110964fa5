"""``import_problem``: write a problem file for a PEtab problem or an SBML file."""

import os
from dataclasses import dataclass
from pathlib import Path

from tdopt.errors import InputError, within
from tdopt.files.tables.sheets import write_table
from tdopt.files.text import FilePath
from tdopt.files.writing import check_writable, write_atomically
from tdopt.importing.draft import Draft
from tdopt.importing.from_petab import translate
from tdopt.importing.from_sbml import draft_from_sbml
from tdopt.importing.petab_tables import read_petab
from tdopt.sbml.document import optional_library


@dataclass(frozen=True)
class Imported:
    """The ``files`` that were written, and ``notes`` on what could not be carried over as it was."""

    files: tuple[str, ...]
    notes: tuple[str, ...]


def import_problem(source: FilePath, output: FilePath) -> Imported:
    """Write a problem file with one model, from a PEtab problem (.yaml) or an SBML file.

    No file is overwritten. Conditions that combine in too many ways go into a table beside ``output``.
    """
    source, output = os.fspath(source), os.fspath(output)
    _check_new(output)
    try:
        draft = _draft(source)
    except InputError as error:
        error.place = error.place or source
        raise
    folder, table = os.path.dirname(os.path.realpath(output)), f"{Path(output).stem}_conditions.csv"
    files = [output]
    if draft.candidates:
        files.append(os.path.join(os.path.dirname(output), table))
        _check_new(files[1])
        write_table(files[1], list(draft.candidates[0]), [list(row.values()) for row in draft.candidates])
    write_atomically(
        output, draft.text(os.path.basename(source), _path_from(folder, draft.content.files[0]), table)
    )
    return Imported(tuple(files), tuple(draft.notes))


def _draft(source: str) -> Draft:
    """A draft that is known to make a valid problem."""
    is_petab = source.lower().endswith((".yaml", ".yml"))
    with within(subject="tdopt"):
        optional_library("petab.v1" if is_petab else "libsbml")
    draft = translate(read_petab(source)).draft if is_petab else draft_from_sbml(source)
    draft.problem()
    return draft


def _check_new(path: str) -> None:
    if os.path.lexists(path):
        raise InputError("this exists, and importing overwrites nothing. Choose another name.", place=path)
    check_writable(path)


def _path_from(folder: str, path: str) -> str:
    """``path`` as seen from ``folder``: relative, unless the two have only the root in common."""
    path = os.path.join(os.path.realpath(os.path.dirname(path)), os.path.basename(path))
    is_near = Path(path).parts[:2] == Path(folder).parts[:2]
    return Path(os.path.relpath(path, folder) if is_near else path).as_posix()
