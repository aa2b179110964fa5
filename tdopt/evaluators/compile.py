"""The way from any kind of model to its evaluator."""

from tdopt.errors import InputError
from tdopt.evaluators.algebraic import AlgebraicEvaluator
from tdopt.evaluators.base import Evaluator
from tdopt.problem.models.algebraic import Model
from tdopt.problem.models.black_box import BlackBox
from tdopt.problem.models.ode import ODEModel
from tdopt.problem.problem import Problem


def compile_model(problem: Problem, name: str, free: tuple[str, ...]) -> Evaluator:
    """The model ``name`` as a function of the factors and ``free``. Other parameters keep their values."""
    try:
        return _compile(problem, name, tuple(free))
    except InputError as error:
        if error.place or error.key:
            raise
        raise problem.error(f"model '{name}' {error.message}", "models", name) from error


def _compile(problem: Problem, name: str, free: tuple[str, ...]) -> Evaluator:
    model = problem.models[name]
    if isinstance(model, Model):
        return AlgebraicEvaluator(problem, name, free)
    if isinstance(model, ODEModel):
        from tdopt.evaluators.ode.evaluator import OdeEvaluator

        return OdeEvaluator(problem, name, free)
    if isinstance(model, BlackBox):
        from tdopt.evaluators.black_box import BlackBoxEvaluator

        return BlackBoxEvaluator(problem, name, free)
    from tdopt.evaluators.implicit.evaluator import compile_pyomo

    return compile_pyomo(problem, name, free)
