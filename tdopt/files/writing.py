"""Writing a file whole or not at all, and never over an input."""

import json
import os
import shutil
import uuid
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from tdopt.errors import InputError
from tdopt.files.text import FilePath

_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xlsm", ".xls", ".ods")


def check_writable(path: FilePath, inputs: Iterable[FilePath] = (), own_opening: str | None = None) -> None:
    """Refuse a ``path`` that cannot be written, or that is one of ``inputs`` under any name.

    An existing table may hold measurements. It is refused too, unless it starts with ``own_opening``.
    """
    place = os.fspath(path)
    if "\x00" in place or not place:
        raise InputError(f"{place!r} is not a file name.")
    target = os.path.realpath(path)
    folder = os.path.dirname(target)
    for source in inputs:
        if _same_file(target, source):
            raise InputError(
                f"this would overwrite the input '{os.fspath(source)}'. Choose another name.", place=place
            )
    if os.path.isdir(target) or place.endswith(("/", os.sep)):
        raise InputError("this is a folder. Name a file inside it.", place=place)
    if _is_stream(path):
        return
    if not os.path.isdir(folder):
        raise InputError(f"the folder '{os.path.dirname(place) or folder}' does not exist.", place=place)
    if not os.access(folder, os.W_OK | os.X_OK) or (
        os.path.exists(target) and not os.access(target, os.W_OK)
    ):
        raise InputError("the file cannot be written (permission denied).", place=place)
    if _is_foreign_table(target, own_opening):
        raise InputError(
            "this table may hold measurements, so it is not overwritten. Choose another name.", place=place
        )


def check_page_writable(path: FilePath, inputs: Iterable[FilePath] = ()) -> None:
    """As ``check_writable``, and refuse a table's name too."""
    if os.fspath(path).lower().endswith(_TABLE_SUFFIXES):
        raise InputError(
            "a report is an HTML page, not a table. End its name in .html.", place=os.fspath(path)
        )
    check_writable(path, inputs)


def write_atomically(
    path: FilePath, content: str | bytes, inputs: Iterable[FilePath] = (), own_opening: str | None = None
) -> None:
    """Write ``content``, as UTF-8 if it is text. After a failure the file is as it was before."""
    check_writable(path, inputs, own_opening)
    data = content.encode("utf-8", "replace") if isinstance(content, str) else content
    try:
        if _is_stream(path):
            Path(path).write_bytes(data)
        else:
            _replace(Path(os.path.realpath(path)), data)
    except OSError as error:
        raise InputError(
            f"the file cannot be written ({error.strerror or error}).", place=os.fspath(path)
        ) from None


def _replace(target: Path, data: bytes) -> None:
    temporary = target.with_name(f".tdopt-{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as file:
            with suppress(OSError):
                shutil.copymode(target, temporary)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def _is_foreign_table(target: str, own_opening: str | None) -> bool:
    if not (target.lower().endswith(_TABLE_SUFFIXES) and os.path.isfile(target) and os.path.getsize(target)):
        return False
    if own_opening is not None:
        with suppress(OSError), open(target, "rb") as file:
            return file.read(len(own_opening.encode())) != own_opening.encode()
    return True


def _is_stream(path: FilePath) -> bool:
    """Whether ``path`` is a pipe or a device, which a rename would destroy."""
    return os.path.exists(path) and not os.path.isfile(path)


def _same_file(target: str, source: FilePath) -> bool:
    try:
        return os.path.samefile(target, source)
    except OSError:
        return target == os.path.realpath(source)


_LINE = 100


def json_text(data: Any, depth: int = 0) -> str:
    """``data`` with one record to a line. It is ASCII, and so survives any encoding."""
    line = json.dumps(data, allow_nan=False)
    if len(line) < _LINE or depth == 2 or not isinstance(data, dict | list):
        return line
    if isinstance(data, dict):
        entries = [f"{json.dumps(str(key))}: {json_text(each, depth + 1)}" for key, each in data.items()]
    else:
        entries = [json_text(each, depth + 1) for each in data]
    indent = "\n" + "  " * depth
    return line[0] + ",".join(f"{indent}  {entry}" for entry in entries) + indent + line[-1]
