"""Units as headers state them. They are compared with the problem's, and never converted."""

import re
import unicodedata

from tdopt.errors import InputError

_SYNONYMS = {
    "s": "sec secs second seconds",
    "min": "mins minute minutes",
    "h": "hr hrs hour hours",
    "d": "day days",
    "wk": "week weeks",
    "°C": "degc celsius oc",
    "%": "percent pct",
}
_SPELLINGS = {word: unit for unit, words in _SYNONYMS.items() for word in [*words.split(), unit.lower()]}
_SYMBOL = re.compile(r"[fpnumcdkMG]?(mol|g|L|m|M|s|Pa|bar|V|A|W|J|Hz|I?U|Da)|min|h|d|wk|°C|K|%|pp[mb]|rpm")
#: A symbol with its power, after the slash that divides by it, if any.
_FACTOR = re.compile(r"(/?)([^\W\d_]+|°[CF]|%)\^?([-+]?\d)?")


def is_unit(text: str) -> bool:
    """Whether ``text`` is made of common units, and so can be told for one without brackets."""
    powers = _powers(text)
    return bool(powers) and all(_SYMBOL.fullmatch(symbol) for symbol in powers)


def same_unit(one: str, other: str) -> bool:
    """Whether two spellings mean one unit, as ``µM`` and ``umol l-1`` do. ``mM`` and ``mm`` differ."""
    return (_powers(one) or "".join(one.split())) == (_powers(other) or "".join(other.split()))


def check_unit(name: str, found: str, expected: str, source: str = "the problem") -> None:
    """Refuse a column whose header states another unit than ``source`` does."""
    if found and expected and not same_unit(found, expected):
        raise InputError(
            f"'{name}' is in {found} here, but in {expected} in {source}. Nothing is converted: "
            "give both in one unit."
        )


def _powers(text: str) -> dict[str, int]:
    """The power of each symbol in a unit. It is empty if the text is no product of symbols."""
    text = unicodedata.normalize("NFKC", text).replace("μ", "u").replace("−", "-").replace("° ", "°")
    text = re.sub(r"\s*/\s*|[ _]per[ _]", "/", text.strip()).removeprefix("1")
    if _FACTOR.sub("", text).strip(" *.·_"):
        return {}
    powers: dict[str, int] = {}
    for slash, symbol, power in _FACTOR.findall(text):
        exponent = int(power or 1) * (-1 if slash else 1)
        if len(symbol) > 1 or symbol == "H":
            symbol = _SPELLINGS.get(symbol.lower(), symbol)
        symbol = re.sub(r"^([numcd]?)l$", r"\1L", symbol)
        molar = re.fullmatch(r"([fpnum]?)M", symbol)
        for part, sign in [(f"{molar[1]}mol", 1), ("L", -1)] if molar else [(symbol, 1)]:
            powers[part] = powers.get(part, 0) + sign * exponent
    return powers
