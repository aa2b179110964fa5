"""The mesh of an ODE model: where each segment's elements end, and how accurate each must be."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tdopt.evaluators.ode.model.schedule import Schedule
from tdopt.evaluators.ode.stepping.control import SETTLING_SPAN
from tdopt.numerics.arrays import Array
from tdopt.problem.mesh import Mesh

POINTS = 7
#: On any automatic mesh, a trajectory splits the elements whose relative error is above this.
LOOSEST_TOLERANCE = 1e-3
TIGHTEST_TOLERANCE = 1e-13
#: A whole run starts with so many elements: enough to see any feature of the rates that is not steep.
_FIRST_ELEMENTS = 4
#: While a model settles, each element is so many times longer than all before it.
_SETTLING_GROWTH = 3.0
#: One very short element must not make all later ones short.
_LEAST_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Grid:
    """For each moment of a schedule, the ``nodes`` of the segment that it opens, as shares from 0 to 1.

    If the model settles before the run, that segment comes last. An element's error in a state may be
    ``tolerance`` times the state's value plus a floor. The floor is ``floor_share`` of the state's peak so
    far, or of its entry in ``sizes`` if that is larger.
    """

    nodes: tuple[Array, ...]
    sizes: Array
    points: int = POINTS
    given: bool = False
    tolerance: float = LOOSEST_TOLERANCE
    floor_share: float = 0.1
    #: If trajectories differ too much to share elements, and are left to find their own: how many they take.
    own_elements: int = 0

    @classmethod
    def first(cls, schedule: Schedule, given: Mesh | None) -> "Grid":
        """The ``given`` mesh in every segment, or else the coarsest automatic one."""
        equations = schedule.equations
        if given or schedule.moves:
            counts = [given.elements if given else _FIRST_ELEMENTS] * len(schedule.moments)
        else:
            times = np.minimum([*(moment.time for moment in schedule.moments), math.inf], equations.horizon)
            counts = (
                np.ceil(_FIRST_ELEMENTS * np.diff(times) / equations.horizon).clip(min=1).astype(int).tolist()
            )
        nodes = [np.linspace(0, 1, count + 1) for count in counts]
        if equations.steady_state is not None:
            count = round(math.log(_FIRST_ELEMENTS * SETTLING_SPAN, 1 + _SETTLING_GROWTH))
            nodes.append(np.r_[0, (1 + _SETTLING_GROWTH) ** np.arange(-count, 1)])
        points = (given and given.points) or POINTS
        return cls(tuple(nodes), np.zeros(len(equations.states)), points, given is not None)

    @cached_property
    def counts(self) -> Array:
        """The number of elements in each segment."""
        return np.array([len(nodes) - 1 for nodes in self.nodes])

    @property
    def elements(self) -> int:
        """The elements in a whole run."""
        return max(int(self.counts.sum()), self.own_elements)

    @cached_property
    def table(self) -> Array:
        """The ends of all elements in one column. It opens with a lone one, for segments of no length."""
        return np.concatenate([[1.0], *(nodes[1:] for nodes in self.nodes)])[:, None]

    @cached_property
    def first_nodes(self) -> Array:
        """Where each segment begins in ``table``."""
        return 1 + np.cumsum(self.counts) - self.counts

    def halved(self) -> "Grid":
        """Every element in two, with the tolerance lowered as much as that lowers the errors."""
        nodes = tuple(np.union1d(each, (each[:-1] + each[1:]) / 2) for each in self.nodes)
        tolerance = max(self.tolerance / 2 ** (self.points + 1), TIGHTEST_TOLERANCE)
        return replace(self, nodes=nodes, tolerance=tolerance, own_elements=2 * self.own_elements)

    def for_any_length(self, segments: int) -> "Grid":
        """An automatic grid whose first ``segments`` still serve if they end sooner.

        What needs short elements at some share of a segment then lies at a later share. So no element may be
        longer, for its distance from the start, than an earlier one, down to ``_LEAST_SHARE``.
        """
        nodes = list(self.nodes)
        for k, each in enumerate(() if self.given else nodes[:segments]):
            shares = np.minimum.accumulate(np.diff(each) / each[1:]).clip(min=_LEAST_SHARE)
            nodes[k] = covering(each, each[:-1], each[1:], shares * each[1:])
        return replace(self, nodes=tuple(nodes))


def covering(nodes: Array, starts: Array, ends: Array, lengths: Array) -> Array:
    """The fewest nodes whose elements are no longer than those of ``nodes``, nor than ``lengths``.

    Each length holds from its entry of ``starts`` to that of ``ends``. The new elements hold equal amounts of
    density, which is the reciprocal of the shortest length.
    """
    starts, ends, lengths = np.r_[nodes[:-1], starts], np.r_[nodes[1:], ends], np.r_[np.diff(nodes), lengths]
    edges = np.union1d(starts, ends)
    density = np.zeros(len(edges) - 1)
    first, last = edges.searchsorted(starts), edges.searchsorted(ends)
    covered = np.arange((last - first).sum()) + np.repeat(last - np.cumsum(last - first), last - first)
    np.maximum.at(density, covered, np.repeat(1 / lengths, last - first))
    amount = np.r_[0, np.cumsum(density * np.diff(edges))]
    count = math.ceil(amount[-1] - 1e-6)
    return nodes if count < len(nodes) else np.interp(np.linspace(0, amount[-1], count + 1), amount, edges)
