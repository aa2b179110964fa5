"""T-optimal designs: the experiments that tell rival models apart best.

Start with ``tdopt.solve(tdopt.load("problem.yaml"))``. The names in ``__all__`` are the public interface.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tdopt.version import __version__ as __version__

__all__ = [
    "Analysis",
    "BestFit",
    "BlackBox",
    "Comparison",
    "ComparisonPower",
    "ComparisonTable",
    "ComparisonValue",
    "DataFile",
    "Design",
    "EvaluatedPoint",
    "Evaluation",
    "Imported",
    "InputError",
    "Levels",
    "Mesh",
    "Model",
    "ModelFit",
    "NestedTest",
    "Noise",
    "ODEModel",
    "Outlier",
    "Plan",
    "PlannedRun",
    "Prior",
    "Problem",
    "Proof",
    "PyomoModel",
    "Range",
    "Result",
    "Row",
    "SBMLModel",
    "Sample",
    "Separation",
    "Simulation",
    "SolverError",
    "SolverUse",
    "Step",
    "TableUse",
    "TdoptError",
    "VerdictChances",
    "analyze",
    "compare",
    "evaluate",
    "fit_model",
    "full_model",
    "import_problem",
    "load",
    "load_result",
    "plan",
    "point_model",
    "quadratic_weights_model",
    "simulate",
    "solve",
    "weights_model",
    "write_report",
]

# Each name is imported on first use, so that the command line starts without NumPy and Pyomo.
_HOMES = {
    "solve": "api",
    "compare": "comparing.compare",
    "Row": "comparing.row",
    "ComparisonTable": "comparing.table",
    "InputError": "errors",
    "SolverError": "errors",
    "TdoptError": "errors",
    "load": "files.problems",
    "TableUse": "files.tables.data.measurements",
    "DataFile": "files.tables.data.source",
    "Imported": "importing.importer",
    "import_problem": "importing.importer",
    "Analysis": "lab.analysis.analyze",
    "analyze": "lab.analysis.analyze",
    "Outlier": "lab.analysis.diagnostics.outliers",
    "ModelFit": "lab.analysis.verdict",
    "NestedTest": "lab.analysis.verdict",
    "EvaluatedPoint": "lab.evaluate",
    "Evaluation": "lab.evaluate",
    "Separation": "lab.evaluate",
    "evaluate": "lab.evaluate",
    "plan": "lab.planning.plan",
    "ComparisonPower": "lab.planning.result",
    "Plan": "lab.planning.result",
    "PlannedRun": "lab.planning.result",
    "VerdictChances": "lab.planning.result",
    "Sample": "lab.simulation.simulate",
    "Simulation": "lab.simulation.simulate",
    "simulate": "lab.simulation.simulate",
    "Design": "problem.design",
    "Mesh": "problem.mesh",
    "Model": "problem.models.algebraic",
    "BlackBox": "problem.models.black_box",
    "ODEModel": "problem.models.ode",
    "Prior": "problem.models.prior",
    "PyomoModel": "problem.models.pyomo_model",
    "Noise": "problem.noise",
    "Comparison": "problem.problem",
    "Problem": "problem.problem",
    "Levels": "problem.space",
    "Range": "problem.space",
    "BestFit": "results.findings",
    "ComparisonValue": "results.findings",
    "Proof": "results.findings",
    "SolverUse": "results.findings",
    "Step": "results.findings",
    "write_report": "results.pages",
    "Result": "results.result",
    "load_result": "results.saved",
    "SBMLModel": "sbml.model",
    "fit_model": "subproblems.fit",
    "full_model": "subproblems.full",
    "point_model": "subproblems.point",
    "quadratic_weights_model": "subproblems.weights",
    "weights_model": "subproblems.weights",
}

if TYPE_CHECKING:
    from tdopt.api import solve
    from tdopt.comparing.compare import compare
    from tdopt.comparing.row import Row
    from tdopt.comparing.table import ComparisonTable
    from tdopt.errors import InputError, SolverError, TdoptError
    from tdopt.files.problems import load
    from tdopt.files.tables.data.measurements import TableUse
    from tdopt.files.tables.data.source import DataFile
    from tdopt.importing.importer import Imported, import_problem
    from tdopt.lab.analysis.analyze import Analysis, analyze
    from tdopt.lab.analysis.diagnostics.outliers import Outlier
    from tdopt.lab.analysis.verdict import ModelFit, NestedTest
    from tdopt.lab.evaluate import EvaluatedPoint, Evaluation, Separation, evaluate
    from tdopt.lab.planning.plan import plan
    from tdopt.lab.planning.result import ComparisonPower, Plan, PlannedRun, VerdictChances
    from tdopt.lab.simulation.simulate import Sample, Simulation, simulate
    from tdopt.problem.design import Design
    from tdopt.problem.mesh import Mesh
    from tdopt.problem.models.algebraic import Model
    from tdopt.problem.models.black_box import BlackBox
    from tdopt.problem.models.ode import ODEModel
    from tdopt.problem.models.prior import Prior
    from tdopt.problem.models.pyomo_model import PyomoModel
    from tdopt.problem.noise import Noise
    from tdopt.problem.problem import Comparison, Problem
    from tdopt.problem.space import Levels, Range
    from tdopt.results.findings import BestFit, ComparisonValue, Proof, SolverUse, Step
    from tdopt.results.pages import write_report
    from tdopt.results.result import Result
    from tdopt.results.saved import load_result
    from tdopt.sbml.model import SBMLModel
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
