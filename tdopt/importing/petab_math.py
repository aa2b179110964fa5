"""PEtab's formulas, parsed by the petab library, as expressions."""

import math
import re
from collections.abc import Mapping
from typing import Any

from tdopt.errors import InputError
from tdopt.formulas.parser import FUNCTIONS, check_length, quoted
from tdopt.sbml.document import optional_library
from tdopt.sbml.expressions import Node, Operation, apply

_NUMBER = re.compile(r"(?<![\w.])(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|(?i:true|false)\b)")
_BY_CLASS = {"Add": "+", "Pow": "^", "Abs": "abs", "Min": "min", "Max": "max"}
_BY_CLASS |= {"And": "and", "Or": "or", "Not": "not", "ITE": "if"}


def parse_petab(text: str) -> Node:
    """A formula of an observables table. The message of an error reads on after a subject."""
    check_length(text)
    numbers: dict[str, float] = {}

    def hide(match: re.Match[str]) -> str:
        name = f"number_{len(numbers)}_in_formula"
        numbers[name] = float({"true": "1", "false": "0"}.get(match[0].lower(), match[0]))
        return name

    # SymPy gets names in place of the numbers, since it would try to compute 9^9^9^9 in full.
    sympify = optional_library("petab.v1.math").sympify_petab
    try:
        return _node(sympify(_NUMBER.sub(hide, text.replace("**", "^")), evaluate=False), numbers)
    except InputError:
        raise
    except (ValueError, TypeError, AssertionError, RecursionError):
        raise InputError(f"has the formula {quoted(text)}, which is not in PEtab's notation.") from None


def _node(term: Any, numbers: Mapping[str, float]) -> Node:
    kind = type(term).__name__
    if term.is_Symbol:
        return numbers.get(term.name, term.name)
    if kind in ("BooleanTrue", "BooleanFalse"):
        return float(bool(term))
    if term.is_Atom:
        return float(term)
    if kind == "Piecewise":
        node: Node = math.nan
        for value, condition in reversed(term.args):
            node = apply("if", _node(condition, numbers), _node(value, numbers), node)
        return node
    operands = [_node(argument, numbers) for argument in term.args]
    if kind == "Mul":
        return _product(operands)
    if term.is_Relational:
        return apply(term.rel_op, *operands)
    if kind == "log" and len(operands) == 2:
        return apply("/", apply("log", operands[0]), apply("log", operands[1]))
    if kind in _BY_CLASS or kind in FUNCTIONS:
        return apply(_BY_CLASS.get(kind, kind), *operands)
    raise InputError(f"uses the function '{kind}', which tdopt's formulas do not have.")


def _product(factors: list[Node]) -> Node:
    """SymPy writes a/b as a·b⁻¹, and -a as -1·a."""
    if factors[0] == -1.0:
        return apply("negate", _product(factors[1:]))
    node: Node = 1.0
    for factor in factors:
        if isinstance(factor, Operation) and factor.name == "^" and factor.operands[1] == -1.0:
            node = apply("/", node, factor.operands[0])
        else:
            node = apply("*", node, factor)
    return node
