"""Check by simulation that the tests and intervals of ``analyze`` keep their level.

Usage: python benchmarks/analysis_levels.py [REPEATS [WHOLE]]

The data are drawn with NumPy alone, from a model that is true. The default of 2,000 repeats takes about three
minutes. The first WHOLE of them also go through all of ``analyze``, for the intervals and the
warnings: 200 take about ten minutes more.
"""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

import tdopt
from tdopt.lab.analysis.repeats import judges

TIMES, DOSES, RUNS_AT_EACH = np.array([0.5, 1, 1.5, 2, 3, 4, 6, 8]), [1.0, 2.0], 3
RATE, SD, CORRELATION_TIME = 0.4, 0.05, 4.0
MODELS = {
    "with offset": tdopt.Model(
        "a*dose*exp(-k*t) + c", {n: {"value": 0.01, "bounds": (-0.02 - 5 * (n == "c"), 5)} for n in "akc"}
    ),
    "true": tdopt.Model("a*dose*exp(-k*t)", {"a": (0.1, 5), "k": (0.01, 5)}),
}
#: What differs from independent normal errors of a stated sd: in the data, and in the problem's noise.
CASES: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "independent errors": ({}, {}),
    "correlated errors, not stated": ({"correlated": True}, {}),
    "correlated errors": ({"correlated": True}, {"correlation_time": CORRELATION_TIME}),
    "the same, a fifth of the samples lost": (
        {"correlated": True, "lost": 0.2},
        {"correlation_time": CORRELATION_TIME},
    ),
    "the same, sd not stated": (
        {"correlated": True, "lost": 0.2},
        {"correlation_time": CORRELATION_TIME, "sd": None},
    ),
    "the same, lognormal, sd 0.15": (
        {"correlated": True, "lost": 0.2, "lognormal": True},
        {"correlation_time": CORRELATION_TIME, "family": "lognormal", "sd": 0.15},
    ),
    "a fifth of the values censored": ({}, {"limit": 0.17}),
    "censored, sd not stated": ({}, {"limit": 0.17, "sd": None}),
    "censored and correlated": ({"correlated": True}, {"limit": 0.17, "correlation_time": CORRELATION_TIME}),
    "doses corrected by 1%": ({"corrected": 0.01}, {}),
}


def draw(
    repeats: int,
    seed: int,
    correlated: bool = False,
    lost: float = 0,
    lognormal: bool = False,
    corrected: float = 0,
) -> tuple[Any, Any, Any]:
    """The settings (sample, factor), each sample's run, and the values (repeat, sample, 1)."""
    random = np.random.default_rng(seed)
    doses = np.repeat(DOSES, RUNS_AT_EACH)
    doses *= 1 + corrected * random.standard_normal(len(doses))
    points = np.array([(dose, time) for dose in doses for time in TIMES])
    correlation = (
        np.exp(-np.abs(TIMES[:, None] - TIMES) / CORRELATION_TIME) if correlated else np.eye(len(TIMES))
    )
    errors = random.multivariate_normal(0 * TIMES, correlation, (repeats, len(doses))).reshape(repeats, -1)
    means = points[:, 0] * np.exp(-RATE * points[:, 1])
    values = means * np.exp(0.15 * errors - 0.15**2 / 2) if lognormal else means + SD * errors
    values[:, random.random(len(points)) < lost] = np.nan
    return points, np.repeat(np.arange(len(doses)), len(TIMES)), values[..., None]


def shares(
    repeats: int, whole: int, seed: int, data: dict[str, Any], noise: dict[str, Any]
) -> Iterator[float]:
    """How often each test rejects the true model, its rate's interval misses, and a warning is false."""
    factors = {"dose": (0.5, 2.5), "t": {"samples": TIMES.tolist()}}
    problem = tdopt.Problem(factors, MODELS, criterion="KL", noise=tdopt.Noise(**{"sd": SD, **noise}))
    points, runs, values = draw(repeats, seed, **data)
    tests = [
        (judge.fits[1].rejected, judge.nested[0].rejected) for judge in judges(problem, points, values, runs)
    ]
    yield from np.mean(tests, axis=0)
    columns, outcomes = {"run": runs, "dose": points[:, 0], "t": points[:, 1]}, []
    for each in values[:whole]:
        analysis = tdopt.analyze(problem, columns | {"y": each[:, 0]})
        low, high = analysis.fits[1].intervals["k"]
        is_unequal = any("scatter is unequal" in warning for warning in analysis.warnings)
        outcomes.append((not (low or 0) < RATE < (high or np.inf), bool(analysis.outliers), is_unequal))
    yield from np.mean(outcomes, axis=0) if whole else ()


def main(repeats: int = 2000, whole: int = 0) -> None:
    header = ["data", "lack of fit", "likelihood ratio"]
    header += ["interval misses", "false outlier", "false unequal scatter"] * bool(whole)
    print("| " + " | ".join(header) + " |\n" + "| --- " * len(header) + "|")
    for seed, (name, (data, noise)) in enumerate(CASES.items()):
        cells = [f"{share:.1%}" for share in shares(repeats, whole, seed, data, noise)]
        print("| " + " | ".join([name, *cells]) + " |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
