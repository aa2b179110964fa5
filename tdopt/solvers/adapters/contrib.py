"""Solvers behind ``pyomo.contrib.solver``: HiGHS, SCIP, KNITRO, Gurobi and Xpress."""

from importlib import import_module
from typing import Any

from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common.base import Availability
from pyomo.contrib.solver.common.results import SolutionStatus
from pyomo.core import Suffix, value
from pyomo.core.expr import AbsExpression, UnaryFunctionExpression

from tdopt.solvers.adapters import highs
from tdopt.solvers.adapters.isolation import apart
from tdopt.solvers.backends import Backend
from tdopt.solvers.outcome import Termination
from tdopt.solvers.refusals import not_installed
from tdopt.solvers.tally import open_tally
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
#: SCIP can overrun its time limit, and Ctrl-C inside Xpress ends the whole process.
_APART = ("scip", "xpress")
#: What Pyomo's interfaces call the time inside the solver.
_SOLVING = ("optimize", "solve")


def run(backend: Backend, task: Task) -> Answer:
    """Solve through the class that the backend's row names."""
    solver = _instance(backend, task.model)
    availability = solver.available()
    if availability == Availability.BadLicense:
        return Answer("failed", message="no valid licence")
    if not availability:
        raise not_installed(backend)
    if backend.name == "highs":
        highs.configured(backend, task.options)
    elif backend.name == "scip":
        _teach_scip_abs()
    _pass_on_the_start(backend, solver, task)
    return apart(task, lambda: _solve(solver, task)) if backend.name in _APART else _solve(solver, task)


def _instance(backend: Backend, model: Any) -> Any:
    """A new interface, or for a model with a dictionary ``interfaces``, the persistent one kept there."""

    def new(target: str) -> Any:
        module, name = target.split(":")
        return getattr(import_module(f"pyomo.contrib.solver.solvers.{module}"), name)()

    kept = getattr(model, "interfaces", None)
    if not (backend.persistent and isinstance(kept, dict)):
        return new(backend.target)
    if backend.name not in kept:
        kept[backend.name] = new(backend.persistent)
    return kept[backend.name]


def _solve(solver: Any, task: Task) -> Answer:
    timer = HierarchicalTimer()
    results = solver.solve(
        task.model,
        solver_options=dict(task.options),
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
        timer=timer,
    )
    open_tally().solving += sum(timer.get_total_time(name) for name in _SOLVING if name in timer.get_timers())
    condition = results.termination_condition.name
    if condition == "interrupted":
        raise KeyboardInterrupt
    has_point = results.solution_status in (SolutionStatus.optimal, SolutionStatus.feasible)
    if has_point:
        found = results.solution_loader.get_vars()
        task.load(found.get(variable, variable.value) for variable in task.variables)
        if solver.is_persistent() and isinstance(duals := task.model.component("dual"), Suffix):
            duals.update(results.solution_loader.get_duals())
    if has_point and condition not in _TERMINATIONS:
        # Pyomo has no name for KNITRO's codes -101 to -103: a feasible point that it cannot improve.
        return Answer("locally_optimal", True, message="it stopped at a feasible point")
    return Answer(_TERMINATIONS.get(condition, "failed"), has_point, results.objective_bound, condition)


def _pass_on_the_start(backend: Backend, solver: Any, task: Task) -> None:
    """Pyomo gives KNITRO a start only if asked, and SCIP and Gurobi no more than its integers.

    Those two get an incumbent only for a warm solve, on whose bound nothing rests. Where rounding makes SCIP
    take a model for infeasible, it calls the incumbent optimal, which would make a false proof.
    """

    def start_scip() -> None:
        model = solver._solver_model
        start = model.createSol()
        for variable, own in solver._pyomo_var_to_solver_var_map.items():
            start[own] = variable.value
        start[solver._obj_var] = value(task.objective)
        model.addSol(start)

    def start_gurobi() -> None:
        for variable, own in solver._pyomo_gurobi_var_iter():
            own.Start = variable.value

    if backend.name == "knitro":
        task.load(task.start)
        solver.config.knitro_warm_start = True
    elif backend.name in ("scip", "gurobi") and task.warm and task.has_incumbent:
        solver.config.warmstart_discrete_vars = True
        solver._mipstart = start_scip if backend.name == "scip" else start_gurobi


def _teach_scip_abs() -> None:
    """Pyomo 6.11 can write ``abs`` for SCIP, but leaves its node out of the table of handlers."""
    handlers = getattr(import_module("pyomo.contrib.solver.solvers.scip.base"), "_operator_map", {})
    if UnaryFunctionExpression in handlers:
        handlers.setdefault(AbsExpression, handlers[UnaryFunctionExpression])
