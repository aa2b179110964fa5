"""Checking a file's data against a pydantic model, with errors in the file's own terms."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, TypeVar, get_args, get_origin

from pydantic import BaseModel, ValidationError

from tdopt.errors import InputError, Key, suggestion
from tdopt.formulas.formula import Formula

Structure = TypeVar("Structure", bound=BaseModel)

_EXPECTED = {
    "float_type": "a number",
    "string_type": "text",
    "list_type": "a list",
    "dict_type": "a mapping of 'name: value' entries",
    "model_type": "a mapping of 'key: value' entries",
}


def validated(structure: type[Structure], data: Any) -> Structure:
    """``data`` as a ``structure``, or an InputError with the key of what is wrong."""
    try:
        return structure.model_validate(data)
    except ValidationError as failure:
        # A misspelt key leaves another missing, and the misspelling is the cause.
        error = min(failure.errors(include_url=False), key=lambda error: error["type"] != "extra_forbidden")
    if error["type"] in ("extra_forbidden", "missing"):
        parent, name = _key(error["loc"][:-1], data), str(error["loc"][-1])
        if error["type"] == "missing":
            raise InputError(f"{_subject(parent)} lacks the key '{name}'.", parent)
        where = f" in {_subject(parent)}" if parent else ""
        raise InputError(
            f"unknown key '{name}'{where}. {_key_advice(structure, parent, name)}", (*parent, name)
        )
    key, value = _key(error["loc"], data), error["input"]
    expected = _EXPECTED.get(error["type"], error["msg"].removeprefix("Input should be "))
    if value is None:
        raise InputError(f"{_subject(key)} is missing its value. Write {expected}.", key)
    advice = _value_advice(value, expected) if isinstance(value, str) else ""
    raise InputError(f"{_subject(key)} must be {expected}, not {_shown(value)}. {advice}".rstrip(), key)


def _key(location: Key, data: Any) -> Key:
    """A pydantic location without the tags that it holds for alternatives."""
    key = []
    for part in location:
        if (isinstance(data, dict) and part in data) or (isinstance(data, list) and isinstance(part, int)):
            key.append(part)
            data = data[part]  # type: ignore[index]
    return tuple(key)


def _subject(key: Key) -> str:
    if not key:
        return "the file"
    if isinstance(key[-1], int):
        return f"entry {key[-1] + 1} of {_subject(key[:-1])}"
    if len(key) > 1 and isinstance(key[-2], int):
        return f"'{key[-1]}' in {_subject(key[:-1])}"
    return "'" + ".".join(str(part) for part in key if isinstance(part, str)) + "'"


def _key_advice(structure: type[BaseModel], parent: Key, name: str) -> str:
    """The key nearest to ``name`` among those allowed at ``parent``."""
    while parent:
        structure, depth = next(_structures(structure.model_fields[str(parent[0])].annotation))
        parent = parent[1 + depth :]
    return suggestion(name, [field.alias or key for key, field in structure.model_fields.items()])


def _structures(annotation: Any, depth: int = 0) -> Iterator[tuple[type[BaseModel], int]]:
    """The models inside a type, each with the number of lists and mappings around it."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation, depth
    for argument in get_args(annotation):
        yield from _structures(argument, depth + (get_origin(annotation) in (dict, list)))


def _shown(value: Any) -> str:
    if isinstance(value, dict | list):
        return "a mapping" if isinstance(value, dict) else "a list"
    return (
        str(value).lower()
        if isinstance(value, bool)
        else repr(value[:60] if isinstance(value, str) else value)
    )


def _value_advice(text: str, expected: str) -> str:
    """How to mend ``text``, which stands where something else was ``expected``."""
    if expected != "a number":
        return "Put a space after each colon." if re.search(r"\w:\S", text) else ""
    if re.fullmatch(r"[-+−]?[0-9]+,[0-9]+([eE][-+]?[0-9]+)?", text):
        return "Write a decimal point in place of a decimal comma, and no thousands separator."
    if re.fullmatch(r"[0-9.]+\s*([-–;]|to)\s*[0-9.]+|\(.*,.*\)", text):
        return "Write a range as [low, high]."
    with suppress(InputError):
        if math.isfinite(number := Formula(text).evaluate({})):
            return f"Write {number:.12g}."
    return ""
