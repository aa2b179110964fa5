"""JSON that both people and strict parsers can read."""

import json
from typing import Any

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
