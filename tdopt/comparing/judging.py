"""The common evaluator, which trusts no method's account of its own design."""

from collections.abc import Sequence

from tdopt.api import solve
from tdopt.problem.design import Design
from tdopt.problem.problem import Problem
from tdopt.solving.scoring import Scorer

#: Ten times finer than the default, so that the optimum is known better than any row finds it.
_TOLERANCE = 1e-7


def judge(problem: Problem, designs: Sequence[Design], seconds: float) -> list[dict[str, float]]:
    """Each design's ``value``, ``accuracy`` and ``gap``, after ``seconds`` at most spent on the optimum."""
    optimum = solve(problem, proof=False, tolerance=_TOLERANCE, time_limit=seconds)
    scorer = Scorer(problem, optimum)
    fits = [scorer.score(*design.arrays(problem.space)) for design in designs]
    # Scoring may have refined a mesh, and all designs are judged on the last one.
    fits = [scorer.score(fit.points, fit.weights, near=fit) for fit in fits]
    heights = [float(scorer.peaks(fit.mixture)[1][0]) for fit in fits]
    bound = max(min(optimum.upper_bound, *heights), *(fit.value for fit in fits))
    return [
        {
            "value": float(fit.value),
            "accuracy": float(max(height - fit.value, 0)),
            "gap": float(1 - fit.value / bound) if bound > 0 else 1.0,
        }
        for fit, height in zip(fits, heights, strict=True)
    ]
