import math
from dataclasses import replace

import pytest

from tdopt.problem.design import Design
from tdopt.results.claims import percentage
from tdopt.results.findings import BestFit, ComparisonValue, Proof
from tdopt.results.result import Result

FIT = BestFit("full", "plain", {"K": 2.0})
RESULT = Result("converged", "auto", 0.5, 0.50001, 0.99998, None, Design({"x": [1, 2]}), (FIT,), {}, 3, 0.1)


def words(**changes):
    return " ".join(str(replace(RESULT, **changes)).split())


@pytest.mark.parametrize(
    ("efficiency", "text"),
    [(0, "0.0%"), (0.59799, "59.7%"), (0.999, "99.9"), (0.9999996, "99.999960%"), (1, "99.9999999%")],
)
def test_an_efficiency_is_never_rounded_up(efficiency, text):
    assert percentage(efficiency).startswith(text)
    assert float(percentage(efficiency)[:-1]) <= 100 * efficiency + 1e-9


def test_without_a_proof_it_says_why_and_what_was_sampled():
    text = words(proof_reason="it was turned off", sampled="Each fit had 9 starts.")
    assert "Not proved: it was turned off." in text and "Each fit had 9 starts." in text
    assert "Proved" not in text


def test_proved_bounds_are_rounded_outward():
    text = words(proof=Proof(0.49999999, 0.50000001, 0.99999996, "convexity", "scip"))
    assert "at least 0.4999999 (by convexity)" in text and "exceeds 0.5000001 (by scip)" in text


def test_a_stopped_run_is_not_called_optimal():
    text = words(status="time_limit", upper_bound=math.inf, efficiency=0.0)
    assert "optimal" not in text and "time limit" in text and "not known" in text


def test_fits_that_tie_are_listed_with_their_shares():
    fits = (replace(FIT, share=0.25), BestFit("full", "plain", {"K": 5.0}, 0.75, ("K",)))
    text = words(fits=fits)
    assert "2 fits of 'plain' to 'full' tie" in text and "5 (at its bound) 0.7500 2 0.2500" in text


def test_a_priors_fits_are_summarised():
    text = words(fits=tuple(BestFit("full", "plain", {"K": row}, prior_row=row) for row in range(1001)))
    assert "1,001 rows of the prior" in text and "K 0 500 1000 0" in text


def test_comparisons_warnings_and_model_calls_are_shown():
    pairs = (ComparisonValue("a", "b", 0.5, 1.0, "good"), ComparisonValue("a", "c", 0.5, 0.0, "none"))
    text = words(comparisons=pairs, warnings=("Mind K.",), model_calls={"b": {"calls": 1200, "failures": 3}})
    assert "a c 0.5 0 not at all" in text and "Warning: Mind K." in text
    assert "1,200 calls, of which 3 failed" in text


def test_close_points_far_from_zero_stay_distinct():
    assert "1000000000.25 0.5000 1000000000.75" in words(design=Design({"x": [1e9 + 0.25, 1e9 + 0.75]}))
