"""The Vector Direction Method (Atkinson and Fedorov, 1975): shift ever less weight to the farthest point."""

from tdopt.search.simplify import shifted_to
from tdopt.search.state import Search


def vdm(search: Search) -> None:
    """The steps are 1/2, 1/3, 1/4 and so on."""
    fit = search.best
    for iteration in search.budget:
        farthest = search.peaks(fit.mixture)[0][:1]
        if search.closed:
            return
        fit = search.fit(*shifted_to(fit, farthest, 1 / (iteration + 1)), [fit], "sobol")
