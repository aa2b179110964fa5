"""Censored and correlated measurements, against likelihoods that are written out with SciPy."""

import numpy as np
import pytest
from scipy import optimize, stats

import tdopt
from tdopt.lab.analysis.likelihood import saturated
from tdopt.lab.analysis.repeats import judges

TIMES = np.array([0.5, 1, 2, 4, 6])
DECAY = {"decay": tdopt.Model("a*exp(-k*t)", {"a": (1, 100), "k": (0.01, 3)})}


def best(loss, start):
    return optimize.minimize(loss, start, method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-9})


LAWS = {
    "normal": (tdopt.Noise(sd=1.5, limit=4), lambda m, sd=1.5: stats.norm(m, sd)),
    "sd unknown": (tdopt.Noise(limit=4), lambda m, sd=1.5: stats.norm(m, sd)),
    "lognormal": (
        tdopt.Noise("lognormal", 0.3, limit=4),
        lambda m: stats.lognorm(0.3, scale=m * np.exp(-0.045)),
    ),
    "gamma": (tdopt.Noise("gamma", shape=12, limit=4), lambda m: stats.gamma(12, scale=m / 12)),
    "poisson": (tdopt.Noise("poisson", limit=4), stats.poisson),
}


@pytest.mark.parametrize("name", LAWS)
def test_values_beyond_a_limit_enter_by_their_chance(name):
    noise, law = LAWS[name]
    t = np.repeat(TIMES, 4)
    y = 1.0 * law(30 * np.exp(-0.5 * t)).rvs(random_state=3)
    below, above = y < 4, y > 24
    assert below.sum() >= 4 and 0 < above.sum() < 4

    def terms(*arguments):
        own = law(*arguments)
        exact = own.logpmf(y) if name == "poisson" else own.logpdf(y.clip(min=4))
        return -2 * np.where(below, own.logcdf(4 - 1e-9), np.where(above, own.logsf(24), exact))

    found = best(
        lambda p: terms(p[0] * np.exp(-p[1] * t), *p[2:]).sum(),
        [30, 0.5, 1.5][: 2 + (noise.sd is None and noise.family == "normal")],
    )
    cells = np.where(below, "BLQ", np.where(above, ">24", y.astype(str)))
    analysis = tdopt.analyze(
        tdopt.Problem({"t": (0, 6)}, DECAY, criterion="KL", noise=noise), {"t": t, "y": cells}
    )
    assert list(analysis.fits[0].parameters.values()) == pytest.approx(found.x[:2], rel=1e-4)
    assert analysis.censored == (below | above).sum()
    if name != "sd unknown":
        means = np.r_[-99 * (name == "normal"), np.geomspace(0.01, 60, 4000)][1 - (name == "normal") :, None]
        free = terms(means).reshape(len(means), -1, 4).sum(axis=2).min(axis=0).sum()
        assert analysis.fits[0].lack_of_fit == pytest.approx(found.fun - free, abs=2e-3)


def test_a_value_that_the_model_puts_far_below_the_limit_is_no_degree_of_freedom():
    problem = tdopt.Problem({"t": (0, 99)}, DECAY, criterion="KL", noise=tdopt.Noise("lognormal", 0.1))
    data = {"t": [1, 2, 3, 50, 99], "y": [18, 11, 7, "<0.1", "<0.1"]}
    assert tdopt.analyze(problem, data).fits[0].degrees_of_freedom == 1


def correlated(sd, tau=3.0):
    noise = tdopt.Noise(sd=sd, correlation_time=tau)
    return tdopt.Problem({"t": {"samples": TIMES.tolist()}}, DECAY, noise=noise)


def runs_with_losses(repeats):
    """Four runs of which three samples are lost, in a shuffled order, and the errors' correlation."""
    random = np.random.default_rng(1)
    kept = random.permutation(20)[:17]
    t, run = np.tile(TIMES, 4)[kept], np.repeat(np.arange(4), 5)[kept]
    correlation = np.exp(-np.abs(t[:, None] - t) / 3) * (run[:, None] == run)
    # The default method takes singular vectors, whose signs differ between builds of LAPACK.
    values = random.multivariate_normal(30 * np.exp(-0.5 * t), correlation, repeats, method="cholesky")
    return t, run, correlation, values


@pytest.mark.parametrize(("sd", "most_dense"), [(1, 400), (1, 0), (None, 400)])
def test_correlated_samples_are_fitted_by_generalised_least_squares(sd, most_dense, monkeypatch):
    monkeypatch.setattr(saturated, "_MOST_DENSE", most_dense)
    t, run, correlation, (y,) = runs_with_losses(1)
    theta, covariance = optimize.curve_fit(
        lambda t, a, k: a * np.exp(-k * t), t, y, [30, 0.5], correlation, absolute_sigma=bool(sd), ftol=1e-14
    )
    whiten = np.linalg.inv(np.linalg.cholesky(correlation))
    total = ((whiten @ (y - theta[0] * np.exp(-theta[1] * t))) ** 2).sum()
    pure = np.linalg.lstsq(whiten @ (t[:, None] == TIMES), whiten @ y)[1][0]
    analysis = tdopt.analyze(correlated(sd), {"run": run, "t": t, "y": y})
    (fit,) = analysis.fits
    assert list(fit.parameters.values()) == pytest.approx(theta, rel=1e-5)
    assert list(fit.standard_errors.values()) == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-4)
    assert fit.lack_of_fit == pytest.approx((total - pure) / (1 if sd else 3 * pure / 12))
    assert (analysis.runs, fit.degrees_of_freedom, analysis.replicate_degrees_of_freedom) == (4, 3, 12)
    assert analysis.winner is None and "do not reject 'decay'" in analysis.verdict


def test_the_test_keeps_its_level_only_if_the_correlation_is_stated():
    t, run, _, values = runs_with_losses(300)

    def p_values(problem):
        return [judge.fits[0].p_value for judge in judges(problem, t[:, None], values[..., None], run)]

    assert stats.kstest(p_values(correlated(1)), "uniform").pvalue > 0.05
    values = values[:100]
    assert stats.kstest(p_values(correlated(1, tau=1e-3)), "uniform").pvalue < 1e-3


def test_counts_out_of_a_total_give_logistic_regression():
    models = {"logit": tdopt.Model("1/(1 + exp(-b*(x - m)))", {"m": (4, 9), "b": (0.1, 50)})}
    problem = tdopt.Problem({"x": (5.5, 8)}, models, criterion="KL", noise=tdopt.Noise("bernoulli"))
    data = {"x": [5.8, 6.2, 6.5, 6.8, 7.2, 7.8], "total": [10] * 6, "y": [0, 1, 4, 7, 9, 10]}
    assert tdopt.analyze(problem, data).fits[0].parameters == pytest.approx(
        {"m": 6.63317, "b": 4.75113}, rel=1e-5
    )


def test_parameters_by_level_and_switched_inputs():
    factors = {
        "kind": {"levels": ["A", "B"]},
        "u": {"range": (0, 2), "switches": [1]},
        "t": {"samples": [1, 2, 3]},
    }
    gain = {"by": "kind", "bounds": (0.1, 9)}
    tank = tdopt.ODEModel({"y": "g*u - k*y"}, {"g": gain, "k": (0.1, 2)}, time="t", initial={"y": 0})
    rows = [
        {"run": run, "kind": kind, "u_1": first, "u_2": then, "t": t}
        | {"y": g * 2 * (first * (np.exp(0.5) - 1) + then * (np.exp(t / 2) - np.exp(0.5))) * np.exp(-t / 2)}
        for run, (kind, g, first, then) in enumerate([("A", 1, 2, 0), ("B", 3, 0.5, 1)])
        for t in (1, 2, 3)
    ]
    analysis = tdopt.analyze(tdopt.Problem(factors, {"tank": tank}, noise=tdopt.Noise(sd=0.01)), rows)
    assert analysis.fits[0].parameters == pytest.approx({"g[A]": 1, "g[B]": 3, "k": 0.5}, rel=1e-5)
    assert analysis.plot().axes[0].get_title().startswith("kind = A")
