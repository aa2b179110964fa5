"""Reading a saved result."""

import json
import math
import os
from dataclasses import MISSING, fields
from functools import cache
from typing import Any

from pydantic import BaseModel, create_model

from tdopt.errors import InputError
from tdopt.files.text import FilePath, read_text
from tdopt.files.validation import validated
from tdopt.problem.design import Design
from tdopt.results.base import FORMAT
from tdopt.results.result import Result

#: A limit on a saved result, far above real use, so that a wrong file cannot exhaust the memory.
_MOST_BYTES = 200_000_000
_ADVICE = "Save one with: tdopt solve FILE --output RESULT.json"


class _SupportPoint(BaseModel):
    point: dict[str, float | str]
    weight: float


def load_result(path: FilePath) -> Result:
    """The result that ``Result.save`` or ``tdopt solve`` wrote. Keys that it does not know are ignored."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a saved result is given by its path, not by a {type(path).__name__}.")
    place, text = os.fspath(path), read_text(path, _MOST_BYTES)
    try:
        return _result_from(json.loads(text, parse_constant=_refuse, parse_float=_finite))
    except json.JSONDecodeError as error:
        message = f"this is not a saved result: it is not JSON ({error.msg.lower()}). {_ADVICE}"
        raise InputError(message, place=f"{place}:{error.lineno}") from None
    except InputError as error:
        error.place = place
        raise
    except (RecursionError, ValueError):
        raise InputError(
            "this is not a saved result: a value is too long or too deep.", place=place
        ) from None


def _result_from(data: Any) -> Result:
    """The inverse of ``Result.to_dict``."""
    if isinstance(data, dict) and "format" in data:
        _check_format(data["format"])
    if not isinstance(data, dict) or not {"format", "design"} <= data.keys():
        raise InputError(f"this is not a saved result: it lacks 'format' or 'design'. {_ADVICE}")
    data = _unbounded(data)
    if isinstance(data.get("history"), list):
        data["history"] = [_unbounded(step) for step in data["history"]]
    checked = validated(_structure(), data)
    entries = {name: getattr(checked, name) for name in checked.model_fields_set}
    support = entries.pop("design")
    design = Design([each.point for each in support], [each.weight for each in support])
    result = Result(design=design, **entries)
    proved = (
        (result.proof.lower_bound, result.proof.upper_bound, result.proof.efficiency) if result.proof else ()
    )
    for number in (result.value, result.efficiency, *proved):
        _finite(str(number))  # pydantic reads the text "nan" as a number
    return result


def _check_format(version: Any) -> None:
    if type(version) is not int or version < 1:
        raise InputError(f"'format' must be a whole number, such as {FORMAT}, not {str(version)[:40]!r}.")
    if version > FORMAT:
        raise InputError(
            f"the result is in format {version}, and this tdopt reads format {FORMAT}. Upgrade tdopt."
        )


def _unbounded(entry: Any) -> Any:
    """``entry`` with infinity for an upper bound of null, which is how JSON has to write it."""
    if isinstance(entry, dict) and entry.get("upper_bound", 0) is None:
        return {**entry, "upper_bound": math.inf}
    return dict(entry) if isinstance(entry, dict) else entry


@cache
def _structure() -> type[BaseModel]:
    """The saved fields of ``Result``. Those with a default may be absent."""
    types: dict[str, Any] = {
        each.name: (each.type, ... if each.default is MISSING and each.default_factory is MISSING else None)
        for each in fields(Result)
        if each.compare
    }
    types["design"] = (list[_SupportPoint], ...)
    return create_model("SavedResult", **types)


def _finite(text: str) -> float:
    return number if math.isfinite(number := float(text)) else _refuse(text)


def _refuse(text: str) -> float:
    raise InputError(f"a saved result holds finite numbers only, not {text[:40]}.")
