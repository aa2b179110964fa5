"""The way from any kind of model to its evaluator."""

from tdopt.errors import InputError
from tdopt.evaluators.algebraic import AlgebraicEvaluator
from tdopt.evaluators.base import Evaluator
from tdopt.evaluators.sampled import SampledEvaluator
from tdopt.problem.models.algebraic import Model
from tdopt.problem.models.black_box import BlackBox
from tdopt.problem.models.ode import ODEModel
from tdopt.problem.problem import Problem


def compile_model(problem: Problem, name: str, free: tuple[str, ...]) -> Evaluator:
    """The model ``name`` as a function of a run's columns and ``free``. Other parameters keep their values.

    It answers with ``problem.measurements``: the responses at every sample of the run.
    """
    try:
        evaluator = _compile(problem.per_sample, name, tuple(free))
    except InputError as error:
        if error.place or error.key:
            raise
        raise problem.error(f"model '{name}' {error.message}", "models", name) from error
    return evaluator if problem.space.sampling is None else SampledEvaluator(problem, evaluator)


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
