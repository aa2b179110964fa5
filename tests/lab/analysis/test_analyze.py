import json
from pathlib import Path

import numpy as np
import pandas
import pytest
from scipy import integrate, optimize, stats

import tdopt
from tests.lab.enzyme import BOUNDS, FITTED, enzyme, measure, modified, plain

X = np.repeat([0.2, 0.5, 1, 2, 3.5, 5], 8)


def pure_error(data):
    return sum(np.var(data["y"][data["x"] == x]) * (data["x"] == x).sum() for x in set(data["x"]))


def squares(model, data, start):
    theta, covariance = optimize.curve_fit(model, data["x"], data["y"], start, xtol=1e-14, ftol=1e-14)
    return ((model(data["x"], *theta) - data["y"]) ** 2).sum(), theta, np.sqrt(np.diag(covariance))


def test_known_noise_against_scipy():
    data = measure(X, sd=0.03)
    analysis = tdopt.analyze(enzyme(sd=0.03, reference=FITTED), data)
    criteria = []
    for fit, model, start in zip(analysis.fits, (modified, plain), ([1, 1, 0], [1, 1]), strict=True):
        total, theta, errors = squares(model, data, start)
        statistic = (total - pure_error(data)) / 0.03**2
        assert list(fit.parameters.values()) == pytest.approx(theta, rel=1e-5)
        assert list(fit.standard_errors.values()) == pytest.approx(
            errors * 0.03 / np.sqrt(total / (len(X) - len(theta))), rel=1e-4
        )
        assert (fit.lack_of_fit, fit.degrees_of_freedom) == (pytest.approx(statistic), 6 - len(theta))
        assert fit.p_value == pytest.approx(stats.chi2.sf(statistic, 6 - len(theta)))
        criteria.append(statistic + 2 * len(theta))
    assert analysis.fits[1].aic_weight == pytest.approx(1 / (1 + np.exp(np.diff(criteria)[0] / 2)))
    assert (analysis.winner, analysis.test, analysis.warnings) == ("modified", "chi-squared", ())
    assert json.loads(json.dumps(analysis.to_dict()))["fits"][1]["rejected"] is True


@pytest.mark.parametrize(("sd", "warning"), [(None, None), (0.005, "go by the data's own scatter")])
def test_noise_that_is_unstated_or_understated_comes_from_the_replicates(sd, warning):
    data = measure(X)
    analysis = tdopt.analyze(enzyme(sd=sd, reference=FITTED), data)
    total, _, errors = squares(plain, data, [1, 1])
    ratio = (total - pure_error(data)) / 4 / (pure_error(data) / 42)
    assert analysis.test == "F"
    assert analysis.fits[1].p_value == pytest.approx(stats.f.sf(ratio, 4, 42))
    assert list(analysis.fits[1].standard_errors.values()) == pytest.approx(errors, rel=1e-4)
    assert warning in analysis.warnings[0] if warning else not analysis.warnings


def test_without_noise_or_replicates_only_aic_speaks():
    analysis = tdopt.analyze(enzyme(sd=None, reference=FITTED), measure(np.linspace(0.1, 5, 20), sd=0.002))
    assert (analysis.test, analysis.fits[1].p_value, analysis.winner) == (None, None, "modified")
    assert "cannot be tested" in analysis.warnings[0]
    few = tdopt.analyze(enzyme(sd=None, reference=FITTED), measure([0.5, 1, 2, 5], sd=0.002))
    assert (few.winner, few.fits[0].aic_weight) == (None, None)


@pytest.mark.parametrize(
    ("model", "sd", "verdict"),
    [
        (modified, 1.0, "Not yet decided: the data leave 'modified', 'plain' standing."),
        (np.sin, 0.05, "No model fits"),
        (plain, 0.02, "Not yet decided: 'plain' fits better, but cannot win over 'modified'"),
    ],
)
def test_verdicts(model, sd, verdict):
    analysis = tdopt.analyze(enzyme(sd=sd), measure(X, model, min(sd, 0.05)))
    assert analysis.verdict.startswith(verdict)
    assert verdict in str(analysis)
    assert any("at its stated values only" in each for each in analysis.warnings) == (model is not modified)


def test_fewer_parameters_alone_do_not_decide():
    cubic = tdopt.Model("a + b*x + c*x^2 + d*x^3", dict.fromkeys("abcd", (-9, 9)))
    problem = tdopt.Problem({"x": (0, 5)}, {**enzyme().models, "plain": cubic}, noise=tdopt.Noise(sd=10))
    analysis = tdopt.analyze(problem, measure(np.unique(X)))
    assert analysis.fits[0].aic_weight > 0.95
    assert analysis.winner is None


FAMILIES = {
    "poisson": (tdopt.Noise("poisson"), 20, lambda m: stats.poisson(m)),
    "bernoulli": (tdopt.Noise("bernoulli"), 0.5, lambda m: stats.bernoulli(m)),
    "gamma": (tdopt.Noise("gamma", shape=30), 1, lambda m: stats.gamma(30, scale=m / 30)),
    "lognormal": (
        tdopt.Noise("lognormal", sd=0.3),
        1,
        lambda m: stats.lognorm(0.3, scale=m * np.exp(-0.045)),
    ),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_other_families_are_fitted_by_maximum_likelihood(family):
    noise, scale, distribution = FAMILIES[family]
    models = {
        "modified": tdopt.Model(f"{scale}*(x/(1 + x) + 0.1*x)"),
        "plain": tdopt.Model(f"{scale}*V*x/(K + x)", BOUNDS),
    }
    x = np.repeat(X, 10)
    y = distribution(scale * modified(x)).rvs(random_state=1)

    def loss(means):
        law = distribution(means)
        return -(law.logpmf if family in ("poisson", "bernoulli") else law.logpdf)(y).sum()

    best = optimize.minimize(lambda t: loss(scale * plain(x, *t)), [1.5, 1.5], method="Nelder-Mead", tol=1e-7)
    problem = tdopt.Problem({"x": (0.1, 5)}, models, criterion="KL", noise=noise)
    true, rival = tdopt.analyze(problem, {"x": x, "y": y}).fits
    assert list(rival.parameters.values()) == pytest.approx(best.x, rel=1e-4)
    assert rival.delta_aic - true.delta_aic == pytest.approx(2 * (best.fun - loss(scale * modified(x))) + 4)
    saturated = np.repeat(y.reshape(6, 80).mean(axis=1), 80)
    if family == "lognormal":
        saturated = np.repeat(np.exp(np.log(y).reshape(6, 80).mean(axis=1) + 0.045), 80)
    assert rival.lack_of_fit == pytest.approx(2 * (best.fun - loss(saturated)))
    steps = 1e-3 * np.eye(2)
    curvature = [
        [
            sum(s * t * loss(scale * plain(x, *(best.x + s * a + t * b))) for s in (1, -1) for t in (1, -1))
            for a in steps
        ]
        for b in steps
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(np.array(curvature) / 4e-6)))
    assert list(rival.standard_errors.values()) == pytest.approx(errors, rel=0.15)


def test_single_trials_are_not_tested_for_lack_of_fit():
    problem = tdopt.load(Path(__file__).parents[3] / "models/kl_bernoulli.yaml")
    x = np.linspace(0, 1, 2000)
    analysis = tdopt.analyze(problem, {"x": x, "y": stats.bernoulli(0.75).rvs(2000, random_state=0)})
    assert analysis.fits[1].p_value is None
    assert any("'linear' is not tested" in each for each in analysis.warnings)


def test_an_sd_that_follows_the_mean_is_taken_at_the_fit():
    data = measure(X, sd=0.1 * modified(X))
    fit = tdopt.analyze(enzyme(sd="0.1*mean"), data).fits[1]
    sigma = 0.1 * plain(X, **fit.parameters)
    theta, covariance = optimize.curve_fit(
        plain, X, data["y"], [1, 1], sigma, absolute_sigma=True, ftol=1e-14
    )
    assert list(fit.parameters.values()) == pytest.approx(theta, rel=1e-4)
    assert list(fit.standard_errors.values()) == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-3)


def test_an_ode_with_missing_cells():
    def states(A0, B0, C0, t):
        def rates(_, y):
            first, second = 0.8 * y[0] ** 2.5, 0.3 * y[1] ** 2
            return [-first, first - second, second]

        return integrate.solve_ivp(rates, (0, t), [A0, B0, C0], rtol=1e-11, atol=1e-12).y[:, -1]

    points = [(A0, 0.2, 0, t) for A0 in (0.5, 0.9) for t in (2, 6, 10)]
    frame = pandas.DataFrame([[*p, *states(*p)] for p in points], columns=["A0", "B0", "C0", "t", *"ABC"])
    frame.loc[0, "A"] = frame.loc[3, "B"] = frame.loc[3, "C"] = None
    problem = tdopt.load(Path(__file__).parents[3] / "models/reaction.yaml").replace(
        noise=tdopt.Noise(sd=0.01)
    )
    analysis = tdopt.analyze(problem, frame)
    assert analysis.fits[1].parameters == pytest.approx({"k1": 0.8, "k2": 0.3, "n1": 2.5, "n2": 2}, rel=1e-4)
    assert [fit.degrees_of_freedom for fit in analysis.fits] == [15, 11]
    assert [fit.rejected for fit in analysis.fits] == [True, False]


def test_many_distinct_settings():
    data = measure(np.random.default_rng(0).uniform(0.001, 5, 10_000), seed=1)
    fit = tdopt.analyze(enzyme(), data).fits[1]
    assert fit.lack_of_fit == pytest.approx(squares(plain, data, [1, 1])[0] / 0.05**2)


def test_parameters_on_a_bound_or_undetermined_have_no_standard_error():
    models = {
        "capped": tdopt.Model(
            "V*x/(K + x)", {"V": {"value": 1, "bounds": (0, 1)}, "K": {"value": 1, "bounds": (0, 5)}}
        ),
        "redundant": tdopt.Model("a*b*x/(K + x)", {"a": (0.1, 90), "b": (0.1, 90), "K": (0.1, 9)}),
    }
    analysis = tdopt.analyze(tdopt.Problem({"x": (0, 5)}, models, noise=tdopt.Noise(sd=0.05)), measure(X))
    capped, redundant = analysis.fits
    assert (capped.at_bounds, capped.standard_errors["V"], capped.degrees_of_freedom) == (("V",), None, 5)
    assert [error is None for error in redundant.standard_errors.values()] == [True, True, False]
    assert redundant.degrees_of_freedom == 4


def test_a_prior_without_bounds_lends_its_range():
    analysis = tdopt.analyze(
        enzyme(prior={"F": [0, 0.5], "K": [1, 1]}), measure(X, lambda x: modified(x, F=0.3))
    )
    assert analysis.fits[0].parameters == pytest.approx({"F": 0.3}, abs=0.01)
    assert "the range of its prior" in analysis.warnings[0]


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(unit):
    data = measure(X)
    models = {
        "modified": tdopt.Model(f"{unit}*(x/({unit} + x) + 0.1*x/{unit})"),
        "plain": tdopt.Model("V*x/(K + x)", dict.fromkeys("VK", (0.001 * unit, 5 * unit))),
    }
    problem = tdopt.Problem({"x": (0, 5 * unit)}, models)
    scaled = tdopt.analyze(problem, {name: unit * column for name, column in data.items()}).fits[1]
    fit = tdopt.analyze(enzyme(sd=None), data).fits[1]
    assert (scaled.p_value, scaled.aic_weight) == pytest.approx((fit.p_value, fit.aic_weight))
    assert scaled.standard_errors["K"] / unit == pytest.approx(fit.standard_errors["K"], rel=1e-5)


@pytest.mark.parametrize(
    ("noise", "text", "message"),
    [
        (tdopt.Noise(), "x,y\n1,\n2,\n", "no measurements yet"),
        (tdopt.Noise(), "x,y\n1,2\n,3\n", r"data.csv:3: column 'x' is empty"),
        (tdopt.Noise(), "x,y\n1,2\n-1,3\n", "'modified' cannot be fitted: .* not finite at x = -1"),
        (tdopt.Noise("poisson"), "x,y\n1,2\n2,0.5\n", r"data.csv:3: column 'y' holds 0.5, .* a count"),
        (tdopt.Noise("lognormal"), "x,y\n1,0\n", r"data.csv:2: .* must be above 0"),
    ],
)
def test_refusals(tmp_path, noise, text, message):
    (tmp_path / "data.csv").write_text(text)
    with pytest.raises(tdopt.InputError, match=message):
        tdopt.analyze(enzyme(noise=noise, criterion="KL"), tmp_path / "data.csv")


def test_several_files_are_pooled_and_odd_rows_are_named(tmp_path):
    first, second = tmp_path / "a.csv", tmp_path / "b.csv"
    first.write_text("x,y\n1,0.6\n2,\n")
    second.write_text("Day 2\n\nY;X;by\n0,9;2;Ana\n6;50;Ana\n")
    analysis = tdopt.analyze(enzyme(), [first, second])
    assert analysis.runs == 3
    assert "b.csv:5: x = 50 lies outside" in analysis.warnings[0]
    assert "left out: 1 of 4" in analysis.warnings[1]
    with pytest.raises(tdopt.InputError, match="given twice"):
        tdopt.analyze(enzyme(), [first, first])
