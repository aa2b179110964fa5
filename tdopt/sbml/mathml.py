"""SBML's mathematics, from libSBML's syntax trees to expressions."""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from functools import cache, reduce
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

from tdopt.errors import InputError, suggestion
from tdopt.sbml.document import Document, optional_library
from tdopt.sbml.expressions import Node, Operation, apply, minus

#: The names of the time, and of the rate of an id. No id can hold these marks.
TIME = "#time"
RATE_MARK = "'"

#: With the file's functions written out: the terms in one formula, and in all.
MOST_TERMS = 20_000
MOST_TERMS_IN_ALL = 1_000_000
#: A part of a formula with more nodes gets a name, which keeps every formula short and shallow.
_PART = 60

_SAME = ("abs", "exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "floor", "ceiling", "factorial")
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
_UNARY = {name: name for name in _SAME} | {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan"}
_BINARY = {"divide": "/", "power": "^", "quotient": "quotient", "rem": "rem"}
_ANY_NUMBER = {"plus": "+", "times": "*", "and": "and", "or": "or", "min": "min", "max": "max"}
_RELATIONS = {"lt": "<", "leq": "<=", "gt": ">", "geq": ">=", "eq": "==", "neq": "!="}
_CONSTANTS = {"e": math.e, "pi": math.pi, "true": 1.0, "false": 0.0}


class MathReader:
    """Reads the formulas of one document, whose symbols are ``ids``. ``parts`` holds those that it named."""

    def __init__(self, document: Document, ids: Collection[str]) -> None:
        self._document, self._ids = document, ids
        self._functions = _Functions(document)
        self.parts: dict[str, Node] = {}

    def read(self, element: Any, what: str) -> Node:
        """The formula of ``element``. ``what`` names the element in errors."""
        try:
            return self._read(self._functions.expanded(element.getMath()))
        except InputError as error:
            raise self._document.refusal(element, f"{what} {error.message}") from None

    def joined(self, name: str, operands: list[Node]) -> Node:
        """A sum, or the like, of any number of ``operands``."""
        while len(operands) > _PART:
            groups = (operands[k : k + _PART] for k in range(0, len(operands), _PART))
            operands = [self._named(apply(name, *group)) for group in groups]
        return apply(name, *operands)

    def _read(self, root: Any) -> Node:
        # Children before parents, by a stack, since a long sum is nested deeper than Python recurses.
        done: list[Node] = []
        for tree in reversed(list(_parents_first(root))):
            count = tree.getNumChildren()
            operands = [done.pop() for _ in range(count)]
            node = self._operation(tree, operands)
            done.append(self._named(node) if _size(node) > _PART else node)
        return done[0]

    def _named(self, node: Node) -> Node:
        if not isinstance(node, Operation):
            return node
        name = f"#part{len(self.parts)}"
        self.parts[name] = node
        return name

    def _operation(self, tree: Any, operands: list[Node]) -> Node:
        kind = _kinds().get(tree.getType(), "")
        if tree.isNumber() or kind == "avogadro":
            return float(tree.getValue())
        if kind == "name":
            if tree.getName() not in self._ids:
                hint = suggestion(tree.getName(), self._ids)
                raise InputError(f"uses '{tree.getName()}', and nothing has that id. {hint}")
            return str(tree.getName())
        if kind == "time":
            return TIME
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if kind == "delay":
            raise InputError("uses 'delay'. tdopt does not cover delay differential equations.")
        if kind in _ANY_NUMBER and (operands or kind not in ("min", "max")):
            return self.joined(_ANY_NUMBER[kind], operands)
        if kind == "xor":
            truths = [apply("!=", operand, 0.0) for operand in operands]
            return reduce(lambda a, b: self._named(apply("!=", a, b)), truths or [0.0])
        if kind == "piecewise" and operands:
            return self._piecewise(operands)
        if kind in _RELATIONS and len(operands) > 1:
            sides = [operands[0], *map(self._named, operands[1:-1]), operands[-1]]
            tests = [apply(_RELATIONS[kind], *pair) for pair in pairwise(sides)]
            return tests[0] if len(tests) == 1 else self.joined("and", tests)
        node = None
        if len(operands) == 1:
            node = self._of_one(kind, operands[0])
        elif len(operands) == 2:
            node = _of_two(kind, *operands)
        if node is None:
            name = tree.getName() or kind
            raise InputError(f"uses '{name}' with {len(operands)} arguments, which tdopt does not cover.")
        return node

    def _piecewise(self, operands: list[Node]) -> Node:
        """Values and their conditions in turn, and perhaps a last value for when none holds."""
        node = operands[-1] if len(operands) % 2 else math.nan
        for value, condition in reversed(list(zip(operands[::2], operands[1::2], strict=False))):
            node = apply("if", condition, value, self._named(node) if _size(node) > _PART else node)
        return node

    def _of_one(self, kind: str, x: Node) -> Node | None:
        if kind in _UNARY:
            return apply(_UNARY[kind], x)
        if kind in ("minus", "not"):
            return apply("negate" if kind == "minus" else "not", x)
        if kind == "rate_of" and isinstance(x, str) and x in self._ids:
            return x + RATE_MARK
        if kind in _RECIPROCALS:
            return apply("/", 1.0, apply(_RECIPROCALS[kind], x))
        if kind.startswith("arc") and kind[3:] in _RECIPROCALS:
            return self._of_one(f"arc{_RECIPROCALS[kind[3:]]}", apply("/", 1.0, x))
        if kind in ("arcsinh", "arccosh"):
            x = self._named(x)
            square = apply("+", apply("^", x, 2.0), 1.0 if kind == "arcsinh" else -1.0)
            return apply("log", apply("+", x, apply("sqrt", square)))
        if kind == "arctanh":
            x = self._named(x)
            return apply("/", apply("log", apply("/", apply("+", 1.0, x), minus(1.0, x))), 2.0)
        return None


def _of_two(kind: str, a: Node, b: Node) -> Node | None:
    if kind in _BINARY:
        return apply(_BINARY[kind], a, b)
    if kind == "minus":
        return minus(a, b)
    if kind == "implies":
        return apply("or", apply("not", a), b)
    if kind == "root":
        return apply("sqrt", b) if a == 2.0 else apply("^", b, apply("/", 1.0, a))
    if kind == "log":
        return apply("log10", b) if a == 10.0 else apply("/", apply("log", b), apply("log", a))
    return None


class _Functions:
    """The file's function definitions. libSBML writes them out, once it is clear that the result fits.

    A call of f has ``terms[f][None]`` terms of its own, and ``terms[f][k]`` copies of argument k.
    """

    def __init__(self, document: Document) -> None:
        self._native = document.model.getListOfFunctionDefinitions()
        self._terms: dict[str, Counter[int | None]] = {}
        self._total = 0
        defined = {each.getId(): each for each in self._native if each.getBody() is not None}
        calls = {name: set(_calls(each.getBody())) & set(defined) for name, each in defined.items()}
        try:
            order = list(TopologicalSorter(calls).static_order())
        except CycleError as error:
            name = error.args[1][0]
            raise document.refusal(defined[name], f"the function '{name}' calls itself.") from None
        for name in order:
            function = defined[name]
            arguments = [function.getArgument(k).getName() for k in range(function.getNumArguments())]
            try:
                self._terms[name] = self._count(function.getBody(), arguments)
            except InputError as error:
                raise document.refusal(function, f"the function '{name}' {error.message}") from None

    def expanded(self, tree: Any) -> Any:
        """A copy of ``tree`` without calls."""
        self._total += self._count(tree, []).total()
        if self._total > MOST_TERMS_IN_ALL:
            raise InputError(f"takes the model past the limit of {MOST_TERMS_IN_ALL:,} terms.")
        if not any(_calls(tree)):
            return tree
        copy = tree.deepCopy()
        optional_library("libsbml").SBMLTransforms.replaceFD(copy, self._native)
        return copy

    def _count(self, root: Any, arguments: list[str]) -> Counter[int | None]:
        terms: Counter[int | None] = Counter(dict.fromkeys(range(len(arguments)), 0))
        pending = [(root, 1)]
        while pending:
            tree, copies = pending.pop()
            children, name = _children(tree), tree.getName()
            own: Mapping[int | None, int] = {}
            if _kinds().get(tree.getType()) == "function":
                if name not in self._terms:
                    raise InputError(f"calls '{name}', and no function has that id.")
                if len(children) != len(self._terms[name]) - 1:
                    raise InputError(f"calls '{name}' with the wrong number of arguments, {len(children)}.")
                own = self._terms[name]
            terms[None] += copies * own.get(None, 1)
            if tree.isName() and name in arguments:
                terms[arguments.index(name)] += copies
            pending += [(child, copies * (own.get(k) or 1)) for k, child in enumerate(children)]
        if terms[None] > MOST_TERMS:
            raise InputError(f"expands past the limit of {MOST_TERMS:,} terms.")
        return terms


def _children(tree: Any) -> list[Any]:
    return [tree.getChild(k) for k in range(tree.getNumChildren())]


def _parents_first(root: Any) -> Iterator[Any]:
    pending = [root]
    while pending:
        tree = pending.pop()
        yield tree
        pending += reversed(_children(tree))


def _calls(root: Any) -> Iterator[str]:
    return (tree.getName() for tree in _parents_first(root) if _kinds().get(tree.getType()) == "function")


def _size(node: Node) -> int:
    return 1 + sum(map(_size, node.operands)) if isinstance(node, Operation) else 1


@cache
def _kinds() -> dict[int, str]:
    """The word for each type of libSBML's nodes: "arcsin" for AST_FUNCTION_ARCSIN, "plus" for AST_PLUS."""
    libsbml, kinds = optional_library("libsbml"), {}
    for constant in (name for name in dir(libsbml) if name.startswith("AST_")):
        word = constant.removeprefix("AST_").lower()
        for family in ("function_", "logical_", "relational_", "constant_", "name_"):
            word = word.removeprefix(family)
        kinds[getattr(libsbml, constant)] = word
    return kinds
