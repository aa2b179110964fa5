"""The Ipopt inside the CasADi wheel."""

from typing import Any

import casadi
import numpy as np

from tdopt.numerics.expressions import Translator
from tdopt.numerics.symbolic import algebra
from tdopt.solvers.backends import Backend
from tdopt.solvers.outcome import Termination
from tdopt.solvers.task import Answer, Task, limits_of

_TERMINATIONS: dict[str, Termination] = {
    "Solve_Succeeded": "optimal",
    "Solved_To_Acceptable_Level": "optimal",
    "Search_Direction_Becomes_Too_Small": "optimal",
    "Feasible_Point_Found": "optimal",
    "Maximum_Iterations_Exceeded": "iteration_limit",
    "Maximum_CpuTime_Exceeded": "time_limit",
    "Maximum_WallTime_Exceeded": "time_limit",
    "Infeasible_Problem_Detected": "infeasible",
    "Diverging_Iterates": "unbounded",
}
_FEASIBLE = 1e-6


def run(backend: Backend, task: Task) -> Answer:
    """Translate the model into CasADi's expressions and solve it. Integers are relaxed."""
    x = casadi.SX.sym("x", len(task.variables))
    translate = Translator(algebra(), zip(task.variables, casadi.vertsplit(x), strict=True))
    problem = {
        "x": x,
        "f": casadi.SX(task.sign * translate(task.objective.expr)),
        "g": casadi.densify(casadi.SX(casadi.vertcat(*(translate(row.body) for row in task.constraints)))),
    }
    options = {name: _word(setting) for name, setting in task.options.items()}
    quiet: dict[str, Any] = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
    ipopt = casadi.nlpsol("model", "ipopt", problem, {"ipopt": {"sb": "yes", **options}, **quiet})
    box = np.array([limits_of(variable) for variable in task.variables])
    rows = np.array([limits_of(row) for row in task.constraints]).reshape(-1, 2)
    found = ipopt(x0=task.start, lbx=box[:, 0], ubx=box[:, 1], lbg=rows[:, 0], ubg=rows[:, 1])

    status = ipopt.stats()["return_status"]
    termination = _TERMINATIONS.get(status, "failed")
    bodies = found["g"].full().ravel()
    feasible = bool(np.all((rows[:, 0] - _FEASIBLE <= bodies) & (bodies <= rows[:, 1] + _FEASIBLE)))
    task.load(found["x"].full().ravel().tolist())
    has_point = feasible and termination in ("optimal", "time_limit", "iteration_limit")
    return Answer(termination, has_point, message=status.replace("_", " ").lower())


def _word(setting: Any) -> Any:
    return ("yes" if setting else "no") if isinstance(setting, bool) else setting
