"""Enclosing many nodes of a graph over many boxes, with one array operation for all like steps."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from tdopt.numerics.arrays import Array
from tdopt.proofs.intervals import enclosures
from tdopt.proofs.intervals.curves import CURVES, ROUNDING, outward
from tdopt.proofs.intervals.enclosures import Enclosure, applied, settled
from tdopt.proofs.intervals.graph import Graph, Node, Value, ratio_of, terms_of


class Tape:
    """The steps that lead to ``outputs``, in order.

    Boxes are ranges of the ``variables``. The ``givens`` are variables too, but have one value in each box.
    A variable is ``logarithmic`` if the formulas use its logarithm: its ε then runs evenly through that.
    The enclosures need only hold under the constraints ``at_most_zero``.
    """

    def __init__(
        self,
        graph: Graph,
        outputs: Sequence[Value],
        variables: Sequence[Node],
        givens: Sequence[Node] = (),
        at_most_zero: Sequence[Value] = (),
    ) -> None:
        nodes, pending = set[Node](), [graph.step(each) for each in outputs]
        while pending:
            if (node := pending.pop()) not in nodes:
                nodes.add(node)
                pending += node.operands
        logs = [graph.node("log", variable) for variable in variables]
        self.logarithmic = np.array([n in nodes and n.operands[0].has_logarithm for n in logs], dtype=bool)
        self.jumps = [np.array(sorted(graph.jumps[variable])) for variable in variables]

        inputs = [
            *variables,
            *(node for node, used in zip(logs, self.logarithmic, strict=True) if used),
            *givens,
        ]
        groups = defaultdict(list)
        for node in sorted(nodes - set(inputs), key=lambda node: (node.depth, node.number)):
            groups[node.depth, node.kind, len(node.operands), node.curve].append(node)
        places = {node: k for k, node in enumerate([*inputs, *(n for each in groups.values() for n in each)])}
        self.size = len(places)
        self._outputs = np.array([places[graph.step(each)] for each in outputs], dtype=int)
        self._groups = [
            (
                group[0],
                slice(places[group[0]], places[group[-1]] + 1),
                np.array([[places[each] for each in node.operands] for node in group], dtype=int).T,
                np.array([node.data for node in group], dtype=float).T[..., None],
                _limits(group, at_most_zero, outputs) if at_most_zero and group[0].kind == "sum" else None,
            )
            for group in groups.values()
        ]

    def __call__(
        self, low: Array, high: Array, givens: Array | None = None, apart: bool = False
    ) -> Enclosure:
        """The outputs (output, box) over the boxes (variable, box).

        With ``apart``, each output depends on one variable at most, so that all can share one ε.
        """
        own = np.ones((1, len(low))) if apart else np.eye(len(low))
        inputs = self._inputs(low, high, own[..., None])
        if givens is not None:
            inputs.append(Enclosure.between(givens, givens, len(own)))
        shape = (self.size, low.shape[1])
        store = Enclosure(*np.empty((4, *shape)), *np.empty((2, len(own), *shape)))
        filled = 0
        for each in inputs:
            _put(store, slice(filled, filled := filled + len(each.low)), each)
        for node, places, operands, data, limits in self._groups:
            _put(store, places, _step(node, store, operands, data))
            if limits is not None:
                store.low[places], store.high[places] = (
                    store.low[places].clip(*limits),
                    store.high[places].clip(*limits),
                )
        return store[self._outputs]

    def settings(self, low: Array, high: Array, epsilon: Array) -> Array:
        """The values of the variables at ``epsilon`` in each box."""
        share = 0.5 * (1 + epsilon)
        geometric = np.exp(np.log(low) * (1 - share) + np.log(high) * share)
        even = low * (1 - share) + high * share
        return np.where(self.logarithmic[:, None] & (low > 0), geometric, even).clip(low, high)

    def narrowed(self, low: Array, high: Array, least: Array, most: Array) -> tuple[Array, Array]:
        """The boxes in which ε runs from ``least`` to ``most`` only."""
        # Going through a logarithm costs digits in proportion to its size.
        margin = ROUNDING * (2 + np.nan_to_num(abs(np.log(abs(low * high))), posinf=1500))
        margin = np.where(self.logarithmic[:, None], margin, 0)
        start, end = self.settings(low, high, least), self.settings(low, high, most)
        slack = np.where(self.logarithmic[:, None], 0, ROUNDING * (abs(low) + abs(high)))
        return np.fmax(low, start * (1 - margin) - slack), np.fmin(high, end * (1 + margin) + slack)

    def _inputs(self, low: Array, high: Array, own: Array) -> list[Enclosure]:
        values = _spanning(low, high, own)
        if not self.logarithmic.any():
            return [values]
        chosen = self.logarithmic
        logs = _spanning(*outward(np.log(low[chosen]), np.log(high[chosen])), own[:, chosen])
        powers = applied(CURVES["exp"], logs)
        _put(values, chosen, Enclosure(low[chosen], high[chosen], *powers.parts[2:]))
        return [values, logs]


def _limits(sums: Sequence[Node], at_most_zero: Sequence[Value], outputs: Sequence[Value]) -> Array:
    """The range (end, sum, 1) that the constraints leave each sum, as t₂ - t₁ has between ordered samples."""
    limits = np.tile([[-np.inf], [np.inf]], len(sums))
    for excess in at_most_zero:
        terms, shift = terms_of(excess)
        for k, node in enumerate(sums):
            constant = node.data[-1]
            alike = node.operands == tuple(terms) and node not in outputs
            if alike and (ratio := ratio_of(node + -constant, excess + -shift)):
                end, rounding = constant - ratio * shift, ROUNDING * (abs(constant) + abs(ratio * shift))
                if ratio > 0:
                    limits[1, k] = min(limits[1, k], end + rounding)
                else:
                    limits[0, k] = max(limits[0, k], end - rounding)
    return limits[..., None]


def _spanning(low: Array, high: Array, own: Array) -> Enclosure:
    """Variables that each run through their range with their own ε."""
    radius, middle = 0.5 * high - 0.5 * low, 0.5 * low + 0.5 * high
    error = ROUNDING * (abs(middle) + radius)
    line = settled(low, high, middle, error, np.where(own > 0, radius, 0), np.zeros((len(own), *low.shape)))
    return Enclosure(low.copy(), high.copy(), *line.parts[2:])


def _put(store: Enclosure, places: slice | Array, values: Enclosure) -> None:
    for whole, part in zip(store.parts, values.parts, strict=True):
        whole[..., places, :] = part


def _step(node: Node, store: Enclosure, places: Array, data: Array) -> Enclosure:
    """The step of ``node``'s kind, on the operands at ``places`` (operand, node)."""
    if node.kind == "constant":
        return Enclosure.between(data[0], data[0], len(store.slopes))
    if node.kind == "sum":
        return enclosures.combination(store[places], data[:-1], data[-1])
    a, *others = (store[each] for each in places)
    if node.curve:
        return applied(node.curve, a)
    if node.kind == "whole":
        return enclosures.truth((a.low == a.high) & (a.low % 1 == 0), np.ceil(a.low) <= a.high, [a])
    b = others[0]
    if node.kind in ("less", "at most"):
        below = np.less if node.kind == "less" else np.less_equal
        return enclosures.truth(below(a.high, b.low), below(a.low, b.high), [a, b])
    if node.kind in ("max", "log sum"):
        return enclosures.larger(a, b, smooth=node.kind == "log sum")
    rules = {
        "product": enclosures.product,
        "if": enclosures.chosen,
        "divergence": enclosures.deviance,
        "same": enclosures.tighter,
    }
    return rules[node.kind](a, *others)  # type: ignore[operator]
