"""The text of an SBML file, vetted before libSBML sees it.

libSBML expands entities, unpacks archives and walks formulas by recursion, all without limits.
"""

import os
import re
from dataclasses import dataclass
from xml.parsers import expat

from tdopt.errors import InputError

#: The largest published kinetic models take a few megabytes, and some 100,000 elements.
MOST_BYTES = 30_000_000
MOST_ELEMENTS = 1_000_000
MOST_DEPTH = 1_000
#: libSBML reads a sum of n terms as n nested sums, and overflows its stack at some 50,000.
MOST_OPERANDS = 5_000

_ARCHIVES = (b"\x1f\x8b", b"PK\x03\x04", b"BZh")


@dataclass(frozen=True)
class XmlText:
    """Well-formed XML, declared as UTF-8, with the number of its ``elements``."""

    path: str
    text: str
    elements: int


def read_xml(path: str) -> XmlText:
    """Read an SBML file. Refuse one that is not XML, has a DOCTYPE, or is past a limit."""
    text = _decoded(_content(path), path)
    body = re.sub(r"\A(\s*)<\?xml\s[^>]*\?>", r"\1", text)
    text = f'<?xml version="1.0" encoding="UTF-8"?>{body}'
    return XmlText(path, text, _Scan(path).count(text))


def file_within(folder: str, name: str, place: str) -> str:
    """The path of the file ``name`` that another file asks for. It must lie in ``folder`` or below it."""
    path = os.path.normpath(os.path.join(folder, name.replace("\\", "/")))
    root = os.path.realpath(folder)
    is_address = re.match(r"[A-Za-z][A-Za-z0-9+.-]*:|[/\\]", name) or "\x00" in name
    if is_address or not os.path.realpath(path).startswith(os.path.join(root, "")):
        raise InputError(
            f"this file refers to {name!r}, which lies outside its own folder. tdopt reads no other folder "
            "and no network for a model: put that file beside this one, and refer to it by its bare name.",
            place=place,
        )
    if not os.path.isfile(path):
        raise InputError(f"this file refers to {name!r}, which does not exist.", place=place)
    return path


def _content(path: str) -> bytes:
    if not os.path.isfile(path):
        raise InputError("this is not a file." if os.path.exists(path) else "no such file.", place=path)
    try:
        with open(path, "rb") as file:
            content = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"the file cannot be read ({error.strerror}).", place=path) from None
    if len(content) > MOST_BYTES:
        raise InputError(f"the file is larger than the limit of {MOST_BYTES:,} bytes.", place=path)
    if content.startswith(_ARCHIVES):
        raise InputError("this is an archive. Unpack it, and name the SBML file inside.", place=path)
    if not content.strip():
        raise InputError("the file is empty.", place=path)
    return content


def _decoded(content: bytes, path: str) -> str:
    """The text, by its byte-order mark, or else by the encoding that it declares."""
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w.-]+)""", content)
    encoding = declared[1].decode() if declared else "utf-8"
    if content.startswith((b"\xff\xfe", b"\xfe\xff")):
        encoding = "utf-16"
    elif encoding.lower().startswith("utf"):  # The declaration could be read byte by byte, so it is UTF-8.
        encoding = "utf-8-sig"
    try:
        # All that has a meaning in SBML is ASCII, so a stray byte can only spoil a note.
        return content.decode(encoding, "replace")
    except (LookupError, UnicodeError):
        raise InputError(f"the encoding '{encoding}' is unknown. Save it as UTF-8.", place=path) from None


class _Scan:
    """One pass over the XML that builds nothing."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._parser = expat.ParserCreate()
        self._parser.StartDoctypeDeclHandler = self._doctype
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._elements = 0
        # For each open element: its children so far, and the height of the highest.
        self._open: list[tuple[int, int]] = [(0, 0)]

    def count(self, text: str) -> int:
        """The number of elements."""
        try:
            self._parser.Parse(text, True)
        except expat.ExpatError as error:
            raise self._refusal(f"this is not well-formed XML: {expat.ErrorString(error.code)}.") from None
        return self._elements

    def _doctype(self, *_: object) -> None:
        raise self._refusal("this file has a DOCTYPE, which could pull in other files. SBML needs none.")

    def _start(self, name: str, _: object) -> None:
        if not self._elements and name.rpartition(":")[2] != "sbml":
            raise self._refusal(f"this is XML, but not SBML: it opens with <{name[:40]}>.")
        self._elements += 1
        self._open.append((0, 0))
        if self._elements > MOST_ELEMENTS:
            raise self._refusal(f"the file has more elements than the limit of {MOST_ELEMENTS:,}.")
        if len(self._open) > MOST_DEPTH:
            raise self._refusal(f"the file is nested past the limit of {MOST_DEPTH:,}.")

    def _end(self, name: str) -> None:
        children, height = self._open.pop()
        height += children if name.rpartition(":")[2] == "apply" else 0
        if height > MOST_OPERANDS:
            raise self._refusal(f"a formula has more operands in a row than the limit of {MOST_OPERANDS:,}.")
        siblings, highest = self._open[-1]
        self._open[-1] = (siblings + 1, max(highest, height))

    def _refusal(self, message: str) -> InputError:
        return InputError(message, place=f"{self._path}:{self._parser.CurrentLineNumber}")
