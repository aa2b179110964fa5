"""How each part of an ODE model's rates depends on the time, the states and the inputs."""

from functools import reduce
from operator import or_
from typing import Any

from pyomo.core import expr as nodes

from tdopt.evaluators.ode.model.equations import Equations

#: What a part may depend on, as bits. INPUTS keep their values throughout a run, and SWITCHED ones do not.
TIME, STATES, INPUTS, SWITCHED = 1, 2, 4, 8

#: The coefficients of a polynomial in the time, the constant one first. They are formulas of the inputs.
Polynomial = list[Any]
_HIGHEST_DEGREE = 2


class Dependence:
    """The operations in the rates, each listed in ``parts`` after its operands."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        kinds = dict.fromkeys(equations.inputs, INPUTS) | {equations.time: TIME}
        kinds |= dict.fromkeys(equations.states, STATES) | dict.fromkeys(equations.switches, SWITCHED)
        self._kinds = {id(equations.variables[name]): kind for name, kind in kinds.items()}
        self._polynomials: dict[int, Polynomial | None] = {
            id(equations.variables[equations.time]): [0.0, 1.0]
        }
        self.parts: list[Any] = []
        #: For each of ``parts``, by its id, the first state in whose rate it stands.
        self.state: dict[int, str] = {}
        for state, rate in zip(equations.states, equations.rates, strict=True):
            self._visit(rate, state)

    def kind(self, part: Any) -> int:
        """The bits for what ``part`` depends on."""
        if id(part) in self._kinds or not _is_operation(part):
            return self._kinds.get(id(part), 0)
        return reduce(or_, map(self.kind, part.args), 0)

    def is_forcing(self, part: Any) -> bool:
        """Whether ``part`` changes during a run, and through the time alone."""
        return self.kind(part) & ~INPUTS == TIME

    def plain(self, part: Any) -> Any:
        """``part`` as a float if it is constant, and else as it is."""
        return part if self.kind(part) else float(self._equations.evaluate([part], {})[0])

    def polynomial(self, part: Any) -> Polynomial | None:
        """``part`` as a polynomial of degree 2 at most, if it is one throughout a run."""
        if self.kind(part) & (STATES | SWITCHED):
            return None
        return self._polynomials[id(part)] if self.kind(part) & TIME else [self.plain(part)]

    def difference(self, left: Any, right: Any) -> Polynomial | None:
        """The polynomial ``left - right``, if both are polynomials."""
        first, second = self.polynomial(left), self.polynomial(right)
        return _sum([first, [-c for c in second]]) if first and second else None

    def _visit(self, rate: Any, state: str) -> None:
        pending = [rate]
        while pending:
            part = pending.pop()
            if id(part) in self._kinds or not _is_operation(part):
                continue
            if new := [a for a in part.args if id(a) not in self._kinds and _is_operation(a)]:
                pending += [part, *new]
                continue
            self._kinds[id(part)], self.state[id(part)] = reduce(or_, map(self.kind, part.args), 0), state
            self.parts.append(part)
            if self.is_forcing(part):
                self._polynomials[id(part)] = self._combine(part)

    def _combine(self, part: Any) -> Polynomial | None:
        operands = [polynomial for a in part.args if (polynomial := self.polynomial(a))]
        if len(operands) < part.nargs():
            return None
        first, last = operands[0], operands[-1]
        if part.is_named_expression_type() or isinstance(part, nodes.SumExpression):
            return _sum(operands)
        if isinstance(part, nodes.NegationExpression):
            return [-c for c in first]
        if isinstance(part, nodes.ProductExpression):
            return _product(first, last)
        if isinstance(part, nodes.DivisionExpression) and len(last) == 1 and not is_number(last[0], 0):
            return [c / last[0] for c in first]
        if isinstance(part, nodes.PowExpression) and len(last) == 1 and is_number(last[0], 2):
            return _product(first, first)
        return None


def is_number(part: Any, number: float) -> bool:
    """Whether ``part`` is this ``number``, and no formula."""
    return isinstance(part, int | float) and part == number


def _is_operation(part: Any) -> bool:
    return hasattr(part, "is_expression_type") and part.is_expression_type()


def _sum(terms: list[Polynomial]) -> Polynomial:
    total = [sum(term[k] for term in terms if k < len(term)) for k in range(max(map(len, terms)))]
    while len(total) > 1 and is_number(total[-1], 0):
        total.pop()
    return [float(c) if isinstance(c, int) else c for c in total]


def _product(first: Polynomial, second: Polynomial) -> Polynomial | None:
    if len(first) + len(second) - 2 > _HIGHEST_DEGREE:
        return None
    terms = [[0.0 if is_number(a, 0) or is_number(b, 0) else a * b for b in second] for a in first]
    return _sum([[0.0] * power + term for power, term in enumerate(terms)])
