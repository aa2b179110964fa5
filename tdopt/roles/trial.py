"""A tiny real solve for the backends that work on arrays."""

import numpy as np

from tdopt.criteria.discrimination import Criterion
from tdopt.problem.models.algebraic import Model
from tdopt.problem.problem import Problem
from tdopt.roles.clock import Clock
from tdopt.roles.fit.fitter import Fitter
from tdopt.roles.point.finder import PeakFinder
from tdopt.solvers.profile import Choice
from tdopt.solvers.solver import Solver, built_in


def try_direct(name: str) -> bool:
    """Whether the backend does its part in fitting a constant to x at 0 and 1, and finding the worst miss."""
    solver, points = Solver(Choice(name)), np.array([[0.0], [1.0]])
    factor = {"levels": [0, 1, 2]} if solver.backend.capabilities.finite_only else (0, 2)
    criterion = Criterion(Problem({"x": factor}, {"line": Model("x"), "flat": Model("a^2", {"a": (0, 1)})}))
    is_fitter = "fit" in solver.backend.capabilities.roles
    fitter = Fitter(criterion, solver if is_fitter else built_in("fit"), Clock())
    finder = PeakFinder(criterion, built_in("point") if is_fitter else solver, Clock())
    fit = fitter.fit(points, np.full(2, 0.5), (), "broad")
    return bool(np.allclose([fit.value, finder.peaks(fit.mixture, points)[1][0]], [0.25, 2.25]))
