"""A Pyomo model on its way to a solver, and the checks on what comes back."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pyomo.common.collections import ComponentSet
from pyomo.core import Constraint, Objective, is_fixed, value
from pyomo.core import expr as nodes
from pyomo.core.expr.visitor import identify_variables

from tdopt.solvers.outcome import FAILURES, Outcome, Termination

#: A point may beat a bound by this share, for the solver's own tolerances. Objectives are scaled to about 1.
_CONTRADICTION = 1e-5
#: A solver's point may miss a constraint by this much.
FEASIBLE = 1e-6
#: A solver is stopped by force once it has overrun its time limit by this share and these seconds.
_OVERRUN = (0.1, 0.5)


@dataclass(frozen=True)
class Answer:
    """An adapter's report. If ``has_point``, it has put the point in the model's variables."""

    termination: Termination
    has_point: bool = False
    bound: float | None = None
    message: str = ""


OVERRAN = Answer("time_limit", message="stopped by force at the time limit")


class Task:
    """The active parts of a model, with the solver's own options and the time allowed.

    ``sign`` is 1 for a minimisation and -1 for a maximisation. A ``warm`` start lies near a local optimum.
    """

    def __init__(
        self, model: Any, options: Mapping[str, Any], time_limit: float | None, warm: bool = False
    ) -> None:
        self.model, self.options, self.time_limit, self.warm = model, options, time_limit, warm
        objectives = list(model.component_data_objects(Objective, active=True))
        if len(objectives) != 1:
            raise ValueError(f"the model needs one active objective, and has {len(objectives)}")
        self.objective = objectives[0]
        self.sign = 1.0 if self.objective.is_minimizing() else -1.0
        self.constraints = list(model.component_data_objects(Constraint, active=True))
        seen: dict[int, Any] = {}
        self.variables = list(
            ComponentSet(
                variable
                for part in (self.objective, *self.constraints)
                for variable in identify_variables(
                    part.expr, include_fixed=False, named_expression_cache=seen
                )
            )
        )
        self._given = [variable.value for variable in self.variables]

    @cached_property
    def start(self) -> list[float]:
        """The variables' values on arrival, within bounds. One that had none starts midway."""
        return [
            _clipped(variable, _middle(variable) if given is None else given)
            for variable, given in zip(self.variables, self._given, strict=True)
        ]

    @property
    def has_integers(self) -> bool:
        return any(variable.is_integer() for variable in self.variables)

    @property
    def has_incumbent(self) -> bool:
        """Whether the variables' values are a feasible point with a finite objective."""
        return None not in self._given and _evaluated(self.objective) is not None and self.is_feasible()

    @property
    def deadline(self) -> float | None:
        """After how many seconds a solver that has not stopped by itself is stopped by force."""
        return None if self.time_limit is None else (1 + _OVERRUN[0]) * self.time_limit + _OVERRUN[1]

    def load(self, values: Iterable[float | None]) -> None:
        """Set the variables."""
        for variable, number in zip(self.variables, values, strict=True):
            variable.set_value(number, skip_validation=True)

    def restore(self) -> None:
        """Give the variables the values they arrived with."""
        self.load(self._given)

    def settle(self) -> Answer:
        """The answer for a model that has no free variable."""
        if not self.is_feasible():
            return Answer("infeasible", message="no variable is free, and a constraint is violated")
        return Answer("optimal", True, _evaluated(self.objective), "no variable is free")

    def conclude(self, answer: Answer) -> Outcome:
        """Tidy the point and recompute the objective. A bound that a known point beats is dropped."""
        point = self._tidied_point() if answer.has_point else None
        termination, message = answer.termination, answer.message
        if point is None and termination in ("optimal", "locally_optimal"):
            return self._failure("it reported success without a finite point")
        is_stated = answer.bound is not None and math.isfinite(answer.bound)
        bound = answer.bound if is_stated and termination not in FAILURES else None
        beaten = bound is not None and self._start_beats(bound)
        if point is None:
            self.restore()
            objective = None
        else:
            self.load(point)
            if (objective := _evaluated(self.objective)) is None:
                return self._failure("the objective is not finite at its point")
        if bound is not None and (beaten or self._beats(objective, bound)):
            termination = "locally_optimal" if termination == "optimal" else termination
            bound, message = None, f"its bound {bound:.9g} is beaten by a known point"
        if bound is not None and objective is not None:
            bound = self.sign * min(self.sign * bound, self.sign * objective)
        return Outcome(termination, objective, bound, message)

    def _failure(self, message: str) -> Outcome:
        self.restore()
        return Outcome("failed", None, None, message)

    def _tidied_point(self) -> list[float] | None:
        point = []
        for variable, start in zip(self.variables, self.start, strict=True):
            number = start if variable.value is None else float(variable.value)
            if not math.isfinite(number):
                return None
            point.append(_clipped(variable, number))
        return point

    def _beats(self, objective: float | None, bound: float) -> bool:
        return objective is not None and self.sign * (bound - objective) > _CONTRADICTION * (1 + abs(bound))

    def _start_beats(self, bound: float) -> bool:
        self.load(self.start)
        return self._beats(_evaluated(self.objective), bound) and self.is_feasible()

    def is_feasible(self, tolerance: float = 1e-9) -> bool:
        """Whether the variables' values meet the constraints."""
        for constraint in self.constraints:
            body = _evaluated(constraint.body)
            low, high = limits_of(constraint)
            if body is None or not low - tolerance <= body <= high + tolerance:
                return False
        return True


def limits_of(part: Any) -> tuple[float, float]:
    """The bounds of a variable or constraint, infinite where it has none."""
    low, high = part.lb, part.ub
    return -math.inf if low is None else float(low), math.inf if high is None else float(high)


def functions_in(expressions: Iterable[Any]) -> frozenset[str]:
    """The functions that are applied to variables in ``expressions``, by their names in ``Needs``."""
    names, seen, pending = set(), set(), list(expressions)
    while pending:
        node = pending.pop()
        is_leaf = not getattr(node, "is_expression_type", bool)() or isinstance(node, nodes.LinearExpression)
        if is_leaf or id(node) in seen:
            continue
        seen.add(id(node))
        pending += node.args
        if isinstance(node, nodes.UnaryFunctionExpression) and not is_fixed(node):
            names.add(node.getname())
        elif isinstance(node, nodes.Expr_ifExpression) and not is_fixed(node):
            names.add("if")
        elif isinstance(node, nodes.PowExpression) and not any(map(is_fixed, node.args)):
            names.add("power")
    return frozenset(names)


def word(setting: Any) -> Any:
    """An option's setting as the solvers of COIN-OR take it: yes or no for a truth value."""
    return ("yes" if setting else "no") if isinstance(setting, bool) else setting


def _middle(variable: Any) -> float:
    middle = sum(limits_of(variable)) / 2
    return middle if math.isfinite(middle) else 0.0


def _clipped(variable: Any, number: float) -> float:
    low, high = limits_of(variable)
    number = min(max(float(number), low), high)
    return float(round(number)) if variable.is_integer() else number


def _evaluated(expression: Any) -> float | None:
    try:
        number = float(value(expression))
    except (ArithmeticError, TypeError, ValueError):
        return None
    return number if math.isfinite(number) else None
