"""The grammar of formulas: from text to postfix steps, or to the reason why it is no formula."""

import math
import re
import unicodedata
from typing import NamedTuple

from tdopt import limits
from tdopt.errors import InputError, suggestion

FUNCTIONS = (
    *("exp", "log", "ln", "log10", "sqrt", "abs"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
)

_LOOKALIKES = str.maketrans(
    dict.fromkeys("−–—‐‑‒－", "-")
    | dict.fromkeys("×·⋅∙•∗＊", "*")
    | dict.fromkeys("÷∕⁄／", "/")
    | dict.fromkeys("\u200b\u200c\u200d\u2060\ufeff", " ")
    | {"＋": "+", "（": "(", "）": ")", "ˆ": "^"}
)
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"
_LOWERED = str.maketrans(_RAISED, "0123456789+-")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<raised>[⁺⁻]?[{_RAISED[:10]}]+)"
    rf"|(?P<name>[^\W\d{_RAISED}](?:[^\W{_RAISED}]|[\u0300-\u036f])*)"
    r"|(?P<symbol>\*\*|\S)"
)
_ADVICE = {
    "=": "Write only what stands to the right of it.",
    "√": "Write sqrt(...).",
    "|": "Write abs(...).",
    "%": "Write a share as a number, such as 0.05.",
    ".": "Write a function by its bare name, such as exp(x), and a number with one decimal point.",
    ",": "A function takes one argument, and a number takes a decimal point.",
    **dict.fromkeys("[]{}", "Use round brackets."),
}


class _Token(NamedTuple):
    kind: str
    text: str
    start: int


# A number or a name to push, or the name of an operation with the count of its operands.
Instruction = float | str | tuple[str, int]


def parse(text: str) -> tuple[Instruction, ...]:
    """The steps that compute ``text`` on a stack."""
    check_length(text)
    return _Parser(text).parse()


class _Parser:
    """Recursive descent, with a method for each level of precedence, that emits steps in postfix order."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = [
            _Token(match.lastgroup or "", "^" if match[0] == "**" else match[0], match.start())
            for match in _TOKEN.finditer(text.translate(_LOOKALIKES))
        ] + [_Token("end", "", len(text))]
        self._position = 0
        self._depth = 0
        self._steps: list[Instruction] = []

    def parse(self) -> tuple[Instruction, ...]:
        if self._next.kind == "end":
            raise InputError("has an empty formula.")
        self._sum()
        if self._next.kind != "end":
            raise self._no_operator()
        return tuple(self._steps)

    @property
    def _next(self) -> _Token:
        return self._tokens[self._position]

    def _take(self, *symbols: str) -> str | None:
        """Move past the next token if it is one of ``symbols``."""
        if self._next.text not in symbols:
            return None
        self._position += 1
        return self._tokens[self._position - 1].text

    def _sum(self) -> None:
        self._product()
        while symbol := self._take("+", "-"):
            self._product()
            self._steps.append((symbol, 2))

    def _product(self) -> None:
        self._power()
        while symbol := self._take("*", "/"):
            self._power()
            self._steps.append((symbol, 2))

    def _power(self) -> None:
        """Signs, an operand and its exponent. Every recursion passes through here."""
        if self._depth > limits.FORMULA_NESTING:
            raise refusal(
                self._text,
                f"is nested past the limit of {limits.FORMULA_NESTING}. Name its parts under 'define'.",
            )
        self._depth += 1
        negative = False
        while sign := self._take("+", "-"):
            negative ^= sign == "-"
        self._operand()
        if self._take("^"):
            self._power()
            self._steps.append(("^", 2))
        elif self._next.kind == "raised":
            self._steps += [self._number(self._next.text.translate(_LOWERED)), ("^", 2)]
            self._position += 1
        if negative:
            self._steps.append(("negate", 1))
        self._depth -= 1

    def _operand(self) -> None:
        kind, text, _ = self._next
        if kind not in ("number", "name") and text != "(":
            raise self._no_operand()
        self._position += 1
        if kind == "number":
            self._steps.append(self._number(text))
        elif text == "(":
            self._rest_of_brackets()
        elif not self._take("("):
            self._steps.append(text)
        elif text in FUNCTIONS:
            self._rest_of_brackets()
            self._steps.append(("log" if text == "ln" else text, 1))
        else:
            raise refusal(
                self._text,
                f"calls the unknown function {quoted(text)}. {suggestion(text, FUNCTIONS)} "
                f"For a product, write {quoted(text + '*(...)')}.",
            )

    def _rest_of_brackets(self) -> None:
        self._sum()
        if not self._take(")"):
            raise self._no_operator()

    def _number(self, text: str) -> float:
        if not math.isfinite(float(text)):
            raise refusal(self._text, f"holds {quoted(text)}, too large a number.")
        return float(text)

    def _no_operand(self) -> InputError:
        """Why the next token cannot start an operand."""
        token = self._next
        if token.kind == "end":
            return refusal(self._text, f"breaks off after '{self._tokens[-2].text}'.")
        if token.kind == "raised" or token.text in "*/^)":
            return refusal(self._text, f"lacks a number or a name before {quoted(token.text)}.")
        return self._stray()

    def _no_operator(self) -> InputError:
        """Why the next token cannot follow a complete operand."""
        before, token = self._tokens[self._position - 1], self._next
        if token.kind == "end":
            cause = "has a '(' that is never closed."
        elif token.text == ")":
            cause = "has a ')' that closes nothing."
        elif token.kind == "raised" or token.text == "^":
            cause = "raises a power to a power. Add brackets, as in (x^2)^3."
        elif token.text == "," and before.kind == self._tokens[self._position + 1].kind == "number":
            whole, part = before.text, self._tokens[self._position + 1].text
            cause = f"has a decimal comma in {quoted(f'{whole},{part}')}. Write {quoted(f'{whole}.{part}')}."
        elif token.kind == "symbol" and token.text != "(":
            return self._stray()
        elif before.text in FUNCTIONS:
            cause = f"lacks the brackets of a function. Write {quoted(f'{before.text}({token.text})')}."
        elif before.kind == token.kind == "number":
            cause = f"has two numbers in a row, {quoted(before.text)} and {quoted(token.text)}."
        else:
            mended = f"{self._text[: token.start].rstrip()[-30:]}*{self._text[token.start :][:30]}"
            cause = f"lacks an operator before {quoted(token.text)}. Write {quoted(mended)}."
        return refusal(self._text, cause)

    def _stray(self) -> InputError:
        symbol = self._next.text
        shown = (
            repr(symbol)
            if symbol.isascii()
            else f"{symbol!r} ({unicodedata.name(symbol, 'no name').lower()})"
        )
        return refusal(
            self._text, f"cannot hold {shown}. {_ADVICE.get(symbol, 'The operators are + - * / ^.')}"
        )


def check_length(text: str) -> None:
    """Refuse a text past the limit."""
    if len(text) > limits.FORMULA_CHARACTERS:
        raise InputError(
            f"has a formula of {len(text):,} characters, above the limit of {limits.FORMULA_CHARACTERS:,}. "
            "Name its parts under 'define'."
        )


def refusal(text: str, cause: str) -> InputError:
    """The error for a formula, which reads on after a subject."""
    return InputError(f"has the formula {quoted(text)}, which {cause}".rstrip())


def quoted(text: str) -> str:
    """``text`` on one line, cut short, in quotes."""
    text = " ".join(text.split())
    return repr(text if len(text) <= 80 else f"{text[:77]}...")
