"""The problem ``reaction``, with both models as calls to SciPy's integrator."""

from scipy.integrate import solve_ivp

import tdopt


def concentrations(A0, B0, C0, t, k1, k2, n1, n2, k3=0.0, n3=1.0):
    def rates(_, y):
        a, b = max(y[0], 0.0), max(y[1], 0.0)
        first, second = k1 * a**n1 - k3 * b**n3, k2 * b**n2
        return -first, first - second, second

    return solve_ivp(rates, (0, t), [A0, B0, C0], rtol=1e-8, atol=1e-10).y[:, -1]


def reaction() -> tdopt.Problem:
    """The same problem as models/reaction.yaml."""
    levels = {"A0": [0.5, 0.7, 0.9], "B0": [0.1, 0.2, 0.3], "C0": [0, 0.15, 0.3], "t": [2, 4, 6, 8, 10]}
    parameters = {
        "reversible": {"k1": 0.7, "k2": 0.2, "k3": 0.1, "n1": 2, "n2": 2, "n3": 1},
        "irreversible": {"k1": (0.5, 1), "k2": (0.05, 0.5), "n1": (1.5, 3.5), "n2": (1.5, 3)},
    }
    return tdopt.Problem(
        {name: tdopt.Levels(values) for name, values in levels.items()},
        {
            name: tdopt.BlackBox(concentrations, own, responses=["A", "B", "C"])
            for name, own in parameters.items()
        },
        name="reaction as a black box",
    )
