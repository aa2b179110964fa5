"""MAiNGO through ``maingopy``, in a child process."""

import math
from typing import Any

import maingopy

from tdopt.numerics.expressions import Translator
from tdopt.solvers.adapters.isolation import isolated
from tdopt.solvers.adapters.maingo_algebra import ALGEBRA, Term, term
from tdopt.solvers.backends import Backend
from tdopt.solvers.refusals import bad_option
from tdopt.solvers.task import Answer, Task, limits_of

_NO_FILES = {"loggingDestination": 0, "writeResultFile": 0, "writeCsv": 0, "writeJson": 0}
_SMALLEST_GAP = 1e-9


class _Model(maingopy.MAiNGOmodel):
    """The task as a minimisation."""

    def __init__(self, task: Task) -> None:
        super().__init__()
        self._task = task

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
        task = self._task
        pairs = zip(task.variables, images, strict=True)
        translate = Translator(ALGEBRA, [(each, Term(image, *limits_of(each))) for each, image in pairs])

        def image_of(expression: Any) -> Any:
            image = term(translate(expression)).image
            return maingopy.FFVar(image) if isinstance(image, float) else image

        equalities, inequalities = [], []
        for constraint in task.constraints:
            body, (low, high) = image_of(constraint.body), limits_of(constraint)
            if low == high:
                equalities.append(body - low)
            else:
                inequalities += [low - body] if low > -math.inf else []
                inequalities += [body - high] if high < math.inf else []
        result = maingopy.EvaluationContainer()
        result.objective = task.sign * image_of(task.objective.expr)
        result.eq, result.ineq = equalities, inequalities
        return result


def run(backend: Backend, task: Task) -> Answer:
    """Solve, and judge the result by its gap."""
    for variable in task.variables:
        if not all(map(math.isfinite, limits_of(variable))):
            return Answer(
                "failed", message=f"MAiNGO needs bounds on every variable, and {variable} lacks one"
            )
    try:
        answer, point = isolated(lambda: _solve(backend, task), task.deadline)
    except TimeoutError:
        return Answer("time_limit", message="stopped by force at the time limit")
    if point is not None:
        task.load(point)
    return answer


def _solve(backend: Backend, task: Task) -> tuple[Answer, list[float] | None]:
    model = _Model(task)
    solver = maingopy.MAiNGO(model)
    options = {**_NO_FILES, **task.options}
    if "maxTime" in options:  # it counts whole seconds of processor time
        options["maxTime"] = max(1, round(options["maxTime"]))
    for name, setting in options.items():
        if isinstance(setting, str) or not solver.set_option(name, float(setting)):
            raise bad_option(backend, f"{name} = {setting!r}.")
    status = solver.solve()
    if status == maingopy.INFEASIBLE:
        return Answer("infeasible", message="proved infeasible"), None
    bound = solver.get_final_LBD()
    point, closed = None, False
    if status in (maingopy.GLOBALLY_OPTIMAL, maingopy.FEASIBLE_POINT):
        point, best = list(solver.get_solution_point()), solver.get_objective_value()
        allowed = max(options["epsilonA"], options["epsilonR"] * abs(best), _SMALLEST_GAP * max(1, abs(best)))
        closed = best - bound <= 1.01 * allowed
    signed = task.sign * bound if abs(bound) < 1e50 else None
    if closed:
        return Answer("optimal", True, signed, "the gap is closed"), point
    timed_out = solver.get_cpu_solution_time() >= options.get("maxTime", math.inf)
    termination = "time_limit" if timed_out else "iteration_limit"
    return Answer(termination, point is not None, signed, "stopped with the gap open"), point
