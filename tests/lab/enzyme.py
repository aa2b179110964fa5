"""The Michaelis-Menten pair in the variations that the laboratory's tests need, and data from it."""

from functools import cache

import numpy as np

import tdopt

BOUNDS = {"V": (0.001, 5), "K": (0.001, 5)}
FITTED = {
    "V": {"value": 1, "bounds": (0.001, 5)},
    "K": {"value": 1, "bounds": (0.001, 5)},
    "F": {"value": 0.1, "bounds": (-1, 1)},
}


def modified(x, V=1, K=1, F=0.1):
    return V * x / (K + x) + F * x


def plain(x, V=1.8576, K=2.1507):
    return V * x / (K + x)


def enzyme(x=(0.001, 5), sd=0.05, reference=None, prior=None, **others):
    models = {
        "modified": tdopt.Model("V*x/(K + x) + F*x", reference or {"V": 1, "K": 1, "F": 0.1}, prior=prior),
        "plain": tdopt.Model("V*x/(K + x)", BOUNDS),
    }
    return tdopt.Problem({"x": x}, models, **{"noise": tdopt.Noise(sd=sd), **others})


@cache
def optimum():
    return tdopt.solve(enzyme(), proof=False)


def settings(plan):
    return np.array([point["x"] for point in plan.sheet()])


def measure(x, model=modified, sd=0.05, seed=0):
    x = np.asarray(x, dtype=float)
    return {"x": x, "y": model(x) + sd * np.random.default_rng(seed).standard_normal(len(x))}


def plain_fits(x, means, weights):
    """The least weighted squares of the plain model for each row, on a fine grid of K and without tdopt."""
    shapes = x / (np.geomspace(0.001, 5, 3000)[:, None] + x)
    cross, own = (weights * means) @ shapes.T, weights @ shapes.T**2
    height = (cross / own).clip(0.001, 5)
    return (weights * means**2).sum(axis=-1) + (height**2 * own - 2 * height * cross).min(axis=-1)
