"""Dynamic programming and the listing of schedules, against trying every choice."""

from itertools import combinations, combinations_with_replacement

import numpy as np
import pytest

from tdopt import Levels, Range
from tdopt.evaluators.region.schedules import all_schedules, in_order, spread_schedules
from tdopt.problem.sampling import Sampling
from tdopt.roles.point.paths import Paths


@pytest.mark.parametrize("linked", [False, True])
@pytest.mark.parametrize("apart", [0, 1, 3])
def test_the_best_path_through_each_sample_and_time(linked, apart):
    random, size = np.random.default_rng(apart), 9
    gains = np.where(random.random((2, 3, size)) < 0.15, -np.inf, random.normal(size=(2, 3, size)))
    links = list(random.normal(size=(2, 2, size, size))) if linked else []
    paths = Paths(gains, links, np.minimum(np.arange(size) + apart, size))

    def total(case, path):
        steps = sum(link[case, path[k], path[k + 1]] for k, link in enumerate(links))
        return gains[case, [0, 1, 2], path].sum() + steps

    through = np.full(gains.shape, -np.inf)
    for case in range(2):
        for path in combinations_with_replacement(range(size), 3):
            if min(np.diff(path)) >= apart:
                np.maximum.at(through[case], ([0, 1, 2], path), total(case, path))
    assert paths.through == pytest.approx(through)
    cases, found = paths.best(2, hills_only=False)
    assert cases.tolist() == [0, 0, 1, 1] and np.diff(found).min() >= apart
    assert [total(0, found[0]), total(1, found[2])] == pytest.approx(through.max(axis=(1, 2)))


@pytest.mark.parametrize("spacing", [0, 0.2, 1.5])
def test_schedules_among_levels(spacing):
    levels = [0.1, 0.3, 0.4, 1, 2, 2.5, 4, 8]
    sampling = Sampling("t", Levels(levels), 3, spacing)
    expected = [run for run in combinations(levels, 3) if min(np.diff(run)) > spacing - 1e-9]
    assert list(map(tuple, all_schedules(sampling).tolist())) == expected
    assert sampling.schedules == len(expected)
    drawn = spread_schedules(sampling, np.random.default_rng(0).random((200, 3)))
    assert set(map(tuple, drawn.tolist())) <= set(expected)


@pytest.mark.parametrize("spacing", [0, 0.7, 3])
def test_times_in_a_range_are_sorted_and_spaced(spacing):
    sampling, unit = Sampling("t", Range(1, 10), 4, spacing), np.random.default_rng(0).random((200, 4))
    for times in (spread_schedules(sampling, unit), in_order(sampling, 1 + 9 * unit)):
        assert times.min() >= 1 and times.max() <= 10 and np.diff(times).min() >= spacing - 1e-14
        assert in_order(sampling, times[:, ::-1]) == pytest.approx(times, abs=1e-14)
