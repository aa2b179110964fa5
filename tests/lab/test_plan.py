from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

import tdopt
from tdopt.lab.planning.exact.rounding import designs_above, efficient_rounding
from tests.lab.enzyme import FITTED, enzyme, measure, modified, optimum, plain_fits, settings

MODELS = Path(__file__).parents[2] / "models"


def all_counts(points, runs):
    picks = np.array(list(combinations_with_replacement(range(points), runs)))
    return (picks[..., None] == np.arange(points)).sum(axis=1)


def linear_values(basis, target, weights):
    normal = np.einsum("dn,np,nq->dpq", weights, basis, basis)
    side = (weights * target) @ basis
    return weights @ target**2 - np.einsum("dp,dpq,dq->d", side, np.linalg.pinv(normal, hermitian=True), side)


def test_efficient_rounding():
    assert efficient_rounding(np.array([0.3906, 0.3895, 0.2199]), 23).tolist() == [9, 9, 5]
    assert efficient_rounding(np.array([0.01, 0, 0.99]), 10).tolist() == [1, 0, 9]
    assert efficient_rounding(np.array([0.2, 0.5, 0.3]), 2).tolist() == [0, 1, 1]


def test_enumeration_lists_exactly_the_designs_above_the_cuts():
    heights, needed = np.random.default_rng(1).random((3, 6)), np.array([2.5, 2.0, 2.2])
    points, counts = designs_above(heights, needed, np.ones(6), 5)
    listed = np.zeros((len(counts), 6), dtype=int)
    listed[:, points] = counts
    every = all_counts(6, 5)
    expected = every[(every @ heights.T > needed).all(axis=1)]
    assert 0 < len(expected) < len(every)
    assert sorted(listed.tolist()) == sorted(expected.tolist())


@pytest.mark.parametrize("seed", range(4))
def test_a_nonlinear_rival_matches_brute_force(seed):
    x = np.sort(np.random.default_rng(seed).uniform(0.1, 5, 7).round(2))
    problem = enzyme(tdopt.Levels(x), sd=1)
    best = tdopt.solve(problem, proof=False)
    for runs in (3, 4, 7):
        brute = plain_fits(x, modified(x), all_counts(len(x), runs) / runs).max()
        assert tdopt.plan(problem, runs, optimum=best).value == pytest.approx(brute, rel=1e-3)


@pytest.mark.parametrize("combine", ["sum", "maximin"])
def test_two_rivals_on_a_constrained_lattice_of_steps_match_brute_force(combine):
    wide = dict.fromkeys("abc", (-100, 100))
    models = {
        "true": tdopt.Model("exp(u + 0.6*v) + u*v"),
        "plane": tdopt.Model("a + b*u + c*v", wide),
        "saddle": tdopt.Model("a + b*u*v + c*u^2", wide),
    }
    factors = {"u": tdopt.Range(-0.1, 1.6, 0.5), "v": tdopt.Levels([0, 1, 2])}
    problem = tdopt.Problem(factors, models, constraints=["u + v <= 3"], combine=combine)
    best = tdopt.solve(problem, proof=False)
    u, v = np.array([(u, v) for u in (0, 0.5, 1, 1.5) for v in (0, 1, 2) if u + v <= 3]).T
    for runs in (4, 5, 7):
        values = np.array(
            [
                linear_values(
                    np.c_[u**0, *basis], np.exp(u + 0.6 * v) + u * v, all_counts(len(u), runs) / runs
                )
                for basis in ((u, v), (u * v, u**2))
            ]
        )
        if combine == "maximin":
            brute = (values.T / [each.optimum for each in best.comparisons]).min(axis=1).max()
        else:
            brute = values.mean(axis=0).max()
        assert tdopt.plan(problem, runs, optimum=best).value == pytest.approx(brute, rel=1e-7)


def test_continuous_settings_move_to_suit_the_counts():
    plan = tdopt.plan(enzyme(), 4, optimum=optimum())
    weights = np.array([run.count for run in plan.runs]) / 4

    def loss(inner):
        x = np.r_[inner, 5]
        return -plain_fits(x, modified(x), weights) / 0.05**2

    assert plan.value == pytest.approx(-loss([run.point["x"] for run in plan.runs[:2]]), rel=1e-3)
    assert plan.value >= -optimize.minimize(loss, [0.4, 2.6], method="Nelder-Mead").fun * (1 - 1e-3)


def test_the_smallest_plan_with_a_power():
    plan = tdopt.plan(enzyme(), power=0.9, optimum=optimum())
    assert (plan.total, [run.count for run in plan.runs]) == (23, [9, 9, 5])
    assert plan.power == pytest.approx(0.910, abs=1e-3)
    assert plan.comparisons[0].degrees_of_freedom == 1
    assert plan.warnings == ()
    assert tdopt.plan(enzyme(), 22, optimum=optimum()).power == pytest.approx(0.898, abs=2e-3)


def test_power_is_averaged_over_a_prior():
    plan = tdopt.plan(enzyme(prior={"F": [0.05, 0.15], "weight": [1, 3]}), 20, level=0.01)
    x, counts = np.array([[run.point["x"], run.count] for run in plan.runs]).T
    shifts = [plain_fits(x, modified(x, F=F), counts) / 0.05**2 for F in (0.05, 0.15)]
    freedom = len(x) - 2
    powers = stats.ncx2.sf(stats.chi2.isf(0.01, freedom), freedom, shifts)
    assert plan.power == pytest.approx(powers @ [0.25, 0.75], abs=1e-3)


def test_an_sd_that_follows_the_mean_is_taken_at_the_reference():
    plan = tdopt.plan(enzyme((0.1, 5), sd="0.1*mean"), 10)
    x = settings(plan)
    assert 10 * plan.value == pytest.approx(plain_fits(x, modified(x), (0.1 * modified(x)) ** -2), rel=1e-4)


def test_the_weakest_comparison_sets_the_size():
    problem = tdopt.load(MODELS / "dose_response.yaml").replace(noise=tdopt.Noise(sd=40))
    best = tdopt.solve(problem, proof=False)
    plan = tdopt.plan(problem, power=0.8, optimum=best)
    assert plan.power == min(each.power for each in plan.comparisons) >= 0.8
    assert tdopt.plan(problem, plan.total - 1, optimum=best).power < 0.8


def test_a_pair_that_cannot_be_separated_has_no_size():
    models = {**enzyme().models, "same": tdopt.Model("x/(1 + x) + F*x", {"F": (0, 1)})}
    with pytest.raises(tdopt.InputError, match="runs do not separate 'same' from 'modified'"):
        tdopt.plan(tdopt.Problem({"x": (0, 5)}, models), power=0.9)


def test_warnings():
    wide = tdopt.plan(enzyme(tdopt.Range(0.3, 5), sd=None), 2)
    assert (wide.power, wide.efficiency, len(wide.runs)) == (0, 0, 2)
    assert "N = 2 is too small to separate 'plain' from 'modified'" in wide.warnings[0]
    assert "states no noise" in wide.warnings[1]
    assert "a power of 0.8 takes about 17 runs" in tdopt.plan(enzyme(), 5, optimum=optimum()).warnings[0]


@pytest.mark.parametrize("steps", [(None, None), (0.7, 0.3), (0.5, None)])
def test_settings_keep_to_steps_and_constraints(steps):
    factors = {"S": tdopt.Range(0, 30, steps[0]), "I": tdopt.Range(0, 60, steps[1])}
    models = tdopt.load(MODELS / "enzyme_inhibition.yaml").models
    plan = tdopt.plan(tdopt.Problem(factors, models, constraints=["S^2 + 9*I^2 <= 700"]), 12)
    assert plan.efficiency > 0.95
    for run in plan.runs:
        assert run.point["S"] ** 2 + 9 * run.point["I"] ** 2 <= 700
        for x, step in zip(run.point.values(), steps, strict=True):
            assert x == (round(round(x / step) * step, 1) if step else float(f"{x:.5g}"))


def test_an_ode_fit_on_a_bound_keeps_its_degree_of_freedom():
    plan = tdopt.plan(tdopt.load(MODELS / "reaction.yaml"), 31)
    assert sorted(run.count for run in plan.runs) == [1, 13, 17]
    assert plan.value == pytest.approx(2.238906e-3, rel=1e-3)
    assert plan.comparisons[0].degrees_of_freedom == 3 * 3 - 3


def test_the_next_runs_complete_those_made():
    made = {"x": [0.38483] * 9 + [5] * 5 + [2.6], "y": [0.3] * 9 + [1.3] * 5 + [None]}
    plan = tdopt.plan(enzyme(), 9, data=made, optimum=optimum())
    assert [(round(run.point["x"], 1), run.count) for run in plan.runs] == [(2.6, 9)]
    assert (plan.runs_made, plan.estimates) == (14, {})
    assert plan.power == pytest.approx(0.910, abs=1e-3)
    assert any("'modified' has no bounds to fit, so it keeps its values" in each for each in plan.warnings)
    assert tdopt.plan(enzyme(), power=0.9, data=made, optimum=optimum()).total == 9


def test_old_settings_are_repeated_rather_than_narrowly_missed():
    made = measure([0.384831] * 9 + [2.595491] * 9 + [5] * 6)
    plan = tdopt.plan(enzyme(), 6, data=made, optimum=optimum())
    assert {run.point["x"] for run in plan.runs} <= set(made["x"])
    assert plan.comparisons[0].degrees_of_freedom == 1


def test_it_says_when_the_runs_made_are_enough():
    made = measure([0.38] * 9 + [2.6] * 9 + [5] * 4)
    for power, is_enough in ((0.8, True), (0.9, False)):
        plan = tdopt.plan(enzyme(), power=power, data=made, optimum=optimum())
        assert (plan.total, "may not be needed" in " ".join(plan.warnings)) == (1, is_enough)


@pytest.mark.parametrize(
    ("sd", "note"), [(None, "have an sd of about 0.141"), (0.01, "14.1 times as much"), (0.1, None)]
)
def test_the_replicates_check_the_noise_behind_the_power(sd, note):
    made = {"x": [0.4, 0.4, 5, 5], "y": [0.2, 0.4, 1.2, 1.4]}
    notes = [each for each in tdopt.plan(enzyme(sd=sd), 20, data=made).warnings if "replicates" in each]
    assert [note in each for each in notes] == [True] * (note is not None)


def test_estimates_that_turn_the_reference_into_its_rival_are_not_used():
    reference = FITTED | {"F": {"value": 0.1, "bounds": (0, 1)}}
    made = measure([0.3, 1, 2, 3, 5], lambda x: modified(x, 1.5, 1, -0.02), sd=0)
    plan = tdopt.plan(enzyme(reference=reference), 20, data=made)
    assert (plan.estimates, plan.optimum) == ({}, pytest.approx(optimum().value))
    assert "With those, the rival 'plain' can match the reference" in plan.warnings[0]


def test_it_says_when_only_the_bounds_separate():
    models = {"square": tdopt.Model("x^2"), "line": tdopt.Model("a + b*x", {"a": (-1, 1), "b": (-1, 1)})}
    problem = tdopt.Problem({"x": tdopt.Levels([-1, 0, 0.9, 1])}, models, noise=tdopt.Noise(sd=0.001))
    assert "only the rival's bounds keep it" in tdopt.plan(problem, 2).warnings[0]
    assert not tdopt.plan(problem, 4).warnings


def test_the_reference_is_estimated_from_the_data():
    made = measure([0.5, 1, 2, 5], lambda x: modified(x, 2, 0.3, 0.2), sd=0)
    plan = tdopt.plan(enzyme(reference=FITTED), 20, data=made, optimum=optimum())
    assert plan.estimates["modified"] == pytest.approx({"V": 2, "K": 0.3, "F": 0.2})
    x = np.r_[made["x"], settings(plan)]
    expected = plain_fits(x, modified(x, 2, 0.3, 0.2), np.full(24, 1 / 24)) / 0.05**2
    assert plan.value == pytest.approx(expected, rel=1e-4)
    early = tdopt.plan(enzyme(reference=FITTED), 5, data=measure([1, 1, 2]))
    assert "do not yet determine" in early.warnings[0]


def test_a_missing_response_counts_for_nothing():
    wide = dict.fromkeys("abcd", (-100, 100))
    models = {
        "curved": tdopt.Model({"p": "x^2", "q": "3*x^3"}),
        "straight": tdopt.Model({"p": "a + b*x", "q": "c + d*x"}, wide),
    }
    x = np.array([-1, -0.5, 0, 0.5, 1])
    made = {"x": [-1, 0, 0, 0.5, 1], "p": [1, 0, 0, None, 1], "q": [None, None, None, 0.4, 3]}
    plan = tdopt.plan(tdopt.Problem({"x": tdopt.Levels(x)}, models), 3, data=made)
    old, new = np.array([[1, 0, 2, 0, 1], [0, 0, 0, 1, 1]]), all_counts(5, 3)
    values = sum(
        linear_values(np.c_[x**0, x], y, (n + new) / 8) for n, y in zip(old, (x**2, 3 * x**3), strict=True)
    )
    assert plan.value == pytest.approx(values.max(), rel=1e-8)
    assert plan.comparisons[0].degrees_of_freedom == np.count_nonzero(old + new[values.argmax()]) - 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either 'runs' or 'power'"),
        ({"runs": 5, "power": 0.9}, "either 'runs' or 'power'"),
        ({"runs": 0}, "whole number of at least 1"),
        ({"power": 90}, "between 0 and 1, such as 0.9"),
        ({"runs": 5, "level": 0}, "the level must lie between"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(tdopt.InputError, match=message):
        tdopt.plan(enzyme(), **arguments)


def test_a_step_must_leave_a_setting():
    with pytest.raises(tdopt.InputError, match="no multiple of its step, 10, in its range"):
        tdopt.plan(enzyme(tdopt.Range(0.001, 5, 10)), 5)
