"""The one place that reads files and decodes text."""

import codecs
import os
import re
import stat
from collections.abc import Collection
from functools import cache

from tdopt.errors import InputError, suggestion

FilePath = str | os.PathLike[str]

# Stands for a character of a legacy code page that could not be identified.
UNKNOWN = "\ufffd"
ENCODING_ADVICE = "The file is not in UTF-8, and its code page cannot be told. Save it as UTF-8."

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_WINDOWS_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257")
_OTHER_PAGES = ("utf-8", "cp932", "cp936", "cp949", "cp950", "cp850", "mac-roman")


def read_bytes(path: FilePath, limit: int) -> bytes:
    """The content of a file of at most ``limit`` bytes."""
    place = os.fspath(path)
    try:
        if stat.S_ISDIR(os.stat(path).st_mode):
            raise IsADirectoryError
        with open(path, "rb") as file:
            content = file.read(limit + 1)
    except FileNotFoundError:
        raise InputError(f"no such file. {_near_file(place)}".rstrip(), place=place) from None
    except IsADirectoryError:
        raise InputError("this is a folder, not a file.", place=place) from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"the file cannot be read ({cause}).", place=place) from None
    if len(content) > limit:
        raise InputError(f"the file is larger than the limit of {limit:,} bytes.", place=place)
    return content


def read_text(path: FilePath, limit: int) -> str:
    """The text of a file of at most ``limit`` bytes, as ``decode`` gives it."""
    return decode(read_bytes(path, limit), os.fspath(path))


def decode(content: bytes, place: str, expected: Collection[str] = ()) -> str:
    """Text with ``\\n`` line ends, from UTF-8, UTF-16, UTF-32 or a legacy code page.

    A code page is recognised by the ``expected`` words. Failing that, it is never guessed: a character on
    which the Windows code pages disagree becomes ``UNKNOWN``, for the caller to refuse where it matters.
    """
    encoding = _unicode_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            line = content[: error.start].decode(encoding, "replace").count("\n") + 1
            raise InputError(
                f"the text is not valid {encoding.upper()}. Save it again as UTF-8.", place=f"{place}:{line}"
            ) from None
        text = _decode_legacy(content, expected)
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError("this is not a text file. Save it as plain text in UTF-8.", place=place)
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # Text pasted from Markdown brings its fence along.
    return re.sub(r"(?m)^```.*", "", text) if text.lstrip().startswith("```") else text


def _unicode_encoding(content: bytes) -> str | None:
    """The encoding that a byte-order mark declares, or that the zero bytes of UTF-16 give away."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 + 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_legacy(content: bytes, expected: Collection[str]) -> str:
    def found(page: str) -> int:
        head = content[:65536].decode(page, "replace").casefold()
        return sum(word.casefold() in head for word in expected if not word.isascii())

    page = max((*_WINDOWS_PAGES, *_OTHER_PAGES), key=found)
    if found(page):
        return content.decode(page, "replace")
    return content.decode("latin-1").translate(_shared_characters())


@cache
def _shared_characters() -> list[str]:
    """For each byte, the character that it is in all the Windows code pages."""
    readings = ({bytes([byte]).decode(page, "replace") for page in _WINDOWS_PAGES} for byte in range(256))
    return [reading.pop() if len(reading) == 1 else UNKNOWN for reading in readings]


def _near_file(path: str) -> str:
    folder, name = os.path.split(path)
    try:
        hint = suggestion(name, sorted(os.listdir(folder or "."))[:1000])
    except OSError:
        return ""
    return hint if hint.startswith("Did you mean") else ""
