"""The table of methods: for each its roles, its limits and the problems that it refuses."""

from tdopt.checks import one_of
from tdopt.criteria.discrimination import Criterion
from tdopt.errors import InputError, within
from tdopt.methods.auto import auto
from tdopt.methods.blankenship_falk import blankenship_falk
from tdopt.methods.dette import dette
from tdopt.methods.disc_md import disc_md
from tdopt.methods.two_adapt_md import two_adapt_md
from tdopt.methods.vdm import vdm
from tdopt.search.state import Method

#: The full program holds a copy of the models for each fit and point. Solvers stall beyond this many fits.
_MOST_FITS_IN_FULL = 30


def _unless_finite(criterion: Criterion) -> str | None:
    if not criterion.region.finite and not len(criterion.region.moving):
        return "needs a list of all runs, and these samples can be chosen in too many ways"
    reason = "needs a finite space: levels for every factor, or a list of candidates"
    return None if criterion.region.finite else reason


def _unless_smooth(criterion: Criterion) -> str | None:
    reason = "follows one smooth criterion, and maximin is not smooth"
    return reason if criterion.problem.combine == "maximin" else None


def _unless_one_model_holds_it(criterion: Criterion) -> str | None:
    if criterion.region.finite:
        return None
    if any(model.evaluator.kind == "black box" for model in criterion.models):
        return "needs Pyomo models to move points, and a black box has none"
    if (fits := sum(rival.size for rival in criterion.rivals)) > _MOST_FITS_IN_FULL:
        return f"puts every fit into one model, and {fits:,} are above its limit of {_MOST_FITS_IN_FULL}"
    return None


METHODS = {
    "auto": Method(auto, starts_wide=True),
    "2-adapt-md": Method(two_adapt_md),
    "disc-md": Method(disc_md, refusal=_unless_finite),
    "vdm": Method(vdm, refusal=_unless_smooth, iteration_limit=1000),
    "dette": Method(dette, refusal=_unless_smooth, quadratic=True),
    "blankenship-falk": Method(
        blankenship_falk,
        roles=lambda criterion: ("fit", "point", "full", *([] if criterion.region.finite else ["weights"])),
        refusal=_unless_one_model_holds_it,
        regularises=lambda criterion: not criterion.region.finite,
    ),
}


def method_named(name: str, criterion: Criterion | None = None) -> Method:
    """The method of that name. If it cannot solve ``criterion``, the error names those that can."""
    with within("method"):
        method = METHODS[one_of(name, METHODS, "method")]
    if criterion and method.refusal and (reason := method.refusal(criterion)):
        general = " and ".join(f"'{other}'" for other, each in METHODS.items() if not each.refusal)
        raise InputError(f"the method '{name}' {reason}. The methods {general} can solve this.")
    return method
