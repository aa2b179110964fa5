"""What stands in the way of telling the models apart with a plan."""

import math
from collections.abc import Iterator

from tdopt.criteria.detection import below_limit
from tdopt.criteria.power import noise_is_stated
from tdopt.lab.planning.exact.exchange import Exact
from tdopt.lab.planning.exact.search_setup import SearchSetup
from tdopt.lab.planning.sizing import counting, pair
from tdopt.lab.planning.text import money
from tdopt.numerics.arrays import on_bounds
from tdopt.solving.baseline import NEGLIGIBLE

#: A power below the first gets a warning, which says what the second, the customary one, takes.
_POOR, _CUSTOMARY = 0.5, 0.8


def cautions(setup: SearchSetup, exact: Exact, level: float) -> Iterator[str]:
    """The warnings about a plan's size, its noise and its limit of detection."""
    problem = setup.criterion.problem
    for k in counting(setup):
        if fault := _size_fault(setup, exact, k, level):
            size = f"A cost of {money(exact.size)}" if setup.has_cost else f"N = {exact.size:,.0f}"
            yield f"{size} is too small to separate {pair(problem.comparisons[k])}{fault}"
    if not noise_is_stated(problem.noise):
        yield "The problem states no noise, so the power assumes an sd of 1. Add 'noise: {sd: ...}'."
    for warning in below_limit(setup.criterion, exact.points):
        yield f"{warning} As it stands, the power is overstated."


def _size_fault(setup: SearchSetup, exact: Exact, k: int, level: float) -> str:
    """How the plan falls short for comparison ``k``, as the end of a sentence."""
    test, at_optimum = exact.tests[k], setup.optimum.comparison_values
    wanted = len(setup.optimum.points)
    optimal = f"The optimal design has {wanted} settings."
    if exact.fit.comparison_values[k] <= NEGLIGIBLE * at_optimum[k] or not test.usual_freedom:
        is_separable = at_optimum[k] > NEGLIGIBLE * at_optimum.max()
        return f": the rival can match every run. {optimal}" if is_separable else ""
    if (settings := setup.past.settings_with(exact.points)) < wanted and _rests_on_bounds(
        setup, exact, k, settings
    ):
        return f" by their shapes: only the rival's bounds keep it from matching every run. {optimal}"
    if not noise_is_stated(setup.criterion.problem.noise) or test.power(exact.size, level) >= _POOR:
        return ""
    needed = test.size_for(_CUSTOMARY, level)
    if needed == math.inf:
        return " reliably."
    size = (
        f"a budget of about {money(float(f'{needed:.3g}'))}"
        if setup.has_cost
        else f"about {math.ceil(needed):,} runs"
    )
    return f" reliably. In these proportions a power of {_CUSTOMARY} takes {size}."


def _rests_on_bounds(setup: SearchSetup, exact: Exact, k: int, settings: int) -> bool:
    """Whether the rival misses no more means than it has parameters, and one of those is on a bound."""
    for rival, local_fits in zip(setup.criterion.rivals, exact.fit.local_fits, strict=True):
        if k in rival.references:
            thetas = local_fits.best().thetas[rival.comparison == k]
            is_held = on_bounds(thetas, rival.low, rival.high).any(axis=1).mean() > 0.5
            return bool(is_held) and settings * len(setup.criterion.problem.measurements) <= len(rival.low)
    return False
