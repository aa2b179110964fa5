"""Problems that the tests of the methods share."""

import csv
from pathlib import Path

import numpy as np

import tdopt

ROOT = Path(__file__).parents[2]
with open(ROOT / "tests" / "expected.csv") as table:
    OPTIMA = {row["case"]: float(row["optimum"]) for row in csv.DictReader(table)}
WIDE = (-10, 10)


def shipped(name):
    return tdopt.load(ROOT / "models" / f"{name}.yaml")


def pair(factors, reference, rival, bounds, **keys):
    models = {"truth": tdopt.Model(reference), "rival": tdopt.Model(rival, bounds)}
    return tdopt.Problem(factors, models, **keys)


def polynomial(degree):
    """A rival of this degree in x, and its bounds."""
    powers = range(degree + 1)
    return " + ".join(f"a{k}*x^{k}" for k in powers), {f"a{k}": WIDE for k in powers}


def columns(result, *names):
    """The design's settings of each factor named, then its weights."""
    points = result.design.points
    return *(np.array([point[name] for point in points]) for name in names), np.array(result.design.weights)
