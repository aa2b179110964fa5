"""The Ipopt inside the CasADi wheel."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from math import inf
from time import monotonic
from typing import Any

import casadi
import numpy as np

from tdopt.numerics.arrays import Array
from tdopt.solvers.backends import Backend
from tdopt.solvers.copies import Copies, Expansion
from tdopt.solvers.outcome import FAILURES, Termination
from tdopt.solvers.tally import inside_solver
from tdopt.solvers.task import FEASIBLE, OVERRAN, Answer, Task, limits_of, word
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
#: Evaluations that bring no gain. On a smooth objective, a solve from a warm start has fewer.
_MOST_SETBACKS = 30
_QUIET = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "no_nlp_grad": True}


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
    with inside_solver():
        found = ipopt(x0=task.start, lbx=box[:, 0], ubx=box[:, 1], lbg=rows[:, 0], ubg=rows[:, 1])
    termination, message = _ending(ipopt)
    bodies = found["g"].full().ravel()
    feasible = bool(np.all((rows[:, 0] - FEASIBLE <= bodies) & (bodies <= rows[:, 1] + FEASIBLE)))
    task.load(found["x"].full().ravel().tolist())
    return Answer(termination, feasible and termination not in FAILURES, message=message)


class Translated:
    """An objective that is translated once, with an Ipopt instance for each number of copies."""

    def __init__(
        self, objective: Any, variables: Sequence[Any], parameters: Sequence[Any], options: Mapping[str, Any]
    ) -> None:
        x, p = casadi.SX.sym("x", len(variables)), casadi.SX.sym("p", len(parameters))
        leaves = zip([*variables, *parameters], casadi.vertsplit(casadi.vertcat(x, p)), strict=True)
        f = casadi.SX(Translator(algebra(), leaves)(objective))
        hessian, gradient = casadi.hessian(f, x)
        parts = (f, casadi.densify(gradient), casadi.densify(hessian)[_upper(len(variables))])
        self._parts = [casadi.Function("part", [x, p], [part]) for part in parts]
        self._options = options
        self._instances: dict[int, casadi.Function] = {}

    def minimise(self, copies: Copies) -> tuple[Array, str | None]:
        """Each copy's local minimum, and why Ipopt failed if it did."""
        count = 1 << (len(copies) - 1).bit_length()  # Repeating copies up to a power of 2 saves instances.
        padded = copies.take(np.arange(count) % len(copies))
        assert padded.settings is not None
        if count not in self._instances:
            x, p = casadi.MX.sym("x", padded.starts.size), casadi.MX.sym("p", padded.settings.size)
            columns = casadi.reshape(x, -1, count), casadi.reshape(p, -1, count)
            parts = [part.map(count)(*columns) for part in self._parts]
            self._instances[count] = _for_copies(x, p, parts, self._options)
        found, failure = _solved(self._instances[count], padded, p=padded.settings.ravel())
        return found[: len(copies)], failure


def minimise(
    expansion: Expansion, copies: Copies, options: Mapping[str, Any], warm: bool
) -> tuple[Array, str | None]:
    """The same for an objective that is computed outside CasADi."""
    ipopt, callback = _calling_back(*copies.starts.shape, tuple(options.items()))
    if copies.constraints:
        x, own = casadi.MX.sym("x", copies.starts.size), casadi.SX.sym("x", copies.starts.size)
        translate = Translator(algebra(), zip(copies.variables, casadi.vertsplit(own), strict=True))
        bodies = casadi.densify(
            casadi.SX(casadi.vertcat(*(translate(row.body) for row in copies.constraints)))
        )
        constraints = casadi.Function("constraints", [own], [bodies])(x)
        ipopt = _for_copies(x, casadi.MX.sym("p", 0), callback(x), options, constraints)
    rows = np.array([limits_of(row) for row in copies.constraints]).reshape(-1, 2)
    callback.begin(_Watched(expansion, copies.starts) if warm else expansion)
    try:
        answer = _solved(ipopt, copies, lbg=rows[:, 0], ubg=rows[:, 1])
    finally:
        error = callback.error
        callback.begin(None)
    if isinstance(error, _Stalled):
        return error.args[0], None
    if error is not None:
        raise error
    return answer


class _Stalled(Exception):
    """The argument holds the best point of each copy."""


class _Watched:
    """An expansion that ends the solve once Ipopt has stopped making progress.

    At a kink, such as a sample at the moment of a dose, its line search would take a thousand evaluations.
    """

    def __init__(self, expansion: Expansion, starts: Array) -> None:
        self._expansion, self._points = expansion, starts.copy()
        self._values = np.full(len(starts), inf)
        self._least_sum, self._setbacks = inf, 0

    def __call__(self, points: Array) -> tuple[Array, Array, Array]:
        parts = self._expansion(points)
        better, total = parts[0] < self._values, parts[0].sum()
        self._points[better], self._values[better] = points[better], parts[0][better]
        self._setbacks += not total < self._least_sum
        self._least_sum = np.fmin(self._least_sum, total)
        if self._setbacks > _MOST_SETBACKS and np.isfinite(self._values).all():
            raise _Stalled(self._points)
        return parts


class _Callback(casadi.Callback):
    """An expansion as a CasADi function. It keeps an ``error``, which CasADi would swallow."""

    def __init__(self, count: int, size: int) -> None:
        super().__init__()
        self._count, self._size = count, size
        self._heights = (1, size, len(_upper(size)))
        self.begin(None)
        self.construct("expansion", {})

    def begin(self, expansion: Expansion | None) -> None:
        """Stand for ``expansion`` from now on."""
        self._expansion = expansion
        self._point = np.empty(0)
        self._parts: list[Any] = []
        self.error: BaseException | None = None

    def get_n_out(self) -> int:
        return len(self._heights)

    def get_sparsity_in(self, index: int) -> casadi.Sparsity:
        return casadi.Sparsity.dense(self._count * self._size)

    def get_sparsity_out(self, index: int) -> casadi.Sparsity:
        return casadi.Sparsity.dense(self._heights[index], self._count)

    def eval(self, arguments: Any) -> list[Any]:
        """Ipopt asks for each part in turn, so the latest expansion is kept."""
        try:
            point = arguments[0].full().reshape(self._count, self._size)
            if self.error is None and self._expansion and not np.array_equal(point, self._point):
                values, gradients, hessians = self._expansion(point)
                triangles = hessians.reshape(self._count, -1)[:, _upper(self._size)]
                self._parts = [casadi.DM(part.T) for part in (values[:, None], gradients, triangles)]
                self._point = point
        except BaseException as error:
            self.error = error
        return [casadi.DM.nan(height, self._count) for height in self._heights] if self.error else self._parts


@lru_cache(maxsize=64)
def _calling_back(count: int, size: int, options: tuple[Any, ...]) -> tuple[casadi.Function, _Callback]:
    """An Ipopt instance that serves every expansion of this shape."""
    callback, x = _Callback(count, size), casadi.MX.sym("x", count * size)
    return _for_copies(x, casadi.MX.sym("p", 0), callback(x), dict(options)), callback


def _for_copies(
    x: Any, p: Any, parts: Any, options: Mapping[str, Any], constraints: Any = None
) -> casadi.Function:
    """Ipopt on a sum. ``parts`` have a column for each copy: its value, gradient and Hessian's triangle."""
    values, gradients, triangles = parts
    size, count = gradients.shape
    g = casadi.MX(0, 1) if constraints is None else constraints
    factor, multipliers, total = casadi.MX.sym("factor"), casadi.MX.sym("m", g.numel()), casadi.sum2(values)
    hessian = factor * casadi.sparsity_cast(triangles, casadi.diagcat(*[casadi.Sparsity.upper(size)] * count))
    if constraints is not None:
        hessian += casadi.triu(casadi.hessian(casadi.dot(multipliers, g), x)[0])
    return _ipopt(
        {"x": x, "p": p, "f": total, "g": g},
        options,
        grad_f=casadi.Function("gradient", [x, p], [total, casadi.vec(gradients)]),
        hess_lag=casadi.Function("hessian", [x, p, factor, multipliers], [hessian]),
    )


def _upper(size: int) -> list[int]:
    """The places of a symmetric matrix's upper triangle, column by column."""
    return [column * size + row for column in range(size) for row in range(column + 1)]


def _solved(ipopt: casadi.Function, copies: Copies, **others: Array) -> tuple[Array, str | None]:
    with inside_solver():
        found = ipopt(x0=copies.starts.ravel(), lbx=copies.low.ravel(), ubx=copies.high.ravel(), **others)
    points = found["x"].full().reshape(copies.starts.shape)
    termination, message = _ending(ipopt)
    return np.where(np.isfinite(points), points, copies.starts), message if termination in FAILURES else None


def _ending(ipopt: casadi.Function) -> tuple[Termination, str]:
    status = ipopt.stats()["return_status"]
    return _TERMINATIONS.get(status, "failed"), status.replace("_", " ").lower()


def _ipopt(problem: Mapping[str, Any], options: Mapping[str, Any], **others: Any) -> casadi.Function:
    own = {"sb": "yes"} | {name: word(setting) for name, setting in options.items()}
    return casadi.nlpsol("model", "ipopt", problem, {"ipopt": own, **_QUIET, **others})
