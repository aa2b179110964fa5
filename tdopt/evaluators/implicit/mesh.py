"""Discretising a user's pyomo.dae model that comes without a mesh."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from pyomo.common.log import LoggingIntercept

from tdopt.errors import InputError, listing
from tdopt.problem.mesh import Mesh
from tdopt.problem.models.pyomo_copies import continuous_sets, copy_of

#: Where refinement starts. Five Radau points have order 9, so few elements are needed.
_AUTOMATIC = Mesh("radau", 4, 5)


def open_domain(block: Any) -> Any:
    """The ``ContinuousSet`` that is not discretised yet, or None."""
    domains = [each for each in continuous_sets(block) if "scheme" not in each.get_discretization_info()]
    if len(domains) > 1:
        raise InputError(
            f"is continuous in {listing(d.name for d in domains)}, and tdopt discretises one set only. "
            "Apply a pyomo.dae transformation to all but time."
        )
    return domains[0] if domains else None


@dataclass(frozen=True)
class Elements:
    """Elements between ``ends``. Refining them stops short of the 6 decimals to which pyomo.dae rounds."""

    scheme: str
    points: int
    ends: tuple[float, ...]

    @classmethod
    def on(cls, domain: Any, mesh: Mesh | None, switches: Iterable[float] = ()) -> "Elements":
        """About ``mesh.elements`` equal ones, with ends at the points of ``domain`` and ``switches``."""
        chosen, own = mesh or _AUTOMATIC, sorted({*domain, *switches})
        ends = own[:1]
        for left, right in pairwise(own):
            count = math.ceil(chosen.elements * (right - left) / (own[-1] - own[0]) - 1e-9)
            ends += [*np.linspace(left, right, count + 1)[1:-1].tolist(), right]
        elements = cls(chosen.scheme, chosen.points or 1, tuple(ends))
        if min(np.diff(ends)) < elements._shortest:
            raise InputError(
                f"needs points of '{domain.name}' closer than the 6 decimals to which pyomo.dae rounds "
                "them. Measure it in smaller units."
            )
        return elements if mesh else elements.graded().graded()

    def __len__(self) -> int:
        return len(self.ends) - 1

    def halved(self) -> "Elements":
        """Each element in two."""
        middles = [(a + b) / 2 for a, b in pairwise(self.ends) if b - a >= 2 * self._shortest]
        return replace(self, ends=tuple(sorted([*self.ends, *middles])))

    def graded(self) -> "Elements":
        """With the first quarter of the first element split off, for a fast transient."""
        first, *others = self.ends
        quarter = (others[0] - first) / 4
        return replace(self, ends=(first, first + quarter, *others)) if quarter >= self._shortest else self

    def applied_to(self, block: Any) -> Any:
        """A discretised clone of ``block``."""
        from pyomo.dae.plugins.colloc import Collocation_Discretization_Transformation as Collocation
        from pyomo.dae.plugins.finitedifference import Finite_Difference_Transformation as Differences

        clone = copy_of(block)
        domain = open_domain(clone)
        domain.update([end for end in self.ends if end not in domain])
        # pyomo.dae does not notice element ends that it has not added itself.
        domain.get_finite_elements()[:] = list(domain)
        domain.set_changed(True)
        try:
            with LoggingIntercept(module="pyomo"):
                if self.scheme == "radau":
                    Collocation().apply_to(clone, wrt=domain, nfe=len(self), ncp=self.points)
                else:
                    Differences().apply_to(clone, wrt=domain, nfe=len(self), scheme="BACKWARD")
        except Exception as error:  # The user's rules run again here, at the new points.
            raise InputError(
                f"could not be discretised ({type(error).__name__}: {' '.join(str(error).split())[:200]}). "
                "Its rules must work at any point, and reach components through their first argument. "
                "Or apply a pyomo.dae transformation yourself."
            ) from error
        return clone

    @property
    def _shortest(self) -> float:
        return 1e-6 * self.points**2
