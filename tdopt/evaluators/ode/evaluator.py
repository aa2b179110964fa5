"""The evaluator of a model given by ordinary differential equations."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tdopt.evaluators.base import Evaluator
from tdopt.evaluators.ode.builder import Builder
from tdopt.evaluators.ode.mesh import Grid
from tdopt.evaluators.ode.model.equations import Equations
from tdopt.evaluators.ode.model.schedule import Schedule
from tdopt.evaluators.ode.model.system import OdeSystem
from tdopt.evaluators.ode.refine import Refinement
from tdopt.evaluators.ode.stepping.integrator import Programs
from tdopt.evaluators.ode.trajectories import Trajectories
from tdopt.numerics.arrays import Array
from tdopt.problem.problem import Problem

#: Microseconds for what a row costs beside its elements, and for one more sample on its trajectory.
_ROW_COST, _SAMPLE_COST = 6.0, 0.2


class OdeEvaluator(Evaluator):
    """An ``ODEModel`` on the problem's mesh, or on an automatic ``grid``."""

    kind = "ode"
    precision = 1e-13

    def __init__(self, problem: Problem, name: str, free: tuple[str, ...], grid: Grid | None = None) -> None:
        self._arguments, self._given = (problem, name, free), problem.mesh
        self.free = free
        self.linear = np.zeros(len(free), dtype=bool)
        self._schedule = Schedule(Equations(problem, name, free), steep=problem.mesh is None)
        programs = Programs(OdeSystem(self._schedule))
        self._use(Trajectories(programs, grid or Grid.first(self._schedule, problem.mesh)))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (*self._arguments, self._trajectories.grid)

    def values(self, rows: Array) -> Array:
        return self._trajectories.slopes(rows)[0]

    def slopes(self, rows: Array, columns: tuple[int, ...]) -> tuple[Array, Array]:
        return self._trajectories.slopes(rows, columns)

    def embed(self, block: Any, scope: Mapping[str, Any]) -> dict[str, Any]:
        return Builder(self._trajectories, [scope]).write(block)[0]

    def embed_samples(self, block: Any, scopes: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
        builder = Builder(self._trajectories, scopes)
        return builder.write(block) if builder.shares_trajectory else super().embed_samples(block, scopes)

    def cost_of_samples(self, count: int, factor: str) -> float:
        is_shared = factor == self._schedule.equations.time and not self._given
        return self.cost + count * _SAMPLE_COST if is_shared else count * self.cost

    def breaks(self, rows: Array) -> Array:
        times = np.unique(self._trajectories.system.moments(rows)[0])
        return times[(times > 0) & (times <= self._schedule.equations.horizon)]

    def adapted(self, rows: Array, accuracy: Array) -> Evaluator:
        if self._given:
            return self
        with np.errstate(all="ignore"):
            grid = Refinement(self._trajectories, rows, np.asarray(accuracy)).result()
        return self if grid is self._trajectories.grid else self._on(grid)

    def finer(self) -> Evaluator | None:
        return None if self._given else self._on(self._trajectories.grid.halved())

    @property
    def mesh(self) -> dict[str, Any]:
        grid, scheme = self._trajectories.grid, self._given.scheme if self._given else "radau"
        settling = int(grid.counts[len(self._schedule.moments) :].sum())
        return {"scheme": scheme, "elements": grid.elements - settling, "points": grid.points}

    def _on(self, grid: Grid) -> "OdeEvaluator":
        """This model on another mesh. What is compiled is shared."""
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        other._use(self._trajectories.on(grid))
        return other

    def _use(self, trajectories: Trajectories) -> None:
        self._trajectories = trajectories
        self.cost = _ROW_COST + trajectories.cost
