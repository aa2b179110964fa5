"""Nested models, intervals, corrected settings, outliers, and who may win."""

import numpy as np
import pytest
from scipy import optimize, stats

import tdopt
from tdopt.lab.analysis.repeats import winners
from tdopt.lab.analysis.replicates import replicate_groups
from tdopt.numerics import deadline
from tests.lab.enzyme import BOUNDS, FITTED, enzyme, measure, modified, plain

X = np.repeat([0.4, 1, 2.6, 5], 4)


def squares(model, data, start):
    theta = optimize.curve_fit(model, data["x"], data["y"], start, xtol=1e-14, ftol=1e-14)[0]
    return ((model(data["x"], *theta) - data["y"]) ** 2).sum()


def pair(first, second, **others):
    models = {
        name: tdopt.Model(formula, {p: {"value": 1, "bounds": bounds} for p, bounds in parameters.items()})
        for name, (formula, parameters) in {"first": first, "second": second}.items()
    }
    return tdopt.Problem({"x": (0, 5)}, models, **{"noise": tdopt.Noise(sd=0.05), **others})


@pytest.mark.parametrize("sd", [0.03, None])
def test_nested_models_get_a_likelihood_ratio_test(sd):
    data = measure(X, sd=0.03)
    small, large = squares(plain, data, [1, 1]), squares(modified, data, [1, 1, 0])
    (test,) = tdopt.analyze(enzyme(sd=sd, reference=FITTED), data).nested
    expected = (
        stats.chi2.sf((small - large) / sd**2, 1) if sd else stats.f.sf((small / large - 1) * 13, 1, 13)
    )
    assert (test.smaller, test.larger, test.approximate) == ("plain", "modified", False)
    assert test.p_value == pytest.approx(expected, rel=1e-5)


EMAX = ("V*x/(K + x)", {"V": (0.1, 9), "K": (0.1, 9)})


@pytest.mark.parametrize(
    ("larger", "approximate"),
    [
        (("top/(1 + (half/x)^n)", {"top": (0.1, 9), "half": (0.1, 9), "n": (0.3, 4)}), [False]),
        (("top/(1 + (half/x)^n)", {"top": (0.1, 9), "half": (0.1, 9), "n": (0.3, 1)}), [False]),
        (("V*x/(K + x) + a*exp(-(x - m)^2)", EMAX[1] | {"a": (0, 2), "m": (0, 5)}), [True]),
        (("V*x/(K + x) + F*x", EMAX[1] | {"F": (0.01, 1)}), []),
        (("a + b*x + c*x^2 + d*x^3", dict.fromkeys("abcd", (-9, 9))), []),
    ],
)
def test_nesting_is_found_from_the_curves_alone(larger, approximate):
    analysis = tdopt.analyze(pair(larger, EMAX), measure(X, plain))
    assert [test.approximate for test in analysis.nested] == approximate


def test_nesting_is_found_across_kinds_of_model():
    rates = {"k": {"value": 1, "bounds": (0.1, 3)}, "n": {"value": 1, "bounds": (1, 3)}}
    models = {
        "any order": tdopt.ODEModel({"y": "-k*y^n"}, rates, time="x", initial={"y": 1}),
        "first order": tdopt.BlackBox(lambda x, r: np.exp(-r * x), {"r": (0.1, 3)}, vectorized=True),
    }
    problem = tdopt.Problem({"x": (0, 5)}, models, noise=tdopt.Noise(sd=0.02))
    analysis = tdopt.analyze(problem, measure(X, lambda x: 1 / (1 + x), 0.02))
    assert [(test.smaller, test.rejected, test.approximate) for test in analysis.nested] == [
        ("first order", True, False)
    ]
    assert "on a bound of 'n'" in " ".join(str(analysis).split())


def test_a_likelihood_ratio_decides_where_lack_of_fit_is_diluted():
    analysis = tdopt.analyze(enzyme(reference=FITTED), measure(np.linspace(0.1, 5, 60), seed=1))
    assert (analysis.fits[1].rejected, analysis.nested[0].rejected, analysis.winner) == (
        False,
        True,
        "modified",
    )


def test_a_model_stands_while_a_special_case_of_it_does():
    x = np.array([0.4, 1, 2.6, 5])
    # A miss that neither model can take up: 5 is too much for one degree of freedom, but not for two.
    shapes = np.c_[plain(x), plain(x) ** 2 / x, x]
    miss = np.linalg.svd(shapes)[0][:, -1] * 0.05 * np.sqrt(5)
    analysis = tdopt.analyze(enzyme(reference=FITTED), {"x": x, "y": plain(x) + miss})
    assert ([fit.rejected for fit in analysis.fits], analysis.winner) == ([True, False], None)


@pytest.mark.parametrize("sd", [0.15, None])
def test_intervals_follow_the_profile_likelihood(sd):
    data = measure(X, plain, 0.15)
    fit = tdopt.analyze(enzyme(sd=sd), data).fits[1]
    least = squares(plain, data, [1, 1])
    rise = sd**2 * stats.chi2.isf(0.05, 1) if sd else least / 14 * stats.f.isf(0.05, 1, 14)
    for K in fit.intervals["K"]:
        assert squares(lambda x, V, K=K: plain(x, V, K), data, [1]) - least == pytest.approx(rise, rel=1e-3)
    low, high = fit.intervals["K"]
    assert high - fit.parameters["K"] > 1.2 * (fit.parameters["K"] - low)


def test_an_interval_is_open_where_the_data_allow_the_bound():
    problem = pair(EMAX, ("c*x", {"c": (0, 2)}))
    analysis = tdopt.analyze(problem, measure(np.repeat([0.1, 0.2, 0.3], 3), plain, 0.02))
    assert analysis.fits[0].intervals["K"][1] is None
    assert " to 9*" in str(analysis)


def test_settings_that_were_corrected_are_still_replicates():
    planned = np.repeat([0.38, 2.59, 5], [9, 9, 5])
    corrected = planned * (1 + 0.005 * np.random.default_rng(5).standard_normal(23))
    for sd in (0.05, None):
        exact, near = (tdopt.analyze(enzyme(sd=sd), measure(x)) for x in (planned, corrected))
        assert (near.settings, near.fits[1].degrees_of_freedom, near.replicate_degrees_of_freedom) == (
            3,
            1,
            20,
        )
        assert near.fits[1].lack_of_fit == pytest.approx(exact.fits[1].lack_of_fit, rel=0.03)


@pytest.mark.parametrize(
    ("factor", "values", "groups"),
    [
        ((0, 300), np.arange(1, 301), 300),
        ((290, 320), [300, 300.2, 305, 305.1, 310, 309.9], 3),
        ((0, 1000), [0, 0, 0.001, 0.00101, 0.002, 0.002], 3),
        ((-1, 1), [-1, -0.99, 0, 0.004, 1, 1], 3),
        ({"levels": [100, 101, 200]}, [100, 101, 200, 199, 200], 3),
        ((0, 5), [1, 1, 2.5, 2.5, 2.55, 2.55], 3),
    ],
)
def test_which_settings_are_replicates(factor, values, groups):
    assert len(set(replicate_groups(enzyme(x=factor), np.c_[values]))) == groups


def test_settings_on_either_side_of_a_step_are_not_pooled():
    x = np.array([1, 1, 2.47, 2.471, 2.472, 2.528, 2.529, 2.53, 4, 4])
    step = "a/(1 + exp(-{}*(x - 2.5)))"
    problem = pair((step.format(200), {"a": (0.5, 2)}), (step.format(10), {"a": (0.5, 2)}))
    assert tdopt.analyze(problem, measure(x, lambda x: 1.0 * (x > 2.5))).fits[1].p_value < 1e-9


@pytest.mark.parametrize("sd", [0.03, None])
@pytest.mark.parametrize("wrong", [{5: -999}, {2: 0.7}, {5: -999, 12: 2.0}])
def test_outliers_are_named_by_their_lines(tmp_path, sd, wrong):
    data = measure(X, sd=0.03)
    data["y"][list(wrong)] = list(wrong.values())
    np.savetxt(path := tmp_path / "d.csv", np.c_[X, data["y"]], delimiter=",", header="x,y", comments="")
    analysis = tdopt.analyze(enzyme(sd=sd, reference=FITTED), path)
    assert {each.line - 2: each.value for each in analysis.outliers} == wrong
    assert f"d.csv:{min(wrong) + 2}: y = " in analysis.warnings[0]
    assert not [warning for warning in analysis.warnings if "scatter" in warning]


def test_no_model_wins_by_an_outlier():
    x = np.linspace(0.25, 5, 20)
    data = measure(x, lambda x: 0.2 * x, 0.01)
    data["y"][-1] = 1.5
    problem = pair(
        ("a*x", {"a": (0, 2)}), ("a*x + b*(x/5)^4", {"a": (0, 2), "b": (0.1, 2)}), noise=tdopt.Noise()
    )
    analysis = tdopt.analyze(problem, data)
    assert analysis.winner is None and "only with the outlier (data row 20)" in analysis.verdict


def test_unequal_scatter_is_named_with_its_rows_unless_the_noise_states_it():
    x = np.repeat([0.05, 0.1, 3, 5], 8)
    data = measure(x, sd=0.1 * modified(x))
    warnings = tdopt.analyze(enzyme(sd=None), data).warnings
    assert [w for w in warnings if "unequal: the larger values of 'y' (data rows 17-32)" in w]
    assert not [w for w in tdopt.analyze(enzyme(sd="0.1*mean"), data).warnings if "scatter" in w]


def test_the_verdict_says_if_a_loser_keeps_a_value_that_the_winner_fits():
    data = measure(X, lambda x: modified(x, V=1.5, F=0.02), 0.03)
    verdict = tdopt.analyze(enzyme(reference=FITTED | {"V": 1, "K": 1}), data).verdict
    assert verdict.endswith("But 'modified' was held at its stated 'V', 'K', which 'plain' fits.")


def test_a_value_that_a_model_cannot_produce_is_named():
    problem = enzyme(reference=FITTED, criterion="KL", noise=tdopt.Noise("poisson"))
    analysis = tdopt.analyze(problem, {"x": [1, 0, 2], "y": [1, 1, 1]})
    assert analysis.verdict == "No model fits: at 5% the data reject every one."
    assert analysis.warnings[1].endswith("cannot come from 'plain': at data row 2 its mean is 0.")


def test_no_model_wins_over_one_whose_search_cannot_settle():
    problem = pair(
        EMAX, ("a*sin(w*x) + b*sin(v*x)", {"a": (0, 2), "b": (0, 2), "w": (1, 1e5), "v": (1, 1e5)})
    )
    analysis = tdopt.analyze(problem, measure(np.random.default_rng(0).uniform(0, 5, 16), plain))
    assert analysis.winner is None and not analysis.fits[1].converged
    assert "cannot win over 'second', which may have a better fit: narrow the bounds of" in analysis.verdict


def test_a_time_limit_ends_the_fit_and_no_model_wins_by_that(monkeypatch):
    """The clock is simulated: each call of the rival takes a second."""
    calls = []

    def rival(x, V, K):
        calls.append(1)
        return plain(x, V, K)

    monkeypatch.setattr(deadline, "perf_counter", lambda: len(calls))
    models = {**enzyme().models, "plain": tdopt.BlackBox(rival, BOUNDS, responses=["y"])}
    problem = tdopt.Problem({"x": (0, 5)}, models, noise=tdopt.Noise(sd=0.01))
    analysis = tdopt.analyze(problem, measure(X, sd=0.01), time_limit=400)
    assert deadline.perf_counter() < 440
    assert analysis.winner is None and "within the time limit" in analysis.verdict


def test_repeats_in_a_batch_have_the_winners_of_analyze():
    problem, repeats = enzyme(reference=FITTED), [measure(X, seed=seed) for seed in range(6)]
    expected = [tdopt.analyze(problem, data).winner for data in repeats]
    assert winners(problem, X[:, None], np.array([data["y"] for data in repeats])[..., None]) == expected
    assert len(set(expected)) == 2
