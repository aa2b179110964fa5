"""Formulas as people type them. They are parsed into a list of steps, and never executed."""

import math
import operator
import re
import unicodedata
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from tdopt import limits
from tdopt.errors import InputError, suggestion

CONSTANTS = {"pi": math.pi, "π": math.pi}
FUNCTIONS = (
    *("exp", "log", "ln", "log10", "sqrt", "abs"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
)

# Each operator on Pyomo expressions, and the NumPy function that does the same on numbers.
_OPERATORS: dict[str, tuple[Any, Any]] = {
    "+": (operator.add, np.add),
    "-": (operator.sub, np.subtract),
    "*": (operator.mul, np.multiply),
    "/": (operator.truediv, np.divide),
    "^": (operator.pow, np.power),
    "negate": (operator.neg, np.negative),
    "abs": (abs, np.abs),
}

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
_Step = float | str | tuple[str, int]


class Formula:
    """Arithmetic on named values, such as ``V*x/(K + x)``. ``names`` are those it uses, in order.

    The messages of its errors read on after a subject, such as "model 'plain'".
    """

    def __init__(self, text: str) -> None:
        _check_length(text)
        self.text = text
        self._steps = _Parser(text).parse()
        self.names = tuple(dict.fromkeys(step for step in self._steps if isinstance(step, str)))

    def __repr__(self) -> str:
        return f"Formula({self.text!r})"

    def terms(self, defined: Mapping[str, int]) -> int:
        """The numbers and names in it, where each name in ``defined`` stands for so many."""
        operands = [step for step in self._steps if not isinstance(step, tuple)]
        return sum(defined.get(step, 1) if isinstance(step, str) else 1 for step in operands)

    def evaluate(self, scope: Mapping[str, Any]) -> Any:
        """A Pyomo expression, or a float if every name used is a number. Numbers follow NumPy's rules."""
        stack: list[Any] = []
        try:
            with np.errstate(all="ignore"):
                for step in self._steps:
                    if isinstance(step, tuple):
                        operation, count = step
                        stack[-count:] = [_apply(operation, stack[-count:])]
                    else:
                        stack.append(self._look_up(step, scope) if isinstance(step, str) else step)
        except InputError:
            raise
        except ZeroDivisionError:
            raise _refusal(self.text, "divides by zero.") from None
        except (ArithmeticError, ValueError) as error:
            raise _refusal(self.text, f"cannot be computed ({error}).") from None
        return stack[0]

    def _look_up(self, name: str, scope: Mapping[str, Any]) -> Any:
        if name in scope:
            return _plain(scope[name])
        if name in CONSTANTS:
            return CONSTANTS[name]
        raise _refusal(self.text, f"uses the unknown name '{name}'. {suggestion(name, scope)}")


def parse_inequality(text: str) -> list[Formula]:
    """The sides of ``a <= b``, ``b >= a`` or ``a <= b <= c``, in rising order."""
    _check_length(text)
    pieces = re.split(r"([<>=!≠≤≥⩽⩾≦≧]+)", text)
    sides, relations = [side.strip() for side in pieces[::2]], set(pieces[1::2])
    rising, falling = relations & {"<", "<=", *"≤⩽≦"}, relations & {">", ">=", *"≥⩾≧"}
    opening = f"is {_quoted(text)}, which"
    if relations & {"=", "=="}:
        raise InputError(
            f"{opening} is an equation. Use <= or >=, or solve it for one factor and write that "
            "into the models under 'define'."
        )
    for relation in sorted(relations - rising - falling):
        raise InputError(f"{opening} has the unknown relation {_quoted(relation)}. Use <= or >=.")
    if not relations:
        raise InputError(f"{opening} compares nothing. Write an inequality such as 'S + 2*I <= 40'.")
    if rising and falling:
        raise InputError(f"{opening} points both ways. Write it as two constraints.")
    if not all(sides):
        raise InputError(f"{opening} lacks one side.")
    formulas = [Formula(side) for side in sides]
    return formulas if rising else formulas[::-1]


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
        self._steps: list[_Step] = []

    def parse(self) -> tuple[_Step, ...]:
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
            raise _refusal(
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
            raise _refusal(
                self._text,
                f"calls the unknown function {_quoted(text)}. {suggestion(text, FUNCTIONS)} "
                f"For a product, write {_quoted(text + '*(...)')}.",
            )

    def _rest_of_brackets(self) -> None:
        self._sum()
        if not self._take(")"):
            raise self._no_operator()

    def _number(self, text: str) -> float:
        if not math.isfinite(float(text)):
            raise _refusal(self._text, f"holds {_quoted(text)}, too large a number.")
        return float(text)

    def _no_operand(self) -> InputError:
        """Why the next token cannot start an operand."""
        token = self._next
        if token.kind == "end":
            return _refusal(self._text, f"breaks off after '{self._tokens[-2].text}'.")
        if token.kind == "raised" or token.text in "*/^)":
            return _refusal(self._text, f"lacks a number or a name before {_quoted(token.text)}.")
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
            cause = (
                f"has a decimal comma in {_quoted(f'{whole},{part}')}. Write {_quoted(f'{whole}.{part}')}."
            )
        elif token.kind == "symbol" and token.text != "(":
            return self._stray()
        elif before.text in FUNCTIONS:
            cause = f"lacks the brackets of a function. Write {_quoted(f'{before.text}({token.text})')}."
        elif before.kind == token.kind == "number":
            cause = f"has two numbers in a row, {_quoted(before.text)} and {_quoted(token.text)}."
        else:
            mended = f"{self._text[: token.start].rstrip()[-30:]}*{self._text[token.start :][:30]}"
            cause = f"lacks an operator before {_quoted(token.text)}. Write {_quoted(mended)}."
        return _refusal(self._text, cause)

    def _stray(self) -> InputError:
        symbol = self._next.text
        shown = (
            repr(symbol)
            if symbol.isascii()
            else f"{symbol!r} ({unicodedata.name(symbol, 'no name').lower()})"
        )
        return _refusal(
            self._text, f"cannot hold {shown}. {_ADVICE.get(symbol, 'The operators are + - * / ^.')}"
        )


def _apply(operation: str, operands: list[Any]) -> Any:
    on_expressions, on_numbers = _OPERATORS.get(operation) or (None, getattr(np, operation))
    if all(isinstance(operand, float | np.ndarray) for operand in operands):
        return _plain(on_numbers(*operands))
    if on_expressions is None:
        from pyomo.core import expr

        on_expressions = getattr(expr, operation)
    result = on_expressions(*operands)
    if isinstance(result, complex):
        raise ValueError("a negative number under a fractional power")
    # Pyomo flattens sums, so definitions that each add the one before to itself double in size.
    if operation in "+-" and hasattr(result, "nargs") and result.nargs() > limits.FORMULA_TERMS:
        raise ValueError(f"it expands past the limit of {limits.FORMULA_TERMS:,} terms")
    return _plain(result)


def _plain(value: Any) -> Any:
    """Any kind of real number as a float, and everything else as it is."""
    return float(value) if isinstance(value, int | np.integer | np.floating) else value


def _check_length(text: str) -> None:
    if len(text) > limits.FORMULA_CHARACTERS:
        raise InputError(
            f"has a formula of {len(text):,} characters, above the limit of {limits.FORMULA_CHARACTERS:,}. "
            "Name its parts under 'define'."
        )


def _refusal(text: str, cause: str) -> InputError:
    return InputError(f"has the formula {_quoted(text)}, which {cause}".rstrip())


def _quoted(text: str) -> str:
    text = " ".join(text.split())
    return repr(text if len(text) <= 80 else f"{text[:77]}...")
