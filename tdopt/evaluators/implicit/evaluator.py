"""The evaluator of a user's own Pyomo model."""

from collections.abc import Mapping
from itertools import groupby
from typing import Any

import numpy as np
from pyomo.core import ConstraintList, Var, value

from tdopt.evaluators.algebraic import AlgebraicEvaluator
from tdopt.evaluators.base import Evaluator
from tdopt.evaluators.implicit.mesh import Elements, open_domain
from tdopt.evaluators.implicit.stages import Formulas, Roots, Stage
from tdopt.evaluators.implicit.structure import System, bounds_of
from tdopt.numerics.arrays import Array
from tdopt.numerics.deadline import check_deadline
from tdopt.problem.models.algebraic import Model
from tdopt.problem.models.pyomo_model import PyomoModel
from tdopt.problem.problem import Problem
from tdopt.symbolic.substitute import Substitution

#: Writing unknowns out can double a formula with each one. Beyond this size they stay a system of equations.
_LEAVES_WRITTEN_OUT = 20_000
#: Each mesh is discretised and compiled anew, which takes seconds at this many elements.
_MOST_ELEMENTS = 128
#: A mesh is adapted on about this many rows, spread over those given.
_ROWS_TO_ADAPT_ON = 48
#: Rows are solved in parts that hold at most this many numbers, some 30 MB.
_NUMBERS_AT_ONCE = 4_000_000


def compile_pyomo(problem: Problem, name: str, free: tuple[str, ...]) -> Evaluator:
    """An algebraic evaluator if the model's equations can be solved one by one, or else an implicit one."""
    model = problem.models[name]
    assert isinstance(model, PyomoModel)
    if (domain := open_domain(model.block)) is not None:
        switches = [time for each in model.step_inputs for time in each.times]
        return ImplicitEvaluator(problem, name, free, Elements.on(domain, problem.mesh, switches))
    explicit = _WrittenOut(problem, model)
    if explicit.system.explicit_size() > _LEAVES_WRITTEN_OUT:
        return ImplicitEvaluator(problem, name, free, None)
    return AlgebraicEvaluator(problem.replace(models={**problem.models, name: explicit}), name, free)


def _system(problem: Problem, model: PyomoModel, block: Any) -> System:
    for each in model.step_inputs:
        each.fix_in(block)
    paths = model.input_paths(problem.space.names) | {name: name for name in model.parameters}
    given = {name: block.find_component(path) for name, path in paths.items()}
    return System(
        block, given, {name: block.find_component(model.outputs[name]) for name in problem.responses}
    )


class _WrittenOut(Model):
    """An explicit system, with each unknown replaced by its solution."""

    def __init__(self, problem: Problem, model: PyomoModel) -> None:
        super().__init__({}, model.parameters)
        self._arguments = (problem, model)
        self.system = _system(problem, model, model.block)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments

    def responses(self, scope: Mapping[str, Any]) -> dict[str, Any]:
        return self.system.written_out(scope)


class ImplicitEvaluator(Evaluator):
    """Solves the equations block by block, and differentiates them by the implicit function theorem.

    It fills a table whose columns are a row, the constant parameters, the unknowns and the responses.
    """

    kind = "implicit"
    precision = 1e-14

    def __init__(self, problem: Problem, name: str, free: tuple[str, ...], elements: Elements | None) -> None:
        model = problem.models[name]
        assert isinstance(model, PyomoModel)
        self._arguments = (problem, name, free)
        self._elements = elements
        self._automatic = None if problem.mesh else elements
        self.free = free
        self.linear = np.zeros(len(free), dtype=bool)
        self._system = _system(problem, model, elements.applied_to(model.block) if elements else model.block)
        self._constants = {n: v for n, v in model.values.items() if n not in free}
        self._names = [*problem.space.names, *free]
        self._stages = self._compile([*self._names, *self._constants])
        self._width = len(self._names) + len(self._constants) + sum(stage.size for stage in self._stages)
        self.cost = sum(stage.cost for stage in self._stages)
        self._typical = self._table(self._typical_row(problem, model), anchoring=True)[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (*self._arguments, self._elements)

    def values(self, rows: Array) -> Array:
        responses = len(self._system.outputs)
        return np.concatenate([self._table(part)[:, -responses:].copy() for part in self._parts(rows, 0)])

    def slopes(self, rows: Array, columns: tuple[int, ...]) -> tuple[Array, Array]:
        parts = [self._slopes(part, columns) for part in self._parts(rows, len(columns))]
        values, slopes = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        return values, np.where(np.isfinite(slopes), slopes, 0.0)

    def embed(self, block: Any, scope: Mapping[str, Any]) -> dict[str, Any]:
        unknowns = [unknown for step in self._system.steps for unknown in step.unknowns]
        place = slice(len(self._names) + len(self._constants), -len(self._system.outputs))
        solved = self._table(np.array([[value(scope[name]) for name in self._names]], dtype=float))[0, place]
        typical = np.nan_to_num(self._typical[place], nan=1.0, posinf=1.0, neginf=1.0)
        solved = np.where(np.isfinite(solved), solved, typical)
        scales = np.maximum(np.abs(solved), np.abs(typical))
        scales[scales == 0] = 1.0
        block.state = Var(range(len(unknowns)), initialize=dict(enumerate((solved / scales).tolist())))
        given = [(c, self._constants.get(n, scope.get(n))) for n, c in self._system.given.items()]
        states = [(unknown, float(scales[k]) * block.state[k]) for k, unknown in enumerate(unknowns)]
        substitute = Substitution([*given, *states])
        measure = Substitution([*((c, value(v)) for c, v in given), *zip(unknowns, scales, strict=True)])
        block.equations = ConstraintList()
        first = 0
        for step in self._system.steps:
            # Bounds choose among roots, so an unknown with one solution gets none.
            for k, unknown in enumerate(step.unknowns if step.solution is None else (), first):
                low, high = bounds_of(unknown)
                block.state[k].setlb(low / scales[k] if -np.inf < low <= solved[k] else None)
                block.state[k].setub(high / scales[k] if solved[k] <= high < np.inf else None)
            first += len(step.unknowns)
            for terms in step.equations:
                size = sum(abs(measure(term)) for term in terms)
                residual = sum(map(substitute, terms)) / (size if 0 < size < np.inf else 1.0)
                if not isinstance(residual, float):
                    block.equations.add(residual == 0)
        return {name: substitute(output) for name, output in self._system.outputs.items()}

    def adapted(self, rows: Array, accuracy: Array) -> Evaluator:
        if self._automatic is None:
            return self
        rows = rows[:: len(rows) // _ROWS_TO_ADAPT_ON + 1]
        current, elements, values = self, self._automatic, self.values(rows)
        for refine in (Elements.graded, Elements.halved):
            while len(elements) < len(refine(elements)) <= _MOST_ELEMENTS:
                finer = ImplicitEvaluator(*self._arguments, refine(elements))
                better = finer.values(rows)
                # Too coarse a mesh may have no solution, but halving is too dear to try that for long.
                hopeless = np.isnan(better) & np.isnan(values) & (refine is Elements.halved)
                if ((np.abs(better - values) <= accuracy) | hopeless).all():
                    break
                current, elements, values = finer, refine(elements), better
        return current

    def finer(self) -> Evaluator | None:
        return ImplicitEvaluator(*self._arguments, self._automatic.halved()) if self._automatic else None

    @property
    def mesh(self) -> dict[str, Any] | None:
        if (elements := self._elements) is None:
            return None
        return {"scheme": elements.scheme, "elements": len(elements), "points": elements.points}

    def _compile(self, names: list[str]) -> list[Stage]:
        given = self._system.given
        columns = {id(given[name]): column for column, name in enumerate(names) if name in given}
        stages: list[Stage] = []
        width = len(names)
        for solved, run in groupby(self._system.steps, lambda step: step.solution is not None):
            for steps in [list(run)] if solved else [[step] for step in run]:
                check_deadline()
                stages.append(Formulas(steps, columns, []) if solved else Roots(steps[0], columns))
                columns |= {id(v): k for k, v in enumerate((v for s in steps for v in s.unknowns), width)}
                width += stages[-1].size
        return [*stages, Formulas([], columns, list(self._system.outputs.values()))]

    def _typical_row(self, problem: Problem, model: PyomoModel) -> Array:
        """The model's own settings, to which its initial values belong, or else the middle of each range."""
        ranges = {name: (f.low, f.high) for name, f in problem.space.factors.items()} | model.bounds
        row = []
        for name in self._names:
            low, high = ranges.get(name, (-np.inf, np.inf))
            own = self._system.given[name](exception=False) if name in self._system.given else None
            own = model.values.get(name, own)
            if model.prior and name in model.prior.names:
                own = np.median(model.prior.values[:, model.prior.names.index(name)])
            row.append(own if own is not None and low < own < high else (low + high) / 2)
        return np.array([row], dtype=float)

    def _parts(self, rows: Array, directions: int) -> list[Array]:
        numbers = self._width * (1 + directions) + 4 * min(max(s.size for s in self._stages), 120) ** 2
        return np.array_split(rows, min(len(rows), len(rows) * numbers // _NUMBERS_AT_ONCE + 1) or 1)

    def _table(self, rows: Array, anchoring: bool = False) -> Array:
        table = np.empty((len(rows), self._width))
        filled = len(self._names) + len(self._constants)
        table[:, : len(self._names)], table[:, len(self._names) : filled] = rows, [*self._constants.values()]
        with np.errstate(all="ignore"):
            for stage in self._stages:
                check_deadline()
                solve = stage.anchor if anchoring else stage.values
                table[:, filled : filled + stage.size] = solve(table[:, stage.reads])
                filled += stage.size
        return table

    def _slopes(self, rows: Array, columns: tuple[int, ...]) -> tuple[Array, Array]:
        table = self._table(rows)
        moves = np.zeros((*table.shape, len(columns)))
        moves[:, list(columns), range(len(columns))] = 1.0
        own = slice(0, len(self._names) + len(self._constants))
        with np.errstate(all="ignore"):
            for stage in self._stages:
                check_deadline()
                own = slice(own.stop, own.stop + stage.size)
                moves[:, own] = stage.tangents(table[:, own], table[:, stage.reads], moves[:, stage.reads])
        return table[:, own].copy(), moves[:, own].copy()
