"""Each builder's model of one small problem, with what it needs and its optimum found without tdopt."""

from functools import cache

import numpy as np

import tdopt
from tdopt.solvers.capabilities import Needs

POINTS = np.array([0.4, 1.5, 2.6, 5.0])
WEIGHTS = np.array([0.3, 0.2, 0.3, 0.2])
CUTS = [{"V": 1.85, "K": 2.15}, {"V": 1.6, "K": 1.5}]
GRID = np.linspace(0.001, 5, 20_001)


def problem(x=(0.001, 5), reference="x/(1 + x) + 0.1*x"):
    rival = tdopt.Model("V*x/(K + x)", {"V": (1, 3), "K": (1, 3)})
    return tdopt.Problem({"x": x}, {"modified": tdopt.Model(reference), "plain": rival})


def residual(x, V, K):
    return x / (1 + x) + 0.1 * x - V * x / (K + x)


@cache
def best_fit():
    """The sum of squares and the parameters. V enters linearly, and K is scanned."""
    K = np.linspace(1, 3, 20_001)[:, None]
    shape, target = POINTS / (K + POINTS), residual(POINTS, 0, 1)
    V = (shape * target @ WEIGHTS / (shape**2 @ WEIGHTS))[:, None]
    sums = residual(POINTS, V, K) ** 2 @ WEIGHTS
    return sums.min(), {"V": V[sums.argmin(), 0], "K": K[sums.argmin(), 0]}


def best_weights(points):
    """The value of the program against two cuts, by its dual: the mixture with the lowest peak."""
    first, second = (residual(points, **cut) ** 2 for cut in CUTS)
    low, high = 0.0, 1.0
    for _ in range(60):
        share = (low + high) / 2
        peak = (mixed := share * first + (1 - share) * second).argmax()
        low, high = (low, share) if first[peak] > second[peak] else (share, high)
    return mixed.max()


def best_quadratic():
    """The maximum of Σ w e² - wᵀQw on the simplex, by exact steps between pairs of weights."""
    V, K = best_fit()[1].values()
    e, slopes = residual(POINTS, V, K), np.stack([POINTS / (K + POINTS), -V * POINTS / (K + POINTS) ** 2], 1)
    pull = e[:, None] * slopes
    Q, w = pull @ np.linalg.inv(slopes.T * WEIGHTS @ slopes) @ pull.T, WEIGHTS.copy()
    for _ in range(2000):
        gradient = e**2 - 2 * Q @ w
        up, down = gradient.argmax(), np.where(w > 0, gradient, np.inf).argmin()
        if up == down:
            break
        step = min(
            (gradient[up] - gradient[down]) / (2 * (Q[up, up] + Q[down, down] - 2 * Q[up, down])), w[down]
        )
        w[[up, down]] += step, -step
    return w @ e**2 - w @ Q @ w


DESIGN = tdopt.Design({"x": POINTS}, WEIGHTS)
LEVELS = tdopt.Levels(POINTS.tolist())

# By name: the role, the needs, the builder's call, and the optimum.
SUBPROBLEMS = {
    "weights": (
        "weights",
        Needs("linear"),
        lambda: tdopt.weights_model(problem(), {"x": POINTS}, CUTS),
        lambda: best_weights(POINTS),
    ),
    "quadratic weights": (
        "weights",
        Needs("quadratic"),
        lambda: tdopt.quadratic_weights_model(problem(), DESIGN, best_fit()[1]),
        best_quadratic,
    ),
    "fit": ("fit", Needs(), lambda: tdopt.fit_model(problem(), DESIGN), lambda: best_fit()[0]),
    "point": (
        "point",
        Needs(),
        lambda: tdopt.point_model(problem(), CUTS[1]),
        lambda: (residual(GRID, **CUTS[1]) ** 2).max(),
    ),
    "point on levels": (
        "proof",
        Needs(integer=True),
        lambda: tdopt.point_model(problem(LEVELS), CUTS[0]),
        lambda: (residual(POINTS, **CUTS[0]) ** 2).max(),
    ),
    "full": (
        "full",
        Needs(),
        lambda: tdopt.full_model(problem(), tdopt.Design({"x": [0.5, 4.8]}), CUTS),
        lambda: best_weights(GRID),
    ),
}
