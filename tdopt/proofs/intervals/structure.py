"""What can be read from a translated formula: where it is defined, and how it hangs on linear variables."""

import math
from collections.abc import Sequence
from functools import cache

from tdopt.proofs.intervals.graph import Node, Value, total
from tdopt.proofs.intervals.products import multiply
from tdopt.proofs.intervals.translation import choose


def domain_conditions(values: Sequence[Value]) -> list[Node]:
    """Nodes that are at least 0 wherever all ``values`` are defined, such as what lies under a root."""

    @cache
    def walk(node: Node) -> frozenset[Value]:
        if node.kind == "if":
            test, then, otherwise = node.operands
            return walk(test).union(
                (choose(test, each, 1.0) for each in walk(then)),
                (choose(test, 1.0, each) for each in walk(otherwise)),
            )
        if node.kind == "constant" and math.isnan(*node.data):
            return frozenset([node.graph.step(-1.0)])
        found = frozenset().union(*map(walk, node.operands))
        if node.curve and node.curve.domain and not (node.kind == "log" and node.operands[0].has_logarithm):
            (operand,), (low, high) = node.operands, node.curve.domain
            found |= {operand + -float(low), -operand + float(high)}
        return found

    found = frozenset().union(*(walk(value) for value in values if isinstance(value, Node)))
    needed = (each for each in found if isinstance(each, Node) and each.range[0] < 0)
    return sorted(needed, key=lambda node: node.number)


def linear_parts(values: Sequence[Value], variables: Sequence[Node]) -> list[list[Value]]:
    """For each value, its part without ``variables`` and then the coefficient of each."""
    places = {variable: place for place, variable in enumerate(variables, 1)}

    @cache
    def parts(value: Value) -> dict[int, Value]:
        if not isinstance(value, Node) or value.kind == "constant":
            return {0: total([(1.0, value)])}
        if value in places:
            return {places[value]: 1.0}
        inner = [parts(each) for each in value.operands]
        keys = {0}.union(*inner)
        if keys == {0}:
            return {0: value}
        if value.kind == "sum":
            inner.append({0: 1.0})
            return {k: total(zip(value.data, (x.get(k, 0.0) for x in inner), strict=True)) for k in keys}
        if value.kind == "if" and set(inner[0]) == {0}:
            return {k: choose(*(x.get(k if x is not inner[0] else 0, 0.0) for x in inner)) for k in keys}
        if value.kind == "product":
            for free, other in (inner, inner[::-1]):
                if set(free) == {0}:
                    return {k: multiply(free[0], each) for k, each in other.items()}
        raise ValueError(f"a step of the kind '{value.kind}' is not linear")

    return [[parts(value).get(k, 0.0) for k in range(len(variables) + 1)] for value in values]
