"""A problem's models and distance, as values of an interval graph."""

from collections.abc import Mapping, Sequence

from tdopt.criteria.reference import Reference
from tdopt.criteria.rival import Rival
from tdopt.evaluators.algebraic import AlgebraicEvaluator
from tdopt.evaluators.base import Evaluator
from tdopt.evaluators.sampled import SampledEvaluator, measurement_keys
from tdopt.formulas.rules import symbols
from tdopt.numerics.arrays import Array
from tdopt.problem.families import FAMILIES, Square
from tdopt.problem.models.algebraic import Model
from tdopt.problem.problem import Problem
from tdopt.proofs.intervals.graph import Value
from tdopt.proofs.intervals.products import multiply
from tdopt.proofs.intervals.translation import GraphTranslator, deviance, power
from tdopt.subproblems.distance import run_terms


class Formulas:
    """Each part of ``problem`` is traced once, and translated anew for every run.

    A run is a value for each column of the design. Numbers are worked into the formulas, so that a factor
    of 0, say, removes the terms that it multiplies.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._space = problem, problem.space
        self._models: dict[str, tuple[Mapping[str, object], Mapping[str, object]]] = {}
        family = FAMILIES[problem.noise.family if problem.criterion == "KL" else "normal"]
        #: Outside this range, a rival's mean has no finite distance.
        self.possible_means = family.low, family.high
        keys = measurement_keys(problem)
        scopes = [symbols(names) for names in (problem.space.names, keys, keys)]
        self._leaves = [variable for scope in scopes for variable in scope.values()]
        self._terms = run_terms(problem, *scopes)
        self._excesses = [each for rule in problem.space.constraints for each in rule.excesses(scopes[0])]

    def means(
        self, role: Reference | Rival, run: Sequence[Value], parameters: Sequence[Value] | Array
    ) -> list[Value]:
        """The measurements of a run, with ``parameters`` for those that the model's evaluator leaves free."""
        model = _explicit_model(role.evaluator)
        if role.name not in self._models:
            variables = symbols([*self._problem.per_sample.space.names, *model.parameters])
            self._models[role.name] = variables, model.responses(variables)
        leaves, responses = self._models[role.name]
        known = model.values | dict(zip(role.evaluator.free, parameters, strict=True))
        means = []
        for sample in self._space.sample_scopes(dict(zip(self._space.names, run, strict=True))):
            translate = GraphTranslator(leaves.values(), [(known | sample)[name] for name in leaves])
            means += [translate(responses[name]) for name in self._problem.responses]
        return means

    def residuals(
        self, run: Sequence[Value], reference: Sequence[Value], rival: Sequence[Value]
    ) -> list[Value]:
        """The values whose squares sum to the distance between two models' means."""
        translate = GraphTranslator(self._leaves, [*run, *reference, *rival])
        return [
            translate(term.root)
            if isinstance(term, Square)
            else multiply(power(translate(term.scale), 0.5), deviance(translate(term.a), translate(term.b)))
            for term in self._terms
        ]

    def excesses(self, run: Sequence[Value]) -> list[Value]:
        """Values that are at most 0 where the run meets the constraints."""
        return list(map(GraphTranslator(self._leaves[: len(run)], run), self._excesses))


def _explicit_model(evaluator: Evaluator) -> Model:
    """The formulas of one sample that ``evaluator`` computes. For a Pyomo model they are written out."""
    inner = evaluator.of_sample if isinstance(evaluator, SampledEvaluator) else evaluator
    assert isinstance(inner, AlgebraicEvaluator)
    return inner.model
