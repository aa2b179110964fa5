"""Solvers behind ``pyomo.contrib.solver``: HiGHS, SCIP, KNITRO, Gurobi and Xpress."""

from importlib import import_module
from typing import Any

from pyomo.contrib.solver.common.base import Availability
from pyomo.contrib.solver.common.results import SolutionStatus
from pyomo.core.expr import AbsExpression, UnaryFunctionExpression

from tdopt.solvers.adapters.isolation import apart
from tdopt.solvers.backends import Backend
from tdopt.solvers.outcome import Termination
from tdopt.solvers.refusals import bad_option, not_installed
from tdopt.solvers.task import Answer, Task

_TERMINATIONS: dict[str, Termination] = {
    "convergenceCriteriaSatisfied": "optimal",
    "maxTimeLimit": "time_limit",
    "iterationLimit": "iteration_limit",
    "objectiveLimit": "iteration_limit",
    "provenInfeasible": "infeasible",
    "locallyInfeasible": "infeasible",
    "infeasibleOrUnbounded": "infeasible",
    "unbounded": "unbounded",
}
# SCIP can overrun its time limit, and Ctrl-C inside Xpress ends the whole process.
_APART = ("scip", "xpress")


def run(backend: Backend, task: Task) -> Answer:
    """Solve with a new instance of the class that the backend's row names."""
    module, name = backend.target.split(":")
    solver = getattr(import_module(f"pyomo.contrib.solver.solvers.{module}"), name)()
    availability = solver.available()
    if availability == Availability.BadLicense:
        return Answer("failed", message="no valid licence")
    if not availability:
        raise not_installed(backend)
    if backend.name == "highs":
        _prepare_highs(backend, task)
    elif backend.name == "scip":
        _teach_scip_abs()
    return apart(task, lambda: _solve(solver, task)) if backend.name in _APART else _solve(solver, task)


def _solve(solver: Any, task: Task) -> Answer:
    results = solver.solve(
        task.model,
        solver_options=dict(task.options),
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
    )
    condition = results.termination_condition.name
    if condition == "interrupted":
        raise KeyboardInterrupt
    has_point = results.solution_status in (SolutionStatus.optimal, SolutionStatus.feasible)
    if has_point:
        found = results.solution_loader.get_vars()
        task.load(found.get(variable, variable.value) for variable in task.variables)
    return Answer(_TERMINATIONS.get(condition, "failed"), has_point, results.objective_bound, condition)


def _prepare_highs(backend: Backend, task: Task) -> None:
    """HiGHS ignores a wrong option, and fails if the number of threads differs from its first solve's."""
    import highspy

    highs = highspy.Highs()
    for name, setting in task.options.items():
        if highs.setOptionValue(name, setting) == highspy.HighsStatus.kError:
            raise bad_option(backend, f"{name} = {setting!r}.")
    if "threads" in task.options:
        highspy.Highs.resetGlobalScheduler(True)


def _teach_scip_abs() -> None:
    """Pyomo 6.11 can write ``abs`` for SCIP, but leaves its node out of the table of handlers."""
    handlers = getattr(import_module("pyomo.contrib.solver.solvers.scip.base"), "_operator_map", {})
    if UnaryFunctionExpression in handlers:
        handlers.setdefault(AbsExpression, handlers[UnaryFunctionExpression])
