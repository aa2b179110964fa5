"""The evaluator of a model given by ordinary differential equations."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pyomo.core import is_constant, value

from tdopt.evaluators.base import Evaluator
from tdopt.evaluators.ode import mesh as ode_mesh
from tdopt.evaluators.ode.element import Element
from tdopt.evaluators.ode.integrate import march
from tdopt.evaluators.ode.system import OdeSystem
from tdopt.numerics.arrays import Array
from tdopt.problem.problem import Problem

_BATCH = 2048
_RETRIES = 100


class OdeEvaluator(Evaluator):
    """An ``ODEModel`` on the problem's mesh, or on an automatic one with the given ``nodes`` in [0, 1]."""

    kind = "ode"
    precision = 1e-14

    def __init__(
        self, problem: Problem, name: str, free: tuple[str, ...], nodes: Array | None = None
    ) -> None:
        self._arguments = (problem, name, free)
        self._given = mesh = problem.mesh
        self.free = free
        self.linear = np.zeros(len(free), dtype=bool)
        self._system = OdeSystem(problem, name, free)
        self._element = Element(self._system, (mesh and mesh.points) or ode_mesh.POINTS)
        if nodes is None:
            nodes = np.linspace(0, 1, mesh.elements + 1) if mesh else np.array(ode_mesh.FIRST_NODES)
        self._use(nodes)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (*self._arguments, self._nodes)

    def values(self, rows: Array) -> Array:
        return self.slopes(rows, ())[0]

    def slopes(self, rows: Array, columns: tuple[int, ...]) -> tuple[Array, Array]:
        if len(rows) > _BATCH:
            parts = [self.slopes(rows[i : i + _BATCH], columns) for i in range(0, len(rows), _BATCH)]
            return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])
        with np.errstate(all="ignore"):
            end = march(self._element, self._nodes, rows, columns, retries=0 if self._given else _RETRIES)
            values, by_state, by_column = self._system.measure(rows, end.states, columns)
            values[np.isnan(end.states[:, 0])] = np.nan
            return values, by_state @ end.slopes + by_column

    def embed(self, block: Any, scope: Mapping[str, Any]) -> dict[str, Any]:
        row = np.array([value(scope[name]) for name in self._system.inputs], dtype=float)
        # A state that is 0 at the present factors needs a unit too: try the tops of those that vary.
        far = row.copy()
        for index, (name, factor) in enumerate(self._arguments[0].space.factors.items()):
            if not is_constant(scope[name]):
                far[index] = factor.high
        paths = self._paths(np.array([row, far]))
        sizes = np.abs(paths).max(axis=(0, 1))
        return self._system.embed(
            block, scope, self._nodes, paths[0], np.where(sizes > 0, sizes, sizes.max() or 1.0)
        )

    def adapted(self, rows: Array, accuracy: Array) -> Evaluator:
        if self._given:
            return self
        with np.errstate(all="ignore"):
            nodes = ode_mesh.refine(self._element, self._nodes, rows, np.asarray(accuracy))
        return self if len(nodes) == len(self._nodes) else self._on(nodes)

    def finer(self) -> Evaluator | None:
        return None if self._given else self._on(ode_mesh.halved(self._nodes))

    @property
    def mesh(self) -> dict[str, Any]:
        scheme = self._given.scheme if self._given else "radau"
        return {"scheme": scheme, "elements": len(self._nodes) - 1, "points": self._element.points}

    def _paths(self, rows: Array) -> Array:
        """The states at time 0 and at every collocation point. Past a failure they keep their last values."""
        count, points = len(self._system.states), self._element.points
        record = np.full((len(rows), len(self._nodes) - 1, count * points), np.nan)
        with np.errstate(all="ignore"):
            march(self._element, self._nodes, rows, record=record)
        initial = np.nan_to_num(self._system.start(rows, ())[0], posinf=0, neginf=0)
        stages = record.reshape(len(rows), -1, count, points).swapaxes(2, 3).reshape(len(rows), -1, count)
        paths = np.concatenate([initial[:, None], stages], axis=1)
        for path in paths:
            reached = np.isfinite(path).all(axis=1)
            path[~reached] = path[reached][-1]
        return paths

    def _on(self, nodes: Array) -> "OdeEvaluator":
        """This model on another mesh. What is compiled is shared."""
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        other._use(nodes)
        return other

    def _use(self, nodes: Array) -> None:
        self._nodes = nodes
        self.cost = self._element.cost * (len(nodes) - 1)
