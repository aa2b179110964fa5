"""Formulas as a graph of steps, in which like terms are gathered and no step is made twice."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np

from tdopt.numerics.deadline import check_deadline
from tdopt.proofs.intervals.curves import CURVES, ROUNDING, Curve, whole_power
from tdopt.proofs.intervals.enclosures import interval_product

#: A graph of this size takes some seconds to make, and enclosing it takes about 100 MB for a few boxes.
MOST_NODES = 300_000


class TooLarge(Exception):
    """The formulas have more than ``MOST_NODES`` steps."""


class Graph:
    """The steps made so far."""

    def __init__(self) -> None:
        self._nodes: dict[tuple[Any, ...], Node] = {}
        #: For a variable, the values at which a formula may jump.
        self.jumps: defaultdict[Node, set[float]] = defaultdict(set)

    def variable(self, low: float = -math.inf, high: float = math.inf) -> "Node":
        return self.node("variable", data=(len(self._nodes), float(low), float(high)))

    def node(self, kind: str, *operands: "Value", data: tuple[Any, ...] = ()) -> "Node":
        key = (kind, tuple(map(self.step, operands)), data)
        if key not in self._nodes:
            check_deadline()
            if len(self._nodes) >= MOST_NODES:
                raise TooLarge
            self._nodes[key] = Node(self, len(self._nodes), *key)
        return self._nodes[key]

    def step(self, value: "Value") -> "Node":
        """``value`` as a node, even if it is a number."""
        return value if isinstance(value, Node) else self.node("constant", data=(float(value),))


class Node:
    """One step: its ``kind``, the nodes that it works on, and numbers such as a sum's coefficients."""

    def __init__(
        self, graph: Graph, number: int, kind: str, operands: tuple["Node", ...], data: tuple[Any, ...]
    ) -> None:
        self.graph, self.number, self.kind, self.operands, self.data = graph, number, kind, operands, data
        self.depth: int = 1 + max((each.depth for each in operands), default=-1)

    def __add__(self, other: "Value") -> "Value":
        return total([(1.0, self), (1.0, other)])

    def __mul__(self, other: "Value") -> "Value":
        return plain_product(self, other)

    def __neg__(self) -> "Value":
        return total([(-1.0, self)])

    def __lt__(self, other: "Value") -> "Value":
        return less(self, other, strict=True)

    def __le__(self, other: "Value") -> "Value":
        return less(self, other, strict=False)

    def __gt__(self, other: "Value") -> "Value":
        return less(other, self, strict=True)

    def __ge__(self, other: "Value") -> "Value":
        return less(other, self, strict=False)

    __radd__, __rmul__ = __add__, __mul__

    @property
    def curve(self) -> Curve | None:
        """The function of one number that this step applies, if it is of that kind."""
        return whole_power(*self.data) if self.kind == "power" else CURVES.get(self.kind)

    @cached_property
    def range(self) -> tuple[float, float]:
        """A rough interval over all values of the variables, which tells signs."""
        if self.kind in ("variable", "constant"):
            return self.data[-2:] if self.kind == "variable" else self.data * 2
        ends = np.array([each.range for each in self.operands])
        low: Any = -math.inf
        high: Any = math.inf
        if self.kind == "sum":
            ends = np.vstack([np.sort(ends * np.array(self.data[:-1])[:, None]), self.data[-1:] * 2])
            low, high = (ends + ROUNDING * abs(ends) * [-1, 1]).sum(axis=0)
        elif self.kind == "product":
            low, high = interval_product(*ends.reshape(4, 1))
        elif self.kind in ("max", "log sum"):
            low, high = ends.max(axis=0) + np.array([0, 1 if self.kind == "log sum" else 0])
        elif self.kind == "if":
            low, high = ends[1:].min(), ends[1:].max()
        elif self.kind == "same":
            low, high = ends[:, 0].max(), ends[:, 1].min()
        elif self.curve:
            low, high = self.curve.range(*ends[0])
        return np.fmax(low, -math.inf).item(), np.fmin(high, math.inf).item()

    @cached_property
    def has_logarithm(self) -> bool:
        """Whether it is never negative, and gains from being handled as a logarithm."""
        if self.kind == "exp" or (self.kind == "variable" and self.range[0] >= 0):
            return True
        return self.is_built_of_positives or self.range[0] > 0

    @property
    def is_built_of_positives(self) -> bool:
        adds = self.kind == "sum" and min(self.data) >= 0
        return (adds or self.kind in ("product", "power")) and all(x.has_logarithm for x in self.operands)


Value = Node | float


def graph_of(*values: Value) -> Graph | None:
    """The graph of those ``values`` that are nodes, if any is."""
    return next((value.graph for value in values if isinstance(value, Node)), None)


def terms_of(value: Value) -> tuple[dict[Node, float], float]:
    """``value`` as a sum: the coefficient of each node, and the constant."""
    if not isinstance(value, Node):
        return {}, float(value)
    if value.kind == "sum":
        return dict(zip(value.operands, value.data, strict=False)), value.data[-1]
    return ({}, value.data[0]) if value.kind == "constant" else ({value: 1.0}, 0.0)


def total(parts: Iterable[tuple[float, Value]]) -> Value:
    """The sum of coefficient times value, with like terms gathered."""
    gathered: defaultdict[Node, float] = defaultdict(float)
    constant = 0.0
    for factor, value in parts:
        terms, rest = terms_of(value)
        constant += factor * rest if rest and factor else 0.0
        for node, coefficient in terms.items():
            gathered[node] += factor * coefficient
    nodes = sorted((node for node in gathered if gathered[node]), key=lambda node: node.number)
    if not nodes or not math.isfinite(constant):
        return constant
    if (constant, len(nodes), gathered[nodes[0]]) == (0, 1, 1):
        return nodes[0]
    return nodes[0].graph.node("sum", *nodes, data=(*(gathered[node] for node in nodes), constant))


def multiple_of(value: Value) -> tuple[float, Value]:
    """``value`` as a number times what is left."""
    terms, constant = terms_of(value)
    if len(terms) == 1 and not constant:
        return next((coefficient, node) for node, coefficient in terms.items())
    return (1.0, value) if terms else (constant, 1.0)


def ratio_of(a: Value, b: Value) -> float | None:
    """a/b, if that is a constant."""
    above, below = ({**terms, None: constant} for terms, constant in map(terms_of, (a, b)))
    first = next(iter(below))
    ratio = above.get(first, 0) / below[first]
    same = above.keys() == below.keys() and all(above[key] == ratio * below[key] for key in below)
    return ratio if same else None


def plain_product(a: Value, b: Value) -> Value:
    """The product without rewriting. A factor of 0 makes it 0."""
    (by_a, a), (by_b, b) = multiple_of(a), multiple_of(b)
    nodes = sorted((each for each in (a, b) if isinstance(each, Node)), key=lambda node: node.number)
    factor = by_a * by_b if by_a and by_b else 0.0
    if not nodes:
        return factor
    graph, result = nodes[0].graph, nodes[0]
    if len(nodes) == 2:
        result = graph.node("power", a, data=(2,)) if a is b else graph.node("product", *nodes)
    return total([(factor, result)]) if math.isfinite(factor) else graph.node("product", result, factor)


def less(a: Value, b: Value, strict: bool) -> Value:
    """1 where a is below b, else 0. A variable that meets a number is compared without rounding."""
    if (graph := graph_of(a, b)) is None:
        return float(a < b if strict else a <= b)  # type: ignore[arg-type]
    for node, other in ((a, b), (b, a)):
        factor, rest = multiple_of(node)
        if other == 0 and 0 < factor != 1:
            return less(rest, b, strict) if node is a else less(a, rest, strict)
        if isinstance(node, Node) and node.kind == "variable" and not isinstance(other, Node):
            graph.jumps[node].add(float(other))
    (a_low, a_high), (b_low, b_high) = graph.step(a).range, graph.step(b).range
    if less(a_high, b_low, strict) or not less(a_low, b_high, strict):
        return less(a_high, b_low, strict)
    return graph.node("less" if strict else "at most", a, b)


def variables_in(values: Sequence[Value]) -> list[set[Node]]:
    """The variables that each of ``values`` depends on."""

    @cache
    def walk(node: Node) -> frozenset[Node]:
        return frozenset([node]) if node.kind == "variable" else frozenset().union(*map(walk, node.operands))

    return [set(walk(value)) if isinstance(value, Node) else set() for value in values]
