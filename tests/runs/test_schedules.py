"""The highest peak among runs with chosen samples, against trying every run."""

import numpy as np
import pytest

from tdopt import Levels, Model, Noise, Problem
from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import Mixture, RivalMixture
from tdopt.evaluators.region.schedules import all_schedules
from tdopt.problem.sampling import Sampling
from tdopt.roles.clock import Clock
from tdopt.roles.point.finder import PeakFinder
from tdopt.solvers.solver import built_in

LEVELS = np.arange(1, 25) / 2
MODELS = {
    "waves": Model({"y": "2 + sin(x*t) + cos(3.1*t)/2", "z": "1 + exp(-t/x)"}),
    "smooth": Model({"y": "2 + a*exp(-t/4)", "z": "1 + a/t"}, {"a": (0, 2)}),
}
OPTIONS = {
    "plain": {},
    "correlated": {"noise": Noise(sd="1 + t/9", correlation_time=2)},
    "KL with unlike sds": {"criterion": "KL", "noise": Noise(sd="mean/2", correlation_time=2)},
    "cost of the last": {"cost": "1 + x*t_4"},
    "cost of all": {"cost": "1 + t_4 - t_1 + if(t_2 > 3, 5, 0)"},
    "windows": {"constraints": ["t_1 == 1", "x*t_3 <= 9"]},
    "neighbours": {"constraints": ["t_2 - t_1 <= 1.5", "t_4 - t_3 >= 2*x"]},
    "span": {"constraints": ["t_4 - t_1 <= 4"], "noise": Noise(sd=1, correlation_time=2), "cost": "t_4"},
}


def highest(factor, options):
    """The finder's highest peak, and the highest of all runs on the levels."""
    problem = Problem({"x": Levels([0.7, 1.3, 2]), "t": factor}, MODELS, **options)
    criterion = Criterion(problem)
    fits = RivalMixture(np.array([0, 0]), np.array([[0.3], [1.4]]), np.array([0.6, 0.4]))
    mixture = Mixture((fits,), criterion.objectives[0])
    schedules = all_schedules(Sampling("t", Levels(LEVELS), 4, factor["spacing"]))
    runs = np.concatenate([np.c_[np.full(len(schedules), x), schedules] for x in (0.7, 1.3, 2)])
    runs = runs[criterion.region.contains(runs)]
    points, heights = PeakFinder(criterion, built_in("point"), Clock()).peaks(
        mixture, runs[:0], thorough=True
    )
    assert not criterion.region.finite and criterion.region.contains(points).all()
    assert criterion.sensitivity(points, mixture) == pytest.approx(heights)
    return heights[0], criterion.sensitivity(runs, mixture).max()


@pytest.mark.parametrize("name", OPTIONS)
def test_among_levels_the_best_run_is_found(name):
    found, best = highest({"levels": LEVELS, "samples": 4, "spacing": 1}, OPTIONS[name])
    assert found == pytest.approx(best, rel=1e-12)


@pytest.mark.parametrize("name", OPTIONS)
def test_in_a_range_no_run_on_a_grid_is_better(name):
    found, best = highest({"range": [0.5, 12], "samples": 4, "spacing": 1}, OPTIONS[name])
    assert best <= found < 1.5 * best
