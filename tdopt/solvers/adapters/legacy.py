"""Solvers behind Pyomo's older interface: GLPK, CBC, MOSEK, BARON, and any other name that Pyomo knows."""

import math
import re
import shutil
import subprocess
from typing import Any

from pyomo.common.tempfiles import TempfileManager
from pyomo.environ import SolverFactory
from pyomo.opt import SolutionStatus
from pyomo.opt.solver import SystemCallSolver

from tdopt.solvers.backends import Backend
from tdopt.solvers.outcome import Termination
from tdopt.solvers.refusals import bad_option, not_installed
from tdopt.solvers.tally import inside_solver
from tdopt.solvers.task import OVERRAN, Answer, Task

_TERMINATIONS: dict[str, Termination] = {
    "optimal": "optimal",
    "globallyOptimal": "optimal",
    "locallyOptimal": "locally_optimal",
    "maxTimeLimit": "time_limit",
    "maxIterations": "iteration_limit",
    "maxEvaluations": "iteration_limit",
    "feasible": "iteration_limit",
    "intermediateNonInteger": "iteration_limit",
    "infeasible": "infeasible",
    "infeasibleOrUnbounded": "infeasible",
    "unbounded": "unbounded",
}
# Where these stop because the gap is small enough, Pyomo reports the objective as the bound.
_HIDE_THEIR_GAP = ("glpk", "cbc")


def version(backend: Backend) -> str:
    """The version that the solver reports."""
    return ".".join(map(str, (_solver(backend).version() or ())[:3]))


def run(backend: Backend, task: Task) -> Answer:
    """Solve with the plugin that the backend's row names."""
    solver = _solver(backend)
    arguments: dict[str, Any] = {"options": _options(backend, task), "load_solutions": False}
    if task.time_limit is not None and (isinstance(solver, SystemCallSolver) or not backend.limits):
        arguments["timelimit"] = math.ceil(task.time_limit)
    # Pyomo's older plugins write the model, call this method and read the answer. The others have none.
    timed = "_apply_solver" if hasattr(solver, "_apply_solver") else "solve"
    setattr(solver, timed, inside_solver()(getattr(solver, timed)))
    folders = TempfileManager.push()
    try:
        results = solver.solve(task.model, **arguments)
    except subprocess.TimeoutExpired:
        return OVERRAN
    except Exception as error:
        raise RuntimeError(f"{error} {_last_words(_log(solver))}") from error
    finally:
        while TempfileManager.pop() is not folders:  # a solve that raises leaves its own open
            pass
    if backend.name == "cbc" and (
        ignored := re.search("No match for .*|.* was provided for .*", _log(solver))
    ):
        raise bad_option(backend, ignored[0])
    return _answer(backend, task, results, _log(solver))


def _solver(backend: Backend) -> Any:
    if backend.target not in SolverFactory:
        raise not_installed(backend)
    path = {"executable": shutil.which(backend.executable)} if backend.executable else {}
    solver = SolverFactory(backend.target, **path)
    # A package was found already. Its own refusal says more than the plugin's yes or no.
    if not backend.package and not solver.available(exception_flag=False):
        raise not_installed(backend)
    return solver


def _options(backend: Backend, task: Task) -> dict[str, Any]:
    options = dict(task.options)
    if backend.name == "glpk":
        options = {name: "" if each is True else each for name, each in options.items() if each is not False}
        if "tmlim" in options:
            options["tmlim"] = math.ceil(options["tmlim"])
    return options


def _log(solver: Any) -> str:
    return str(getattr(solver, "_log", None) or "")


def _last_words(log: str) -> str:
    return " ".join(log.strip().splitlines()[-3:])


def _answer(backend: Backend, task: Task, results: Any, log: str) -> Answer:
    condition = results.solver.termination_condition.value
    if condition == "userInterrupt":
        raise KeyboardInterrupt
    termination = _TERMINATIONS.get(condition, "failed")
    if re.search("HAS NO (PRIMAL |INTEGER )?FEASIBLE SOLUTION", log):
        termination = "infeasible"
    elif re.search("HAS (NO DUAL FEASIBLE|UNBOUNDED( PRIMAL)?) SOLUTION", log):
        termination = "unbounded"
    elif "RELATIVE MIP GAP TOLERANCE REACHED" in log:
        termination = "optimal"
    elif "TIME LIMIT EXCEEDED" in log or "Stopped on time" in log:
        termination = "time_limit"
    if termination == "failed" and any(each.status == SolutionStatus.feasible for each in results.solution):
        # BARON's statuses 1/4 and 5/4: a feasible point, but no proof, or none that rounding has spared.
        task.model.solutions.load_from(results)
        return Answer("locally_optimal", True, message="it found a feasible point, and no bound")
    if termination == "failed":
        return Answer(termination, message=f"{condition} {_last_words(log)}".strip())
    has_point = (
        termination not in ("infeasible", "unbounded")
        and condition != "intermediateNonInteger"
        and len(results.solution) > 0
    )
    if has_point:
        task.model.solutions.load_from(results)
    return Answer(termination, has_point, _bound(backend, task, results, termination), condition)


def _bound(backend: Backend, task: Task, results: Any, termination: Termination) -> float | None:
    if backend.name not in _HIDE_THEIR_GAP:
        bound = results.problem.lower_bound if task.sign > 0 else results.problem.upper_bound
        return float(bound) if isinstance(bound, int | float) else None
    if termination != "optimal":
        return None
    objective = task.objective()
    return objective - task.sign * backend.allowed_gap(task.options, objective) * task.has_integers
