"""Runs that end early, and problems that have no answer."""

import pytest
from pytest import approx

import tdopt
from tests.methods.problems import OPTIMA, WIDE, pair, polynomial, shipped


def interrupt_after(iteration):
    def progress(step):
        if step.iteration == iteration and not seen:
            seen.append(step)
            raise KeyboardInterrupt

    seen = []
    return progress


@pytest.mark.parametrize(
    ("status", "limit"),
    [
        ("iteration_limit", {"max_iterations": 3}),
        ("time_limit", {"time_limit": 1e-6}),
        ("interrupted", {"progress": interrupt_after(3)}),
    ],
)
def test_a_stopped_run_returns_its_best_design_with_true_bounds(status, limit):
    problem = shipped("michaelis_menten")
    result = tdopt.solve(problem, method="vdm", **limit)
    assert (result.status, result.proof) == (status, None)
    assert any("may be overstated" in warning for warning in result.warnings)
    assert 0 < result.value < OPTIMA["michaelis_menten"] < result.upper_bound
    assert tdopt.evaluate(problem, result.design).value == approx(result.value, rel=1e-8)


def test_fits_that_a_named_solver_has_no_time_for_are_finished_and_reported():
    result = tdopt.solve(shipped("sigmoid_bayesian"), solvers={"fit": "ipopt"}, time_limit=1e-6)
    assert result.status == "time_limit" and result.value < OPTIMA["sigmoid_bayesian"]
    assert "finished by levenberg" in result.warnings[0]


def test_a_rounded_model_stops_at_its_precision_and_says_so():
    truth = tdopt.BlackBox(lambda x: float(f"{x**2:.4e}"))
    problem = tdopt.Problem({"x": (1, 2)}, {"truth": truth, "rival": tdopt.Model(*polynomial(1))})
    result = tdopt.solve(problem, tolerance=1e-12)
    assert result.value == approx(1 / 64, rel=3e-3)
    assert result.status == "stalled" and "precise to a relative" in result.warnings[0]


@pytest.mark.parametrize("method", ["auto", "2-adapt-md", "vdm", "dette", "blankenship-falk"])
def test_a_rival_that_matches_exactly_gets_no_design(method):
    problem = pair(
        {"x": (0, 5)}, "x/(1 + x)", "V*x/(K + x) + F*x", {"V": (0.01, 5), "K": (0.01, 5), "F": (0, 1)}
    )
    with pytest.raises(
        tdopt.InputError, match=r"match the reference 'truth' exactly \(with V = 1, K = 1, .*Swap"
    ):
        tdopt.solve(problem, method=method)


def test_an_exact_match_is_seen_through_a_mesh_and_on_few_levels():
    rival = tdopt.ODEModel({"y": "-k*y^n"}, {"k": (0.1, 5), "n": (0.5, 2)}, time="t", initial={"y": 1})
    with pytest.raises(tdopt.InputError, match="exactly"):
        tdopt.solve(tdopt.Problem({"t": (0, 5)}, {"truth": tdopt.Model("exp(-t)"), "rival": rival}))
    with pytest.raises(tdopt.InputError, match="exactly"):
        tdopt.solve(pair({"x": {"levels": [1, 2]}}, "exp(x)", *polynomial(1)))


def test_a_near_match_is_not_taken_for_an_exact_one():
    result = tdopt.solve(pair({"x": (-1, 1)}, "1 + x + 1e-6*x^2", *polynomial(1)), proof=False)
    assert result.converged and result.value == approx(0.25e-12, rel=1e-6)


def test_pairs_that_are_separated_poorly_or_not_at_all_are_named():
    rivals = {
        name: tdopt.Model(*polynomial(degree)) for name, degree in (("line", 1), ("square", 2), ("cubic", 3))
    }
    pairs = [("truth", "line", 1), ("truth", "square", 30), ("truth", "cubic", 1)]
    problem = tdopt.Problem({"x": (0, 1)}, {"truth": tdopt.Model("x^3")} | rivals, comparisons=pairs)
    result = tdopt.solve(problem, proof=False)
    assert [each.separation for each in result.comparisons] == ["good", "poor", "none"]
    assert "'truth' from 'square' poorly" in result.warnings[0]
    assert "not separate 'truth' from 'cubic'" in result.warnings[1]


LINE = ("a*x", {"a": WIDE})
COUNTS = {"criterion": "KL", "noise": tdopt.Noise("poisson")}


@pytest.mark.parametrize(
    ("models", "keys", "message"),
    [
        (("log(x)", *LINE), {}, "model 'truth': the response 'y' is not finite at x = 0\\."),
        (("1/(x - 0.31234)", *LINE), {}, "model 'truth'.* not finite at x = 0.31234"),
        (("1/(x - 0.31234)^2", *LINE), {}, "model 'truth'.* not finite at x = 0.31234"),
        (("x", "a*log(x)", {"a": WIDE}), {}, "model 'rival'.* not finite at x = 0,"),
        (("x", "a/(x - 0.41234)", {"a": WIDE}), {}, "model 'rival'.* not finite at x = 0.41234"),
        (("x - 0.5", *LINE), COUNTS, "model 'truth'.* is -0.5 at x = 0\\. A mean of poisson noise"),
        (("x + 1", "a*x - 1", {"a": WIDE}), COUNTS, "model 'rival'.* range of poisson noise at x = 0,"),
        (("x^2", *LINE), {"noise": tdopt.Noise(sd="0.1*mean")}, "the noise sd of 'y' is 0 at x = 0\\."),
        (("x^2", *LINE), {"constraints": ["x >= 2"]}, "the region is empty"),
        (
            ("x^2", *LINE),
            {"constraints": ["x <= 0.5"], "start": tdopt.Design({"x": [0.2, 0.9]})},
            "not allow: x = 0.9",
        ),
    ],
)
def test_a_fault_names_its_point(models, keys, message):
    with pytest.raises(tdopt.InputError, match=message):
        tdopt.solve(pair({"x": (0, 1)}, *models, **keys))


def test_a_sharp_finite_peak_is_no_pole_and_a_rival_may_fail_for_some_parameters():
    assert tdopt.solve(
        pair({"x": (0, 1)}, "1/((x - 0.3)^2 + 1e-6)", "a", {"a": (0, 1e6)}), proof=False
    ).converged
    assert tdopt.solve(
        pair({"x": (0, 4)}, "x^0.3", "a*sqrt(x - c)", {"a": WIDE, "c": (-2, 2)}), proof=False
    ).converged


@pytest.mark.parametrize("method", ["auto", "2-adapt-md", "dette"])
def test_a_starting_design_that_separates_nothing_is_left_behind(method):
    problem = shipped("michaelis_menten").replace(start=tdopt.Design({"x": [1]}))
    assert tdopt.solve(problem, method=method, proof=False).value == approx(
        OPTIMA["michaelis_menten"], rel=2e-6
    )
