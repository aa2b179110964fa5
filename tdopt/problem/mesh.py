"""How differential equations are discretised."""

from dataclasses import dataclass
from typing import Literal

from tdopt import limits
from tdopt.checks import assign, count, one_of
from tdopt.errors import InputError, within


@dataclass(frozen=True)
class Mesh:
    """Equal ``elements`` on [0, time]: Radau collocation with ``points`` in each, or backward Euler."""

    scheme: Literal["radau", "backward"] = "radau"
    elements: int = 10
    points: int | None = None

    def __post_init__(self) -> None:
        with within("scheme"):
            one_of(self.scheme, ("radau", "backward"), "mesh scheme")
        with within("elements"):
            assign(self, elements=count(self.elements, "the number of mesh elements", limits.MESH_ELEMENTS))
        with within("points"):
            if self.scheme == "backward" and self.points not in (None, 1):
                raise InputError(
                    "backward Euler has one point in each element. Remove 'points', or use radau."
                )
            points = self.points if self.points is not None else 3 if self.scheme == "radau" else 1
            assign(self, points=count(points, "the number of points in an element", limits.MESH_POINTS))
