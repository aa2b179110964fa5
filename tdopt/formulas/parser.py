"""The grammar of formulas: from text to postfix steps, or to the reason why it is no formula."""

import math
import unicodedata

from tdopt import limits
from tdopt.errors import InputError, suggestion
from tdopt.formulas.tokens import LOWERED, Token, tokens

FUNCTIONS = (
    *("exp", "log", "ln", "log10", "sqrt", "abs", "erf", "min", "max", "if"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
)

RELATIONS = ("<", "<=", ">", ">=", "==", "!=")

_ADVICE = {
    "=": "Write only what stands to the right of it.",
    "√": "Write sqrt(...).",
    "|": "Write abs(...).",
    "%": "Write a share as a number, such as 0.05.",
    ".": "Write a function by its bare name, such as exp(x), and a number with one decimal point.",
    ",": "Every function but min, max and if takes one argument, and a number takes a decimal point.",
    **dict.fromkeys(RELATIONS, "A condition belongs in if(condition, a, b)."),
    **dict.fromkeys("&!", "Join conditions with and, or and not."),
    **dict.fromkeys("[]{}", "Use round brackets."),
}


# A number or a name to push, or the name of an operation with the count of its operands. A comparison
# is named by its relations, such as "< <=" for a < b <= c, and that of a factor with a named level is "is".
Instruction = float | str | tuple[str, int]


def parse(text: str) -> tuple[Instruction, ...]:
    """The steps that compute ``text`` on a stack."""
    check_length(text)
    return _Parser(text).parse()


def level_name(factor: str, level: str) -> str:
    """The name under which a scope holds the number of a named level. No user's name can clash with it."""
    return f'{factor} == "{level}"'


class _Parser:
    """Recursive descent, with a method for each level of precedence, that emits steps in postfix order."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = tokens(text)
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
    def _next(self) -> Token:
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
        """Signs, an operand and its exponent."""
        self._descend()
        negative = False
        while sign := self._take("+", "-"):
            negative ^= sign == "-"
        self._operand()
        if self._take("^"):
            self._power()
            self._steps.append(("^", 2))
        elif self._next.kind == "raised":
            self._steps += [self._number(self._next.text.translate(LOWERED)), ("^", 2)]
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
        elif text == "if":
            self._rest_of_choice()
        elif text in ("min", "max"):
            self._rest_of_extreme(text)
        elif text in FUNCTIONS:
            self._rest_of_brackets()
            self._steps.append(("log" if text == "ln" else text, 1))
        else:
            raise refusal(
                self._text,
                f"calls the unknown function {quoted(text)}. {suggestion(text, FUNCTIONS)} "
                f"For a product, write {quoted(text + '*(...)')}.",
            )

    def _rest_of_extreme(self, name: str) -> None:
        self._sum()
        if self._next.text == ")":
            raise refusal(self._text, f"gives {name} one argument. Write {name}(a, b), with a comma.")
        while self._take(","):
            self._sum()
            self._steps.append((name, 2))
        self._close()

    def _rest_of_choice(self) -> None:
        self._any_condition()
        for _ in range(2):
            if not self._take(","):
                raise self._no_choice() if self._next.text == ")" else self._no_operator()
            self._sum()
        if self._next.text == ",":
            raise self._no_choice()
        self._close()
        self._steps.append(("if", 3))

    def _any_condition(self) -> None:
        self._all_conditions()
        while self._take("or"):
            self._all_conditions()
            self._steps.append(("or", 2))

    def _all_conditions(self) -> None:
        self._condition()
        while self._take("and"):
            self._condition()
            self._steps.append(("and", 2))

    def _condition(self) -> None:
        self._descend()
        if self._next.text == "not" and self._tokens[self._position + 1].text not in RELATIONS:
            self._position += 1
            self._condition()
            self._steps.append(("not", 1))
        elif self._brackets_hold_condition():
            self._position += 1
            self._any_condition()
            self._close()
        elif not self._level_test():
            self._comparison()
        self._depth -= 1

    def _brackets_hold_condition(self) -> bool:
        """Whether a bracket opens here with a relation inside that belongs to no inner ``if``."""
        in_choice: list[bool] = []
        for position in range(self._position, len(self._tokens)):
            text = self._tokens[position].text
            if text == "(":
                in_choice.append(bool(in_choice) and self._tokens[position - 1].text == "if")
            elif text == ")" and in_choice:
                in_choice.pop()
            if not in_choice or (text in RELATIONS and not any(in_choice)):
                break
        return bool(in_choice)

    def _level_test(self) -> bool:
        """Read ``factor == "level"``, either way round, if it stands here."""
        ahead = self._tokens[self._position : self._position + 3]
        sides = {token.kind: token.text for token in ahead[::2]}
        if set(sides) != {"name", "quoted"} or ahead[1].text not in ("==", "!="):
            return False
        self._position += 3
        self._steps += [sides["name"], level_name(sides["name"], sides["quoted"][1:-1]), ("is", 2)]
        if ahead[1].text == "!=":
            self._steps.append(("not", 1))
        return True

    def _comparison(self) -> None:
        self._sum()
        relations = []
        while relation := self._take(*RELATIONS):
            relations.append(relation)
            self._sum()
        if self._next.text == "=":
            raise refusal(self._text, "compares with '='. Write ==, <= or >=.")
        if not relations:
            raise self._no_choice()
        self._steps.append((" ".join(relations), len(relations) + 1))

    def _descend(self) -> None:
        """Count one more level of nesting. Every recursion passes through here."""
        if self._depth > limits.FORMULA_NESTING:
            raise refusal(
                self._text,
                f"is nested past the limit of {limits.FORMULA_NESTING}. Name its parts under 'define'.",
            )
        self._depth += 1

    def _rest_of_brackets(self) -> None:
        self._sum()
        self._close()

    def _close(self) -> None:
        if not self._take(")"):
            raise self._no_operator()

    def _number(self, text: str) -> float:
        if not math.isfinite(float(text)):
            raise refusal(self._text, f"holds {quoted(text)}, too large a number.")
        return float(text)

    def _no_choice(self) -> InputError:
        return refusal(self._text, "needs a condition and two values in its 'if', as in if(x < 1, a, b).")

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
        elif token.kind in ("symbol", "quoted") and token.text != "(":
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
        if self._next.kind == "quoted":
            return refusal(
                self._text,
                f"cannot hold the text {symbol[:40]} there. Quotes mark a named level, as in "
                'if(variant == "B", a, b).',
            )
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
