"""Whole proofs: of hard problems, of claims that are false, by named solvers, and of whole runs."""

import numpy as np
import pytest
from pytest import approx

import tdopt
from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import LocalFits
from tdopt.proofs.fit_bound import FitBound
from tdopt.proofs.formulas import Formulas
from tdopt.proofs.intervals.branching import Effort, branch_and_bound
from tdopt.proofs.outcomes import BetterFit
from tdopt.solvers.outcome import Outcome
from tdopt.solvers.refusals import Unavailable
from tdopt.solvers.solver import Solver
from tests.methods.problems import OPTIMA, pair, shipped

LONG = {"proof_time": 120}


def narrow_peak():
    """The best width lies at 1e-13 of its range."""
    bounds = {"A": (0, 100), "c": (0, 1e-6), "s": (0, 1e6)}
    return pair({"x": (0, 1e-6)}, "1/(1 + ((x - 5e-7)/3e-8)^2)", "A*exp(-((x - c)/s)^2)", bounds)


def wide_power():
    bounds = {"A": (0, 1e6), "L": (0, 1e6), "n": (0.01, 100)}
    return pair({"g": (0.0056, 5.6)}, "300 + 33700/(1 + (11*g)^0.38)", "A/(1 + (L*g)^n)", bounds)


def molar_hill():
    bounds = {"bottom": (-20, 20), "top": (50, 150), "EC50": (1e-11, 1e-4), "n": (0.2, 5)}
    models = "30*c/(1e-9 + c) + 70*c/(2e-7 + c)", "bottom + (top - bottom)*c^n/(EC50^n + c^n)"
    return pair({"c": (0, 1e-5)}, *models, bounds, noise=tdopt.Noise(sd=5))


def decades():
    models = "330*0.05/0.049*(exp(-0.001*t) - exp(-0.05*t))", "A*k*t*exp(-k*t)"
    return pair({"t": (0, 2200)}, *models, {"A": (0, 1e6), "k": (0, 1e6)})


def assert_proved(result, optimum=None):
    proof = result.proof
    assert proof, result.proof_reason
    assert proof.lower_bound <= result.value <= proof.upper_bound and proof.efficiency > 0.9999
    assert optimum is None or result.value == approx(optimum, rel=2e-6)


# The optima come from multistart fits and cutting planes in NumPy and SciPy alone.
@pytest.mark.parametrize(
    ("problem", "optimum"),
    [(narrow_peak, 7.307032e-3), (wide_power, 230.1359), (molar_hill, 0.6208225)],
)
def test_wide_bounds_and_small_units_are_proved_at_the_right_value(problem, optimum):
    result = tdopt.solve(problem(), **LONG)
    assert_proved(result, optimum)
    assert (result.proof.lower_by, result.proof.upper_by, result.solvers["proof"].name) == ("intervals",) * 3


def test_two_rates_that_coincide_at_the_best_fit_are_no_pole():
    bounds = {"A": (0, 1e3), "a": (0, 1e4), "b": (0, 1e4)}
    problem = pair({"t": (0, 20)}, "t^1.4*exp(-t)", "A*a/(a - b)*(exp(-b*t) - exp(-a*t))", bounds)
    assert_proved(tdopt.solve(problem, **LONG))


@pytest.mark.parametrize(
    ("rival", "bounds", "targets", "hidden"),
    [
        # Only a width of 1e-13 of its range tells the points apart.
        ("exp(-(x/s)^2)", {"s": (0, 1e13)}, "exp(-x^2)", {"s": 1}),
        # 0^0 is 1, so an exponent of exactly 0 gives a constant.
        ("x^n", {"n": (0, 2)}, "1 + 0*x", {"n": 0}),
        # A negative base has a power only where the exponent is whole.
        ("(x - 1.5)^n", {"n": (0.5, 3.5)}, "(x - 1.5)^3", {"n": 3}),
        # A step fits only between two of the points.
        ("if(x > c, 1, 0)", {"c": (-1e9, 1e9)}, "if(x > 1.5, 1, 0)", {"c": 1.5}),
    ],
)
def test_a_fit_that_hides_from_a_solver_refutes_the_claim(rival, bounds, targets, hidden):
    criterion = Criterion(pair({"x": (0, 2)}, targets, rival, bounds))
    points, weights, rows = np.array([[0.0], [1.0], [2.0]]), np.full(3, 1 / 3), np.zeros(1, dtype=int)
    with np.errstate(all="ignore"), pytest.raises(BetterFit) as found:
        claimed = LocalFits(rows, np.ones((1, 1)), np.full(1, 1e-3))
        claim = UncheckedFit(Formulas(criterion.problem), criterion.rivals[0], points, weights, claimed)
        branch_and_bound(claim, claim.start, Effort(np.inf, np.inf))
    assert found.value.fits.thetas[0] == approx(list(hidden.values()), rel=0.34)


class UncheckedFit(FitBound):
    def _check_at_best_fits(self):
        """The claimed value belongs to no parameters."""


@pytest.mark.parametrize(
    ("factors", "keys"),
    [
        ({"t": {"range": [0, 8], "samples": 3, "spacing": 0.5}}, {}),
        ({"t": {"range": [0, 8], "samples": 2}}, {"noise": tdopt.Noise(correlation_time=2)}),
        ({"t": {"levels": list(range(1, 41)), "samples": 3}}, {}),
        ({"t": (0.1, 8)}, {"cost": "1 + t", "criterion": "KL", "noise": tdopt.Noise("poisson")}),
        ({"t": (0, 8), "u": (0, 8), "v": (0, 8)}, {"constraints": ["t + u + v == 9", "u <= v"]}),
    ],
)
def test_whole_runs_costs_and_equalities_are_proved(factors, keys):
    problem = pair(factors, "2*t/(1 + t) + 0.1*t", "V*t/(K + t)", {"V": (0, 1e3), "K": (0, 1e3)}, **keys)
    assert_proved(tdopt.solve(problem, **LONG))


def test_counts_whose_means_start_at_zero_are_proved():
    bounds, noise = {"V": (0, 900), "k": (0, 90)}, tdopt.Noise("poisson")
    problem = pair({"x": (0, 5)}, "30*x/(1 + x)", "V*(1 - exp(-k*x))", bounds, criterion="KL", noise=noise)
    assert_proved(tdopt.solve(problem, **LONG))


def test_a_linear_rival_under_other_noise_is_proved_by_its_bands():
    keys = {"criterion": "KL", "noise": tdopt.Noise("bernoulli")}
    problem = pair({"x": (0, 1)}, "0.05 + 0.9*x^4", "a + b*x", {"a": (0.001, 0.3), "b": (0, 0.69)}, **keys)
    assert_proved(tdopt.solve(problem, **LONG))


def test_named_levels_kinks_and_jumps_are_proved():
    factors = {"x": (0, 4), "variant": {"levels": ["A", "B"]}}
    truth = 'erf(x) + if(variant == "B" and x > 1, 0.3, 0) + min(x, 2)/10'
    assert_proved(tdopt.solve(pair(factors, truth, "V*x/(K + x)", {"V": (0, 9), "K": (0, 9)}), **LONG))


def test_a_named_solver_does_the_proof():
    result = tdopt.solve(shipped("michaelis_menten"), solvers={"proof": "scip"}, **LONG)
    assert_proved(result, OPTIMA["michaelis_menten"])
    assert (result.proof.lower_by, result.proof.upper_by, result.solvers["proof"].name) == ("scip",) * 3


def test_a_named_solver_gets_only_a_box_that_it_can_resolve():
    result = tdopt.solve(decades(), solvers={"proof": "scip"}, **LONG)
    assert_proved(result, 9702.87)
    assert result.proof.lower_by == "scip and intervals"


def too_large(*_, **__):
    raise Unavailable("scip", "size-limited", "Get a full licence.")


def broken(*_, **__):
    return Outcome("failed", None, None, "float() argument must be a string or a real number")


@pytest.mark.parametrize(("failure", "reason"), [(too_large, "size-limited"), (broken, "could not bound")])
def test_a_solver_that_fails_gives_way_or_leaves_the_design_unproved(failure, reason, monkeypatch, tmp_path):
    solve = Solver.solve
    monkeypatch.setattr(
        Solver, "solve", lambda s, *a, **k: (failure if s.name == "scip" else solve)(s, *a, **k)
    )
    problem = shipped("michaelis_menten")
    alone = tdopt.solve(problem, solvers={"proof": "scip"}, **LONG)
    assert alone.converged and alone.proof is None
    assert reason in alone.proof_reason and "float()" not in alone.proof_reason
    (tmp_path / "two.yaml").write_text("roles: {proof: [scip, intervals]}")
    assert tdopt.solve(problem, profile=tmp_path / "two.yaml", **LONG).proof.lower_by == "intervals"
