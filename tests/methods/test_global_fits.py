"""Fits that are easy to miss. Each design is refitted here by brute force, with NumPy and SciPy alone."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import least_squares

import tdopt
from tests.methods.problems import columns, pair

# A reference, and a rival that is a multiple of one shape: in text, and as a function of x and k.
SHAPES = {
    "rate": ("exp(-u) - exp(-{r}*u)", "A*k*x*exp(-k*x)", lambda x, k: k * x * np.exp(-k * x)),
    "saturation": ("u^2/(1/{r} + u^2)", "A*x/(k + x)", lambda x, k: x / (k + x)),
    "variance": ("1/(1 + {r}*u^2)", "A*exp(-x^2/k)", lambda x, k: np.exp(-(x**2) / k)),
}


def least_by_scan(x, weights, truth, shape, values):
    """The best fit of a positive multiple of ``shape``, over these ``values`` of its parameter."""
    with np.errstate(all="ignore"):
        basis = np.nan_to_num(shape(x, values[:, None]))
        scale = np.nan_to_num((basis * truth) @ weights / (basis**2 @ weights)).clip(0, 1e6)
    return ((scale[:, None] * basis - truth) ** 2 @ weights).min()


@pytest.mark.parametrize("seed", range(6))
def test_the_answer_depends_on_neither_units_nor_the_width_of_the_bounds(seed):
    random = np.random.default_rng(seed)
    truth, rival, shape = list(SHAPES.values())[seed % 3]
    truth, unit = truth.format(r=round(random.uniform(5, 40))), 10.0 ** random.integers(-8, 7)
    bounds = {"A": (0, 1e6), "k": (0, 1e18)}
    result = tdopt.solve(
        pair({"x": (0, 3 * unit)}, truth.replace("u", f"(x/{unit})"), rival, bounds), proof=False
    )
    x, weights = columns(result, "x")
    means = eval(truth.replace("^", "**"), {"exp": np.exp, "u": x / unit})
    assert result.converged and not result.warnings
    assert least_by_scan(x, weights, means, shape, np.logspace(-22, 18, 80_001)) == approx(
        result.value, rel=1e-4
    )


def test_a_peak_is_put_among_the_points_though_its_bounds_are_far_wider():
    def solved(top):
        bounds = {"A": (0, top), "c": (0, top), "s": (0, top)}
        models = "1/(1 + ((x - 4e-7)/5e-8)^2)", "A*exp(-((x - c)/s)^2)"
        return tdopt.solve(pair({"x": (0, 1e-6)}, *models, bounds), proof=False)

    result = solved(1e6)
    x, weights = columns(result, "x")

    def misses(p):
        return np.sqrt(weights) * (
            p[0] * np.exp(-(((1e6 * x - p[1]) / p[2]) ** 2)) - 1 / (1 + (2e7 * x - 8) ** 2)
        )

    fits = [least_squares(misses, [1, c, s]) for c in (0.35, 0.4, 0.45) for s in (0.03, 0.1, 0.3)]
    assert result.converged and 2 * min(fit.cost for fit in fits) == approx(result.value, rel=1e-5)


def test_a_power_near_zero_is_tried_beside_zero_itself():
    """x^0 is 1 everywhere, and x^n tends to a step at x = 0, which fits a fast rise far better."""
    result = tdopt.solve(
        pair({"x": {"levels": [0, 1, 2]}}, "x*(2.6 - x)", "A*x^n", {"A": (0, 9), "n": (0, 3)}), proof=False
    )
    assert result.converged and result.value == approx(0.2**2, rel=1e-6)
    assert 0 < result.fits[0].parameters["n"] < 1e-9 and result.fits[0].at_bounds == ("n",)


@pytest.mark.parametrize("family", ["poisson", "lognormal"])
def test_a_linear_rival_is_fitted_though_least_squares_would_make_its_mean_negative(family):
    models, bounds = ("1 + 30*exp(-(x - 2)^2)", "a + b*x + c*x^2"), dict.fromkeys("abc", (-1e6, 1e6))
    problem = pair({"x": (0, 5)}, *models, bounds, criterion="KL", noise=tdopt.Noise(family))
    assert tdopt.solve(problem, proof=False).converged


def wave(top):
    return pair({"x": (0, 3)}, "exp(-x/3)*cos(4*x)", "A*cos(k*x)", {"A": (0, 9), "k": (0, top)})


def test_every_alias_of_a_frequency_is_visited():
    result = tdopt.solve(wave(30), proof=False)
    x, weights = columns(result, "x")
    scan = np.linspace(0, 30, 200_001)
    least = least_by_scan(x, weights, np.exp(-x / 3) * np.cos(4 * x), lambda x, k: np.cos(k * x), scan)
    assert result.converged and least == approx(result.value, rel=1e-4)


def test_too_many_aliases_are_not_called_converged():
    result = tdopt.solve(wave(1e6), tolerance=0.01)
    assert (result.status, result.proof) == ("stalled", None)
    assert "Narrow the bounds [0, 1e+06] of its parameter 'k'" in result.warnings[0]


def test_a_run_that_stops_among_aliases_names_the_frequency():
    result = tdopt.solve(wave(300), proof=False, max_iterations=1)
    assert result.status == "iteration_limit"
    assert any("its parameter 'k'" in each and "[0, 300]" in each for each in result.warnings)


def test_the_cycles_of_a_phase_are_all_alike():
    problem = pair({"x": (0, 3)}, "cos(x + 0.1*x^2)", "A*cos(x + f)", {"A": (0, 9), "f": (-1e5, 1e5)})
    linear = pair({"x": (0, 3)}, "cos(x + 0.1*x^2)", "a*cos(x) + b*sin(x)", {"a": (-9, 9), "b": (-9, 9)})
    result = tdopt.solve(problem, proof=False)
    assert result.converged and result.value == approx(tdopt.solve(linear, proof=False).value, rel=2e-6)


def test_the_listed_fits_give_the_upper_bound_where_the_best_fit_is_not_unique():
    bounds = {"V": (0, 1e3), "K": (0, 1e3), "J": (0, 1e3)}
    models = "5*s/(1 + i + s*(1 + i/200))", "V*s/(K*(1 + i/J) + s)"
    result = tdopt.solve(pair({"s": (0, 80), "i": (0, 250)}, *models, bounds), proof=False)
    s, i = np.meshgrid(*(np.r_[0, np.geomspace(1e-6, top, 300)] for top in (80, 250)))

    def distance(V, K, J):
        return (V * s / (K * (1 + i / J) + s) - 5 * s / (1 + i + s * (1 + i / 200))) ** 2

    mixed = sum(fit.share * distance(**fit.parameters) for fit in result.fits)
    assert result.converged and result.value * 0.99 < mixed.max() <= result.upper_bound * (1 + 1e-7)


def test_a_fitted_breakpoint_ends_on_a_few_dozen_points():
    bounds = {"a": (-5, 5), "b": (-5, 5), "c": (0, 1)}
    result = tdopt.solve(pair({"x": (0, 1)}, "x^2", "a + b*max(x - c, 0)", bounds), proof=False)
    x, weights = columns(result, "x")
    lines = [np.column_stack([x**0, np.maximum(x - c, 0)]) for c in np.linspace(0, 1, 2001)]
    root = np.sqrt(weights)
    fits = [line @ np.linalg.lstsq(line * root[:, None], x**2 * root)[0] for line in lines]
    assert min((fit - x**2) ** 2 @ weights for fit in fits) == approx(result.value, rel=1e-4)
    assert len(x) <= 36 and result.efficiency > 0.99


def test_the_fitted_time_of_a_dose_ends_the_search_once_it_is_slow():
    doses = [{"state": "y", "amount": 1, "time": "lag", "duration": 0.5}]
    rival = tdopt.ODEModel({"y": "-0.2*y"}, {"lag": (0, 2)}, time="t", initial={"y": 0}, doses=doses)
    truth = tdopt.Model("exp(-0.2*t)*t^4/(1 + t^4)")
    result = tdopt.solve(tdopt.Problem({"t": (0, 6)}, {"truth": truth, "rival": rival}))
    assert result.status == "stalled" and result.efficiency > 0.97 and len(result.design) <= 36


def test_points_that_only_make_the_rival_undefined_are_refused():
    with pytest.raises(tdopt.InputError, match=r"undefined at x = .*x - c is -.*max\("):
        problem = pair({"x": (0, 1)}, "exp(8*x - 8)", "b*(x - c)^1.5", {"b": (0.01, 9), "c": (-1, 0.4)})
        tdopt.solve(problem, proof=False)


def test_a_run_whose_time_is_up_before_its_first_fit_claims_nothing(monkeypatch):
    monkeypatch.setattr("tdopt.roles.clock._GRACE_SECONDS", 0)
    rival = tdopt.ODEModel({"y": "-k*y"}, {"k": (0.01, 30)}, time="t", initial={"y": 1})
    problem = tdopt.Problem({"t": (0, 9)}, {"truth": tdopt.Model("1/(1 + t)"), "rival": rival})
    result = tdopt.solve(problem, time_limit=1e-9)
    assert (result.status, result.value, result.efficiency, result.fits) == ("time_limit", 0, 0, ())
    assert "before any design was fitted" in str(result)
