"""YAML 1.2 as plain Python data, with the line of every entry."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from ruamel.yaml import YAML, events
from ruamel.yaml.error import MarkedYAMLError
from ruamel.yaml.reader import ReaderError

from tdopt import limits
from tdopt.errors import InputError, Key
from tdopt.files.text import ENCODING_ADVICE, UNKNOWN, FilePath, read_text

_WORDS = {
    **dict.fromkeys(("", "~", "null", "Null", "NULL")),
    **dict.fromkeys(("true", "True", "TRUE"), True),
    **dict.fromkeys(("false", "False", "FALSE"), False),
}
_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "null", "seq", "map")}
_MINUS = str.maketrans(dict.fromkeys("−–—‐‑‒", "-"))
_SPACES = str.maketrans(dict.fromkeys("\u00a0\u2007\u2009\u202f", " ") | dict.fromkeys("\u200b\ufeff"))
_INTEGER = re.compile(r"[-+]?[0-9]{1,18}")
_FLOAT = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_NOT_FINITE = re.compile(r"[-+]?\.(inf|Inf|INF|nan|NaN|NAN)")
_COMMA_NUMBER = re.compile(r"[-+]?[0-9]+,[0-9]+([eE][-+]?[0-9]+)?")

# What the YAML library says, and what that usually means.
_CAUSES = {
    "mapping values are not allowed": "a ':' stands where none can. Check this line's indentation and the "
    "space after each colon above it, and put text that holds ': ' in quotes.",
    "expected <block end>": "the indentation does not line up, or text follows a closing bracket or quote.",
    "could not find expected ':'": "an entry lacks its colon. Write 'key: value', with the space.",
    "expected ',' or ']'": "a '[' is never closed, or a comma is missing after it.",
    "expected ',' or '}'": "a '{' is never closed, or a comma is missing after it.",
    "unexpected end of stream": "a quote is never closed.",
}


@dataclass(frozen=True)
class Document:
    """The ``data`` of a YAML file, and the line of each entry by its path of keys and indices."""

    path: str
    data: Any
    lines: dict[Key, int]

    def place(self, key: Key) -> str:
        """``file:line`` of the entry at ``key``, or of the nearest one that encloses it."""
        while key and key not in self.lines:
            key = key[:-1]
        return f"{self.path}:{self.lines.get(key, 1)}"

    @contextmanager
    def placing(self) -> Iterator[None]:
        """Give an InputError raised inside the place of its key, unless it has a place."""
        try:
            yield
        except InputError as error:
            error.place = error.place or self.place(error.key)
            raise


def read_yaml(path: FilePath) -> Document:
    """Read one YAML document. Keys are always text, and the data of an empty file is None."""
    place = os.fspath(path)
    text = _with_spaces(read_text(path, limits.YAML_BYTES), place)
    builder = _Builder(text, place)
    return Document(place, builder.document(), builder.lines)


def number_in(text: str) -> int | float | None:
    """The number that ``text`` spells, if it spells one."""
    text = text.translate(_MINUS)
    if _INTEGER.fullmatch(text):
        return int(text)
    if _NOT_FINITE.fullmatch(text):
        return float(text.replace(".", ""))
    return float(text) if _FLOAT.fullmatch(text) else None


def _with_spaces(text: str, place: str) -> str:
    """``text`` with plain spaces for tabs and pasted spaces, where that leaves its nesting beyond doubt."""
    text = text.translate(_SPACES)
    indents = {
        number: line[: len(line) - len(content)]
        for number, line in enumerate(text.split("\n"), 1)
        if (content := line.lstrip(" \t")) and not content.startswith("#")
    }
    tabbed = [number for number, indent in indents.items() if "\t" in indent]
    if tabbed and any(indent.startswith(" ") or " \t" in indent for indent in indents.values()):
        raise InputError(
            "this line is indented with a tab, and the file with spaces too. Indent with spaces only.",
            place=f"{place}:{tabbed[0]}",
        )
    return re.sub(r"(?m)^\t+", lambda tabs: "  " * len(tabs[0]), text).replace("\t", " ")


def _events(text: str, place: str) -> Iterator[Any]:
    """The parser's events, with its errors in plain words."""
    line = 1
    try:
        for event in YAML(typ="safe", pure=True).parse(text):
            line = event.end_mark.line + 1
            yield event
        return
    except MarkedYAMLError as error:
        problem = str(error.problem)
        cause = next((cause for sign, cause in _CAUSES.items() if sign in problem), f"{problem}.")
        opened_earlier = "never closed" in cause or "lacks its colon" in cause
        mark = (opened_earlier and error.context_mark) or error.problem_mark
        line = mark.line + 1 if mark else line
    except ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        cause = f"it holds the control character {text[error.position]!r}."
    except (AssertionError, OverflowError, ValueError):
        cause = "it holds an escape or a directive that cannot be read."
    raise InputError(f"this is not valid YAML: {cause}", place=f"{place}:{line}")


class _Builder:
    """Builds data from events as they come, so that a limit stops the parser too."""

    def __init__(self, text: str, place: str) -> None:
        self.lines: dict[Key, int] = {}
        self._text = text
        self._place = place
        self._events = _events(text, place)
        self._anchors: dict[str, Any] = {}
        self._line = 1
        self._values = self._characters = self._aliases = 0

    def document(self) -> Any:
        data = None
        for event in self._events:
            if isinstance(event, events.DocumentStartEvent):
                content = self._value(self._next(), ())
                if data is not None and content is not None:
                    self._line = event.start_mark.line + 1
                    raise self._refusal("a second document starts here. Keep one in each file.")
                data = data if content is None else content
        return data

    def _next(self) -> Any:
        event = next(self._events)
        self._line = event.start_mark.line + 1
        return event

    def _value(self, event: Any, key: Key) -> Any:
        self.lines.setdefault(key, self._line)
        if isinstance(event, events.AliasEvent):
            return self._alias(event.anchor, key)
        if event.tag is not None and event.tag not in _TAGS:
            tag = event.tag.replace("tag:yaml.org,2002:", "!!")
            raise self._refusal(f"the tag {tag!r} is not supported. Remove it, or put the text in quotes.")
        self._count(key, getattr(event, "value", ""))
        if isinstance(event, events.ScalarEvent):
            value = self._scalar(event)
        elif isinstance(event, events.SequenceStartEvent):
            value = self._sequence(event, key)
        else:
            value = self._mapping(event, key)
        if event.anchor:
            self._anchors[event.anchor] = value
        return value

    def _scalar(self, event: Any) -> Any:
        text = self._readable(event.value)
        if event.tag.endswith(":str") if event.tag else event.style:
            return text
        if not event.style:
            self._refuse_split_call(text, event.end_mark.index)
        number = number_in(text)
        return _WORDS.get(text, text) if number is None else number

    def _sequence(self, start: Any, key: Key) -> list[Any]:
        items: list[Any] = []
        while not isinstance(event := self._next(), events.SequenceEndEvent):
            items.append(self._value(event, (*key, len(items))))
        if start.flow_style:
            self._refuse_decimal_commas(self._text[start.end_mark.index : event.start_mark.index])
        return items

    def _mapping(self, start: Any, key: Key) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        while not isinstance(event := self._next(), events.MappingEndEvent):
            if not isinstance(event, events.ScalarEvent):
                raise self._refusal("a key must be a plain name. Check the brackets and colons here.")
            name = self._readable(event.value)
            self._count(key, name)
            if name in entries:
                raise self._refusal(
                    f"duplicate key '{name}': it is on line {self.lines[*key, name]} too. Keep one."
                )
            self.lines[*key, name] = self._line
            entries[name] = self._value(self._next(), (*key, name))
            if start.flow_style and entries[name] is None:
                self._refuse_split_entry(name, event.start_mark.index)
        return self._merged(entries, key) if "<<" in entries else entries

    def _merged(self, entries: dict[str, Any], key: Key) -> dict[str, Any]:
        """``entries`` over those of the mappings under the merge key, ``<<``."""
        sources = entries.pop("<<")
        merged: dict[str, Any] = {}
        for source in reversed(sources) if isinstance(sources, list) else [sources]:
            if not isinstance(source, dict):
                self._line = self.lines[*key, "<<"]
                raise self._refusal("'<<' merges mappings only, as in '<<: *common'.")
            merged |= source
        return merged | entries

    def _alias(self, anchor: str, key: Key) -> Any:
        self._aliases += 1
        if self._aliases > limits.YAML_ALIASES:
            raise self._refusal(f"the file has more aliases than the limit of {limits.YAML_ALIASES:,}.")
        if anchor not in self._anchors:
            raise self._refusal(f"the alias '*{anchor}' has no complete anchor '&{anchor}' before it.")
        return self._copy(self._anchors[anchor], key)

    def _copy(self, value: Any, key: Key) -> Any:
        """What an alias stands for, counted as if it were written out."""
        self._count(key, value if isinstance(value, str) else "")
        if isinstance(value, list):
            return [self._copy(item, (*key, index)) for index, item in enumerate(value)]
        if isinstance(value, dict):
            return {self._copy(name, key): self._copy(item, (*key, name)) for name, item in value.items()}
        return value

    def _count(self, key: Key, text: str) -> None:
        self._values += 1
        self._characters += len(text)
        if len(key) > limits.YAML_NESTING:
            raise self._refusal(f"the file is nested deeper than the limit of {limits.YAML_NESTING}.")
        if self._values > limits.YAML_VALUES:
            raise self._refusal(
                f"the file holds more than the limit of {limits.YAML_VALUES:,} keys and values, with its "
                "aliases written out. Put a long list of points in a table file."
            )
        if self._characters > limits.YAML_BYTES:
            raise self._refusal(f"aliases expand the file past the limit of {limits.YAML_BYTES:,} bytes.")

    def _readable(self, text: str) -> str:
        if UNKNOWN in text:
            raise self._refusal(f"a character in {text[:60]!r} cannot be read. {ENCODING_ADVICE}")
        if re.search("[\ud800-\udfff]", text):
            try:  # JSON escapes a character beyond U+FFFF as two halves.
                return text.encode("utf-16", "surrogatepass").decode("utf-16")
            except UnicodeDecodeError:
                raise self._refusal("an escape here stands for half a character.") from None
        return text

    def _refuse_decimal_commas(self, inside: str) -> None:
        """Refuse ``[0,5, 1,5]``: its spacing says two numbers, where YAML reads four."""
        inside = re.sub(r"\s#.*", "", inside).translate(_MINUS).strip(", \n")
        groups = [group.strip() for group in re.split(r",\s|;", inside)]
        split = [group for group in groups if _COMMA_NUMBER.fullmatch(group)]
        if len(groups) > 1 and split and all(g in split or _FLOAT.fullmatch(g) for g in set(groups)):
            raise self._refusal(
                f"'{split[0]}' looks like a number with a decimal comma. Write {split[0].replace(',', '.')}, "
                "or put a space after every comma that separates two numbers."
            )
        if zeros := re.search(r"(?:^|[,\s])([-+]?[0-9]+),(0[0-9]+)(?=,|$)", inside):
            raise self._refusal(
                f"'{zeros[1]},{zeros[2]}' looks like one number. Write it with a decimal point in place of a "
                "decimal comma, and with no thousands separator."
            )

    def _refuse_split_call(self, text: str, end: int) -> None:
        """Refuse ``{y: max(a, b)}``, which YAML cuts in two at the comma."""
        rest = re.match(r" *,[^{}\[\]\n]*\)", self._text[end:]) if text.count("(") > text.count(")") else None
        if rest and re.search(r"\w *\(", text):
            raise self._refusal(
                f"the formula {text[-60:] + ', ...'!r} is cut off at its comma, which ends an entry inside "
                "{...} or [...]. Put the whole formula in quotes, as in {y: 'max(a, b)'}."
            )

    def _refuse_split_entry(self, name: str, index: int) -> None:
        """Refuse ``{K: 0,5}`` and ``{K:5}``, in which YAML sees a key without a value."""
        whole = re.search(r"([0-9]+),$", self._text[max(index - 30, 0) : index])
        if whole and name[:1].isdigit():
            raise self._refusal(f"'{whole[1]},{name}' has a decimal comma. Write {whole[1]}.{name}.")
        if parts := re.fullmatch(r"([^:=]+)[:=](.+)", name):
            mended = f"{parts[1].strip()}: {parts[2].strip()}"
            raise self._refusal(f"'{name}' needs a colon with a space after it. Write '{mended}'.")

    def _refusal(self, message: str) -> InputError:
        return InputError(message, place=f"{self._place}:{self._line}")
