"""The problems that are measured: the shipped ones, and families that grow."""

import csv
from collections.abc import Callable
from pathlib import Path

import numpy as np

import tdopt
from benchmarks import black_box

ROOT = Path(__file__).parents[1]
with open(ROOT / "tests" / "expected.csv") as table:
    OPTIMA = {row["case"]: float(row["optimum"]) for row in csv.DictReader(table)}


def candidates(count: int) -> tdopt.Problem:
    """The enzyme inhibition models on random candidate points."""
    points = np.random.default_rng(0).random((count, 2))
    models = named("enzyme_inhibition").models
    return tdopt.Problem(models=models, candidates={"S": 30 * points[:, 0], "I": 60 * points[:, 1]})


def prior(rows: int) -> tdopt.Problem:
    """The sigmoid models, with a sampled prior on two parameters."""
    sampled = tdopt.Prior.sample({"c": {"lognormal": (0.8, 0.2)}, "d": {"normal": (1.5, 0.15)}}, rows)
    weibull = tdopt.Model("2 - exp(-c*x^d)", {"c": 0.8, "d": 1.5}, prior=sampled)
    return tdopt.Problem(
        {"x": (0, 10)}, {"weibull": weibull, "rival": named("sigmoid").models["exponential"]}
    )


def ode_prior(rows: int) -> tdopt.Problem:
    """The reaction, with a sampled prior on its rate constants."""
    rates = {"A": "-k1*A^2 + k3*B", "B": "k1*A^2 - k2*B^2 - k3*B", "C": "k2*B^2"}
    values = {"k1": 0.7, "k2": 0.2, "k3": 0.1}
    sampled = tdopt.Prior.sample({name: {"lognormal": (k, 0.15)} for name, k in values.items()}, rows)
    reference = tdopt.ODEModel(
        rates, values, time="t", initial={"A": "A0", "B": "B0", "C": "C0"}, prior=sampled
    )
    reaction = named("reaction")
    return tdopt.Problem(
        reaction.space.factors, {"reversible": reference, "rival": reaction.models["irreversible"]}
    )


def six_factors() -> tdopt.Problem:
    """A response surface in six factors, against a rival with ten parameters."""
    surface = "1 + exp(0.5*x0 + 0.3*x1) + x2*x3 + sin(2*x4) + x5/(0.5 + x5) + 0.4*x0*x5"
    rival = "a + c*exp(k*x0 + l*x1) + " + " + ".join(f"b{k}*x{k}" for k in range(6))
    bounds = {"a": (-10, 10), "c": (0, 10), "k": (0, 3), "l": (0, 3)} | {f"b{k}": (-10, 10) for k in range(6)}
    models = {"surface": tdopt.Model(surface), "rival": tdopt.Model(rival, bounds)}
    return tdopt.Problem({f"x{k}": (0, 1) for k in range(6)}, models)


def network() -> tdopt.Problem:
    """A chain of ten reactions with ten rate constants, against the same chain with a feedback."""
    chain = {f"y{k}": f"{f'k{k - 1}*y{k - 1}' if k else ''} - k{k}*y{k}" for k in range(10)}
    feedback = chain | {"y0": chain["y0"] + " + 0.3*y1*y2", "y2": chain["y2"] + " - 0.3*y1*y2"}
    initial = dict.fromkeys(chain, "0") | {"y0": "u"}
    models = {
        "feedback": tdopt.ODEModel(
            feedback, {f"k{k}": 0.5 + 0.1 * k for k in range(10)}, time="t", initial=initial
        ),
        "chain": tdopt.ODEModel(chain, {f"k{k}": (0.05, 5) for k in range(10)}, time="t", initial=initial),
    }
    return tdopt.Problem({"u": (0.5, 2), "t": (0, 15)}, models)


_BUILT: dict[str, Callable[..., tdopt.Problem]] = {
    "black_box": black_box.reaction,
    **{each.__name__: each for each in (candidates, prior, ode_prior, six_factors, network)},
}


def named(name: str) -> tdopt.Problem:
    """A shipped problem, or one of those above, as ``network`` or ``prior:1000``."""
    kind, *size = name.split(":")
    return _BUILT[kind](*map(int, size)) if kind in _BUILT else tdopt.load(ROOT / "models" / f"{name}.yaml")
