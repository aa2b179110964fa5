"""Products and logarithms, rewritten so that their enclosures are tight.

Products, quotients and powers of positive quantities become exp(a sum of logarithms), and the logarithm of a
sum becomes log(exp(a) + exp(b)) as one step. A rate law is then nearly linear in the logarithms of its
parameters, and one box can span many decades. No rewriting changes a value where the formula is defined.
"""

import math
from functools import reduce
from itertools import permutations

import numpy as np

from tdopt.proofs.intervals.graph import (
    Node,
    Value,
    graph_of,
    multiple_of,
    plain_product,
    ratio_of,
    terms_of,
    total,
)


def multiply(a: Value, b: Value) -> Value:
    """The product. Once a factor is an exponential, all that are positive join it."""
    if isinstance(a, Node) and isinstance(b, Node) and (holds_exp(a) or holds_exp(b)):
        (log_a, rest_a), (log_b, rest_b) = factored(a), factored(b)
        return plain_product(exp(log_a + log_b), _without_false_pole(plain_product(rest_a, rest_b)))
    return _without_false_pole(plain_product(a, b))


def holds_exp(value: Value) -> bool:
    """Whether one of its factors is an exponential."""
    node = multiple_of(value)[1]
    if not isinstance(node, Node):
        return False
    return node.kind == "exp" or (node.kind == "product" and any(map(holds_exp, node.operands)))


def factored(value: Value) -> tuple[Value, Value]:
    """L and M such that ``value`` is exp(L) M, with all that has a logarithm in L."""
    factor, node = multiple_of(value)
    if not isinstance(node, Node):
        return 0.0, factor
    if node.kind == "product":
        (log_a, rest_a), (log_b, rest_b) = map(factored, node.operands)
        return log_a + log_b, plain_product(factor, plain_product(rest_a, rest_b))
    if node.has_logarithm:
        return log(node), factor
    if isinstance(opposite := -node, Node) and opposite.has_logarithm:
        return log(opposite), -factor
    return 0.0, value


def exp(value: Value) -> Value:
    return value.graph.node("exp", value) if isinstance(value, Node) else float(np.exp(value))


def log(value: Value) -> Value:
    if not isinstance(value, Node):
        return float(np.log(value))
    if value.kind == "exp":
        return value.operands[0]
    if not value.is_built_of_positives:
        return value.graph.node("log", value)
    if value.kind == "sum":
        return log_sum(logs_of_terms(value))
    return total((float(value.data[0]) if value.data else 1.0, log(each)) for each in value.operands)


def logs_of_terms(value: Node) -> list[Value]:
    """The logarithm of each term of a sum of positives."""
    terms, constant = terms_of(value)
    logs = [log(node) + math.log(coefficient) for node, coefficient in terms.items()]
    return [*logs, math.log(constant)] if constant else logs


def log_sum(logs: list[Value]) -> Value:
    """log Σ exp(logs)."""

    def joined(a: Value, b: Value) -> Value:
        graph = graph_of(a, b)
        return graph.node("log sum", a, b) if graph else float(np.logaddexp(terms_of(a)[1], terms_of(b)[1]))

    return reduce(joined, logs)


def without_cancellation(value: Value) -> Value:
    """c (1 - exp(-z)) with z >= 0 as an exponential, which keeps its digits however small z is."""
    terms, constant = terms_of(value)
    for node, coefficient in terms.items() if len(terms) == 1 else ():
        if (
            node.kind == "exp"
            and coefficient == -constant
            and isinstance(z := -node.operands[0], Node)
            and z.has_logarithm
        ):
            return plain_product(constant, exp(node.graph.node("log rise", log(z))))
    return value


def with_factor_outside(value: Value) -> Value:
    """exp(L) a + exp(L + u) b as exp(L) (a + exp(u) b), so that a and b cancel before they are magnified.

    It is the form of a residual less its share of the sample before, under correlated noise.
    """
    terms, constant = terms_of(value)
    if constant or len(terms) != 2 or any(node.kind != "product" for node in terms):
        return value
    parts = [factored(plain_product(coefficient, node)) for node, coefficient in terms.items()]
    for (common, a), (other, b) in permutations(parts):
        if isinstance(common, Node) and terms_of(common)[0].items() <= terms_of(other)[0].items():
            return plain_product(exp(common), a + plain_product(exp(other + -common), b))
    return value


def _without_false_pole(value: Value) -> Value:
    """A product of (exp(u) - exp(v)) and 1/(u - v), with a second form that is finite at u = v.

    Their product is the mean of exp between u and v. It occurs wherever two first-order steps follow each
    other, as in Bateman's function.
    """
    number, node = multiple_of(value)
    factors = _factors(node) if isinstance(node, Node) else []
    for pole, difference in permutations(factors if any(x.kind == "reciprocal" for x in factors) else (), 2):
        if pole.kind != "reciprocal" or not (parts := _as_difference(difference)):
            continue
        size, u, v = parts
        ratio = ratio_of(u + -v, pole.operands[0])
        if ratio:
            mean = exp(v + pole.graph.node("log mean exp", u + -v))
            both = pole.graph.node("same", plain_product(pole, difference), plain_product(size * ratio, mean))
            factors.remove(pole)
            factors.remove(difference)
            rest: list[Value] = [number, both, *factors]
            return reduce(plain_product, rest)
    return value


def _factors(node: Node) -> list[Node]:
    return [each for part in node.operands for each in _factors(part)] if node.kind == "product" else [node]


def _as_difference(node: Node) -> tuple[float, Value, Value] | None:
    """c, u and v such that ``node`` is c (exp(u) - exp(v))."""
    terms, constant = terms_of(node)
    if not all(each.kind == "exp" for each in terms):
        return None
    parts = [(size, log(each)) for each, size in terms.items()] + [(constant, 0.0)] * bool(constant)
    return (
        (parts[0][0], parts[0][1], parts[1][1]) if len(parts) == 2 and parts[0][0] == -parts[1][0] else None
    )
