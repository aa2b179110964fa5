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
#: SCIP takes the argument of a logarithm for 0 below this, and may then cut off feasible points.
_RESOLVED = 1e-9


@contextmanager
def restated(task: Task, names: Collection[str]) -> Iterator[None]:
    """Inside, the task's model has none of the functions in ``names``. It is left as it was found."""
    parts = (task.objective, *task.constraints) if names else ()
    originals = [(part, part.expr) for part in parts if functions_in([part.expr]).intersection(names)]
    restate = _Restatement(task.variables if originals else [], names, task.warm)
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

    def __init__(self, variables: list[Any], names: Collection[str], is_search: bool) -> None:
        super().__init__((each, each) for each in variables)
        self._names, self._is_search = names, is_search

    def _apply(self, node: Any, arguments: list[Any]) -> Any:
        free = [not isinstance(argument, float) for argument in arguments]
        if isinstance(node, nodes.UnaryFunctionExpression) and node.getname() in self._names and free[0]:
            return _THROUGH_EXP[node.getname()](arguments[0])
        if isinstance(node, nodes.PowExpression) and "power" in self._names and all(free):
            return _power(arguments[0], arguments[1], self._is_search)
        return super()._apply(node, arguments)


def _power(base: Any, exponent: Any, is_search: bool) -> Any:
    """exp(exponent log(base)). Only a search, and no proof, can afford to hold the base away from 0."""
    from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr  # Slow to import, and seldom needed.

    lowest = compute_bounds_on_expr(base)[0]
    if lowest is None or lowest < _RESOLVED:
        if not is_search:
            raise ValueError("it cannot bound a variable power of a base that may come near 0")
        base = (base if lowest is not None and lowest >= 0 else (base + abs(base)) / 2) + _RESOLVED
    return exp(exponent * log(base))
