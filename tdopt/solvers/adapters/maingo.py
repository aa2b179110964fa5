"""MAiNGO through ``maingopy``, in a child process unless the solve is sure to be brief."""

import math
from typing import Any

import maingopy

from tdopt.solvers.adapters.isolation import apart
from tdopt.solvers.adapters.maingo_algebra import ALGEBRA, Term, term
from tdopt.solvers.backends import Backend
from tdopt.solvers.tally import inside_solver
from tdopt.solvers.task import Answer, Task, limits_of
from tdopt.symbolic.translate import Translator

_NO_FILES = {"loggingDestination": 0, "writeResultFile": 0, "writeCsv": 0, "writeJson": 0}
_SMALLEST_GAP = 1e-9  # MAiNGO raises any smaller one to this
_NO_BOUND = 1e50  # its infinity is 1e51
#: Its objective may differ from ours by this share, for rounding. Beyond that it has solved another model.
_ROUNDING = 1e-7
#: Nodes times terms of the objective, which each take some 20 microseconds.
_BRIEF = 32_000


class _Model(maingopy.MAiNGOmodel):
    """The task as a minimisation."""

    def __init__(self, task: Task) -> None:
        super().__init__()
        self._task = task
        self.trouble: Exception | None = None

    def get_variables(self) -> list[Any]:
        return [
            maingopy.OptimizationVariable(
                maingopy.Bounds(*limits_of(variable)),
                maingopy.VT_INTEGER if variable.is_integer() else maingopy.VT_CONTINUOUS,
            )
            for variable in self._task.variables
        ]

    def get_initial_point(self) -> list[float]:
        return self._task.start

    def evaluate(self, images: list[Any]) -> Any:
        try:
            return self._translated(images)
        except Exception as error:
            self.trouble = error  # MAiNGO buries it in an exception of its own
            raise

    def _translated(self, images: list[Any]) -> Any:
        task = self._task
        pairs = zip(task.variables, images, strict=True)
        translate = Translator(ALGEBRA, [(each, Term(image, *limits_of(each))) for each, image in pairs])

        equalities, inequalities = [], []
        for constraint in task.constraints:
            body, (low, high) = term(translate(constraint.body)), limits_of(constraint)
            if low == high:
                equalities.append((body + -low).image)
            else:
                inequalities += [(-body + low).image] if low > -math.inf else []
                inequalities += [(body + -high).image] if high < math.inf else []
        result = maingopy.EvaluationContainer()
        result.objective = (task.sign * term(translate(task.objective.expr))).image
        result.eq, result.ineq = equalities, inequalities
        return result


def run(backend: Backend, task: Task) -> Answer:
    """Solve, and judge the result by its gap."""
    for variable in task.variables:
        if not all(map(math.isfinite, limits_of(variable))):
            return Answer(
                "failed", message=f"MAiNGO needs bounds on every variable, and {variable} lacks one"
            )
    return _solve(task) if _is_brief(task) else apart(task, lambda: _solve(task))


def objection(task: Task) -> str | None:
    """Why MAiNGO cannot bound the model within its variables' bounds, found without a solve."""
    model = _Model(task)
    try:
        maingopy.MAiNGO(model).evaluate_model_at_point(task.start)
    except Exception:  # Only the translation is on trial here.
        return str(model.trouble) if model.trouble else None
    return None


def _is_brief(task: Task) -> bool:
    """Whether the solve has few nodes and terms, and none of the linear programs that can abort a process.

    It then ends within a second, and mostly takes a tenth of the time of starting a child.
    """
    objective = task.objective.expr
    terms = objective.nargs() if objective.is_expression_type() else 1
    nodes = task.options.get("BAB_maxIterations", math.inf)
    return _options(task).get("LBP_solver") == 0 and isinstance(nodes, int) and nodes * terms <= _BRIEF


def _options(task: Task) -> dict[str, Any]:
    options: dict[str, Any] = dict(_NO_FILES)
    if task.warm and not task.constraints:
        # With a good incumbent and no constraints, its own bounding does the work of its linear programs in
        # half the time. Propagating the incumbent pays for a least sum of squares, but not for a greatest.
        options["LBP_solver"] = 0
        options |= {"BAB_constraintPropagation": 0, "BAB_dbbt": 0} if task.sign < 0 else {}
    options |= task.options
    if task.time_limit is not None:
        # maxTime counts whole seconds of processor time, and the wall-clock limit cannot be below 10 s.
        options = {"maxwTime": max(10, int(task.time_limit)), **options}
        options["maxTime"] = max(1, int(options["maxTime"]))
    return options


def _solve(task: Task) -> Answer:
    model = _Model(task)
    solver = maingopy.MAiNGO(model)
    options = _options(task)
    for name, setting in options.items():
        if isinstance(setting, str) or not solver.set_option(name, float(setting)):
            raise ValueError(f"It has no option {name} that takes {setting!r}.")
    try:
        with inside_solver():
            status = solver.solve()
    except Exception as error:
        raise model.trouble or error from None
    return _answer(task, solver, status, options)


def _answer(task: Task, solver: Any, status: Any, options: dict[str, Any]) -> Answer:
    if status == maingopy.INFEASIBLE:
        return Answer("infeasible", message="proved infeasible")
    lowest = solver.get_final_LBD()
    bound = task.sign * lowest if abs(lowest) < _NO_BOUND else None
    has_point = status in (maingopy.GLOBALLY_OPTIMAL, maingopy.FEASIBLE_POINT)
    if has_point:
        task.load(solver.get_solution_point())
        best = solver.get_objective_value()
        if abs(task.sign * task.objective() - best) > _ROUNDING * (1 + abs(best)):
            return Answer("locally_optimal", True, message="its objective differs from the model's")
        absolute, relative = (max(options[name], _SMALLEST_GAP) for name in ("epsilonA", "epsilonR"))
        if best - lowest <= 1.01 * max(absolute, relative * abs(best)):
            return Answer("optimal", True, bound, "the gap is closed")
    spent = {"maxTime": solver.get_cpu_solution_time(), "maxwTime": solver.get_wallclock_solution_time()}
    timed_out = any(seconds >= options.get(name, math.inf) for name, seconds in spent.items())
    return Answer("time_limit" if timed_out else "iteration_limit", has_point, bound, "the gap is still open")
