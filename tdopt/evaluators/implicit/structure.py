"""A user's Pyomo model as a sequence of small systems of equations, each solved from those before it."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import casadi
from pyomo.core import Constraint, value
from pyomo.core import expr as nodes

from tdopt.errors import InputError, listing
from tdopt.symbolic.substitute import Substitution


@dataclass(frozen=True, eq=False)
class EquationGroup:
    """Equations that determine ``unknowns``. Each is a list of terms that sum to zero.

    One equation that is linear in its one unknown has a ``solution``.
    """

    unknowns: list[Any]
    equations: list[list[Any]]
    solution: Any = None

    @property
    def expressions(self) -> list[Any]:
        """What the step computes with."""
        return [t for terms in self.equations for t in terms] if self.solution is None else [self.solution]


class System:
    """The ``steps`` that lead from the components in ``given`` to those in ``outputs``, both by name.

    Equations on which no output depends are left out.
    """

    def __init__(self, block: Any, given: Mapping[str, Any], outputs: Mapping[str, Any]) -> None:
        self._block = block  # Components hold their model only weakly.
        self.given, self.outputs = dict(given), dict(outputs)
        settings = {id(component) for component in given.values()}
        constraints, equations = [], []
        for constraint in block.component_data_objects(Constraint, active=True):
            if constraint.equality:
                _, body, right = constraint.to_bounded_expression()
                terms = [*_terms(body), -right]
                _check_ownership(constraint, terms)
                if any(id(leaf) in settings or _is_free(leaf) for leaf in leaves(terms)):
                    constraints.append(constraint)
                    equations.append(terms)
        for output in outputs.values():
            _check_ownership(output, [output])
        uses = [_unknowns(terms, settings) for terms in equations]
        needed = _unknowns(list(outputs.values()), settings)
        variables = list({key: v for used in (*uses, needed) for key, v in used.items()}.values())
        groups = _triangular_order(uses, variables)
        for rows, columns in groups:
            if len(rows) > len(columns):
                raise _overdetermined([constraints[row] for row in rows], len(rows) - len(columns))
        self.steps: list[EquationGroup] = []
        for rows, columns in reversed(groups):
            unknowns = [variables[column] for column in columns]
            if any(id(unknown) in needed for unknown in unknowns):
                if len(rows) < len(columns):
                    raise _underdetermined(unknowns, len(columns) - len(rows))
                self.steps.append(_step(unknowns, [equations[row] for row in rows]))
                for row in rows:
                    needed |= uses[row]
        self.steps.reverse()
        _check_constants([*outputs.values(), *(e for step in self.steps for e in step.expressions)], settings)

    def explicit_size(self) -> float:
        """The leaves in the outputs when every unknown is written out. Infinite if one cannot be."""
        sizes: dict[int, float] = {}
        for step in self.steps:
            if step.solution is None:
                return math.inf
            sizes[id(step.unknowns[0])] = sum(sizes.get(id(leaf), 1.0) for leaf in leaves([step.solution]))
        return sum(sizes.get(id(leaf), 1.0) for leaf in leaves(list(self.outputs.values())))

    def written_out(self, scope: Mapping[str, Any]) -> dict[str, Any]:
        """The outputs of an explicit system, as Pyomo expressions of what ``scope`` holds for ``given``."""
        translate = Substitution((component, scope[name]) for name, component in self.given.items())
        for step in self.steps:
            translate.bind(step.unknowns[0], translate(step.solution))
        return {name: translate(output) for name, output in self.outputs.items()}


def leaves(expressions: list[Any]) -> Iterator[Any]:
    """The variables and parameters in ``expressions``, as often as they occur."""
    pending = expressions[::-1]
    while pending:
        node = pending.pop()
        if _is_expression(node):
            pending += node.args
        elif hasattr(node, "is_variable_type"):
            yield node


def bounds_of(variable: Any) -> tuple[float, float]:
    """The variable's bounds, infinite where it has none or one that has no value."""
    low, high = (None if b is None else value(b, exception=False) for b in (variable.lower, variable.upper))
    return -math.inf if low is None else float(low), math.inf if high is None else float(high)


def _is_expression(node: Any) -> bool:
    return hasattr(node, "is_expression_type") and node.is_expression_type()


def _is_free(leaf: Any) -> bool:
    return leaf.is_variable_type() and not leaf.fixed


def _unknowns(expressions: list[Any], settings: Collection[int]) -> dict[int, Any]:
    return {id(leaf): leaf for leaf in leaves(expressions) if _is_free(leaf) and id(leaf) not in settings}


def _terms(node: Any) -> list[Any]:
    if isinstance(node, nodes.SumExpression):
        return [term for argument in node.args for term in _terms(argument)]
    if isinstance(node, nodes.NegationExpression):
        return [-term for term in _terms(node.args[0])]
    return [node]


def _triangular_order(uses: list[dict[int, Any]], variables: list[Any]) -> list[tuple[list[int], list[int]]]:
    """The Dulmage-Mendelsohn blocks as (equations, variables), each using only variables up to its own."""
    if not uses or not variables:
        return [(list(range(len(uses))), list(range(len(variables))))]
    place = {id(variable): column for column, variable in enumerate(variables)}
    entries = [(row, place[key]) for row, used in enumerate(uses) for key in used]
    pattern = casadi.Sparsity.triplet(
        len(uses), len(variables), [row for row, _ in entries], [column for _, column in entries]
    )
    _, rows, columns, row_ends, column_ends, *_ = pattern.btf()
    return [
        (sorted(rows[slice(*row_span)]), sorted(columns[slice(*column_span)]))
        for row_span, column_span in zip(pairwise(row_ends), pairwise(column_ends), strict=True)
    ]


def _step(unknowns: list[Any], equations: list[list[Any]]) -> EquationGroup:
    for unknown in unknowns:
        if not unknown.is_continuous():
            raise InputError(
                f"solves for the integer variable '{unknown.name}'. Fix it, or make it a factor."
            )
    line = _line(nodes.SumExpression(equations[0]), unknowns[0]) if len(unknowns) == 1 else None
    if line is None or (isinstance(line[0], int | float) and line[0] == 0):
        return EquationGroup(unknowns, equations)
    return EquationGroup(unknowns, equations, -line[1] / line[0])


def _line(node: Any, unknown: Any) -> tuple[Any, Any] | None:
    """``node`` as (slope, offset) in ``unknown``, or None if it is not linear in it."""
    if node is unknown:
        return 1.0, 0.0
    holds = [any(leaf is unknown for leaf in leaves([a])) for a in node.args] if _is_expression(node) else []
    if not any(holds):
        return 0.0, node
    if isinstance(node, nodes.SumExpression):
        lines = [_line(a, unknown) if held else (0.0, a) for a, held in zip(node.args, holds, strict=True)]
        if None in lines:
            return None
        return sum(line[0] for line in lines if line), sum(line[1] for line in lines if line)
    line = _line(node.args[holds.index(True)], unknown) if sum(holds) == 1 else None
    if line is None or node.is_named_expression_type():
        return line
    if isinstance(node, nodes.NegationExpression):
        return -line[0], -line[1]
    if isinstance(node, nodes.ProductExpression):
        other = node.args[holds.index(False)]
        return line[0] * other, 0.0 if isinstance(line[1], float) and line[1] == 0 else line[1] * other
    if isinstance(node, nodes.DivisionExpression) and holds[0]:
        other = node.args[1]
        return line[0] / other, 0.0 if isinstance(line[1], float) and line[1] == 0 else line[1] / other
    return None


def _check_ownership(component: Any, expressions: list[Any]) -> None:
    """A rule that closes over the user's model brings that model's components into the clone."""
    model = component.model()
    for leaf in leaves(expressions):
        if hasattr(leaf, "ctype") and leaf.model() is not model:
            raise InputError(
                f"uses '{leaf.name}' in '{component.parent_component().name}' from outside the model that "
                "tdopt works on, a clone. A rule must reach components through its first argument."
            )


def _check_constants(expressions: list[Any], settings: Collection[int]) -> None:
    for leaf in leaves(expressions):
        if id(leaf) not in settings and not _is_free(leaf) and leaf(exception=False) is None:
            raise InputError(
                f"has no value for '{leaf.name}'. Give it one, or make it a factor or a parameter."
            )


def _overdetermined(constraints: list[Any], excess: int) -> InputError:
    return InputError(
        f"has {excess} equation{'s' * (excess > 1)} too many among {_names(constraints)}, once its factors "
        "and parameters are set. Deactivate what is redundant, or unfix the variable it should determine."
    )


def _underdetermined(variables: list[Any], lack: int) -> InputError:
    return InputError(
        f"has {lack} degree{'s' * (lack > 1)} of freedom left: its equations do not determine "
        f"{_names(variables)}. Fix {lack} of these, name them as factors or parameters, or add the "
        "missing equations, such as initial conditions."
    )


def _names(components: list[Any]) -> str:
    """The first member of each component, single ones first."""
    first: dict[int, Any] = {}
    for component in sorted(components, key=lambda c: c.parent_component().is_indexed()):
        first.setdefault(id(component.parent_component()), component)
    rest = len(components) - len(first)
    return listing(c.name for c in first.values()) + (f" and {rest} more at other indices" if rest else "")
