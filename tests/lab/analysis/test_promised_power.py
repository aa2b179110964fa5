"""The whole loop on simulated data: what ``plan`` promises, ``analyze`` delivers."""

import numpy as np

import tdopt
from tdopt.lab.analysis.repeats import judges
from tests.lab.enzyme import enzyme, measure, modified, optimum, plain, settings

TRIALS = 160


def within_sampling_error(outcomes, chance):
    return abs(np.mean(outcomes) - chance) < 3 * np.sqrt(chance * (1 - chance) / len(outcomes))


def test_power_and_size_are_as_stated_and_the_plan_beats_even_spacing():
    problem = enzyme()
    plan = tdopt.plan(problem, 14, optimum=optimum())

    def trials(x, truth, first):
        values = np.array([measure(x, truth, seed=first + k)["y"] for k in range(TRIALS)])
        return list(judges(problem, x[:, None], values[..., None]))

    planned, null = trials(settings(plan), modified, 0), trials(settings(plan), plain, TRIALS)
    even = trials(np.linspace(0.001, 5, 14), modified, 0)
    assert within_sampling_error([each.fits[1].rejected for each in planned], plan.power)
    assert within_sampling_error([each.fits[1].rejected for each in null], 0.05)
    wins = [np.mean([each.winner == "modified" for each in design]) for design in (planned, even)]
    assert wins[0] > wins[1] + 0.1


def test_power_under_poisson_noise():
    models = {
        "modified": tdopt.Model("400*x/(1 + x) + 40*x"),
        "plain": tdopt.Model("V*x/(K + x)", {"V": (1, 5000), "K": (0.01, 10)}),
    }
    problem = tdopt.Problem({"x": (0.001, 5)}, models, criterion="KL", noise=tdopt.Noise("poisson"))
    plan, random = tdopt.plan(problem, power=0.7), np.random.default_rng(0)
    x = settings(plan)
    counts = 1.0 * random.poisson(400 * modified(x), (100, len(x)))
    rejected = [judge.fits[1].rejected for judge in judges(problem, x[:, None], counts[..., None])]
    assert within_sampling_error(rejected, plan.power)
