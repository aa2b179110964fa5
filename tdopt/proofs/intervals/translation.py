"""The graph as a target of translation from Pyomo's expressions."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from pyomo.core.expr import ProductExpression

from tdopt.proofs.intervals.curves import CURVES
from tdopt.proofs.intervals.graph import (
    Node,
    Value,
    graph_of,
    less,
    multiple_of,
    plain_product,
    terms_of,
    total,
    variables_in,
)
from tdopt.proofs.intervals.products import (
    exp,
    factored,
    holds_exp,
    log,
    log_sum,
    logs_of_terms,
    multiply,
    with_factor_outside,
    without_cancellation,
)
from tdopt.symbolic.translate import FUNCTIONS, Algebra, Translator

#: A fitted exponent is split at each whole number in its range, if there are no more than this.
_MOST_WHOLE_EXPONENTS = 100


def divide(above: Value, below: Value) -> Value:
    """The quotient. A term common to both sides is cancelled: a/(a + b) becomes 1/(1 + b/a)."""
    if not isinstance(below, Node):
        return multiply(above, float(np.divide(1.0, below)))
    if below.kind == "sum" and below.is_built_of_positives:
        log_above, rest = factored(above)
        logs, present = logs_of_terms(below), terms_of(log_above)[0].items()
        for common in logs:
            if isinstance(common, Node) and terms_of(common)[0].items() <= present:
                ratios = log_sum([_bracketed(each + -common) for each in logs])
                return plain_product(exp(log_above + -common + -ratios), rest)
    return multiply(above, power(below, -1.0))


def _bracketed(value: Value) -> Value:
    """h a + c h as h (a + c), which has a tighter range. It is how K^h/x^h becomes (K/x)^h."""
    terms, constant = terms_of(value)
    for node, coefficient in terms.items():
        for shared, other in (node.operands, node.operands[::-1]) if node.kind == "product" else ():
            if shared in terms:
                inside = total([(coefficient, other), (terms[shared], 1.0)])
                others = [(c, each) for each, c in terms.items() if each not in (node, shared)]
                return total([(1.0, plain_product(shared, inside)), (constant, 1.0), *others])
    return value


def power(base: Value, exponent: Value) -> Value:
    """``base^exponent``. As in the search, 0^0 is 1, and a negative base needs a whole exponent."""
    if isinstance(exponent, Node):
        return _variable_power(base, exponent)
    if not isinstance(base, Node):
        return float(np.power(base, exponent))
    if not float(exponent).is_integer():
        return exp(multiply(exponent, log(base)))
    if exponent < 0 or holds_exp(base):
        logarithm, rest = factored(base)
        if exponent > 0 and isinstance(rest, Node):  # As in ((x - c)/w)², where 1/w² alone may overflow.
            return _whole_power(base, int(exponent))
        return plain_product(exp(multiply(exponent, logarithm)), _whole_power(rest, int(exponent)))
    return _whole_power(base, int(exponent))


def _whole_power(base: Value, exponent: int) -> Value:
    factor, node = multiple_of(base)
    if isinstance(node, Node) and exponent:
        graph = node.graph
        node = graph.node("power", node, data=(abs(exponent),)) if abs(exponent) > 1 else node
        node = graph.node("reciprocal", node) if exponent < 0 else node
    return plain_product(float(np.power(factor, float(exponent))), node if exponent else 1.0)


def _variable_power(base: Value, exponent: Node) -> Value:
    graph = exponent.graph
    if base == 0:
        return choose(exponent <= 0.0, choose(exponent < 0.0, math.inf, 1.0), 0.0)
    node = graph.step(base)
    if not 0 < node.range[0] <= node.range[1] < math.inf:  # 0^n jumps at n = 0.
        for variable in variables_in([exponent])[0]:
            graph.jumps[variable].add(0.0)
    if node.has_logarithm or node.range[0] >= 0:
        return exp(plain_product(exponent, log(base)))
    low, high = exponent.range
    if exponent.kind == "variable" and high - low <= _MOST_WHOLE_EXPONENTS:
        graph.jumps[exponent].update(map(float, range(math.ceil(low), math.floor(high) + 1)))
    whole = graph.node("whole", exponent)
    size = exp(plain_product(exponent, log(choose(whole, graph.node("abs", base), base))))
    sign = choose(whole, choose(less(base, 0.0, True), graph.node("cos", math.pi * exponent), 1.0), 1.0)
    return plain_product(size, sign)


def choose(condition: Value, then: Value, otherwise: Value) -> Value:
    if not isinstance(condition, Node):
        return then if condition else otherwise
    return then if then == otherwise else condition.graph.node("if", condition, then, otherwise)


def deviance(a: Value, b: Value) -> Value:
    """The signed root of a log(a/b) - a + b, which is √a times a function of log(b/a)."""
    if a == 0:
        return power(b, 0.5)
    ratio = log(b) + -log(a)
    curved = (
        ratio.graph.node("deviance", ratio) if isinstance(ratio, Node) else CURVES["deviance"].value(ratio)
    )
    smooth = plain_product(power(a, 0.5), curved)
    return a.graph.node("divergence", a, b, smooth) if isinstance(a, Node) else smooth


def _smaller(a: Value, b: Value) -> Value:
    graph = graph_of(a, b)
    return -graph.node("max", -a, -b) if graph else min(terms_of(a)[1], terms_of(b)[1])


def _step(kind: str) -> Callable[[Node], Value]:
    return lambda z: z.graph.node(kind, z)


_ALGEBRA = Algebra(
    {name: _step(name) for name in FUNCTIONS if name in CURVES}
    | {
        "exp": exp,
        "log": log,
        "log10": lambda z: log(z) * (1 / math.log(10)),
        "sqrt": lambda z: power(z, 0.5),
        "abs": lambda z: z if z.has_logarithm else z.graph.node("abs", z),
        "tan": lambda z: divide(z.graph.node("sin", z), z.graph.node("cos", z)),
        "cosh": lambda z: exp(z.graph.node("log cosh", z)),
    },
    power,
    divide,
    choose,
    _smaller,
)


class GraphTranslator(Translator):
    """Turns Pyomo expressions into values of a graph, given a node or a number for each leaf."""

    def __init__(self, leaves: Iterable[Any], values: Iterable[Value]) -> None:
        images = (value if isinstance(value, Node) else float(value) for value in values)
        super().__init__(_ALGEBRA, zip(leaves, images, strict=True))

    def _apply(self, node: Any, arguments: list[Any]) -> Any:
        if isinstance(node, ProductExpression) and any(isinstance(each, Node) for each in arguments):
            return multiply(*arguments)
        result = super()._apply(node, arguments)
        return with_factor_outside(without_cancellation(result)) if isinstance(result, Node) else result
