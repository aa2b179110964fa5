"""Formulas as small trees: to compute what is constant in them, and to write them in tdopt's notation."""

import math
import operator
from collections.abc import Callable, Iterator
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple, Union

import numpy as np

from tdopt.errors import InputError
from tdopt.formulas.formula import Formula
from tdopt.formulas.levels import is_level
from tdopt.formulas.tokens import tokens

#: A number, a name, or an operation. As in SBML, a condition is worth 1 or 0, and a number holds if not 0.
Node = Union[float, str, "Operation"]

RELATIONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
#: SBML has these, and tdopt's formulas do not, since an integration could not tell where they jump.
STEP_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "floor": np.floor,
    "ceiling": np.ceil,
    "factorial": lambda n: math.gamma(n + 1) if 0 <= n <= 170 else math.nan,
    "quotient": lambda a, b: np.trunc(np.divide(a, b)),
    "rem": np.fmod,
}
_ON_NUMBERS: dict[str, Callable[..., Any]] = {
    "+": lambda *terms: sum(terms),
    "*": lambda *factors: math.prod(factors),
    "/": np.divide,
    "^": np.power,
    "negate": operator.neg,
    "not": operator.not_,
    "min": lambda *values: reduce(np.minimum, values),
    "max": lambda *values: reduce(np.maximum, values),
    **RELATIONS,
    **STEP_FUNCTIONS,
}
_NEUTRAL = {"+": 0.0, "*": 1.0}
# How tightly the written form of an operation binds. Names and calls bind tightest.
_SUM, _PRODUCT, _POWER, _ATOM = range(4)
_BINDING = {"+": _SUM, "negate": _SUM, "typed": _SUM, "*": _PRODUCT, "/": _PRODUCT, "^": _POWER}


class Operation(NamedTuple):
    """An operator or a function of formulas, by ``name``, with its ``operands``.

    Two more names use ``text``. "typed" is a user's own formula, with an operand in place of each of its
    names. "refused" is a value that cannot be had, which is an error only if something needs it.
    """

    name: str
    operands: tuple[Node, ...]
    text: str = ""


def apply(name: str, *operands: Node) -> Node:
    """The operation ``name`` on ``operands``, computed as far as these are numbers."""
    if name in ("and", "or"):
        decisive = name == "or"
        if any(isinstance(each, float) and bool(each) == decisive for each in operands):
            return float(decisive)
        open_ones = tuple(each for each in operands if not isinstance(each, float))
        return Operation(name, open_ones) if open_ones else float(not decisive)
    if name == "if" and isinstance(operands[0], float):
        return operands[1] if operands[0] else operands[2]
    if all(isinstance(each, float) for each in operands):
        with np.errstate(all="ignore"):
            return float((_ON_NUMBERS.get(name) or getattr(np, name))(*operands))
    if name in RELATIONS and operands[0] == operands[1]:
        return float(RELATIONS[name](0, 0))
    if name == "negate" and isinstance(operands[0], Operation) and operands[0].name == "negate":
        return operands[0].operands[0]
    if name in _NEUTRAL:
        operands = tuple(each for each in operands if each != _NEUTRAL[name])
    if (name in (*_NEUTRAL, "min", "max") and len(operands) == 1) or (name == "/" and operands[1] == 1.0):
        return operands[0]
    return Operation(name, operands)


def minus(a: Node, b: Node) -> Node:
    """``a - b``."""
    return apply("+", a, apply("negate", b))


def typed(text: str) -> Operation:
    """A user's formula as a node."""
    return Operation("typed", _typed_names(text), text)


def refused(reason: str) -> Operation:
    """A value that cannot be had. ``reason`` reads on after "model 'M'"."""
    return Operation("refused", (), reason)


def names(node: Node) -> Iterator[str]:
    """The names in ``node``, with repeats."""
    if isinstance(node, str):
        yield node
    elif isinstance(node, Operation):
        for operand in node.operands:
            yield from names(operand)


def substitute(node: Node, image: Callable[[str], Node]) -> Node:
    """``node`` with the ``image`` of each name in its place."""
    if not isinstance(node, Operation):
        return image(node) if isinstance(node, str) else node
    operands = tuple(substitute(operand, image) for operand in node.operands)
    return node._replace(operands=operands) if node.text else apply(node.name, *operands)


def written(node: Node, binding: int = _SUM) -> str:
    """``node`` as a formula, in brackets unless it binds at least as tightly as ``binding``."""
    if isinstance(node, str):
        return node
    if isinstance(node, float):
        if not math.isfinite(node):
            return "(0/0)" if math.isnan(node) else "(1/0)" if node > 0 else "(-1/0)"
        text, own = repr(node + 0.0).removesuffix(".0"), _SUM if node < 0 else _ATOM
    else:
        text, own = _operation(node), _BINDING.get(node.name, _ATOM)
    return text if own >= binding else f"({text})"


def _operation(node: Operation) -> str:
    name, operands = node.name, node.operands
    if name == "refused":
        raise InputError(node.text)
    if name in STEP_FUNCTIONS:
        raise InputError(
            f"has '{name}' in its SBML file, of a value that changes or that the problem sets. "
            f"tdopt covers '{name}' of the file's constants only."
        )
    if name == "typed":
        return _retyped(node)
    if name == "+":
        return " + ".join(written(term) for term in operands).replace("+ -", "- ")
    if name == "negate":
        return f"-{written(operands[0], _PRODUCT)}"
    if name == "*":
        return "*".join(written(factor, _POWER if k else _PRODUCT) for k, factor in enumerate(operands))
    if name == "/":
        return f"{written(operands[0], _PRODUCT)}/{written(operands[1], _POWER)}"
    if name == "^":
        return "^".join(written(operand, _ATOM) for operand in operands)
    if name == "if":
        return f"if({_condition(operands[0])}, {written(operands[1])}, {written(operands[2])})"
    if name in (*RELATIONS, "and", "or", "not"):
        return f"if({_condition(node)}, 1, 0)"
    return f"{name}({', '.join(map(written, operands))})"


def _condition(node: Node) -> str:
    if not isinstance(node, Operation) or node.name not in (*RELATIONS, "and", "or", "not"):
        return f"{written(node)} != 0"
    if node.name in RELATIONS:
        return f" {node.name} ".join(map(written, node.operands))
    parts = [f"({_condition(operand)})" for operand in node.operands]
    return f"not {parts[0]}" if node.name == "not" else f" {node.name} ".join(parts)


def _typed_names(text: str) -> tuple[str, ...]:
    return tuple(name for name in Formula(text).names if not is_level(name))


def _retyped(node: Operation) -> str:
    """A user's formula with its operands in place of its names, and otherwise as it was typed."""
    images, text = dict(zip(_typed_names(node.text), node.operands, strict=True)), node.text
    pieces = tokens(text)
    for piece, following in reversed(list(pairwise(pieces))):
        if piece.kind == "name" and piece.text in images and following.text != "(":
            end = piece.start + len(piece.text)
            text = text[: piece.start] + written(images[piece.text], _ATOM) + text[end:]
    return text
