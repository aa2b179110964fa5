"""Restating a model in the functions that a solver knows."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.core import exp, log
from pyomo.core import expr as nodes

from tdopt.solvers.task import Task, functions_in
from tdopt.symbolic.substitute import Substitution

_THROUGH_EXP = {
    "sinh": lambda x: (exp(x) - exp(-x)) / 2,
    "cosh": lambda x: (exp(x) + exp(-x)) / 2,
    "tanh": lambda x: 1 - 2 / (exp(2 * x) + 1),
}
#: A power whose base reaches 0 is changed by no more than this.
_NEGLIGIBLE = 1e-14
#: Nor is its base held above 0 by less than this, which a solver would take for 0.
_LEAST_FLOOR = 1e-100


def floor_of_base(least_exponent: float) -> float:
    """Where to hold a base that reaches 0, so that it has a logarithm and its power is negligible."""
    floor = _NEGLIGIBLE ** (1 / min(least_exponent, 1)) if least_exponent > 0 else 0.0
    if floor < _LEAST_FLOOR:
        raise ValueError("a power whose base may reach 0 has an exponent that may come too near 0")
    return floor


@contextmanager
def restated(task: Task, names: Collection[str]) -> Iterator[None]:
    """Inside, the task's model has none of the functions in ``names``. It is left as it was found."""
    parts = (task.objective, *task.constraints) if names else ()
    originals = [(part, part.expr) for part in parts if functions_in([part.expr]).intersection(names)]
    restate = _Restatement(task.variables if originals else [], names)
    try:
        for part, original in originals:
            if part is task.objective:
                part.set_value(restate(original))
            else:
                part.set_value(original.create_node_with_local_data(tuple(map(restate, original.args))))
        yield
    finally:
        for part, original in originals:
            part.set_value(original)


class _Restatement(Substitution):
    """Rebuilds expressions with the functions in ``names`` written through exp and log."""

    def __init__(self, variables: list[Any], names: Collection[str]) -> None:
        super().__init__((each, each) for each in variables)
        self._names = names

    def _apply(self, node: Any, arguments: list[Any]) -> Any:
        free = [not isinstance(argument, float) for argument in arguments]
        if isinstance(node, nodes.UnaryFunctionExpression) and node.getname() in self._names and free[0]:
            return _THROUGH_EXP[node.getname()](arguments[0])
        if isinstance(node, nodes.PowExpression) and "power" in self._names and all(free):
            return _power(*arguments)
        return super()._apply(node, arguments)


def _power(base: Any, exponent: Any) -> Any:
    """exp(exponent log(base)), with max(base, 0) + floor for a base that may reach 0."""
    from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr  # Slow to import, and seldom needed.

    lowest = compute_bounds_on_expr(base)[0]
    if lowest is None or lowest <= 0:
        floor = floor_of_base(compute_bounds_on_expr(exponent)[0] or 0.0)
        base = (base if lowest == 0 else (base + abs(base)) / 2) + floor
    return exp(exponent * log(base))
