"""The Ipopt inside the CasADi wheel."""

from collections.abc import Callable, Mapping
from math import inf
from time import monotonic
from typing import Any

import casadi
import numpy as np

from tdopt.numerics.arrays import Array
from tdopt.solvers.backends import Backend
from tdopt.solvers.outcome import Termination
from tdopt.solvers.task import OVERRAN, Answer, Task, limits_of
from tdopt.symbolic.casadi_ops import algebra
from tdopt.symbolic.translate import Translator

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
_QUIET = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}

#: From a point: the objective, its gradient, and its Hessian or an approximation of it.
Expansion = Callable[[Array], tuple[float, Array, Array]]


def run(backend: Backend, task: Task) -> Answer:
    """Translate the model into CasADi's expressions and solve it. Integers are relaxed."""
    began = monotonic()
    x = casadi.SX.sym("x", len(task.variables))
    translate = Translator(algebra(), zip(task.variables, casadi.vertsplit(x), strict=True))
    images = []
    for row in task.constraints:
        if monotonic() - began > (task.time_limit or inf):
            return OVERRAN
        images.append(translate(row.body))
    problem = {
        "x": x,
        "f": casadi.SX(task.sign * translate(task.objective.expr)),
        "g": casadi.densify(casadi.SX(casadi.vertcat(*images))),
    }
    options = dict(task.options)
    if task.time_limit is not None and options.get("max_wall_time") == task.time_limit:
        options["max_wall_time"] = task.time_limit - (monotonic() - began)
        if options["max_wall_time"] <= 0:
            return OVERRAN
    ipopt = _ipopt(problem, options)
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


def minimise(expansion: Expansion, start: Array, options: Mapping[str, Any]) -> Array:
    """A local minimum on the unit box of a function that is computed outside CasADi."""
    callback = _Callback(expansion, len(start))
    x, none, factor = casadi.MX.sym("x", len(start)), casadi.MX.sym("p", 0), casadi.MX.sym("factor")
    objective, gradient, hessian = callback(x)
    ipopt = _ipopt(
        {"x": x, "f": objective},
        options,
        no_nlp_grad=True,
        grad_f=casadi.Function("gradient", [x, none], [objective, gradient]),
        hess_lag=casadi.Function(
            "hessian", [x, none, factor, casadi.MX.sym("g", 0)], [factor * casadi.triu(hessian)]
        ),
    )
    found = ipopt(x0=start, lbx=0, ubx=1)["x"].full().ravel()
    if callback.error is not None:
        raise callback.error
    return found if np.isfinite(found).all() else start


class _Callback(casadi.Callback):
    """Ipopt asks for each part of an expansion in turn, and CasADi would swallow an ``error``."""

    def __init__(self, expansion: Expansion, size: int) -> None:
        super().__init__()
        self._expansion, self._shapes = expansion, [(1, 1), (size, 1), (size, size)]
        self._point = np.full(size, np.nan)
        self._parts: list[Any] = []
        self.error: BaseException | None = None
        self.construct("expansion", {})

    def get_n_out(self) -> int:
        return len(self._shapes)

    def get_sparsity_in(self, index: int) -> casadi.Sparsity:
        return casadi.Sparsity.dense(len(self._point))

    def get_sparsity_out(self, index: int) -> casadi.Sparsity:
        return casadi.Sparsity.dense(*self._shapes[index])

    def eval(self, arguments: Any) -> list[Any]:
        point = arguments[0].full().ravel()
        if self.error is None and not np.array_equal(point, self._point):
            try:
                self._point, self._parts = point, [casadi.DM(part) for part in self._expansion(point)]
            except BaseException as error:
                self.error = error
        return self._parts if self.error is None else [casadi.DM.nan(*shape) for shape in self._shapes]


def _ipopt(problem: Mapping[str, Any], options: Mapping[str, Any], **others: Any) -> casadi.Function:
    own = {"sb": "yes"} | {name: _word(setting) for name, setting in options.items()}
    return casadi.nlpsol("model", "ipopt", problem, {"ipopt": own, **_QUIET, **others})


def _word(setting: Any) -> Any:
    return ("yes" if setting else "no") if isinstance(setting, bool) else setting
