"""T-optimal designs: the experiments that tell rival models apart best.

Start with ``tdopt.solve(tdopt.load("problem.yaml"))``. The names in ``__all__`` are the public interface.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

__all__ = [
    "BlackBox",
    "Comparison",
    "Design",
    "InputError",
    "Levels",
    "Mesh",
    "Model",
    "Noise",
    "ODEModel",
    "Prior",
    "Problem",
    "PyomoModel",
    "Range",
    "Result",
    "SolverError",
    "TdoptError",
    "analyze",
    "compare",
    "evaluate",
    "fit_model",
    "full_model",
    "load",
    "load_result",
    "plan",
    "point_model",
    "quadratic_weights_model",
    "solve",
    "weights_model",
    "write_report",
]

# Each name is imported on first use, so that the command line starts without NumPy and Pyomo.
_HOMES = {
    "solve": "api",
    "compare": "comparing.race",
    "InputError": "errors",
    "SolverError": "errors",
    "TdoptError": "errors",
    "load": "files.problems",
    "load_result": "files.results",
    "analyze": "lab.analyze",
    "evaluate": "lab.evaluate",
    "plan": "lab.plan",
    "Result": "methods.result",
    "Design": "problem.design",
    "Mesh": "problem.mesh",
    "BlackBox": "problem.models",
    "Model": "problem.models",
    "ODEModel": "problem.models",
    "Noise": "problem.noise",
    "Prior": "problem.prior",
    "Comparison": "problem.problem",
    "Problem": "problem.problem",
    "PyomoModel": "problem.pyomo_model",
    "Levels": "problem.space",
    "Range": "problem.space",
    "write_report": "report.page",
    "fit_model": "subproblems.fit",
    "full_model": "subproblems.full",
    "point_model": "subproblems.point",
    "quadratic_weights_model": "subproblems.weights",
    "weights_model": "subproblems.weights",
}

if TYPE_CHECKING:
    from tdopt.api import solve
    from tdopt.comparing.race import compare
    from tdopt.errors import InputError, SolverError, TdoptError
    from tdopt.files.problems import load
    from tdopt.files.results import load_result
    from tdopt.lab.analyze import analyze
    from tdopt.lab.evaluate import evaluate
    from tdopt.lab.plan import plan
    from tdopt.methods.result import Result
    from tdopt.problem.design import Design
    from tdopt.problem.mesh import Mesh
    from tdopt.problem.models import BlackBox, Model, ODEModel
    from tdopt.problem.noise import Noise
    from tdopt.problem.prior import Prior
    from tdopt.problem.problem import Comparison, Problem
    from tdopt.problem.pyomo_model import PyomoModel
    from tdopt.problem.space import Levels, Range
    from tdopt.report.page import write_report
    from tdopt.subproblems.fit import fit_model
    from tdopt.subproblems.full import full_model
    from tdopt.subproblems.point import point_model
    from tdopt.subproblems.weights import quadratic_weights_model, weights_model
else:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'tdopt' has no attribute {name!r}")
        globals()[name] = getattr(import_module(f"tdopt.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
